"""The vector work that a method needs: a sweep for momentum, or a workspace for CG."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..runtime.owner import Owner

Apply = Callable[[PETSc.Vec, PETSc.Vec], None]  # (r, z) sets z = J⁻¹r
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
    opening_energy: float = 0.0  # `energy` when the momentum's cycle opened


class Products(NamedTuple):
    """The inner products of a step of CG, with z = J⁻¹r and the last direction p."""

    residual: float  # these three as in `Sums`
    energy: float
    correction: float
    r_p: float
    z_az: float
    z_ap: float


class Workspace(Owner, ABC):
    """The vectors for A·y = residual, where y corrects a solution that is kept elsewhere.

    Rounding errors then scale with the correction, not with the solution. That is what lets
    sweeps run in single precision, and double precision reach the limit of a direct solve.
    """

    kernels: str
    dtype: np.dtype  # of the correction
    precision = "double"  # or "mixed", if any part runs in single precision
    is_recursive = False  # it updates its residual, and does not compute it anew
    has_direction_at_hand = True  # `add_direction` costs no solve

    @abstractmethod
    def start(self, residual: PETSc.Vec, weights: np.ndarray, magnitude: float) -> None:
        """`load` a residual of this global `magnitude`, with the stopping norm's row weights."""

    @abstractmethod
    def load(self, residual: PETSc.Vec) -> None:
        """Take a new right-hand side, and zero the correction. The momentum is kept."""

    @abstractmethod
    def add_to(self, x: PETSc.Vec, lag: float = 0.0) -> None:
        """x += y − lag·v."""

    @abstractmethod
    def add_direction(self, x: PETSc.Vec, factor: float) -> None:
        """x += factor·v, where v is the last direction."""

    def known_residual(self) -> float:
        """This rank's part of `Sums.residual` for the current y, if it is recursive."""
        raise NotImplementedError


class CGWorkspace(Workspace):
    """The product is Az and not Ap, so that one reduction serves a whole step."""

    is_recursive = True

    @abstractmethod
    def precondition(self) -> Products:
        """Form z = J⁻¹r and Az, and give this rank's part of the inner products."""

    @abstractmethod
    def advance(self, alpha: float, beta: float) -> None:
        """p ← z + βp,  Ap ← Az + βAp,  y ← y + αp,  r ← r − αAp."""


class Sweep(Workspace):
    _from_zero = True  # the correction is zero, whatever its array holds

    @abstractmethod
    def propose(self, step: Step, measure: bool) -> Sums | None:
        """Prepare a step without moving y, and give this rank's sums if asked."""

    @abstractmethod
    def accept(self, step: Step) -> None:
        """Take the proposed step, with the `alpha` given here."""

    def clear(self) -> None:
        """Zero the correction."""
        self._from_zero = True

    def run(self, steps: Iterable[Step]) -> None:
        for step in steps:
            self.propose(step, measure=False)
            self.accept(step)

    def approximate(self, steps: Iterable[Step], residual: PETSc.Vec, x: PETSc.Vec) -> None:
        """x += what these steps make of A⁻¹·residual."""
        self.load(residual)
        self.run(steps)
        self.add_to(x)
