"""What a method asks between its steps. Its own sums steer; only the true residual ends a solve."""

from __future__ import annotations

import functools
import math

import numpy as np

from ..choice.plan import Plan, Run
from ..methods.method import Method, S
from ..report import Reason
from ..stopping.convergence import AT_FLOOR
from ..stopping.schedule import CheckSchedule, decay_needed
from ..stopping.stagnation import RestartAction, Result
from ..sweeps.sweep import Products, Sums, Workspace
from ..system.vectors import EPSILON
from .detector import StagnationDetector
from .iterate import Iterate
from .reference import ErrorBound
from .selection import Selection

_CLEAR_OF_ROUNDING = 10  # times the noise: a residual above it still means something
_DRIFT = 1.1  # a true residual this far above the method's own replaces it
_STEPS_FOR_A_RATE = 8  # fewer show only the quick decay of the rough components


class IterationControl:
    """The `Control` of one run, which has one metric and method, from the measured x on."""

    def __init__(
        self,
        iterate: Iterate,
        selection: Selection,
        work: Workspace,
        method: Method,
        every: int | str,
    ) -> None:
        self._iterate, self._selection, self._work, self._method = iterate, selection, work, method
        residual, metric, self._monitors = iterate.residual, selection.metric(), iterate.monitors
        self._ranks, self._norm_of = residual.operator.ranks, residual.norm_of
        self._start = start = self._monitors.count
        max_it = iterate.goal.tolerances.max_it
        self._schedule = CheckSchedule(every, start, max_it, metric.work, metric.is_exact)
        self._detector = StagnationDetector(iterate, metric, work, method)
        self._energy_ratio = 0.0  # ⟨r, J⁻¹r⟩ over the square of the norm, at the last sums
        self._floor = residual.norms.floor  # estimated between measurements
        self._target, self._needs_refresh = 0.0, False
        self.better_plan: Plan | None = None
        self._schedule.note(start, residual.norms.active)
        work.start(residual.r, residual.norm.weights, residual.norms.magnitude)

    def is_due(self, sums: Products | None = None) -> bool:
        seems_done = sums is not None and self._norm_of(sums.residual) <= self._target
        return self._schedule.is_due(self._monitors.count, seems_done)

    def total(self, sums: S) -> S:
        sums = type(sums)(*self._ranks.sum(*sums))
        if sums.residual > 0:
            self._energy_ratio = sums.energy / sums.residual
        return sums

    def check(self, sums: Sums | Products) -> Result | None:
        count, norm = self._monitors.count, self._norm_of(sums.residual)
        self._floor = max(self._floor, EPSILON * self._norm_of(sums.correction))
        if result := self._detector.watch(sums, norm, self._floor):
            return result
        self._schedule.note(count, norm)
        is_audit = self._detector.is_audit_due(count, norm)
        if not is_audit and not self._iterate.may_stop(norm, self._floor):
            if not self._iterate.verdict.left_out.any():
                self._monitors.record(norm)
            return None
        result = self._test()
        self._needs_refresh = self._iterate.residual.norms.active > _DRIFT * norm
        return result or (self._detector.audit(count, norm) if is_audit else None)

    def plan(self, sums: Sums | Products) -> Result | None:
        count, norm = self._monitors.count, self._norm_of(sums.residual)
        target, steps = self._iterate.target(self._floor), count - self._start
        self._target = target if norm > target else 0.0
        decay, observed = decay_needed(norm, target), self._schedule.observed_rate()
        rate = self._method.rate() or observed
        self._monitors.show_progress(norm, rate, decay)
        if steps >= _STEPS_FOR_A_RATE and norm > _CLEAR_OF_ROUNDING * self._floor:
            run = Run(steps, self._selection.metric().work, self._method.lasting_rate(observed))
            self.better_plan = self._selection.better_plan(run, decay)
        if self.better_plan or self._method.is_hopeless():
            return RestartAction.OTHER_METRIC if self.better_plan else RestartAction.OTHER_METHOD
        spacing = self._schedule.plan(count, decay, rate, self._method.patience())
        # A recursion goes on falling through its noise, until a measurement shows the drift.
        if not self._work.is_recursive:
            expected = min(norm, max(norm * math.exp(-rate * spacing), target))
            noise = float(np.finfo(self._work.dtype).eps) * self._norm_of(sums.correction)
            self._needs_refresh |= expected < _CLEAR_OF_ROUNDING * noise
        return None

    def advance(self, has_broken_down: bool = False) -> Result | None:
        monitors, iterate, work = self._monitors, self._iterate, self._work
        monitors.count += 1
        to_iterate = functools.partial(work.add_to, lag=self._method.lag)
        if monitors.callback_stops(to_iterate):
            monitors.record(iterate.measure(to_iterate).total)
            return Reason.CONVERGED_USER
        if has_broken_down:
            return self._test() or self._detector.explain_breakdown()
        closes = self._schedule.closes(monitors.count)
        is_tested = closes and self._may_close()
        if is_tested and (result := self._test()):
            return result
        if closes:
            self._schedule.missed(monitors.count)
        norms = iterate.residual.norms
        if work.is_recursive and norms.active <= AT_FLOOR * norms.floor:
            return None  # the true residual is noise, and would only undo CG's directions
        if is_tested or self._needs_refresh:
            self._needs_refresh = False
            work.load(iterate.rebase(None if is_tested else work.add_to))
        return None

    def _may_close(self) -> bool:
        """A recursive residual tells for one reduction whether a closing comes too early."""
        if self._iterate.at_limit or not self._work.is_recursive:
            return True
        estimate = self._norm_of(*self._ranks.sum(self._work.known_residual()))
        return self._iterate.may_stop(estimate, self._floor)

    def _test(self) -> Result | None:
        norms = self._iterate.measure(self._work.add_to)
        self._floor = norms.floor
        self._schedule.note(self._monitors.count, norms.active)
        result = self._iterate.test(self._error_bound())
        # Past the floor, conjugate directions are made of rounding errors.
        gives_way = self._iterate.verdict.is_past_floor and self._method.is_cg
        return result or (RestartAction.OTHER_METHOD if gives_way else None)

    def _error_bound(self) -> ErrorBound:
        """⟨e, Ae⟩ ≤ ⟨r, J⁻¹r⟩/λmin, and the steps still to come add up as a geometric series."""
        least = self._method.least_eigenvalue(rate := self._schedule.mean_rate())
        metric = self._selection.metric()
        if not (rate > 0 and least > 0) or metric.is_exact:
            return ErrorBound(least_eigenvalue=metric.least_eigenvalue)
        size = self._method.step_length * math.exp(-rate) / -math.expm1(-rate)
        move = functools.partial(self._work.add_direction, factor=size)
        has_move = size and self._work.has_direction_at_hand
        amplification = max(self._energy_ratio, 0.0) / least
        return ErrorBound(amplification, move if has_move else None, metric.least_eigenvalue)
