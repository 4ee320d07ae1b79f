"""Chebyshev's momentum for the paper's loop: plain arithmetic, no PETSc, no MPI."""

import math
from collections.abc import Iterator

from ..sweeps.sweep import TOP, Step, Sums, chebyshev_steps
from .accelerated import PLAIN_STEP, Accelerated


class Chebyshev(Accelerated):
    """Chebyshev's iteration on [lower, 1], which finds `lower` from the decay that it sees.

    It begins with plain steps: they settle Dirichlet rows, and their decay is a Rayleigh quotient.
    """

    name = "chebyshev"
    _FIRST_RANGE = 1e-3, 0.5  # a quotient from a step or two is not trusted beyond these
    _SHORTFALL = 0.75  # start anew if the decay is worse than the prediction to this power
    _LARGEST_CUT = 30.0  # of `lower` at one time, since the estimate behind it is rough
    _LEAST_DECAY = 0.1  # rounding could fake a shortfall in less, and `lower` never rises again
    # An estimate lies above the true bound, which costs more than lying below it.
    _SAFETY, _LATE_SAFETY, _LATE_DEGREE = 0.8, 0.93, 100
    _HOPELESS = 1e-9  # below it Nesterov's momentum, which needs no bound, does better
    _LOWEST = 1e-16  # rounding hides any eigenvalue below it

    def __init__(
        self, lower: float | None = None, upper: float = 1.0, may_give_up: bool = False
    ) -> None:
        super().__init__(upper)
        self.lower = lower
        self._may_give_up = may_give_up
        self._polynomial: Iterator[Step] = iter(())
        self._degree = 0

    def _coefficients(self) -> Step:
        if self.lower is None or self.steps == 1:
            return PLAIN_STEP
        self._opens_polynomial = self._degree == 0
        if self._opens_polynomial:
            self._polynomial = chebyshev_steps(self.lower)
        self._degree += 1
        return next(self._polynomial)

    def adapt(self, step: Step, sums: Sums) -> Step:
        if not self._opens_polynomial and sums.energy > 0 and sums.opening_energy > 0:
            self._revise_bound((math.log(sums.energy) - math.log(sums.opening_energy)) / 2)
        return step

    def _revise_bound(self, decay: float) -> None:
        if self.lower is None:
            least, most = self._FIRST_RANGE
            self.lower = min(max(-math.expm1(min(decay, 0) / (self.steps - 1)), least), most)
            return
        degree = self._degree - 1  # the energy belongs to the vector before the last step
        predicted = -_log_cosh(degree * _chebyshev_rate(self.lower))
        if predicted < -self._LEAST_DECAY and decay > self._SHORTFALL * predicted:
            # The eigenvalue below `lower` at which the polynomial has the observed size.
            excess = decay - predicted
            angle = (excess + math.log1p(math.sqrt(-math.expm1(-2 * excess)))) / degree
            eigenvalue = self.lower - (TOP - self.lower) * math.sinh(min(angle, 50) / 2) ** 2
            safety = self._SAFETY if degree < self._LATE_DEGREE else self._LATE_SAFETY
            self.lower = max(safety * eigenvalue, self.lower / self._LARGEST_CUT, self._LOWEST)
            self._degree = 0
            self.restarts += 1

    def patience(self) -> int:
        if self.lower is None:
            return 1
        return max(2, math.ceil(1 / _chebyshev_rate(self.lower)), self._degree // 3)

    def rate(self) -> float | None:
        return None if self.lower is None else _chebyshev_rate(self.lower)

    def least_eigenvalue(self, rate: float) -> float:
        return super().least_eigenvalue(rate) if self.lower is None else self.lower * self._upper

    def is_hopeless(self) -> bool:
        return self._may_give_up and self.lower is not None and self.lower < self._HOPELESS


def _chebyshev_rate(lower: float) -> float:
    return 2 * math.atanh(math.sqrt(lower / TOP))


def _log_cosh(angle: float) -> float:
    return angle + math.log1p(math.expm1(-2 * angle) / 2)
