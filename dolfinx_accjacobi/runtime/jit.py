"""Numba compilation with a cache that ranks can share."""

from __future__ import annotations

import contextlib
import fcntl
import os
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numba

_SETTINGS = {"error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}
_SETTINGS["_nrt"] = (
    False  # kernels allocate nothing, and counting references would slow their loops
)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, and keep the machine code on disk."""
    try:
        # Numba turns to the user's cache folder by itself if the package is read-only.
        dispatcher = numba.njit(cache=True, **_SETTINGS)(function)
    except RuntimeError:
        warnings.warn(
            "dolfinx_accjacobi has no writable cache folder and compiles on every start. "
            "Set NUMBA_CACHE_DIR to a writable folder.",
            stacklevel=1,
        )
        return numba.njit(**_SETTINGS)(function)
    if not hasattr(dispatcher, "compile"):  # NUMBA_DISABLE_JIT
        return dispatcher
    compile_or_load = dispatcher.compile

    def compile_alone(signature: Any) -> Any:
        # Ranks that save different signatures at once would pick the same file name.
        # The lock also lets one rank compile while the others wait for its result.
        with _locked(dispatcher.stats.cache_path, f"{function.__module__}.{function.__name__}"):
            return compile_or_load(signature)

    dispatcher.compile = compile_alone
    return dispatcher


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    return numba.njit(no_cpython_wrapper=True, inline="always", **_SETTINGS)(function)


@contextlib.contextmanager
def _locked(folder: str, name: str) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):  # some cluster file systems have no locks
            lock = stack.enter_context(open(os.path.join(folder, f"{name}.lock"), "a"))
            fcntl.flock(lock, fcntl.LOCK_EX)
        yield
