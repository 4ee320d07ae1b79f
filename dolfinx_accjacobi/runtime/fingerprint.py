"""Describes everything in Python that goes into a kernel's machine code.

Numba's own cache looks at the kernel's file alone, and so misses a change to a helper, an
intrinsic or a constant in another file.
"""

from __future__ import annotations

import functools
import hashlib
import inspect
import sys
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

# Their versions stand for their contents.
_LIBRARIES = {"numba", "llvmlite", "numpy", *sys.stdlib_module_names}


def fingerprint(function: Callable[..., Any], *others: Any) -> str:
    """A digest of `function`, of all that it reads or calls, and of `others`."""
    walk = _Walk()
    return hashlib.sha256(repr([walk.function(function), walk.value(others)]).encode()).hexdigest()


class _Walk:
    """Turns objects into nested lists whose repr is the same in every process."""

    def __init__(self) -> None:
        self._open: list[Any] = []

    def function(self, function: Any) -> Any:
        name = function.__module__, function.__qualname__
        if function in self._open:
            return name
        self._open.append(function)
        names = sorted(_names(function.__code__))
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
        own = self.value([function.__code__, function.__defaults__, cells], names)
        read = self._members(function.__globals__, names)
        self._open.pop()
        return name, own, read

    def value(self, value: Any, names: Iterable[str] = ()) -> Any:
        """`names` are the attributes that may be read from it, if it is a module."""
        if isinstance(value, CodeType):
            return value.co_code, value.co_names, value.co_varnames, self.value(value.co_consts)
        if isinstance(value, ModuleType):
            if _is_library(value.__name__) or value in self._open:
                return value.__name__
            self._open.append(value)
            members = self._members(vars(value), names)
            self._open.pop()
            return members
        if isinstance(value, tuple | list):
            return self.value(type(value)), [self.value(item, names) for item in value]
        if isinstance(value, Mapping):
            return self.value(list(value.items()))
        if isinstance(value, set | frozenset):
            return sorted(repr(self.value(item)) for item in value)
        if isinstance(value, np.ndarray | np.generic):
            return str(value.dtype), value.shape, value.tobytes()
        if isinstance(value, type):  # a named tuple's fields, an enumeration's members
            parts = [getattr(value, n, ()) for n in ("_fields", "_field_defaults", "__members__")]
            return value.__module__, value.__qualname__, repr(parts)
        if hasattr(value, "py_func"):
            return self.function(value.py_func), self.value(value.targetoptions)
        if callable(value) and isinstance(plain := inspect.unwrap(value), FunctionType):
            if _is_library(plain.__module__):
                return plain.__module__, plain.__qualname__
            # An intrinsic also depends on what its file registers with Numba.
            return self.function(plain), _digest_of_file(plain.__code__.co_filename)
        return repr(value)

    def _members(self, namespace: Mapping[str, Any], names: Iterable[str]) -> Any:
        return [(name, self.value(namespace[name], names)) for name in names if name in namespace]


def _names(code: CodeType) -> set[str]:
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)


def _is_library(module: str) -> bool:
    return module.partition(".")[0] in _LIBRARIES


@functools.cache
def _digest_of_file(path: str) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()
