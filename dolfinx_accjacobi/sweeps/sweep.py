"""The vector work that a method asks of its workspace: a sweep with momentum, or a step of CG.

The workspace here runs on Vec and Mat operations, and so serves every matrix and scalar type.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..runtime import events
from ..runtime.ranks import Owner
from ..system.bounds import Bounds
from ..system.operator import Apply, Operator
from ..system.rows import local_dot

SINGLE, DOUBLE = np.dtype(np.float32), np.dtype(PETSc.RealType)
TOP = 1.002  # rounding may lift an eigenvalue just above 1, where the polynomials grow
# The two lower ends of the polynomial's interval minimise the benchmark's times.
_FEW_STEPS = 4
_SMOOTHING_END = 0.22  # over the count: a few steps do best if they only smooth
_RESOLVED_END = 0.4  # over its square: many serve CG best on the widest interval that they resolve


class Step(NamedTuple):
    """With z = J⁻¹(b − Ay):  v ← beta·v + z,  then  y ← y + plain·z + alpha·v."""

    beta: float
    plain: float
    alpha: float

    def shortened(self, factor: float) -> "Step":
        """The same step for the metric factor·J."""
        return Step(self.beta, self.plain / factor, self.alpha / factor)


class Sums(NamedTuple):
    """The inner products of a step that starts from y, with z = J⁻¹r and the direction v."""

    residual: float  # ‖r‖², in the stopping norm
    energy: float  # ⟨r, z⟩
    correction: float  # ‖diag(row sums)·y‖², in the stopping norm
    slope: float  # ⟨r, v⟩, with a sweep's new v, or with CG's last
    z_az: float = 0.0  # only CG has these two
    z_av: float = 0.0
    opening_energy: float = 0.0  # `energy` when the momentum last started anew


class Workspace(Owner, ABC):
    """The vectors for A·y = residual, where y corrects a solution that is kept elsewhere.

    Rounding errors then scale with the correction, not with the solution. That is what lets
    sweeps run in single precision, and double precision reach the limit of a direct solve.

    A workspace is made either for sweeps (`propose` and `accept`) or for CG (`precondition` and
    `advance`). The direction v is the momentum of the first, and the p of the second.
    """

    kernels: str
    dtype = DOUBLE  # of the correction
    precision = "double"  # or "mixed", if any part runs in single precision
    is_recursive: bool  # it updates its residual, and does not compute it anew
    has_direction_at_hand = True  # `add_direction` costs no solve
    aim = 0.0  # the norm of the residual that should end the solve, for a step that iterates
    bounds: Bounds | None = None  # of y, from the next `load` on: a diagonal J's steps are clipped

    @abstractmethod
    def start(self, residual: PETSc.Vec, weights: np.ndarray, magnitude: float) -> None:
        """`load` a residual of this global `magnitude`, with the stopping norm's row weights."""

    @abstractmethod
    def load(self, residual: PETSc.Vec) -> None:
        """Take a new right-hand side, and zero the correction. The direction is kept."""

    def propose(self, step: Step, measure: bool) -> Sums | None:
        """Prepare a sweep without moving y, and give this rank's sums if asked."""
        raise NotImplementedError

    def accept(self, step: Step) -> None:
        """Take the proposed sweep, with the `alpha` given here."""
        raise NotImplementedError

    def precondition(self) -> Sums:
        """Form z = J⁻¹r and Az, and give this rank's part of the inner products.

        The product is Az and not Ap, so that one reduction serves a whole step of CG.
        """
        raise NotImplementedError

    def advance(self, alpha: float, beta: float) -> None:
        """p ← z + βp,  Ap ← Az + βAp,  y ← y + αp,  r ← r − αAp."""
        raise NotImplementedError

    def known_residual(self) -> float:
        """This rank's part of `Sums.residual` for the current y. Valid only if `is_recursive`."""
        raise NotImplementedError

    @abstractmethod
    def add_to(self, x: PETSc.Vec, lag: float = 0.0) -> None:
        """x += y − lag·v."""

    @abstractmethod
    def add_direction(self, x: PETSc.Vec, factor: float) -> None:
        """x += factor·v."""

    def approximate(self, steps: Iterable[Step], residual: PETSc.Vec, x: PETSc.Vec) -> None:
        """x += what these sweeps make of A⁻¹·residual."""
        self.load(residual)
        for step in steps:
            self.propose(step, measure=False)
            self.accept(step)
        self.add_to(x)


def chebyshev_steps(lower: float) -> Iterator[Step]:
    """Steps whose residual polynomials are the smallest on [lower, 1]."""
    centre, radius = (TOP + lower) / 2, (TOP - lower) / 2
    ratio, alpha = radius / centre, 1 / centre
    yield Step(0.0, 0.0, alpha)
    while True:
        beta = ratio * alpha * radius / 2
        ratio = 1 / (2 * centre / radius - ratio)
        alpha = 2 * ratio / radius
        yield Step(beta, 0.0, alpha)


def smoothing_steps(count: int, over_cycle: bool = False) -> list[Step]:
    """Steps that together are a positive definite operator.

    With `over_cycle`, J⁻¹ is a multigrid cycle, which leaves a narrow spectrum.
    """
    few = _SMOOTHING_END / (1 if over_cycle else count)
    lower = few if count <= _FEW_STEPS else _RESOLVED_END / count**2
    return list(itertools.islice(chebyshev_steps(lower), count))


class VecMatWorkspace(Workspace):
    """Sweeps keep the right-hand side in `_r`, and propose the next correction in `_z`."""

    kernels = "petsc"

    def __init__(self, operator: Operator, solve: Apply, for_cg: bool) -> None:
        self._operator = operator
        self._solve = solve
        self.is_recursive = for_cg
        self._r, self._z, self._image, self._v, self._y = operator.new_vectors(self, 5)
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

    def precondition(self) -> Sums:
        with events.SOLVE_J:
            self._solve(self._r, self._z)
        with events.PRODUCT:
            self._operator.matrix.mult(self._z, self._image)
        z_az, z_av = (local_dot(self._z.array_r, w.array_r) for w in (self._image, self._av))
        return self._sums(self._r.array_r)._replace(z_az=z_az, z_av=z_av)

    def advance(self, alpha: float, beta: float) -> None:
        self._v.aypx(beta, self._z)
        self._av.aypx(beta, self._image)
        self._y.axpy(alpha, self._v)
        self._r.axpy(-alpha, self._av)
        self._from_zero = False

    def _sums(self, r: np.ndarray) -> Sums:
        energy, slope = (local_dot(r, vector.array_r) for vector in (self._z, self._v))
        correction = self._weighted_square(self._y.array_r * self._operator.row_sums)
        return Sums(self._weighted_square(r), energy, correction, slope)

    def _weighted_square(self, entries: np.ndarray) -> float:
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
