"""The vector work that a method asks of its workspace: a sweep with momentum, or a step of CG."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import NamedTuple, Protocol

import numpy as np
from petsc4py import PETSc

from ..runtime.owner import Owner
from ..system.bounds import Bounds

SINGLE, DOUBLE = np.dtype(np.float32), np.dtype(PETSc.RealType)


class Step(NamedTuple):
    """With z = J⁻¹(b − Ay):  v ← beta·v + z,  then  y ← y + plain·z + alpha·v."""

    beta: float
    plain: float
    alpha: float

    def shortened(self, factor: float) -> Step:
        """The same step for the metric factor·J."""
        return Step(self.beta, self.plain / factor, self.alpha / factor)


class Sums(NamedTuple):
    """The sums of a check, for the vector y that a step started from."""

    residual: float  # ‖r‖², in the stopping norm
    energy: float  # ⟨r, J⁻¹r⟩
    slope: float  # ⟨r, v⟩, with the new v
    correction: float  # ‖diag(row sums)·y‖², in the stopping norm
    opening_energy: float = 0.0  # `energy` when the momentum last started anew


class Products(NamedTuple):
    """The inner products of a step of CG, with z = J⁻¹r and the last direction p."""

    residual: float  # these three as in `Sums`
    energy: float
    correction: float
    r_p: float
    z_az: float
    z_ap: float


class PackedInverse(Protocol):
    """J⁻¹ on the scaled and sorted vectors of the compiled kernels. `solve` applies it to `rhs`."""

    rhs: np.ndarray

    def solve(self) -> np.ndarray: ...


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

    def precondition(self) -> Products:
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
