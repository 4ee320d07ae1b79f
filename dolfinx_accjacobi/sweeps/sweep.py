"""What the iteration needs from a sweep."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..runtime.owner import Owner

Solve = Callable[[PETSc.Vec, PETSc.Vec], None]  # (r, z) sets z = J⁻¹r
SINGLE, DOUBLE = np.dtype(np.float32), np.dtype(PETSc.RealType)


class Step(NamedTuple):
    """With z = J⁻¹(b − Qy):  v ← carry·v + z,  then  y ← y + plain·z + push·v."""

    carry: float
    plain: float
    push: float

    def shortened(self, factor: float) -> Step:
        """The same step for the metric factor·J."""
        return Step(self.carry, self.plain / factor, self.push / factor)


class Sums(NamedTuple):
    """The sums of a check, for the vector y that a step started from."""

    residual: float  # ‖r‖², in the stopping norm
    energy: float  # ⟨r, J⁻¹r⟩
    slope: float  # ⟨r, v⟩, with the new v
    correction: float  # ‖diag(row sums)·y‖², in the stopping norm
    curvature: float = 0.0  # ⟨z, Qz⟩, from a recursive sweep
    coupling: float = 0.0  # ⟨z, Qv⟩, with the old v, likewise
    opening_energy: float = 0.0  # `energy` when the momentum's cycle opened; the monitor adds it


class Sweep(Owner, ABC):
    """Takes steps on Q·y = residual, for a correction y to a solution that is kept elsewhere.

    Rounding errors then scale with the correction, not with the solution. That is what lets
    sweeps run in single precision, and double precision reach the limit of a direct solve.
    """

    kernels: str
    dtype: np.dtype  # of the correction
    precision = "double"  # or "mixed", if any part runs in single precision
    is_recursive = False  # it updates its residual, and does not compute it anew
    has_velocity_at_hand = True  # `add_velocity` costs no solve
    _from_zero = True  # the correction is zero, whatever its array holds

    @abstractmethod
    def start(self, residual: PETSc.Vec, weights: np.ndarray, magnitude: float) -> None:
        """`load` a residual of this global `magnitude`, with the stopping norm's row weights."""

    @abstractmethod
    def load(self, residual: PETSc.Vec) -> None:
        """Take a new right-hand side, and zero the correction. The momentum is kept."""

    @abstractmethod
    def propose(self, step: Step, measure: bool) -> Sums | None:
        """Prepare a step without moving y, and give this rank's sums if asked."""

    @abstractmethod
    def accept(self, step: Step) -> None:
        """Take the proposed step, with the `push` (if recursive, also the `carry`) given here."""

    @abstractmethod
    def add_to(self, x: PETSc.Vec, lag: float = 0.0) -> None:
        """x += y − lag·v."""

    @abstractmethod
    def add_velocity(self, x: PETSc.Vec, factor: float) -> None:
        """x += factor·v."""

    def known_residual(self) -> float:
        """This rank's part of `Sums.residual` for the current y, if the sweep is recursive."""
        raise NotImplementedError

    def clear(self) -> None:
        """Zero the correction."""
        self._from_zero = True

    def run(self, steps: Iterable[Step]) -> None:
        for step in steps:
            self.propose(step, measure=False)
            self.accept(step)

    def approximate(self, steps: Iterable[Step], residual: PETSc.Vec, x: PETSc.Vec) -> None:
        """x += what these steps make of Q⁻¹·residual."""
        self.load(residual)
        self.run(steps)
        self.add_to(x)
