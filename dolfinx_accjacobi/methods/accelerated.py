"""Accelerated Jacobi: Algorithm 3.1 of Liang, Pang, Toh and Yang, arXiv:2407.03272.

As in the paper, the matrix is called Q here.
"""

import math

from ..sweeps.sweep import Step, Sums, Workspace
from .method import Control, Method, Result

PLAIN_STEP = Step(0.0, 1.0, 0.0)
_BUILDING_UP = 0.75  # a rate times the steps: beyond it, the momentum has reached its pace


class Accelerated(Method):
    """The paper's loop. A subclass adds the momentum. The spectrum of J⁻¹Q lies in [0, upper]."""

    name = "none"
    _opens_polynomial = False  # the energy of this step is needed at later checks

    def __init__(self, upper: float = 1.0) -> None:
        self._upper = upper

    def run(self, work: Workspace, control: Control) -> Result:
        """Minimise f(x) = ½⟨x, Qx⟩ − ⟨b, x⟩, which is (1.2), to solve Qx = b, which is (1.1).

        The sweep holds Q and J: the diagonal J of (3.1), the block J of (3.2), or another metric.
        The line numbers are the algorithm's, and the formulas are those of `Nesterov`.
        The ranks wait for each other only at a check.
        """
        opening_energy = 0.0
        while True:
            # αₜ₊₁ = (1 + √(1 + 4αₜ²))/2                                      line 13
            step, is_check = self.next_step(), control.is_due()
            # xᵗ = yᵗ + J⁻¹(b − Qyᵗ)                                           line 4
            sums = work.propose(step, measure=is_check or self._opens_polynomial)
            if sums and self._opens_polynomial:
                opening_energy = sums.energy
            if sums and is_check:
                sums = control.total(sums._replace(opening_energy=opening_energy))
                # Stop if b − Qyᵗ is small enough, or shows that it never will be.
                if result := control.check(sums):
                    return result
                # If t > K_re + K_ℓ and ⟨Qyᵗ − b, xᵗ − xᵗ⁻¹⟩ ≥ 0:              line 6
                #     K_ℓ₊₁ = 2K_ℓ,  αₜ₊₁ = 1,  yᵗ⁺¹ = xᵗ⁻¹                    lines 7 to 11
                step = self.adapt(step, sums)
                if result := control.plan(sums):
                    return result
            # yᵗ⁺¹ = xᵗ + (αₜ − 1)/αₜ₊₁·(xᵗ − xᵗ⁻¹)                            line 14
            work.accept(step)
            if result := control.advance():
                return result

    def next_step(self) -> Step:
        self.steps += 1
        self._opens_polynomial = self.steps == 1
        step = self._coefficients()
        step = step if self._upper == 1 else step.shortened(self._upper)
        self.step_length = step.plain or step.alpha or self.step_length
        return step

    def _coefficients(self) -> Step:
        return PLAIN_STEP

    def adapt(self, step: Step, sums: Sums) -> Step:
        """Take in the sums of the proposed step, and give the step to take."""
        return step

    def least_eigenvalue(self, rate: float) -> float:
        return -math.expm1(-rate) * self._upper


class Nesterov(Accelerated):
    """Nesterov's sequence with the paper's adaptive restart. In a `Step`, v is xᵗ − xᵗ⁻¹."""

    name = "nesterov"
    _CHECKS_FOR_A_DOUBLING = 12  # a late restart wastes the steps since the turn

    def __init__(self, restart: bool, period: int, upper: float = 1.0) -> None:
        super().__init__(upper)
        self._wait = period if restart else math.inf  # K_ℓ
        self._last_restart = 0  # K_re
        self._alpha_t, self._weight = 1.0, 0.0

    def _coefficients(self) -> Step:
        following = (1 + math.sqrt(1 + 4 * self._alpha_t**2)) / 2
        last_weight, self._weight = self._weight, (self._alpha_t - 1) / following
        self._alpha_t, self.lag = following, self._weight / self._upper
        return Step(last_weight, 1.0, self._weight)

    def adapt(self, step: Step, sums: Sums) -> Step:
        """Discard a step that goes uphill."""
        if not (self.steps > self._last_restart + self._wait and sums.slope <= 0):
            return step
        self._last_restart, self._wait = self.steps, 2 * self._wait
        self._alpha_t, self._weight, self.lag = 1.0, 0.0, 0.0
        self.restarts += 1
        return step._replace(alpha=-step.plain)  # y + z − v is xᵗ⁻¹

    def least_eigenvalue(self, rate: float) -> float:
        return min(rate * rate, 1.0) * self._upper

    def lasting_rate(self, observed: float) -> float:
        """While momentum builds up, a mode λ falls by λt²/8 in t steps, and later by √λ in each."""
        eigenvalue = 16 * observed / (3 * self.steps)  # the rate is that of the run's later half
        return max(observed, eigenvalue**0.5 * (observed * self.steps < _BUILDING_UP))
