"""Schedules of momentum coefficients: plain arithmetic, no PETSc, no MPI.

With z = J⁻¹(b − Qy), every schedule takes steps of one form:

    v ← carry·v + z,    y ← y + plain·z + push·v.

All assume that the spectrum of J⁻¹Q lies in [0, 1].
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple


class Step(NamedTuple):
    carry: float
    plain: float
    push: float

    def shortened(self, factor: float) -> Step:
        """The same step for the metric factor·J."""
        return Step(self.carry, self.plain / factor, self.push / factor)


PLAIN_STEP = Step(0.0, 1.0, 0.0)


class Schedule:
    """No momentum, and the interface of all schedules."""

    name = "none"

    def __init__(self) -> None:
        self.restarts = 0
        self.steps = 0
        self.lag = 0.0  # the method's iterate is y − lag·v
        self.opening = False  # the last step opened a cycle, and its energy is needed later

    def next_step(self) -> Step:
        self.steps += 1
        return PLAIN_STEP

    def observe(self, energy: float, slope: float, opening_energy: float) -> float:
        """Learn ⟨r, z⟩ and ⟨r, v⟩ of the last step. Returns the multiple of v to take back."""
        return 0.0

    def patience(self) -> int:
        """The number of steps after which another observation is worth a reduction."""
        return 1 + self.steps // 4

    def rate(self) -> float | None:
        """The decay of log ‖r‖ in one step, if the schedule can predict it."""
        return None


class Nesterov(Schedule):
    """Nesterov's sequence with the adaptive restart of Liang, Pang, Toh and Yang (2024)."""

    name = "nesterov"

    def __init__(self, restart: bool, period: int) -> None:
        super().__init__()
        self._wait = period if restart else math.inf
        self._last_restart = 0
        self._alpha = 1.0

    def next_step(self) -> Step:
        self.steps += 1
        alpha = (1 + math.sqrt(1 + 4 * self._alpha**2)) / 2
        carry, self.lag = self.lag, (self._alpha - 1) / alpha
        self._alpha = alpha
        return Step(carry, 1.0, self.lag)

    def observe(self, energy: float, slope: float, opening_energy: float) -> float:
        if slope > 0 or self.steps <= self._last_restart + self._wait:
            return 0.0
        back_to_previous_iterate = 1 + self.lag
        self._last_restart, self._wait = self.steps, 2 * self._wait
        self._alpha, self.lag = 1.0, 0.0
        self.restarts += 1
        return back_to_previous_iterate

    def patience(self) -> int:
        return 1 + self.steps // 12


class Chebyshev(Schedule):
    """Chebyshev's iteration on [lower, 1], which finds `lower` from the decay that it sees.

    It begins with plain steps: they settle Dirichlet rows, and their decay is a Rayleigh quotient.
    """

    name = "chebyshev"
    _SHORTFALL = 0.75  # start anew if the decay is worse than the prediction to this power
    _LARGEST_CUT = 30.0
    _LEAST_DECAY = 0.1  # rounding could fake a shortfall in less, and `lower` never rises again

    def __init__(self, lower: float | None = None) -> None:
        super().__init__()
        self.lower = lower
        self._cycle: Iterator[Step] = iter(())
        self._degree = 0

    def next_step(self) -> Step:
        self.steps += 1
        if self.lower is None or self.steps == 1:
            self.opening = self.steps == 1
            return PLAIN_STEP
        self.opening = self._degree == 0
        if self.opening:
            self._cycle = chebyshev_steps(self.lower)
        self._degree += 1
        return next(self._cycle)

    def observe(self, energy: float, slope: float, opening_energy: float) -> float:
        if self.opening or energy <= 0 or opening_energy <= 0:
            return 0.0
        decay = (math.log(energy) - math.log(opening_energy)) / 2
        if self.lower is None:
            self.lower = min(max(-math.expm1(min(decay, 0) / (self.steps - 1)), 1e-3), 0.5)
            return 0.0
        degree = self._degree - 1  # the energy belongs to the vector before the last step
        predicted = -_log_cosh(degree * _chebyshev_rate(self.lower))
        if predicted < -self._LEAST_DECAY and decay > self._SHORTFALL * predicted:
            # The eigenvalue below `lower` at which the polynomial has the observed size.
            excess = decay - predicted
            angle = (excess + math.log1p(math.sqrt(-math.expm1(-2 * excess)))) / degree
            eigenvalue = self.lower - (_TOP - self.lower) * math.sinh(min(angle, 50) / 2) ** 2
            # An estimate lies above the true bound, which costs more than lying below it.
            safety = 0.8 if degree < 100 else 0.93
            self.lower = max(safety * eigenvalue, self.lower / self._LARGEST_CUT, 1e-16)
            self._degree = 0
            self.restarts += 1
        return 0.0

    def patience(self) -> int:
        if self.lower is None:
            return 1
        return max(2, math.ceil(1 / _chebyshev_rate(self.lower)), self._degree // 3)

    def rate(self) -> float | None:
        return None if self.lower is None else _chebyshev_rate(self.lower)


_TOP = 1.002  # rounding may lift an eigenvalue just above 1, where the polynomials grow


def _chebyshev_rate(lower: float) -> float:
    return 2 * math.atanh(math.sqrt(lower / _TOP))


def _log_cosh(angle: float) -> float:
    return angle + math.log1p(math.expm1(-2 * angle) / 2)


def chebyshev_steps(lower: float) -> Iterator[Step]:
    """Steps whose residual polynomials are the smallest on [lower, 1]."""
    centre, radius = (_TOP + lower) / 2, (_TOP - lower) / 2
    ratio, push = radius / centre, 1 / centre
    yield Step(0.0, 0.0, push)
    while True:
        carry = ratio * push * radius / 2
        ratio = 1 / (2 * centre / radius - ratio)
        push = 2 * ratio / radius
        yield Step(carry, 0.0, push)


def fixed_steps(momentum: str, count: int) -> list[Step]:
    """Steps that need no inner product and together are a positive definite operator."""
    if momentum in ("auto", "chebyshev"):
        # A few steps are tuned to smooth. Many serve CG best on the widest interval they resolve.
        lower = 0.22 / count if count <= 4 else 0.4 / count**2
        return list(itertools.islice(chebyshev_steps(lower), count))
    schedule = Nesterov(restart=False, period=2) if momentum == "nesterov" else Schedule()
    return [schedule.next_step() for _ in range(count)]
