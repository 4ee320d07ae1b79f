"""What a method asks between its steps. Its own sums steer; only the true residual ends a solve."""

import bisect
import functools
import math
import sys
import time

import numpy as np

from ..choice.selection import Selection
from ..methods.method import Method, Restart, Result
from ..report import Reason
from ..runtime.ranks import Owner
from ..sweeps.sweep import Sums, Workspace
from ..system.rows import EPSILON
from .diagnosis import Watch
from .iterate import AT_FLOOR
from .stopping import PROGRESS, StoppingTest, decay_needed

_CLEAR_OF_ROUNDING = 10  # times the noise: a residual above it still means something
_DRIFT = 1.1  # a true residual this far above the method's own replaces it
_LONG_RUN, _LONG_RUN_SPACING = 48, 12  # after so many steps, a few more matter less than a wait
_WORK_BETWEEN_CHECKS = 5e8  # about half a second, which Ctrl-C may have to wait
_LONGEST_SPACING = 1000  # steps, however cheap they are
_EXACT_STEPS = 3  # if J = A, the first should do, and the others refine it
_REDRAW_SECONDS = 0.1  # of the progress line


def draw_progress(iteration: int, relative: float, tail: str, end: str = "") -> None:
    line = f"iteration {iteration}: residual {relative:.2e}, {tail}"
    print(f"\r{line:<78}", end=end, file=sys.stderr, flush=True)


class CheckSchedule:
    """Spaces the checks of one run by its rate.

    A check takes the sums of a step. A closing takes only the true residual, at the iteration
    where convergence is expected, or at the last that is allowed.
    """

    def __init__(
        self, every: int | str, start: int, max_it: int, work: float, is_exact: bool
    ) -> None:
        self._every = None if isinstance(every, str) else every
        self._last_exact_step = start + _EXACT_STEPS * (is_exact and not self._every)
        self._start = start
        self._max_it = max_it
        affordable = min(_LONGEST_SPACING, int(_WORK_BETWEEN_CHECKS / work))
        self._longest = max(_LONG_RUN_SPACING, affordable)
        self._iterations: list[int] = []
        self._least_norms: list[float] = []
        self._misses = 0
        self._next_check = start + 1
        self._next_closing = -1
        if self._every:
            self.plan(start, decay=0.0, rate=0.0, patience=0)

    def is_due(self, iteration: int, seems_done: bool = False) -> bool:
        return iteration >= self._next_check or (seems_done and not self._every)

    def closes(self, iteration: int) -> bool:
        return iteration <= self._last_exact_step or iteration in (self._next_closing, self._max_it)

    def note(self, iteration: int, norm: float) -> None:
        self._iterations.append(iteration)
        self._least_norms.append(min([norm, *self._least_norms[-1:]]))

    def observed_rate(self, share: float = 0.5) -> float:
        """The decay of log ‖r‖ in one iteration, over this last share of the run."""
        now = self._iterations[-1]
        then = bisect.bisect_right(self._iterations, now - share * (now - self._start)) - 1
        if self._iterations[then] == now or self._least_norms[-1] <= 0:
            return 0.0
        decay = math.log(self._least_norms[then] / self._least_norms[-1])
        return decay / (now - self._iterations[then])

    def plan(self, iteration: int, decay: float, rate: float, patience: int) -> int:
        """After a check; `decay` is the fall of log ‖r‖ that is still needed. Gives the spacing."""
        if self._every:
            self._next_check = (iteration // self._every + 1) * self._every
            return self._next_check - iteration
        least = _LONG_RUN_SPACING if iteration - self._start >= _LONG_RUN else 1
        spacing = min(max(patience, least), self._longest)
        self._next_closing = -1
        if decay > 0 and rate > 0:
            remaining = math.ceil(decay / rate) + 2**self._misses // 2
            if remaining <= spacing + 1:
                self._next_closing = iteration + remaining
                spacing = max(spacing, remaining)
        self._next_check = iteration + spacing
        return spacing

    def missed(self, iteration: int) -> None:
        """A closing came too early."""
        self._misses += 1
        self._next_check, self._next_closing = iteration, -1


class RunControl(Owner):
    """Steers one run, which has one metric and method, from the measured x on.

    A step calls `is_due`, `total`, `check`, `plan` and `advance`. Any answer but None ends the run.
    """

    def __init__(
        self, test: StoppingTest, selection: Selection, work: Workspace, method: Method
    ) -> None:
        self._iterate = iterate = test.iterate
        self._metric = metric = selection.metric()
        self._test = test
        self._selection = selection
        self._work = work
        self._method = method
        self._options = options = metric.inputs.options
        self._ranks = iterate.operator.ranks
        self._start = iterate.count
        self._began, self._drawn = time.perf_counter(), 0.0
        every, max_it = options.check_every, test.request.max_it
        if every == "auto" and test.caller.is_watching and not metric.is_exact:
            every = 1
        self._schedule = CheckSchedule(every, self._start, max_it, metric.work, metric.is_exact)
        self._schedule.note(self._start, iterate.norms.active)
        self._watch = Watch(iterate, metric, work, method)
        self._energy_ratio = 0.0  # ⟨r, J⁻¹r⟩ over the square of the norm, at the last sums
        self._floor = iterate.norms.floor  # estimated between measurements
        self._target = 0.0
        self._needs_refresh = False
        if options.callback is not None:
            self._shown = self.own(iterate.operator.matrix.createVecRight())
        self._confine()
        work.start(iterate.r, iterate.norm.weights, iterate.norms.magnitude)

    def is_due(self, sums: Sums | None = None) -> bool:
        """Whether this step has a check. Sums that are known anyway may bring it forward."""
        seems_done = sums is not None and self._iterate.norm_of(sums.residual) <= self._target
        return self._schedule.is_due(self._iterate.count, seems_done)

    def total(self, sums: Sums) -> Sums:
        sums = Sums(*self._ranks.sum(*sums))
        if sums.residual > 0:
            self._energy_ratio = sums.energy / sums.residual
        return sums

    def check(self, sums: Sums) -> Result | None:
        """Test the iterate that the step starts from."""
        iterate = self._iterate
        norm = iterate.norm_of(sums.residual)
        self._floor = max(self._floor, EPSILON * iterate.norm_of(sums.correction))
        if result := self._watch.for_growth(sums, norm, self._floor):
            return result
        self._schedule.note(iterate.count, norm)
        is_audit = self._watch.is_audit_due(norm)
        if not is_audit and not self._test.may_stop(norm, self._floor):
            if not iterate.left_out.any():
                self._test.record(norm)
            return None
        result = self._judge()
        self._needs_refresh = iterate.norms.active > _DRIFT * norm
        return result or (self._watch.audit(norm) if is_audit else None)

    def plan(self, sums: Sums) -> Result | None:
        """Reconsider the metric, and set the next check."""
        iterate, method = self._iterate, self._method
        norm, target = iterate.norm_of(sums.residual), self._test.rule.target(self._floor)
        self._target = target if norm > target else 0.0
        self._work.aim = PROGRESS * target * iterate.factor
        decay, observed = decay_needed(norm, target), self._schedule.observed_rate()
        rate = method.rate() or observed
        if self._options.progress and self._ranks.rank == 0:
            self._show_progress(norm, rate, decay)
        steps = iterate.count - self._start
        has_rate = norm > _CLEAR_OF_ROUNDING * self._floor
        if has_rate and self._selection.reconsider(steps, method.lasting_rate(observed), decay):
            return Restart.OTHER_METRIC
        if method.is_hopeless():
            return Restart.OTHER_METHOD
        spacing = self._schedule.plan(iterate.count, decay, rate, method.patience())
        # A recursion goes on falling through its noise, until a measurement shows the drift.
        if not self._work.is_recursive:
            expected = min(norm, max(norm * math.exp(-rate * spacing), target))
            noise = float(np.finfo(self._work.dtype).eps) * iterate.norm_of(sums.correction)
            self._needs_refresh |= expected < _CLEAR_OF_ROUNDING * noise
        return None

    def advance(self, has_broken_down: bool = False) -> Result | None:
        """Count the step that was taken, or that could not be."""
        iterate, work = self._iterate, self._work
        iterate.count += 1
        if self._is_ended_by_callback():
            return Reason.CONVERGED_USER
        if has_broken_down:
            return self._judge() or self._watch.explain_breakdown(self._direction(1.0))
        closes = self._schedule.closes(iterate.count)
        is_judged = closes and self._may_close()
        if is_judged and (result := self._judge()):
            return result
        if closes:
            self._schedule.missed(iterate.count)
        if work.is_recursive and iterate.norms.active <= AT_FLOOR * iterate.norms.floor:
            return None  # the true residual is noise, and would only undo CG's directions
        if is_judged or self._needs_refresh:
            self._needs_refresh = False
            residual = iterate.rebase(None if is_judged else work.add_to)
            self._confine()
            work.load(residual)
        return None

    def _confine(self) -> None:
        """Before the workspace starts to correct the present x."""
        if bounds := self._iterate.bounds:
            self._work.bounds = bounds.around(self._iterate.x.array_r, self._work.dtype)

    def _is_ended_by_callback(self) -> bool:
        if self._options.callback is None:
            return False
        to_iterate = functools.partial(self._work.add_to, lag=self._method.lag)
        self._iterate.export(self._shown, to_iterate)
        with self._ranks.together():
            answer = self._options.callback(self._iterate.count, self._shown)
        if is_ended := self._ranks.any(answer):
            self._test.record(self._iterate.measure(to_iterate).total)
        return is_ended

    def _may_close(self) -> bool:
        """A recursive residual tells for one reduction whether a closing comes too early."""
        if self._test.at_limit or not self._work.is_recursive:
            return True
        estimate = self._iterate.norm_of(*self._ranks.sum(self._work.known_residual()))
        return self._test.may_stop(estimate, self._floor)

    def _judge(self) -> Result | None:
        """Measure x and apply the stopping test, with what the run knows of the error e.

        ⟨e, Ae⟩ ≤ ⟨r, J⁻¹r⟩/λmin, and the steps still to come add up as a geometric series.
        """
        method = self._method
        norms = self._iterate.measure(self._work.add_to)
        self._floor = norms.floor
        self._schedule.note(self._iterate.count, norms.active)
        rate = self._schedule.observed_rate(share=1.0)
        least = method.least_eigenvalue(rate)
        amplification, last_move = 0.0, None
        if rate > 0 and least > 0 and not self._metric.is_exact:
            amplification = max(self._energy_ratio, 0.0) / least
            size = method.step_length * math.exp(-rate) / -math.expm1(-rate)
            if size and self._work.has_direction_at_hand:
                last_move = functools.partial(self._direction, size)
        result = self._test.apply(self._metric.least_eigenvalue, amplification, last_move)
        # Past the floor, conjugate directions are made of rounding errors.
        gives_way = self._test.rule.is_past_floor and method.is_cg
        return result or (Restart.OTHER_METHOD if gives_way else None)

    def _direction(self, factor: float) -> np.ndarray:
        """That of the last step, times `factor`."""
        scratch = Owner()
        (direction := scratch.own(self._iterate.operator.new_vector())).zeroEntries()
        self._work.add_direction(direction, factor)
        return direction.array_r.copy()

    def _show_progress(self, norm: float, rate: float, decay: float) -> None:
        now, count = time.perf_counter(), self._iterate.count
        if now - self._drawn >= _REDRAW_SECONDS:
            self._drawn = now
            pace = (now - self._began) / max(count - self._start, 1)
            left = f"{pace * decay / rate:.1f} s" if rate > 0 else "unknown"
            relative = norm / (self._iterate.rhs_norms.total or 1.0)
            draw_progress(count, relative, f"rate {math.exp(-rate):.4f}, time left {left}")
