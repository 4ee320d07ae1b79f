"""Saves and loads Numba's machine code, without starting its compiler.

Numba's own cache first sets up all that compiling needs, which takes many times longer than
loading. Whatever here relies on Numba's internals falls back to compiling if it fails.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import importlib.util
import pickle
import sys
from collections.abc import Callable
from typing import Any

import llvmlite.binding
import numba
import numpy as np

from .cache import Entry, note_failure
from .compile_clock import CLOCK
from .detached import call_detached
from .fingerprint import fingerprint

_CONFIGURATION = ("BOUNDSCHECK", "OPT", "DEBUGINFO_DEFAULT", "LOOP_VECTORIZE", "SLP_VECTORIZE")


def cached_dispatcher(function: Callable[..., Any], settings: dict[str, Any]) -> Any:
    if numba.config.DISABLE_JIT:  # machine code wraps a hash around, and makes NaN, in silence
        return np.errstate(all="ignore")(function)
    dispatcher = numba.njit(**settings)(function)
    dispatcher.compile = _Store(dispatcher, settings).load_or_compile
    # It would search every installed package for extensions, of which kernels use none.
    dispatcher._compilation_chain_init_hook = lambda: None
    return dispatcher


class _Store:
    """Comes between a dispatcher and its compiler."""

    def __init__(self, dispatcher: Any, settings: dict[str, Any]) -> None:
        self._dispatcher, self._compile, self._settings = dispatcher, dispatcher.compile, settings

    def load_or_compile(self, signature: Any) -> Any:
        try:
            lock = numba.core.compiler_lock.global_compiler_lock
            entry = self._entry(signature)
        except Exception as error:
            _note_incompatibility(error)
            with CLOCK.running():
                return call_detached(self._compile, signature)
        with lock:
            if signature not in self._dispatcher.signatures and not self._load(entry):
                with entry.turn():
                    if not self._load(entry):
                        with CLOCK.running():
                            call_detached(self._compile, signature)
                            self._save(entry, signature)
            return self._compile(signature)  # only a look-up by now

    @functools.cached_property
    def _fingerprint(self) -> str:
        return fingerprint(
            self._dispatcher.py_func,
            self._settings,
            self._dispatcher.targetctx.codegen().magic_tuple(),  # the processor
            [str(getattr(numba.config, name, None)) for name in _CONFIGURATION],
            [numba.__version__, llvmlite.__version__, np.__version__],
            [sys.implementation.cache_tag, sys.abiflags, importlib.util.MAGIC_NUMBER],
        )

    def _entry(self, signature: Any) -> Entry:
        function = self._dispatcher.py_func
        key = repr([self._fingerprint, *map(_describe, signature)])
        name = f"{function.__name__}.{hashlib.sha256(key.encode()).hexdigest()[:32]}.kernel"
        return Entry(name, function.__code__.co_filename, numba.config.CACHE_DIR)

    def _load(self, entry: Entry) -> bool:
        content = entry.read()
        if content is not None:
            with contextlib.suppress(Exception):
                context = self._dispatcher.targetctx
                needed, parts = pickle.loads(content)
                if not all(map(llvmlite.binding.address_of_symbol, needed)):
                    context.refresh()  # LLVM would crash on a symbol that is missing
                result = numba.core.compiler.CompileResult._rebuild(context, *parts)
                self._dispatcher.add_overload(result)
                return True
        return False

    def _save(self, entry: Entry, signature: Any) -> None:
        try:
            result = self._dispatcher.overloads[signature]
            if result.library.has_dynamic_globals:
                note_failure(f"{result.fndesc.qualname} holds an address of this process.")
                return
            module = result.library._final_module
            symbols = [*module.functions, *module.global_variables]
            needed = [s.name for s in symbols if s.is_declaration and s.name[:5] != "llvm."]
            (name, kind, (machine_code, _)), *others = result._reduce()
            library = name, kind, (machine_code, _names_as_bitcode(symbols))
            entry.write(numba.core.serialize.dumps((needed, [library, *others])))
        except Exception as error:
            _note_incompatibility(error)


def _names_as_bitcode(symbols: list[Any]) -> bytes:
    """Numba would parse the kernel's whole bitcode on loading, only to list what it defines."""
    lines = [f'@"{symbol.name}" = global i8 0' for symbol in symbols if not symbol.is_declaration]
    return llvmlite.binding.parse_assembly("\n".join(lines)).as_bitcode()


def _describe(argument: Any) -> Any:
    """A Numba type's name leaves out the fields of a named tuple."""
    if isinstance(argument, numba.types.BaseTuple):
        named = getattr(argument, "instance_class", None), getattr(argument, "fields", None)
        return named, [_describe(item) for item in argument]
    return str(argument)


def _note_incompatibility(error: Exception) -> None:
    note_failure(f"{error!r} with Numba {numba.__version__}. Try another version of Numba.")
