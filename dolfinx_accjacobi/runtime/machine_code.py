"""Saves and loads Numba's machine code, without starting its compiler.

Numba's own cache first sets up all that compiling needs, which takes many times longer than
loading. Whatever here relies on Numba's internals falls back to compiling if it fails.
"""

import contextlib
import functools
import hashlib
import importlib.util
import itertools
import pickle
import re
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
import numpy as np
from petsc4py import PETSc

from .cache import COMPILATION, IMPORTED_AT, Entry

_CONFIGURATION = ("BOUNDSCHECK", "OPT", "DEBUGINFO_DEFAULT", "LOOP_VECTORIZE", "SLP_VECTORIZE")
_DECORATOR = re.compile(rb"@(?:jit\.)?(?:(?:summing_)?kernel|helper)\b")
_suspended: list[Iterator[Any]] = []  # a generator that ended would be linked to its caller again


def cached_dispatcher(function: Callable[..., Any], settings: dict[str, Any]) -> Any:
    """A Numba dispatcher for `function` that looks in our cache before it compiles."""
    if numba.config.DISABLE_JIT:  # machine code wraps a hash around, and makes NaN, in silence
        return np.errstate(all="ignore")(function)
    dispatcher = numba.njit(**settings)(function)
    dispatcher.compile = _Store(dispatcher).load_or_compile
    # It would search every installed package for extensions, of which kernels use none.
    dispatcher._compilation_chain_init_hook = lambda: None
    return dispatcher


class _Store:
    """Comes between a dispatcher and its compiler."""

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher
        self._compile = dispatcher.compile
        self._source = Path(dispatcher.py_func.__code__.co_filename)
        depth = max(dispatcher.py_func.__module__.count("."), 1)
        self._package = self._source.absolute().parents[depth - 1]

    def load_or_compile(self, signature: Any) -> Any:
        try:
            lock = numba.core.compiler_lock.global_compiler_lock
            entry = self._entry(signature)
        except Exception as error:
            _note_incompatibility(error)
            with COMPILATION.timed():
                return self._compile_detached(signature)
        with lock:
            if signature not in self._dispatcher.signatures and not self._load(entry):
                with entry.turn():
                    if not self._load(entry):
                        with COMPILATION.timed():
                            self._compile_detached(signature)
                            self._save(entry, signature)
            return self._compile(signature)  # only a look-up by now

    def _compile_detached(self, signature: Any) -> Any:
        """Compiles inside a suspended generator, which has no link to the caller's frames.

        The compiler leaves exceptions in reference cycles, and their frames hold all callers. Only
        one rank compiles, so it alone would put off the collective destructors of the script's
        objects, and the others would wait for ever.
        """

        def run() -> Iterator[Any]:
            yield self._compile(signature)

        _suspended.append(run())
        return next(_suspended[-1])

    def _entry(self, signature: Any) -> Entry:
        function = self._dispatcher.py_func
        key = [
            sources_digest(self._package),
            [function.__module__, function.__qualname__, *map(str, signature)],
            [np.dtype(PETSc.ScalarType).str, np.dtype(PETSc.IntType).str],
            self._dispatcher.targetctx.codegen().magic_tuple(),  # the processor
            [str(getattr(numba.config, name, None)) for name in _CONFIGURATION],
            [numba.__version__, llvmlite.__version__, np.__version__],
            [sys.implementation.cache_tag, sys.abiflags, importlib.util.MAGIC_NUMBER],
        ]
        name = f"{function.__name__}.{hashlib.sha256(repr(key).encode()).hexdigest()[:32]}.kernel"
        return Entry(name, self._source, numba.config.CACHE_DIR)

    def _load(self, entry: Entry) -> bool:
        if content := entry.read():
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
            if _was_edited(self._package):  # the key may then describe other code than this
                return
            if result.library.has_dynamic_globals:
                COMPILATION.note_loss(f"{result.fndesc.qualname} holds an address of this process.")
                return
            module = result.library._final_module
            symbols = [*module.functions, *module.global_variables]
            needed = [s.name for s in symbols if s.is_declaration and s.name[:5] != "llvm."]
            (name, kind, (machine_code, _)), *others = result._reduce()
            library = name, kind, (machine_code, _names_as_bitcode(symbols))
            entry.write(numba.core.serialize.dumps((needed, [library, *others])))
        except Exception as error:
            _note_incompatibility(error)


@functools.cache
def sources_digest(package: Path) -> bytes:
    """One hash of the folders that define kernels, which also hold all that kernels call or read.

    Numba's own cache looks at a kernel's file alone, and so misses a change to a helper, an
    intrinsic or a constant in another file.
    """
    # These two hold the compiler's settings and the format of the cache's files.
    own = Path(__file__), Path(__file__).with_name("jit.py")
    digest = hashlib.sha256(b"".join(map(Path.read_bytes, own)))
    for _, files in itertools.groupby(_sources(package), lambda file: file.parent):
        if _DECORATOR.search(text := b"\0".join(map(Path.read_bytes, files))):
            digest.update(text)
    return digest.digest()


def _sources(package: Path) -> list[Path]:
    """The Python files, folder by folder, in a fixed order."""
    files = (file for file in package.rglob("*.py") if file.is_file())
    return sorted(files, key=lambda file: (file.parent, file.name))


def _was_edited(package: Path) -> bool:
    """Whether a file has changed since the import. A date in the future is a wrong clock's."""
    dates = (file.stat().st_mtime for file in _sources(package))
    return any(IMPORTED_AT < date <= time.time() for date in dates)


def _names_as_bitcode(symbols: list[Any]) -> bytes:
    """A stand-in for the kernel's bitcode, which Numba parses only to list what it defines."""
    lines = [f'@"{symbol.name}" = global i8 0' for symbol in symbols if not symbol.is_declaration]
    return llvmlite.binding.parse_assembly("\n".join(lines)).as_bitcode()


def _note_incompatibility(error: Exception) -> None:
    COMPILATION.note_loss(f"{error!r} with Numba {numba.__version__}. Try another version.")
