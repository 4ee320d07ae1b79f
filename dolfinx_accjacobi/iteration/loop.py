"""Accelerated Jacobi: Algorithm 3.1 of Liang, Pang, Toh and Yang, arXiv:2407.03272."""

from __future__ import annotations

from ..sweeps.sweep import Sweep
from .diagnosis import Ending
from .momentum import Momentum
from .monitor import Monitor


def iterate(sweep: Sweep, momentum: Momentum, monitor: Monitor) -> Ending:
    """Minimise f(x) = ½⟨x, Qx⟩ − ⟨b, x⟩, which is (1.2), to solve Qx = b, which is (1.1).

    The sweep holds Q and J: the diagonal J of (3.1), the block J of (3.2), or another metric.
    The line numbers are the algorithm's, and the formulas are those of `momentum.Nesterov`.
    The ranks wait for each other only where the sums are totalled.
    """
    while True:
        # αₜ₊₁ = (1 + √(1 + 4αₜ²))/2                                      line 13
        step = momentum.next_step()
        # xᵗ = yᵗ + J⁻¹(b − Qyᵗ)                                           line 4
        local_sums = sweep.propose(step, measure=monitor.wants_sums())
        if local_sums and (sums := monitor.total(local_sums)):
            # Stop if b − Qyᵗ is small enough, or shows that it never will be.
            if ending := monitor.judge(sums):
                return ending
            # t > K_re + K_ℓ and ⟨Qyᵗ − b, xᵗ − xᵗ⁻¹⟩ ≥ 0                   line 6
            if momentum.goes_uphill(sums):
                # K_ℓ₊₁ = 2K_ℓ,  αₜ₊₁ = 1,  yᵗ⁺¹ = xᵗ⁻¹                    lines 7 to 11
                step = momentum.restart(step)
            else:
                step = momentum.learn(step, sums)  # Nesterov's has nothing to learn
            if ending := monitor.steer(sums):
                return ending
        # yᵗ⁺¹ = xᵗ + (αₜ − 1)/αₜ₊₁·(xᵗ − xᵗ⁻¹)                            line 14
        sweep.accept(step)
        if ending := monitor.advance():
            return ending
