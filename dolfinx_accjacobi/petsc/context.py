"""What PETSc's Python KSP and PC both need to start and to fail cleanly."""

from __future__ import annotations

import atexit
import contextlib
from collections.abc import Iterator

from petsc4py import PETSc

from ..runtime import native
from ..runtime.owner import Owner
from ..system.vectors import IS_COMPLEX

_PLAIN_TYPES = {"KSP": "preonly", "PC": "none"}
_alive: dict[int, str] = {}


def remember(owner: PETSc.KSP | PETSc.PC) -> None:
    _alive[owner.handle] = "KSP" if isinstance(owner, PETSc.KSP) else "PC"


def forget(owner: PETSc.KSP | PETSc.PC) -> None:
    _alive.pop(owner.handle, None)


@atexit.register
def _detach_survivors() -> None:
    """PETSc 3.18 destroys leftover objects after Python has gone, and crashes if they call it."""
    while _alive and not PETSc.Sys.isFinalized():
        handle, kind = _alive.popitem()
        native.set_type(kind, handle, _PLAIN_TYPES[kind])


@contextlib.contextmanager
def recoverable(owner: PETSc.KSP | PETSc.PC, vector: PETSc.Vec) -> Iterator[None]:
    """An exception skips PETSc's clean-up after the call, which would break the next solve."""
    try:
        yield
    except BaseException:
        native.release_read_lock(vector)
        if isinstance(owner, PETSc.KSP):
            native.finish_presolve(owner)
        raise


@contextlib.contextmanager
def conjugated(b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> Iterator[PETSc.Vec]:
    """For a Hermitian A, Aᵀx = b is A·conj(x) = conj(b). Gives the load to solve for."""
    if not (transposed and IS_COMPLEX):
        yield b
        return
    scratch = Owner()
    (load := scratch.own(b.copy())).conjugate()
    x.conjugate()
    try:
        yield load
    finally:
        x.conjugate()
