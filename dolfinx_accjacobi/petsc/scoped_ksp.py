"""A KSP that carries its own PETSc options."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Mapping
from typing import Any

from petsc4py import PETSc

from ..runtime.owner import Owner
from ..runtime.scoped_options import temporary_options


class _ScopedPC(PETSc.PC):
    @classmethod
    def carrying(cls, comm: PETSc.Comm, prefix: str, options: Mapping[str, Any]) -> _ScopedPC:
        pc = cls().create(comm)
        pc.visible = functools.partial(temporary_options, prefix, options)
        return pc

    def setUp(self) -> None:
        with self.visible():
            super().setUp()


class ScopedKSP(PETSc.KSP):
    """Its options are in PETSc's database whenever it may set up, and at no other time.

    Nested PCs and factorisations read theirs only then. Left there, the options would reach
    every other solver with the same prefix.
    """

    @classmethod
    def carrying(cls, comm: PETSc.Comm, prefix: str, options: Mapping[str, Any]) -> ScopedKSP:
        ksp = cls().create(comm)
        ksp._owner = Owner()
        ksp._pc = ksp._owner.own(_ScopedPC.carrying(comm, prefix, options))
        ksp.setPC(ksp._pc)
        ksp.setOptionsPrefix(prefix)
        return ksp

    def visible(self) -> contextlib.AbstractContextManager[None]:
        return self._pc.visible()

    def getPC(self) -> PETSc.PC:
        current = super().getPC()
        return self._pc if current == self._pc else current

    def setUp(self) -> None:
        with self.visible():
            super().setUp()

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        with self.visible():
            super().solve(b, x)

    def solveTranspose(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        with self.visible():
            super().solveTranspose(b, x)
