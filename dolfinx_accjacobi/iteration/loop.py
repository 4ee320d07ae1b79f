"""The one loop, in which a metric, a schedule and a sweep meet."""

from __future__ import annotations

import math
import time

import numpy as np
from petsc4py import PETSc

from ..options import Options
from ..report import Reason
from ..runtime import events
from ..runtime.owner import Owner
from ..sweeps.sweep import Sums
from ..system.residual import Judgement
from .diagnosis import Remedy, StallWatch, explain_growth
from .momentum import Chebyshev, Nesterov, Schedule
from .progress import Progress
from .setup import System
from .stopping import Criterion, Planner, decay_needed

_GROWTH = 100  # of ⟨r, J⁻¹r⟩ over its start, which no semidefinite system shows
_HOPELESS_BOUND = 1e-9  # below it, `auto` leaves Chebyshev for Nesterov
_TOLERATED_IMBALANCE = 100  # times rtol


class Iteration(Owner):
    """One solve. It consists of runs, each with one metric, precision and schedule.

    The sweeps' own sums steer it. Only the true residual can end it.
    """

    def __init__(
        self, system: System, options: Options, criterion: Criterion, guess: PETSc.Vec
    ) -> None:
        self._options, self._criterion, self._guess = options, criterion, guess
        self._selection, self._residual = system.selection, system.residual
        self._ranks = system.operator.ranks
        self._progress = Progress(options.progress and self._ranks.rank == 0)
        self._shown = self.own(guess.duplicate()) if options.callback else None
        self._target = math.inf  # set if the imbalance asks for more than the criterion
        self._earlier_restarts = 0
        self.count = 0
        self.history: list[tuple[int, float]] = []
        self.setup_time = 0.0
        self.metric = self._selection.current.metric
        self.schedule = self._new_schedule(options.momentum)
        self._sweep = self.metric.sweep

    @property
    def restarts(self) -> int:
        return self._earlier_restarts + self.schedule.restarts

    def solve(self, b: PETSc.Vec) -> Reason:
        self._sweep.from_zero = True
        self._truth = self._first = first = self._residual.start(b, self._guess)
        self._criterion.begin(self._residual.rhs_norm / self._residual.factor, self.export)
        reason = self._decide(first)
        if reason is None and self.metric.indefinite:
            reason = Reason.INDEFINITE
        while reason is None:
            reason = self._run()
        if reason.converged and self.count:
            self._selection.current.lower = getattr(self.schedule, "lower", None)
            self._selection.finish(self.count, decay_needed(first.norm, self._truth.norm))
        self._progress.finish(self.count, self._relative(self._truth.norm), reason.name)
        return reason

    def export(self, x: PETSc.Vec, lag: float = 0.0) -> None:
        """Write the current iterate into a vector of the user's kind."""
        source = self._residual.x
        if not self._sweep.from_zero or lag:
            scratch = Owner()
            source = scratch.own(source.copy())
            self._sweep.add_to(source, lag)
        factor = self._residual.factor
        with x as entries:  # also copies back into a nested Vec
            entries[:] = source.array_r if factor == 1 else source.array_r / factor

    def _run(self) -> Reason | None:
        """Iterate from the judged x to a verdict, or to None if a new run is to follow."""
        self._begin_run()
        sweep, schedule, planner, upper = (
            self._sweep,
            self.schedule,
            self._planner,
            self.metric.upper,
        )
        opening_energy = 0.0
        while True:
            step = schedule.next_step()
            due = self.count >= planner.next_check
            opens = schedule.opening or schedule.steps == 1
            sums = sweep.propose(step.shortened(upper), measure=due or opens)
            if opens and sums is not None:
                opening_energy = sums.energy  # reduced with the next check
            retreat = 0.0
            if due and sums is not None:
                *totals, opening_total = self._ranks.sum(*sums, opening_energy)
                sums = Sums(*totals)
                if outcome := self._check(sums, opening_total):
                    return self._conclude(outcome)
                retreat = schedule.observe(sums.energy, sums.slope, opening_total)
                if outcome := self._steer(sums):
                    return self._conclude(outcome)
            sweep.accept()
            if retreat:
                sweep.retreat(retreat / upper)
            self.count += 1
            if self._shown is not None and self._callback_stops(schedule.lag / upper):
                return Reason.CONVERGED_USER
            if self.count in (planner.next_closing, self._criterion.max_it):
                if reason := self._decide(self._judge()):
                    return reason
                planner.missed(self.count)
                sweep.load(self._residual.r)

    def _begin_run(self) -> None:
        self._sweep.from_zero = True
        self._sweep.prepare(self._residual.weights, self._truth.magnitude)
        self._sweep.load(self._residual.r)
        self._start, self._energy_limit = self.count, 0.0
        self._planner = Planner(self._options, self.count, self.metric.work)
        self._planner.note(self.count, self._truth.norm)
        first_audit = self.count + (64 if self.metric.work <= 4 * self.metric.operator.work else 24)
        self._watch = StallWatch(self._residual, self._truth.norm, first_audit)

    def _new_schedule(self, momentum: str) -> Schedule:
        if momentum == "none":
            return Schedule()
        if momentum == "nesterov":
            return Nesterov(self._options.restart, self._options.restart_period)
        return Chebyshev(self._selection.current.lower)

    def _check(self, sums: Sums, opening_energy: float) -> Reason | Remedy | None:
        """Look at the current iterate, while the next step is only proposed."""
        norm = math.sqrt(sums.residual)
        self._energy_limit = self._energy_limit or _GROWTH * opening_energy
        grows = not 0 <= sums.energy <= self._energy_limit
        if not math.isfinite(norm + sums.energy) or (grows and norm > 1e3 * self._truth.floor):
            self._judge(proposed=True)
            self._energy_limit = _GROWTH * abs(sums.energy)
            plain = self.schedule.name == "none"
            if finding := explain_growth(self._residual, self.metric, plain):
                return finding
            self._sweep.load(self._residual.r)
        self._planner.note(self.count, norm)
        audited = (
            self.count >= self._watch.next_audit or norm < self._truth.floor < self._truth.norm / 10
        )
        if not audited and not self._may_stop(norm):
            self._record(norm)
            return None
        truth = self._judge(proposed=True)
        outcome: Reason | Remedy | None = self._decide(truth)
        if outcome is None and audited:
            outcome = self._watch.audit(self.count, self._start, truth, norm, self.metric)
        if outcome is None:
            self._sweep.load(self._residual.r)
        return outcome

    def _steer(self, sums: Sums) -> Remedy | None:
        """Choose the metric, plan the next check, and refresh the residual if rounding asks."""
        norm = self._truth.norm if self._sweep.from_zero else math.sqrt(sums.residual)
        target = min(self._criterion.target * self._residual.factor, self._target)
        decay = decay_needed(norm, target)
        predicted = self.schedule.rate()
        rate = predicted or self._planner.observed_rate()
        self._progress.update(self.count, self._relative(norm), rate, decay)

        lower = getattr(self.schedule, "lower", None)
        trusted = predicted is not None or self.count - self._start >= 16
        may_change = trusted and norm > 10 * self._truth.floor
        if may_change and (
            name := self._selection.preferred(self.count - self._start, rate, decay)
        ):
            self._selection.current.lower = lower
            self._judge(proposed=True)
            self._set_up(name)
            return Remedy.START_ANEW
        if self._options.momentum == "auto" and lower is not None and lower < _HOPELESS_BOUND:
            self._options = self._options.replace(momentum="nesterov")
            return Remedy.START_ANEW

        self._planner.plan(self.count, decay, rate, self.schedule)
        expected = max(norm * math.exp(-rate * (self._planner.next_check - self.count)), target)
        noise = float(np.finfo(self._sweep.dtype).eps) * math.sqrt(sums.correction)
        if not self._sweep.from_zero and min(expected, norm) < 10 * noise:
            self._collect(proposed=True)
            self._residual.recompute()
            self._sweep.load(self._residual.r)
        return None

    def _conclude(self, outcome: Reason | Remedy) -> Reason | None:
        """Return a verdict, or apply a remedy and get ready for the next run."""
        if isinstance(outcome, Reason):
            return outcome
        if not self._sweep.from_zero:
            self._judge()
        if not (self._truth.norm < _GROWTH * self._first.norm and math.isfinite(self._truth.floor)):
            self._residual.restore(self._guess)
            self._judge()
        if outcome is Remedy.DOUBLE_PRECISION:
            self.metric.leave_single_precision()
            self._set_up(self.metric.name)
        self._earlier_restarts = self.restarts
        self.schedule = self._new_schedule(self._options.momentum)
        return Reason.INDEFINITE if self.metric.indefinite else None

    def _set_up(self, name: str) -> None:
        began, reductions = time.perf_counter(), self._ranks.reductions
        with events.SETUP:
            self._selection.change_to(name)
            self.metric = self._selection.current.metric
            self._sweep = self.metric.sweep
        self._sweep.from_zero = True
        self._ranks.reductions = reductions
        self.setup_time += time.perf_counter() - began

    def _collect(self, proposed: bool = False, lag: float = 0.0) -> None:
        """Move the sweep's correction into x."""
        self._sweep.add_to(self._residual.x, lag)
        if proposed:
            self._sweep.rebase_proposal()
        self._sweep.from_zero = True

    def _judge(self, proposed: bool = False) -> Judgement:
        self._collect(proposed)
        self._truth = self._residual.judge()
        return self._truth

    def _may_stop(self, estimate: float) -> bool:
        norm = estimate / self._residual.factor
        return estimate <= self._target and bool(self._criterion.verdict(self.count, norm))

    def _decide(self, truth: Judgement) -> Reason | None:
        if not math.isfinite(truth.norm):
            return Reason.NOT_FINITE if self.count < self._criterion.max_it else Reason.DIVERGED
        self._record(truth.norm)
        reason = self._criterion.verdict(self.count, truth.norm / self._residual.factor)
        tolerated = _TOLERATED_IMBALANCE * self._criterion.rtol
        if reason is Reason.CONVERGED_RTOL and truth.imbalance > tolerated:
            self._target, reason = truth.norm * tolerated / truth.imbalance, None
        if reason is None and self.count >= self._criterion.max_it:
            return Reason.MAX_IT
        return reason

    def _record(self, norm: float) -> None:
        entry = self.count, norm / self._residual.factor
        if self.history and self.history[-1][0] == self.count:
            return
        self.history.append(entry)
        self._criterion.record(*entry)

    def _callback_stops(self, lag: float) -> bool:
        assert self._options.callback is not None
        self.export(self._shown, lag)
        with self._ranks.together():
            answer = self._options.callback(self.count, self._shown)
        if not self._ranks.any(answer):
            return False
        self._collect(lag=lag)
        self._record(self._judge().norm)
        return True

    def _relative(self, norm: float) -> float:
        return norm / (self._residual.rhs_norm or 1.0)

    @property
    def residual_norm(self) -> float:
        norm = self._truth.norm / self._residual.factor
        return norm if math.isfinite(norm) else math.inf
