"""What the loop asks between its steps. The sweep's sums steer; only the true residual ends."""

from __future__ import annotations

import functools
import math

import numpy as np

from ..metrics.selection import Selection
from ..report import Reason
from ..sweeps.sweep import Sums, Sweep
from ..system.residual import TrueResidual
from ..system.vectors import EPSILON
from .diagnosis import Diagnosis, Ending, Remedy
from .logbook import Logbook
from .momentum import Momentum
from .planning import Planner, decay_needed
from .stopping import Evidence, Judge

_CLEAR_OF_ROUNDING = 10  # times the noise: a residual above it still means something
_DRIFT = 1.1  # a true residual this far above the sweep's own replaces it
_STEPS_FOR_A_RATE = 8  # fewer show only the quick decay of the rough components


class Monitor:
    """Watches one run, which has one metric, sweep and momentum, from the judged x on."""

    def __init__(
        self,
        sweep: Sweep,
        momentum: Momentum,
        residual: TrueResidual,
        judge: Judge,
        planner: Planner,
        selection: Selection,
        log: Logbook,
    ) -> None:
        self._sweep, self._momentum, self._residual = sweep, momentum, residual
        self._judge, self._planner, self._selection, self._log = judge, planner, selection, log
        self._diagnosis = Diagnosis(residual, selection.metric(), sweep, momentum, log.count)
        self._ranks, self._start = residual.operator.ranks, log.count
        self._noise_level = float(np.finfo(sweep.dtype).eps)
        self._opening_energy = 0.0  # this rank's part
        self._energy_ratio = 0.0  # ⟨r, J⁻¹r⟩ over the square of the norm, at the last check
        self._floor = residual.truth.floor  # estimated between judgements
        self._target = 0.0
        self._is_check = self._needs_refresh = False
        planner.note(log.count, residual.truth.norm)
        sweep.start(residual.r, residual.gauge.weights, residual.truth.magnitude)

    def wants_sums(self) -> bool:
        momentum, count = self._momentum, self._log.count
        return momentum.opens_cycle or momentum.needs_every_sum or self._planner.is_due(count)

    def total(self, sums: Sums) -> Sums | None:
        """The sums over all ranks, if they are needed now. An opening energy waits for the next."""
        if self._momentum.opens_cycle:
            self._opening_energy = sums.energy
        self._is_check = self._planner.is_due(self._log.count)
        if not (self._is_check or self._momentum.needs_every_sum):
            return None
        sums = Sums(*self._ranks.sum(*sums[:-1], self._opening_energy))
        seems_done = self._residual.norm_of(sums.residual) <= self._target
        self._is_check = self._planner.is_due(self._log.count, seems_done)
        return sums

    def judge(self, sums: Sums) -> Ending | None:
        """Look at the current iterate, while the next step is only proposed."""
        if sums.residual > 0:
            self._energy_ratio = sums.energy / sums.residual
        if not self._is_check:
            return None
        count, norm = self._log.count, self._residual.norm_of(sums.residual)
        self._floor = max(self._floor, EPSILON * self._residual.norm_of(sums.correction))
        if finding := self._diagnosis.explain_growth(sums, norm, self._floor):
            return finding
        self._planner.note(count, norm)
        audited = self._diagnosis.wants_audit(count, norm)
        if not audited and not self._judge.may_stop(norm, self._floor):
            if not self._residual.left_out.any():
                self._log.record(norm)
            return None
        ending = self._verdict()
        self._needs_refresh = self._residual.truth.norm > _DRIFT * norm
        return ending or (self._diagnosis.audit(count, norm) if audited else None)

    def _verdict(self) -> Ending | None:
        self._floor = self._residual.judge(self._sweep.add_to).floor
        ending = self._judge.verdict(self._evidence())
        # Past the floor, conjugate directions are made of rounding errors.
        gives_way = self._judge.is_past_floor and self._momentum.needs_every_sum
        return ending or (Remedy.OTHER_MOMENTUM if gives_way else None)

    def _evidence(self) -> Evidence:
        """⟨e, Qe⟩ ≤ ⟨r, J⁻¹r⟩/λmin, and the steps still to come add up as a geometric series."""
        self._planner.note(self._log.count, self._residual.truth.norm)
        rate = self._planner.mean_rate()
        least = self._momentum.least_eigenvalue(rate)
        if not (rate > 0 and least > 0) or self._selection.metric().is_exact:
            return Evidence()
        size = self._momentum.last_push * math.exp(-rate) / -math.expm1(-rate)
        move = (
            functools.partial(self._sweep.add_velocity, factor=size)
            if size and self._sweep.has_velocity_at_hand
            else None
        )
        return Evidence(max(self._energy_ratio, 0.0) / least, move)

    def steer(self, sums: Sums) -> Remedy | None:
        """Reconsider the metric, plan the next check, and see whether rounding asks for care."""
        if not self._is_check:
            return None
        count, norm = self._log.count, self._residual.norm_of(sums.residual)
        target, steps = self._judge.target(self._floor), count - self._start
        self._target = target if norm > target else 0.0
        decay, predicted = decay_needed(norm, target), self._momentum.rate()
        rate = predicted or self._planner.observed_rate()
        self._log.show_progress(norm, rate, decay)
        is_trusted = predicted is not None or steps >= _STEPS_FOR_A_RATE
        is_clear = norm > _CLEAR_OF_ROUNDING * self._floor
        if is_trusted and is_clear and self._selection.wants_change(steps, rate, decay):
            return Remedy.OTHER_METRIC
        if self._momentum.is_hopeless():
            return Remedy.OTHER_MOMENTUM
        spacing = self._planner.plan(count, decay, rate, self._momentum.patience())
        expected = min(norm, max(norm * math.exp(-rate * spacing), target))
        noise = self._noise_level * self._residual.norm_of(sums.correction)
        # A recursion goes on falling through its noise, and a judgement shows when it has drifted.
        self._needs_refresh |= (
            expected < _CLEAR_OF_ROUNDING * noise and not self._sweep.is_recursive
        )
        return None

    def advance(self) -> Ending | None:
        """Count the step that was taken, and do what was planned for after it."""
        log, residual, sweep = self._log, self._residual, self._sweep
        log.advance()
        if log.has_callback:
            to_iterate = functools.partial(sweep.add_to, lag=self._momentum.lag)
            if log.callback_stops(to_iterate):
                log.record(residual.judge(to_iterate).total)
                return Reason.CONVERGED_USER
        if self._momentum.has_broken_down:
            return self._verdict() or self._diagnosis.explain_breakdown()
        if self._closes():
            if ending := self._verdict():
                return ending
            self._planner.missed(log.count)
        elif self._needs_refresh:
            residual.recompute(sweep.add_to)
        else:
            return None
        self._needs_refresh = False
        residual.rebase()
        sweep.load(residual.r)
        return None

    def _closes(self) -> bool:
        """Whether a closing is due, and the sweep does not know that it comes too early."""
        count = self._log.count
        if not self._planner.closes(count):
            return False
        if self._judge.is_at_limit() or not self._sweep.is_recursive:
            return True
        estimate = self._residual.norm_of(*self._ranks.sum(self._sweep.known_residual()))
        if is_near := self._judge.may_stop(estimate, self._floor):
            return is_near
        self._planner.missed(count)
        return False
