"""The decorators for compiled functions. Numba is imported when the first of them is called."""

import functools
import os
import sys
import time
from collections.abc import Callable
from typing import Any

from .cache import COMPILATION

_SETTINGS = {
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
    "_nrt": False,  # kernels allocate nothing, and counting references would slow their loops
}


def has_started() -> bool:
    """Whether this process has loaded a kernel."""
    return f"{__package__}.machine_code" in sys.modules


def is_enabled() -> bool:
    """Whether Numba compiles, and is not told to interpret. Asking does not import it."""
    if "numba" in sys.modules:
        return not sys.modules["numba"].config.DISABLE_JIT
    return os.environ.get("NUMBA_DISABLE_JIT", "0").strip() in ("", "0")


def is_running() -> bool:
    """Whether a kernel costs no start-up, and so is sooner than NumPy."""
    return has_started() and is_enabled()


def compile_seconds() -> float:
    """The time that this process has spent compiling, or waiting for another one to."""
    return COMPILATION.seconds


def working_seconds() -> float:
    """A clock that stands still while kernels are compiled."""
    return time.perf_counter() - COMPILATION.seconds


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, and keep the machine code on disk."""
    return Deferred(function, _SETTINGS)


def summing_kernel(function: Callable[..., Any]) -> Any:
    """A `kernel` whose sums may be taken in any order, so that they run in vector registers."""
    return Deferred(function, _SETTINGS | {"fastmath": {"contract", "reassoc"}})


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    return Deferred(function, _SETTINGS | {"no_cpython_wrapper": True, "inline": "always"})


class Deferred:
    """Stands for a Numba dispatcher, and makes it on first use."""

    def __init__(self, function: Callable[..., Any], settings: dict[str, Any]) -> None:
        functools.update_wrapper(self, function)
        # Numba inlines whatever has these two, by these names.
        self.py_func = function
        self.targetoptions = settings

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.dispatcher(*arguments, **keywords)

    @functools.cached_property
    def dispatcher(self) -> Any:
        from .machine_code import cached_dispatcher

        return cached_dispatcher(self.py_func, self.targetoptions)

    @functools.cached_property
    def _numba_type_(self) -> Any:
        """What Numba asks of a global that a kernel calls. Cached code is unfit for linking."""
        import numba

        self._linkable = numba.njit(**self.targetoptions)(self.py_func)  # its type refers weakly
        return numba.typeof(self._linkable)
