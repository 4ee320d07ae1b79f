"""A step on Vec and Mat operations, for every matrix and scalar type."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from ..runtime import events
from ..system.operator import Operator
from ..system.vectors import local_dot
from .sweep import DOUBLE, Apply, Step, Sums, Sweep


def division_by(diagonal: np.ndarray) -> Apply:
    def solve(r: PETSc.Vec, z: PETSc.Vec) -> None:
        with np.errstate(all="ignore"):  # the iteration deals with an overflow
            np.divide(r.array_r, diagonal, out=z.array)

    return solve


class VecMatSweep(Sweep):
    kernels = "petsc"
    dtype = DOUBLE

    def __init__(self, operator: Operator, solve: Apply) -> None:
        self._operator, self._solve = operator, solve
        self.rhs, self.correction, self._proposal, self._velocity, self._residual = (
            self.own(operator.new_vector()) for _ in range(5)
        )

    def start(self, residual: PETSc.Vec, weights: np.ndarray, magnitude: float) -> None:
        self._weights = weights
        self.load(residual)

    def load(self, residual: PETSc.Vec) -> None:
        residual.copy(self.rhs)
        self.clear()

    def residual(self) -> PETSc.Vec:
        if self._from_zero:
            return self.rhs
        with events.PRODUCT:
            self._operator.matrix.mult(self.correction, self._residual)
        self._residual.aypx(-1.0, self.rhs)
        return self._residual

    def propose(self, step: Step, measure: bool) -> Sums | None:
        if self._from_zero:
            self.correction.zeroEntries()
        r, z, v = self.residual(), self._proposal, self._velocity
        with events.SOLVE_J:
            self._solve(r, z)
        if step.beta:
            v.aypx(step.beta, z)
        else:
            z.copy(v)
        sums = self._measure(r.array_r, z.array_r) if measure else None
        z.aypx(step.plain, self.correction)
        z.axpy(step.alpha, v)
        self._alpha = step.alpha
        return sums

    def _measure(self, r: np.ndarray, z: np.ndarray) -> Sums:
        with np.errstate(all="ignore"):  # the iteration deals with an overflow
            weighted = r * self._weights
            size = self.correction.array_r * self._operator.row_sums * self._weights
            slope = local_dot(r, self._velocity.array_r)
            return Sums(
                local_dot(weighted, weighted), local_dot(r, z), slope, local_dot(size, size)
            )

    def accept(self, step: Step) -> None:
        if step.alpha != self._alpha:
            self._proposal.axpy(step.alpha - self._alpha, self._velocity)
        self.correction, self._proposal = self._proposal, self.correction
        self._from_zero = False

    def add_to(self, x: PETSc.Vec, lag: float = 0.0) -> None:
        if not self._from_zero:
            x.axpy(1.0, self.correction)
        if lag:
            self.add_direction(x, -lag)

    def add_direction(self, x: PETSc.Vec, factor: float) -> None:
        x.axpy(factor, self._velocity)
