"""A step on Vec and Mat operations that updates its residual, and so knows its curvature."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from ..runtime import events
from ..system.operator import Operator
from ..system.vectors import local_dot
from .sweep import DOUBLE, Solve, Step, Sums, Sweep


class RecursiveSweep(Sweep):
    """The product is Qz and not Qy, so that `accept` may take any carry and push."""

    kernels = "petsc"
    dtype = DOUBLE
    is_recursive = True

    def __init__(self, operator: Operator, solve: Solve) -> None:
        self._operator, self._solve = operator, solve
        self._r, self._z, self._qz, self._v, self._qv, self._y = (
            self.own(operator.new_vector()) for _ in range(6)
        )

    def start(self, residual: PETSc.Vec, weights: np.ndarray, magnitude: float) -> None:
        self._weights = weights
        self._v.zeroEntries()
        self._qv.zeroEntries()
        self.load(residual)

    def load(self, residual: PETSc.Vec) -> None:
        residual.copy(self._r)
        self._y.zeroEntries()

    def propose(self, step: Step, measure: bool) -> Sums:
        with events.SOLVE_J:
            self._solve(self._r, self._z)
        with events.PRODUCT:
            self._operator.matrix.mult(self._z, self._qz)
        r, z = self._r.array_r, self._z.array_r
        with np.errstate(all="ignore"):  # the iteration deals with an overflow
            size, energy = (
                self._y.array_r * self._operator.row_sums * self._weights,
                local_dot(r, z),
            )
            return Sums(
                residual=self.known_residual(),
                energy=energy,
                slope=energy + step.carry * local_dot(r, self._v.array_r),
                correction=local_dot(size, size),
                curvature=local_dot(z, self._qz.array_r),
                coupling=local_dot(z, self._qv.array_r),
            )

    def known_residual(self) -> float:
        with np.errstate(all="ignore"):
            weighted = self._r.array_r * self._weights
            return local_dot(weighted, weighted)

    def accept(self, step: Step) -> None:
        self._v.aypx(step.carry, self._z)
        self._qv.aypx(step.carry, self._qz)
        self._y.axpy(step.push, self._v)
        self._r.axpy(-step.push, self._qv)

    def add_to(self, x: PETSc.Vec, lag: float = 0.0) -> None:
        x.axpy(1.0, self._y)
        if lag:
            self.add_velocity(x, -lag)

    def add_velocity(self, x: PETSc.Vec, factor: float) -> None:
        x.axpy(factor, self._v)
