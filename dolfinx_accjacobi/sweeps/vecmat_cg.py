"""The vectors of CG as PETSc's, for every matrix and scalar type."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from ..runtime import events
from ..system.operator import Operator
from ..system.vectors import local_dot
from .sweep import DOUBLE, Apply, CGWorkspace, Products


class VecMatCGWorkspace(CGWorkspace):
    kernels = "petsc"
    dtype = DOUBLE

    def __init__(self, operator: Operator, solve: Apply) -> None:
        self._operator, self._solve = operator, solve
        self._r, self._z, self._az, self._p, self._ap, self._y = (
            self.own(operator.new_vector()) for _ in range(6)
        )

    def start(self, residual: PETSc.Vec, weights: np.ndarray, magnitude: float) -> None:
        self._weights = weights
        self._p.zeroEntries()
        self._ap.zeroEntries()
        self.load(residual)

    def load(self, residual: PETSc.Vec) -> None:
        residual.copy(self._r)
        self._y.zeroEntries()

    def precondition(self) -> Products:
        with events.SOLVE_J:
            self._solve(self._r, self._z)
        with events.PRODUCT:
            self._operator.matrix.mult(self._z, self._az)
        r, z = self._r.array_r, self._z.array_r
        with np.errstate(all="ignore"):  # the iteration deals with an overflow
            size = self._y.array_r * self._operator.row_sums * self._weights
            return Products(
                residual=self.known_residual(),
                energy=local_dot(r, z),
                correction=local_dot(size, size),
                r_p=local_dot(r, self._p.array_r),
                z_az=local_dot(z, self._az.array_r),
                z_ap=local_dot(z, self._ap.array_r),
            )

    def known_residual(self) -> float:
        with np.errstate(all="ignore"):
            weighted = self._r.array_r * self._weights
            return local_dot(weighted, weighted)

    def advance(self, alpha: float, beta: float) -> None:
        self._p.aypx(beta, self._z)
        self._ap.aypx(beta, self._az)
        self._y.axpy(alpha, self._p)
        self._r.axpy(-alpha, self._ap)

    def add_to(self, x: PETSc.Vec, lag: float = 0.0) -> None:
        x.axpy(1.0, self._y)

    def add_direction(self, x: PETSc.Vec, factor: float) -> None:
        x.axpy(factor, self._p)
