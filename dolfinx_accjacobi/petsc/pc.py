"""Sweeps as a PETSc PC: -pc_type python -pc_python_type dolfinx_accjacobi.PC."""

from __future__ import annotations

from petsc4py import PETSc

from ..driver.smoother import Smoother
from ..options import Options
from ..runtime.ranks import Ranks
from . import context
from .database import read_options, view_options


class PC:
    """The Python context of a PC: a fixed, symmetric, positive definite polynomial in J⁻¹A."""

    def __init__(self, options: Options | None = None) -> None:
        self.options = options or Options()
        self._smoother: Smoother | None = None

    def create(self, pc: PETSc.PC) -> None:
        context.remember(pc)

    def setFromOptions(self, pc: PETSc.PC) -> None:
        with Ranks(pc).together():
            self.options = read_options(pc, "pc", self.options)
        self.reset(pc)

    def setUp(self, pc: PETSc.PC) -> None:
        metric = self.options.metric
        inner = None if isinstance(metric, str) else metric
        matrix = pc.getOperators()[1]
        smoother, self._smoother = self._smoother or Smoother(matrix, self.options), None
        smoother.update(matrix, inner)
        self._smoother = smoother

    def reset(self, pc: PETSc.PC) -> None:
        self._smoother = None

    def destroy(self, pc: PETSc.PC) -> None:
        self.reset(pc)
        context.forget(pc)

    def apply(self, pc: PETSc.PC, r: PETSc.Vec, z: PETSc.Vec) -> None:
        with context.recoverable(pc, r):
            if self._smoother is None:  # a context that replaces another gets no setUp
                self.setUp(pc)
            assert self._smoother is not None
            self._smoother.apply(r, z, self._smoother.sweeps)

    def applyTranspose(self, pc: PETSc.PC, r: PETSc.Vec, z: PETSc.Vec) -> None:
        conjugated = r.copy()
        conjugated.conjugate()
        self.apply(pc, conjugated, z)
        z.conjugate()
        conjugated.destroy()

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        lines = []
        if (ran := self._smoother) is not None:
            lines.append(f"{ran.sweeps} sweeps, metric {ran.metric.name}, {ran.kernels} kernels")
            lines += ran.metric.describe()
        view_options(self.options, viewer, *lines)
