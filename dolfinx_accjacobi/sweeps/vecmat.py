"""The workspace on Vec and Mat operations, for every matrix and scalar type."""

import numpy as np
from petsc4py import PETSc

from ..runtime import events
from ..system.bounds import Bounds
from ..system.operator import Apply, Operator
from ..system.vectors import local_dot
from .sweep import Products, Step, Sums, Workspace


class VecMatWorkspace(Workspace):
    """Sweeps keep the right-hand side in `_r`, and propose the next correction in `_z`."""

    kernels = "petsc"

    def __init__(self, operator: Operator, solve: Apply, for_cg: bool) -> None:
        self._operator = operator
        self._solve = solve
        self.is_recursive = for_cg
        self._r, self._z, self._image, self._v, self._y = (
            self.own(operator.new_vector()) for _ in range(5)
        )
        if for_cg:
            self._av = self.own(operator.new_vector())

    def start(self, residual: PETSc.Vec, weights: np.ndarray, magnitude: float) -> None:
        self._weights = weights
        if self.is_recursive:
            self._v.zeroEntries()
            self._av.zeroEntries()
        self.load(residual)

    def load(self, residual: PETSc.Vec) -> None:
        residual.copy(self._r)
        self._y.zeroEntries()
        self._from_zero = True

    def propose(self, step: Step, measure: bool) -> Sums | None:
        r, z, v = self._r, self._z, self._v
        if not self._from_zero:
            with events.PRODUCT:
                self._operator.matrix.mult(self._y, self._image)
            self._image.aypx(-1.0, r)
            r = self._image
        with events.SOLVE_J:
            self._solve(r, z)
        residual = r.array_r if self.bounds is None else self._clip_step(r.array_r, self.bounds)
        if step.beta:
            v.aypx(step.beta, z)
        else:
            z.copy(v)
        sums = self._sums(residual) if measure else None
        z.aypx(step.plain, self._y)
        z.axpy(step.alpha, v)
        self._proposed_alpha = step.alpha
        return sums

    def _clip_step(self, r: np.ndarray, bounds: Bounds) -> np.ndarray:
        """Gives J times what is left of z, which is the residual of the bounded problem."""
        y, z = self._y.array_r, self._z.array_r.copy()
        step = np.clip(z, bounds.lower - y, bounds.upper - y, out=self._z.array)
        return r * np.divide(step, z, out=z, where=z != 0)

    def accept(self, step: Step) -> None:
        if step.alpha != self._proposed_alpha:
            self._z.axpy(step.alpha - self._proposed_alpha, self._v)
        self._y, self._z = self._z, self._y
        self._from_zero = False

    def precondition(self) -> Products:
        with events.SOLVE_J:
            self._solve(self._r, self._z)
        with events.PRODUCT:
            self._operator.matrix.mult(self._z, self._image)
        sums = self._sums(self._r.array_r)
        with np.errstate(all="ignore"):
            z_az, z_ap = (local_dot(self._z.array_r, w.array_r) for w in (self._image, self._av))
        return Products(sums.residual, sums.energy, sums.correction, sums.slope, z_az, z_ap)

    def advance(self, alpha: float, beta: float) -> None:
        self._v.aypx(beta, self._z)
        self._av.aypx(beta, self._image)
        self._y.axpy(alpha, self._v)
        self._r.axpy(-alpha, self._av)
        self._from_zero = False

    def _sums(self, r: np.ndarray) -> Sums:
        with np.errstate(all="ignore"):  # the iteration deals with an overflow
            return Sums(
                residual=self._weighted_square(r),
                energy=local_dot(r, self._z.array_r),
                slope=local_dot(r, self._v.array_r),
                correction=self._weighted_square(self._y.array_r * self._operator.row_sums),
            )

    def _weighted_square(self, entries: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            weighted = entries * self._weights
            return local_dot(weighted, weighted)

    def known_residual(self) -> float:
        return self._weighted_square(self._r.array_r)

    def add_to(self, x: PETSc.Vec, lag: float = 0.0) -> None:
        if not self._from_zero:
            x.axpy(1.0, self._y)
        if lag:
            self.add_direction(x, -lag)

    def add_direction(self, x: PETSc.Vec, factor: float) -> None:
        x.axpy(factor, self._v)
