"""One solve: runs of a method, with a restart action between each two."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator
from typing import Any, cast

from petsc4py import PETSc

from ..choice.plan import Plan
from ..methods.accelerated import Accelerated, Nesterov
from ..methods.cg import ConjugateGradients
from ..methods.chebyshev import Chebyshev
from ..methods.method import Method
from ..metrics.metric import Metric, NotSemidefinite
from ..options import Options
from ..report import Reason
from ..runtime import events, jit
from ..stopping.schedule import decay_needed, usual_decay
from ..stopping.stagnation import RestartAction, Result
from ..sweeps.sweep import CGWorkspace, Workspace
from ..system.residual import Correction
from .conditioning import hides_errors
from .control import IterationControl
from .iterate import Iterate
from .monitors import Caller
from .nonsymmetric import GMRES
from .prepared import PreparedSystem
from .reference import Solution, Start, reference_for

_ROUGH = 1e-4  # a looser rtol asks for a step of an outer method, and not for an answer


class Driver:
    """Creating it checks b and the guess. `metric`, `work` and `method` ran last."""

    def __init__(
        self, system: PreparedSystem, options: Options, caller: Caller, b: PETSc.Vec, x: PETSc.Vec
    ) -> None:
        self._system, self._options, self._caller = system, options, caller
        self._selection, self._momentum = system.selection, options.momentum
        self.iterate = Iterate(system.residual, options, caller, b, x)
        self.metric: Metric | None = None
        self.work: Workspace | None = None
        self.method: Method = Accelerated()
        self.restarts, self.setup_time = 0, 0.0
        self._steps_of_others = 0  # metrics, which were given up
        self._pending: Correction | None = None  # what the running method has not handed in

    def what_ran(self) -> dict[str, Any]:
        """Those fields of the report."""
        metric, work, plan = self.metric, self.work, self._selection.plan
        ran = {"momentum": self.method.name, "kernels": "petsc", "precision": "double"}
        if metric is not None and work is not None:
            ran |= {
                "kernels": work.kernels,
                "precision": "mixed" if metric.is_single else work.precision,
            }
        elif metric is not None and not self._system.is_symmetric:
            ran |= {"momentum": "gmres", "kernels": "fused" if metric.inputs.compiled else "petsc"}
            ran["precision"] = "mixed" if metric.inputs.in_single else "double"
        local_solver = metric.local_solver if metric else None
        return ran | {"metric": plan.strategy.metric, "why": plan.why, "local_solver": local_solver}

    def solve(self, last: Solution | None, start: Start | None = None) -> Reason:
        iterate, residual, options = self.iterate, self._system.residual, self._options
        result: Result | None = None
        if self._system.is_symmetric:
            self._selection.begin(usual_decay(self._caller.tolerances))
            result = self._set_up()
        else:
            with self._setting_up():
                self.metric = self._selection.metric()
        # One exact step reaches the floor from anywhere.
        last = None if self.metric and self.metric.is_exact else last
        reference = reference_for(self._system, last, options.keeps_guess)
        self._caller.begin(residual.rhs_norms.total, self._export)
        known = self.metric.least_eigenvalue if self.metric else 1.0
        least = min(known, self._system.constants.least_eigenvalue)
        propose = (lambda: start) if start else functools.partial(self._projected, last)
        first = iterate.begin(reference, options.keeps_guess, least, propose, self._hides_errors)
        result, self._steps_of_others = first or result, iterate.monitors.count
        while not isinstance(result, Reason):
            result = self._run() if self._system.is_symmetric else self._run_gmres()
        if result.converged and (count := iterate.monitors.count - self._steps_of_others):
            self._selection.metric().lower = self.method.lower
            decay = decay_needed(iterate.first.total, residual.norms.total)
            self._selection.finish(count, decay)
            self._system.past.learn(count * self._selection.metric().work, decay)
        if result.converged and self.metric and self._system.is_symmetric:
            iterate.confirm_error(self.metric)
        self._system.past.settle(iterate.head_start)
        iterate.monitors.close(result.name)
        return result

    def _projected(self, last: Solution | None) -> Start | None:
        system, residual = self._system, self._system.residual
        if last is None or last.image is None or not system.is_symmetric:
            return None
        guess = system.past.guess(last.x, last.image, residual.load())
        if guess is None:
            return None
        return Start(system.constants.with_dirichlet_values(residual.b, residual.scaled(guess)))

    def _run(self) -> Reason | None:
        assert self.work is not None
        every = self._options.check_every
        if every == "auto" and self._caller.is_watching and not self._selection.metric().is_exact:
            every = 1
        control = IterationControl(self.iterate, self._selection, self.work, self.method, every)
        self._pending = self.work.add_to
        result = self.method.run(self.work, control)
        self._pending = None
        self.restarts += self.method.restarts
        result = self.iterate.review(result)
        correction: Correction | None = self.work.add_to
        if result is Reason.CONVERGED_RTOL and self._hides_errors():
            self.iterate.rebase()
            correction = None  # the question has overwritten the workspace
            result = self.iterate.test_to_rounding() or RestartAction.NOTHING
        if isinstance(result, Reason):
            return result
        if not self.iterate.restart(correction):
            result = self.iterate.review(Reason.STAGNATED)
            return result if isinstance(result, Reason) else Reason.STAGNATED
        self._act(result, control.better_plan)
        return self._set_up()

    def _run_gmres(self) -> Reason:
        gmres = GMRES(self.iterate, self._selection.metric())
        self._pending = gmres.add_to
        reason, self._pending = gmres.solve(), None
        return reason

    def _act(self, action: RestartAction, plan: Plan | None) -> None:
        if plan is not None:
            self._selection.plan, self.metric, self.work = plan, None, None
            self._steps_of_others = self.iterate.monitors.count
        elif action is RestartAction.DOUBLE_PRECISION:
            self._selection.leave_single_precision()
        elif action is RestartAction.OTHER_METHOD:
            self._momentum = "chebyshev" if self.method.is_cg else "nesterov"

    def _hides_errors(self) -> bool:
        """Whether a small residual says nothing of the error. It is asked once for each metric."""
        if not self._system.residual.norm.is_scaled or self._caller.tolerances.rtol > _ROUGH:
            return False
        findings, metric = self._system.hides_errors, self._selection.metric()
        if metric.name not in findings:
            with self._setting_up():
                idle = cast(CGWorkspace, self.work) if self.method.is_cg else None
                findings[metric.name] = hides_errors(metric, idle)
        return findings[metric.name]

    @contextlib.contextmanager
    def _setting_up(self) -> Iterator[None]:
        """Neither its time nor its reductions are the solve's."""
        began = jit.working_seconds()
        try:
            with events.SETUP, self._system.operator.ranks.uncounted():
                yield
        finally:
            self.setup_time += jit.working_seconds() - began

    def _set_up(self) -> Reason | None:
        """Build what the next run needs."""
        try:
            with self._setting_up():
                self.metric = metric = self._selection.metric()
                self.method = self._new_method(metric)
                self.work = metric.workspace(for_cg=self.method.is_cg)
        except NotSemidefinite:
            return Reason.INDEFINITE
        self.iterate.may_grow = self.method.is_cg
        return None

    def _new_method(self, metric: Metric) -> Method:
        options, name = self._options, self._momentum
        if name == "auto":
            name = "conjugate" if options.allows_cg and not metric.is_cheap else "chebyshev"
            name = "none" if metric.is_exact else name
        if name == "conjugate":
            return ConjugateGradients()
        if name == "none":
            return Accelerated(metric.upper)
        if name == "nesterov":
            return Nesterov(options.restart, options.restart_period, metric.upper)
        return Chebyshev(metric.lower, metric.upper, may_give_up=options.momentum != "chebyshev")

    def _export(self, x: PETSc.Vec) -> None:
        self._system.residual.export(x, self._pending)
