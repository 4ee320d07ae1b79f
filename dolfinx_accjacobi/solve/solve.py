"""One solve: a start, then runs of a method with a restart between each two, and the report."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..errors import NonsymmetricError
from ..methods.accelerated import Accelerated, Nesterov
from ..methods.cg import ConjugateGradients
from ..methods.chebyshev import Chebyshev
from ..methods.method import Method, Restart, Result
from ..metrics.metric import Metric, NotSemidefinite
from ..report import Reason, Report
from ..runtime import events, jit
from ..sweeps.sweep import Workspace
from ..system.bounds import checked_bounds
from . import accuracy
from .columns import Columns
from .control import RunControl, draw_progress
from .diagnosis import is_concave
from .engine import Engine
from .iterate import Candidate, Correction
from .nonsymmetric import Krylov
from .rounds import Alternating, Rounds
from .starts import Reference, Solution
from .stopping import LEEWAY, PROGRESS, Caller, Request, StoppingTest, decay_needed

_ROUGH = 1e-4  # a looser rtol asks for a step of an outer method, and not for an answer
_WORTH_A_MOVE = 0.5  # of the guess's residual: for less gain, a smooth start is better left alone
_MOST_IDLE_RUNS = 16  # more than there are metrics, methods and precisions to change to
_SPOILT = 100  # a failed run that has raised the residual this many times is thrown away


class Solve:
    """It lives for one call of `run`, which is collective."""

    _metric: Metric | None = None  # these three ran last
    _work: Workspace | None = None
    _method: Method = Accelerated()
    _pending: Correction | None = None  # what the running method has not handed in
    _restarts = 0
    _side_steps = 0  # of the conditioning check
    _setup_time = 0.0
    _head_start = 0.0  # the fall of log ‖r‖ that a proposed start has brought

    def __init__(self, engine: Engine, request: Request, caller: Caller) -> None:
        self._engine = engine
        self._request = request
        self._caller = caller
        self._columns: Columns | None = caller.columns
        self._momentum = engine.options.momentum

    def run(self, matrix: PETSc.Mat, pc: PETSc.PC | None, b: PETSc.Vec, x: PETSc.Vec) -> Report:
        """Solve from the guess in x, and leave there what the reason says."""
        engine, request, ranks = self._engine, self._request, self._engine.ranks
        began, compiled = jit.working_seconds(), jit.compile_seconds()
        # An overflow shows in the norms, where the iteration deals with it.
        with ranks.shared_interrupt(), np.errstate(all="ignore"):
            with self._setting_up():
                self._is_fresh = engine.prepare(matrix, pc, b, x, request.keeps_metric)
                self._bounds = checked_bounds(self._caller.bounds, engine.operator, b)
                engine.selection.confine(self._bounds is not None)
                if not (engine.is_symmetric or self._plans_nonsymmetric()):
                    raise NonsymmetricError(Reason.NONSYMMETRIC.explanation)
                if self._columns and engine.is_symmetric:
                    self._columns.plan(engine, request)
            earlier_reductions = ranks.reductions
            self._iterate, self._selection = engine.iterate, engine.selection
            reason = self._solve(b, x)
            has_failed = not reason.converged and reason is not Reason.MAX_IT
            is_outdated = self._is_outdated(has_failed)
            if has_failed or is_outdated:
                engine.forget()  # what it has learnt would mislead the next solve
            elif reason in (Reason.CONVERGED_RTOL, Reason.CONVERGED_ROUNDING):
                self._remember()
            if is_outdated and not reason.converged:
                return Solve(engine, request, self._caller).run(matrix, pc, b, x)
            if reason.leaves_iterate:
                self._iterate.export(x)
            solve_time = jit.working_seconds() - began - self._setup_time
            times = ranks.max(self._setup_time, solve_time, jit.compile_seconds() - compiled)
        return self._report(reason, ranks.reductions - earlier_reductions, times)

    def _plans_nonsymmetric(self) -> bool:
        engine, request = self._engine, self._request
        may_try = request.has_fallback and not (engine.nullspace or engine.options.callback)
        return may_try and engine.selection.plan_nonsymmetric(request.has_direct_fallback)

    def _solve(self, b: PETSc.Vec, x: PETSc.Vec) -> Reason:
        engine, iterate = self._engine, self._iterate
        result = self._start(b, x)
        self._steps_of_others = iterate.count  # metrics, which were given up
        self._least, self._idle_runs = iterate.norms.fields + math.inf, 0  # after a run
        while not isinstance(result, Reason):
            result = self._run() if engine.is_symmetric else self._run_nonsymmetric()
            if isinstance(result, Reason) and result.converged and self._request.to_rounding:
                result = self._resolve_small_values() or result
        if result.converged and self._bounds and is_concave(iterate):
            return Reason.INDEFINITE
        if result.converged and (count := iterate.count - self._steps_of_others):
            metric, decay = self._selection.metric(), decay_needed(self._first, iterate.norms.total)
            metric.lower = self._method.lower
            self._selection.finish(count, self._side_steps, decay)
            engine.past.work_per_decay = count * metric.work / max(decay, 1.0)
        if result.converged and self._metric and engine.is_symmetric:
            self._test.confirm_error(self._metric)
        engine.past.settle(self._head_start)
        return result

    def _is_outdated(self, has_failed: bool) -> bool:
        """Whether the set-up is that of other values, and this solve has suffered from it."""
        if self._selection.is_kept:
            return has_failed
        has_suffered = has_failed or self._test.at_limit or self._test.misses > 0
        return has_suffered and not self._is_fresh and self._engine.has_changed_unseen()

    def _start(self, b: PETSc.Vec, x: PETSc.Vec) -> Result | None:
        """Judge the guess, and then move to a proposed start or the reference, if much better."""
        engine, iterate, request = self._engine, self._iterate, self._request
        columns = self._columns if engine.is_symmetric else None
        proposal = columns.start(engine, request) if columns else None
        self._first = iterate.start(b.array_r, x.array_r, self._bounds).total
        self._guess = iterate.x.array_r.copy() if iterate.norms.floor else 0.0
        if engine.is_symmetric and not columns:  # which have one plan for all
            self._selection.begin(request.usual_decay, engine.constants)
        refusal, metric = self._set_up(), self._metric
        # One exact step reaches the floor from anywhere.
        last = None if self._columns or (metric and metric.is_exact) else engine.last
        self._reference = reference = Reference(iterate, engine.constants, engine.is_symmetric)
        if last is not None:
            reference.recall(last, engine.options.keeps_guess)
        self._caller.begin(iterate.rhs_norms.total, lambda x: iterate.export(x, self._pending))
        least = engine.constants.least_eigenvalue if reference.trivial else 1.0
        least = min(metric.least_eigenvalue, least) if metric else least
        self._test = test = StoppingTest(iterate, reference, request, self._caller, least)
        result = test.apply()
        may_move = not (engine.options.keeps_guess or isinstance(result, Reason))
        if may_move and self._selection.starts_from_zero:
            iterate.return_to(0.0)
        elif may_move and (better := self._better_start(proposal, last)):
            iterate.move_to(better)
            self._first, test.errors = iterate.norms.total, None
            result = test.apply()
            if result is Reason.CONVERGED_RTOL and self._head_start:
                result = self._check_conditioning()
        if result is Restart.AS_BEFORE:
            iterate.measure()  # the fields that are left
        test.is_guess = False
        # Under bounds, what an indefinite matrix accepts may be only a local minimum.
        return result if isinstance(result, Reason) and not (refusal and self._bounds) else refusal

    def _better_start(
        self, proposal: tuple[np.ndarray, int] | None, last: Solution | None
    ) -> Candidate | None:
        engine, iterate, better = self._engine, self._iterate, self._reference.solution
        if self._bounds:
            return self._reference.of_least_energy()
        if better and not better.norms.total < _WORTH_A_MOVE * self._first:
            better = None
        if self._reference.known_errors:
            return better
        if last is not None and last.image is not None and engine.is_symmetric:
            guess = engine.past.guess(last.x, last.image, iterate.unscaled(iterate.b.array_r))
            if guess is not None:
                guess *= iterate.factor
                proposal = engine.constants.with_dirichlet_values(iterate.b, guess), 0
        best = better.norms.total if better else self._first
        if proposal and (proposed := iterate.candidate(proposal[0])).norms.total < best:
            self._head_start = decay_needed(best, proposed.norms.total)
            iterate.count = proposal[1]
            return proposed
        return better

    def _run(self) -> Reason | None:
        """One metric and method, until there is a reason to stop or the next run is set up."""
        work, method, test = self._work, self._method, self._test
        assert work is not None
        control = RunControl(test, self._selection, work, method)
        test.may_grow = method.is_cg or self._bounds is not None
        correction: Correction | None = work.add_to
        self._pending = correction
        result: Result | None = Reason.INDEFINITE
        with contextlib.suppress(NotSemidefinite):  # which a round may find
            result = test.review(method.run(work, control))
        self._pending = None
        self._restarts += method.restarts
        if result is Reason.CONVERGED_RTOL:
            self._iterate.rebase()  # which frees the workspace
            result, correction = self._check_conditioning(), None
        if isinstance(result, Reason):
            return result
        if not self._keep_gain(correction):
            result = test.review(Reason.STAGNATED)
            return result if isinstance(result, Reason) else Reason.STAGNATED
        if result is Restart.OTHER_METRIC:
            self._steps_of_others = self._iterate.count
        elif result is Restart.DOUBLE_PRECISION:
            self._selection.leave_single_precision()
        elif result is Restart.OTHER_METHOD:
            self._momentum = "chebyshev" if method.is_cg else "nesterov"
        del work, control, correction  # so that the next metric has their memory
        return self._set_up()

    def _run_nonsymmetric(self) -> Reason | None:
        krylov = Krylov(self._test, self._selection.metric())
        self._pending = krylov.add_to
        reason = krylov.solve()
        self._pending = None
        against_factor = self._request.has_direct_fallback
        has_failed = reason is Reason.NONSYMMETRIC
        if has_failed and self._selection.plan_nonsymmetric(against_factor, has_failed):
            self._iterate.return_to(self._guess)
            self._steps_of_others = self._iterate.count
            return self._set_up()
        return reason

    def _keep_gain(self, correction: Correction | None) -> bool:
        """Keep what a run has gained, if anything. False once run after run has gained nothing."""
        norms = self._iterate.measure(correction)
        has_gained = (norms.fields < PROGRESS * self._least).any()
        self._least = np.fmin(self._least, norms.fields)
        self._idle_runs = 0 if has_gained else self._idle_runs + 1
        if norms.total < _SPOILT * self._first and math.isfinite(norms.floor):
            self._iterate.rebase()
        else:
            self._iterate.return_to(self._guess)
        return self._idle_runs < _MOST_IDLE_RUNS

    def _check_conditioning(self) -> Result | None:
        """x has met the tolerance. Where a residual hides a larger error, ask for as much more."""
        if not self._iterate.norm.is_scaled or self._request.rtol > _ROUGH:
            return Reason.CONVERGED_RTOL
        findings, metric = self._engine.amplifications, self._selection.metric()
        if metric.name not in findings:
            with self._setting_up():
                has_cg = self._method.is_cg or isinstance(self._work, Rounds)
                finding = accuracy.hidden_amplification(metric, has_cg)
            findings[metric.name], self._side_steps = finding
        amplification = findings[metric.name]
        if amplification == 1 or not self._test.rule.tighten(LEEWAY / amplification):
            return Reason.CONVERGED_RTOL
        return self._test.apply()

    def _resolve_small_values(self) -> Result | None:
        """The script expects a factorisation, which resolves values far below the peak's noise.

        Only a factor does that, and only from zero, since any other start is subtracted again.
        """
        is_settled = self._selection.starts_from_zero or self._bounds
        if is_settled or not accuracy.loses_small_values(self._iterate):
            return None
        if not self._engine.is_symmetric:
            return Reason.NONSYMMETRIC
        if not self._selection.plan_factor_from_zero():
            return None
        self._iterate.left_out = np.zeros_like(self._iterate.left_out)
        self._iterate.return_to(0.0)
        self._steps_of_others = self._iterate.count
        return self._set_up() or Restart.OTHER_METRIC

    def _set_up(self) -> Reason | None:
        """Build what the next run needs."""
        self._metric = self._work = None
        try:
            with self._setting_up():
                self._metric = metric = self._selection.metric()
                if self._engine.is_symmetric:
                    self._method = self._new_method(metric)
                    if isinstance(self._method, Alternating):
                        self._work = Rounds(metric)
                    else:
                        self._work = metric.workspace(for_cg=self._method.is_cg)
        except NotSemidefinite:
            return Reason.INDEFINITE
        return None

    @contextlib.contextmanager
    def _setting_up(self) -> Iterator[None]:
        """Neither its time nor its reductions are the iteration's."""
        began, reductions = jit.working_seconds(), self._engine.ranks.reductions
        try:
            with events.SETUP:
                yield
        finally:
            self._engine.ranks.reductions = reductions
            self._setup_time += jit.working_seconds() - began

    def _new_method(self, metric: Metric) -> Method:
        options, name = self._engine.options, self._momentum
        if self._bounds and not metric.is_cheap:
            return Alternating()
        if self._bounds and name != "none":
            name = "nesterov"  # with the clip, the others need not converge
        if name == "auto":
            suits_cg = self._selection.is_trying or not metric.is_cheap
            name = "conjugate" if options.allows_cg and suits_cg else "chebyshev"
            name = "none" if metric.is_exact else name
        if name == "conjugate":
            return ConjugateGradients()
        if name == "none":
            return Accelerated(metric.upper)
        if name == "nesterov":
            return Nesterov(options.restart, options.restart_period, metric.upper)
        return Chebyshev(metric.lower, metric.upper, may_give_up=options.momentum != "chebyshev")

    def _remember(self) -> None:
        iterate = self._iterate
        x, b = iterate.unscaled(iterate.x.array_r.copy()), iterate.b.array_r.copy()
        image = None if iterate.left_out.any() else iterate.unscaled(b - iterate.r.array_r)
        scales = self._reference.scales
        self._engine.last = Solution(x, b, image, iterate.norms, scales, self._test.errors)

    def _what_ran(self) -> dict[str, Any]:
        """Those fields of the report."""
        metric, work = self._metric, self._work
        ran = {"momentum": self._method.name}
        if metric is not None and work is not None:
            ran["kernels"] = work.kernels
            ran["precision"] = "mixed" if metric.is_single else work.precision
        elif metric is not None:
            ran["momentum"] = Krylov.name_for(metric)
            ran["kernels"] = "fused" if metric.inputs.compiled else "petsc"
            ran["precision"] = "mixed" if metric.inputs.in_single else "double"
        local_solver = metric.local_solver if metric else None
        steps = self._iterate.count - self._steps_of_others
        why = self._selection.explain(steps, decay_needed(self._first, self._iterate.norms.total))
        name = metric.name if metric else self._selection.plan.strategy.partition(" ")[0]
        return ran | {"metric": name or "auto", "why": why, "local_solver": local_solver}

    def _active_bounds(self) -> int | None:
        if self._bounds is None:
            return None if self._caller.bounds is None else 0
        (lower, upper), x = self._bounds, self._iterate.x.array_r
        is_active = (lower < upper) & ((x == lower) | (x == upper))
        return int(self._engine.ranks.sum(is_active.sum())[0])

    def _report(self, reason: Reason, reductions: int, times: list[float]) -> Report:
        engine, iterate, errors = self._engine, self._iterate, self._test.errors
        norm, history = iterate.norms.total, iterate.history
        if history and history[-1][0] == iterate.count and math.isfinite(norm):
            history[-1] = iterate.count, norm  # the true one, in the place of the method's own
        is_estimated = reason.converged and engine.is_symmetric
        report = Report(
            converged=reason.converged,
            reason=reason,
            iterations=iterate.count,
            residual_norm=norm if math.isfinite(norm) else math.inf,
            rhs_norm=iterate.rhs_norms.total,
            history=tuple(history),
            restarts=self._restarts,
            reductions=reductions,
            setup_time=times[0],
            solve_time=times[1],
            compile_time=times[2],
            estimated_error=max(errors) if errors and is_estimated else None,
            active_bounds=self._active_bounds(),
            chosen=self._request.chosen,
            **self._what_ran(),
        )
        if engine.options.progress and engine.ranks.rank == 0:
            draw_progress(iterate.count, report.relative_residual, reason.name, end="\n")
        if is_estimated and not engine.has_warned and (doubt := self._test.doubt()):
            engine.has_warned = True
            engine.ranks.warn(doubt)
        return report
