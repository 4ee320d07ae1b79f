"""The coefficients of each `Step`: plain arithmetic, no PETSc, no MPI."""

from __future__ import annotations

import math
from collections.abc import Iterator

from ..sweeps.polynomials import TOP, chebyshev_steps
from ..sweeps.sweep import Step, Sums

_PLAIN_STEP = Step(0.0, 1.0, 0.0)


class Momentum:
    """No momentum, and the interface of all. The spectrum of J⁻¹Q lies in [0, upper]."""

    name = "none"
    lower: float | None = None  # the bottom of the spectrum over `upper`, for a later solve
    needs_every_sum = False
    has_broken_down = False  # no step could be taken along the last direction
    _CHECKS_FOR_A_DOUBLING = 4  # of the steps: a run overshoots by at most the inverse of this

    def __init__(self, upper: float = 1.0) -> None:
        self._upper = upper
        self.steps = self.restarts = 0
        self.lag = 0.0  # the method's iterate is y − lag·v
        self.last_push = 0.0  # the last step was about this times v
        self.opens_cycle = False  # the energy of the last step is needed later

    def next_step(self) -> Step:
        self.steps += 1
        self.opens_cycle = self.steps == 1
        step = self._coefficients()
        step = step if self._upper == 1 else step.shortened(self._upper)
        self.last_push = step.plain or step.push or self.last_push
        return step

    def _coefficients(self) -> Step:
        return _PLAIN_STEP

    def goes_uphill(self, sums: Sums) -> bool:
        """Whether the proposed step is to be discarded."""
        return False

    def restart(self, step: Step) -> Step:
        """The step to take in place of one that goes uphill."""
        raise NotImplementedError

    def learn(self, step: Step, sums: Sums) -> Step:
        """Take in the sums of the proposed step, and give the step to take."""
        return step

    def patience(self) -> int:
        """The number of steps after which another look is worth a reduction."""
        return 1 + self.steps // self._CHECKS_FOR_A_DOUBLING

    def rate(self) -> float | None:
        """The decay of log ‖r‖ in one step, if it can be predicted."""
        return None

    def least_eigenvalue(self, rate: float) -> float:
        """An estimate for J⁻¹Q, given the decay of log ‖r‖ in one step that was observed."""
        return -math.expm1(-rate) * self._upper

    def is_hopeless(self) -> bool:
        return False


class Nesterov(Momentum):
    """Nesterov's sequence with the adaptive restart of Liang, Pang, Toh and Yang (2024).

    In a `Step`, v is xᵗ − xᵗ⁻¹.
    """

    name = "nesterov"
    _CHECKS_FOR_A_DOUBLING = 12  # a late restart wastes the steps since the turn

    def __init__(self, restart: bool, period: int, upper: float = 1.0) -> None:
        super().__init__(upper)
        self._wait = period if restart else math.inf  # K_ℓ
        self._last_restart = 0  # K_re
        self._alpha, self._weight = 1.0, 0.0

    def _coefficients(self) -> Step:
        alpha = (1 + math.sqrt(1 + 4 * self._alpha**2)) / 2
        carry, self._weight = self._weight, (self._alpha - 1) / alpha
        self._alpha, self.lag = alpha, self._weight / self._upper
        return Step(carry, 1.0, self._weight)

    def goes_uphill(self, sums: Sums) -> bool:
        return self.steps > self._last_restart + self._wait and sums.slope <= 0

    def restart(self, step: Step) -> Step:
        self._last_restart, self._wait = self.steps, 2 * self._wait
        self._alpha, self._weight, self.lag = 1.0, 0.0, 0.0
        self.restarts += 1
        return step._replace(push=-step.plain)  # y + z − v is xᵗ⁻¹

    def least_eigenvalue(self, rate: float) -> float:
        return min(rate * rate, 1.0) * self._upper


class Chebyshev(Momentum):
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
        self.lower, self._may_give_up = lower, may_give_up
        self._cycle: Iterator[Step] = iter(())
        self._degree = 0

    def _coefficients(self) -> Step:
        if self.lower is None or self.steps == 1:
            return _PLAIN_STEP
        self.opens_cycle = self._degree == 0
        if self.opens_cycle:
            self._cycle = chebyshev_steps(self.lower)
        self._degree += 1
        return next(self._cycle)

    def learn(self, step: Step, sums: Sums) -> Step:
        if not self.opens_cycle and sums.energy > 0 and sums.opening_energy > 0:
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
