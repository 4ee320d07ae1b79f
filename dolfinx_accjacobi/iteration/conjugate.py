"""Momentum whose two coefficients minimise f: the conjugate gradient method, preconditioned by J.

All inner products of a step share one reduction, as in Chronopoulos and Gear (1989). Each
direction is made conjugate to the last explicitly, as in Notay's flexible method (2000), because
a J in single precision is not quite linear.
"""

from __future__ import annotations

from ..sweeps.sweep import Step, Sums
from ..system.vectors import EPSILON
from .momentum import Momentum

_FLAT = 10 * EPSILON  # a curvature this far below the largest so far is lost in rounding


class Conjugate(Momentum):
    """Needs a sweep whose sums have `curvature` and `coupling`. The scale of J does not matter."""

    name = "conjugate"
    needs_every_sum = True
    _CHECKS_FOR_A_DOUBLING = 16  # the sums are there anyway, and a check costs only Python's time

    def __init__(self) -> None:
        super().__init__()
        self._curvature = 0.0  # ⟨v, Qv⟩
        self._length = 0.0  # ⟨v, Jv⟩
        self._steepest = 0.0
        self._inverse_trace = 0.0

    def _coefficients(self) -> Step:
        """Only a probe: with a carry of 1, the slope tells ⟨r, v⟩ for the old v."""
        return Step(1.0 if self._curvature else 0.0, 0.0, 0.0)

    def learn(self, step: Step, sums: Sums) -> Step:
        carry = -sums.coupling / self._curvature if self._curvature else 0.0
        self._curvature = sums.curvature + carry * sums.coupling
        self._length = sums.energy + carry * carry * self._length
        if not (sums.energy > 0 and self._curvature > _FLAT * self._steepest * self._length):
            self.has_broken_down = True
            return Step(carry, 0.0, 0.0)
        self._steepest = max(self._steepest, self._curvature / self._length)
        self._inverse_trace += self._length / self._curvature
        slope = sums.energy + carry * (sums.slope - sums.energy)
        self.last_push = slope / self._curvature
        return Step(carry, 0.0, self.last_push)

    def least_eigenvalue(self, rate: float) -> float:
        """Below the least Ritz value, since the trace is the sum of the inverses of them all."""
        return 1 / self._inverse_trace if self._inverse_trace else 1.0
