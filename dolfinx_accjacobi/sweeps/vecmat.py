"""A step on Vec and Mat operations, for every matrix and scalar type."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..iteration.momentum import Step
from ..runtime import events
from ..system.operator import Operator
from ..system.vectors import local_dot
from .sweep import Sums, Sweep


class VecMatSweep(Sweep):
    """`solve(r, z)` sets z = J⁻¹r."""

    kernels = "petsc"
    dtype = np.dtype(PETSc.RealType)

    def __init__(self, operator: Operator, solve: Callable[[PETSc.Vec, PETSc.Vec], None]) -> None:
        self._operator, self._solve = operator, solve
        self.rhs, self.correction, self._proposal, self._velocity, self._residual = (
            self.own(operator.new_vector()) for _ in range(5)
        )

    def prepare(self, weights: np.ndarray | None, magnitude: float) -> None:
        self._weights = weights

    def load(self, residual: PETSc.Vec) -> None:
        residual.copy(self.rhs)

    def residual(self) -> PETSc.Vec:
        if self.from_zero:
            return self.rhs
        with events.PRODUCT:
            self._operator.matrix.mult(self.correction, self._residual)
        self._residual.aypx(-1.0, self.rhs)
        return self._residual

    def propose(self, step: Step, measure: bool) -> Sums | None:
        if self.from_zero:
            self.correction.zeroEntries()
        r, z, v = self.residual(), self._proposal, self._velocity
        with events.SOLVE_J:
            self._solve(r, z)
        if step.carry:
            v.aypx(step.carry, z)
        else:
            z.copy(v)
        sums = self._measure(r.array_r, z.array_r) if measure else None
        z.aypx(step.plain, self.correction)
        z.axpy(step.push, v)
        return sums

    def _measure(self, r: np.ndarray, z: np.ndarray) -> Sums:
        with np.errstate(all="ignore"):  # the iteration deals with an overflow
            weighted = r * self._weights
            size = self.correction.array_r * self._operator.row_sums * self._weights
            slope = local_dot(r, self._velocity.array_r)
            return Sums(
                local_dot(weighted, weighted), local_dot(r, z), slope, local_dot(size, size)
            )

    def accept(self) -> None:
        self.correction, self._proposal = self._proposal, self.correction
        self.from_zero = False

    def retreat(self, amount: float) -> None:
        self.correction.axpy(-amount, self._velocity)

    def add_to(self, x: PETSc.Vec, lag: float = 0.0) -> None:
        if not self.from_zero:
            x.axpy(1.0, self.correction)
        if lag:
            x.axpy(-lag, self._velocity)

    def rebase_proposal(self) -> None:
        if not self.from_zero:
            self._proposal.axpy(-1.0, self.correction)
