"""What the iteration needs from a sweep."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..iteration.momentum import Step
from ..runtime.owner import Owner


class Sums(NamedTuple):
    """The sums of a check, for the vector y that a step started from."""

    residual: float  # ‖r‖², in the stopping norm
    energy: float  # ⟨r, J⁻¹r⟩
    slope: float  # ⟨r, v⟩, with the new v
    correction: float  # ‖diag(row sums)·y‖², in the stopping norm


class Sweep(Owner, ABC):
    """Takes steps on Q·y = residual, for a correction y to a solution that is kept elsewhere.

    Rounding errors then scale with the correction, not with the solution. That is what lets
    sweeps run in single precision, and double precision reach the limit of a direct solve.
    """

    kernels: str
    dtype: np.dtype  # of the correction
    from_zero = True  # the correction is zero, whatever its array holds

    @abstractmethod
    def prepare(self, weights: np.ndarray | None, magnitude: float) -> None:
        """Take the row weights of the stopping norm, and the global `magnitude` of a residual."""

    @abstractmethod
    def load(self, residual: PETSc.Vec) -> None:
        """Take a new right-hand side. The correction must be zero; the momentum is kept."""

    @abstractmethod
    def propose(self, step: Step, measure: bool) -> Sums | None:
        """Compute the next correction beside the current one, and this rank's sums if asked."""

    @abstractmethod
    def accept(self) -> None:
        """Make the proposed correction the current one."""

    @abstractmethod
    def retreat(self, amount: float) -> None:
        """y −= amount·v."""

    @abstractmethod
    def add_to(self, x: PETSc.Vec, lag: float = 0.0) -> None:
        """x += y − lag·v."""

    @abstractmethod
    def rebase_proposal(self) -> None:
        """Express the proposal relative to the current correction, which is about to be moved."""

    def run(self, steps: Iterable[Step]) -> None:
        for step in steps:
            self.propose(step, measure=False)
            self.accept()

    def approximate(self, steps: Iterable[Step], residual: PETSc.Vec, x: PETSc.Vec) -> None:
        """x += what these steps make of Q⁻¹·residual."""
        self.from_zero = True
        self.load(residual)
        self.run(steps)
        self.add_to(x)
