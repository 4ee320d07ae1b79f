"""What the loop asks between its steps. The sweep's sums steer; only the true residual ends."""

from __future__ import annotations

import functools
import math

import numpy as np

from ..metrics.selection import Selection
from ..report import Reason
from ..sweeps.sweep import Sums, Sweep
from ..system.residual import TrueResidual
from .diagnosis import Diagnosis, Ending, Remedy
from .logbook import Logbook
from .momentum import Momentum
from .planning import Planner, decay_needed
from .stopping import Judge

_CLEAR_OF_ROUNDING = 10  # times the noise: a residual above it still means something
_DRIFT = 1.1  # a true residual this far above the sweep's own replaces it
_STEPS_FOR_A_RATE = 16  # fewer show only the quick decay of the rough components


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
        self._start = log.count
        self._opening_energy = 0.0  # this rank's part
        self._is_check = self._needs_refresh = False
        self._ranks = residual.operator.ranks
        planner.note(log.count, residual.truth.norm)
        sweep.start(residual.r, residual.weights, residual.truth.magnitude)

    def wants_sums(self) -> bool:
        momentum = self._momentum
        return (
            momentum.opens_cycle
            or momentum.needs_every_sum
            or self._planner.is_due(self._log.count)
        )

    def total(self, sums: Sums) -> Sums | None:
        """The sums over all ranks, if they are needed now. An opening energy waits for the next."""
        if self._momentum.opens_cycle:
            self._opening_energy = sums.energy
        self._is_check = self._planner.is_due(self._log.count)
        if not (self._is_check or self._momentum.needs_every_sum):
            return None
        return Sums(*self._ranks.sum(*sums[:-1], self._opening_energy))

    def judge(self, sums: Sums) -> Ending | None:
        """Look at the current iterate, while the next step is only proposed."""
        if not self._is_check:
            return None
        count, norm = self._log.count, self._residual.norm_of(sums.residual)
        if finding := self._diagnosis.explain_growth(sums, norm):
            return finding
        self._planner.note(count, norm)
        audited = self._diagnosis.wants_audit(count, norm)
        if not audited and not self._judge.may_stop(norm):
            self._log.record(norm)
            return None
        truth = self._residual.judge(self._sweep.add_to)
        self._needs_refresh = truth.norm > _DRIFT * norm
        return self._judge.verdict() or (self._diagnosis.audit(count, norm) if audited else None)

    def steer(self, sums: Sums) -> Remedy | None:
        """Reconsider the metric, plan the next check, and see whether rounding asks for care."""
        if not self._is_check:
            return None
        count, norm = self._log.count, self._residual.norm_of(sums.residual)
        decay, predicted = decay_needed(norm, self._judge.target), self._momentum.rate()
        rate = predicted or self._planner.observed_rate()
        self._log.show_progress(norm, rate, decay)
        is_trusted = predicted is not None or count - self._start >= _STEPS_FOR_A_RATE
        is_clear = norm > _CLEAR_OF_ROUNDING * self._residual.truth.floor
        if (
            is_trusted
            and is_clear
            and self._selection.wants_change(count - self._start, rate, decay)
        ):
            return Remedy.OTHER_METRIC
        if self._momentum.is_hopeless():
            return Remedy.OTHER_MOMENTUM
        spacing = self._planner.plan(count, decay, rate, self._momentum.patience())
        expected = min(norm, max(norm * math.exp(-rate * spacing), self._judge.target))
        noise = float(np.finfo(self._sweep.dtype).eps) * self._residual.norm_of(sums.correction)
        self._needs_refresh |= expected < _CLEAR_OF_ROUNDING * noise
        return None

    def advance(self) -> Ending | None:
        """Count the step that was taken, and do what was planned for after it."""
        log, residual, sweep = self._log, self._residual, self._sweep
        log.advance()
        if log.has_callback:
            to_iterate = functools.partial(sweep.add_to, lag=self._momentum.lag)
            if log.callback_stops(to_iterate):
                log.record(residual.judge(to_iterate).norm)
                return Reason.CONVERGED_USER
        if self._momentum.has_broken_down:
            residual.judge(sweep.add_to)
            return self._judge.verdict() or self._diagnosis.explain_breakdown()
        if self._closes():
            residual.judge(sweep.add_to)
            if reason := self._judge.verdict():
                return reason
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
        square = None if self._judge.is_at_limit() else self._sweep.known_residual()
        if square is None or self._judge.may_stop(self._residual.norm_of(*self._ranks.sum(square))):
            return True
        self._planner.missed(count)
        return False
