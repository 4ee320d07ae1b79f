"""Calls that must not keep the caller's variables alive."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

_suspended: list[Iterator[Any]] = []  # one that ended would be linked to its caller again


def call_detached(function: Callable[..., Any], *arguments: Any) -> Any:
    """Numba's compiler leaves exceptions in reference cycles, and their frames hold all callers.

    Only one rank compiles, so it alone would put off the collective destructors of the script's
    objects, and the others would wait for ever. A suspended generator has no link to its caller.
    """

    def run() -> Iterator[Any]:
        yield function(*arguments)

    _suspended.append(generator := run())
    return next(generator)
