"""The plan that says which metric runs, and that metric."""

from __future__ import annotations

import dataclasses
import importlib

from ..choice import costs, plan
from ..choice.plan import Plan, Run, Strategy
from ..metrics.metric import Metric, MetricInputs, NotSemidefinite
from ..report import AS_REQUESTED
from ..runtime import jit
from ..runtime.machine import Machine
from ..system.operator import AssembledOperator
from ..system.validation import has_zero_pivot

# Imported when they are built, since some modules import Numba.
_CLASSES = {
    "diagonal": "diagonal.DiagonalMetric",
    "block": "block.BlockMetric",
    "block_norm": "block_norm.BlockNormMetric",
    "direct": "direct.DirectMetric",
    "jacobi": "jacobi.JacobiMetric",
    "multilevel": "vcycle.MultilevelMetric",
    "pc": "preconditioner.PCMetric",
}
_AUTO = Strategy("auto")  # until the first plan


class Selection:
    """Asks `choice.plan`, and builds what it says. All methods are collective."""

    _forgone = 0.0  # Numba starts once in a process, so all its solvers save up for that together

    def __init__(self) -> None:
        self.plan = Plan(_AUTO, AS_REQUESTED)
        self._metric: Metric | None = None
        self._size = 0

    def update(self, inputs: MetricInputs) -> None:
        """Take new values. The metric that ran last is updated if the next plan names it too."""
        self._inputs, operator, last = inputs, inputs.operator, self.plan
        self._built_for: Strategy | None = None
        self._is_indefinite, self._spent, self._solves = has_zero_pivot(operator), 0.0, 0
        self._estimates: plan.Estimates = {}  # none unless it adapts
        self.plan = Plan(Strategy(inputs.options.metric_name), AS_REQUESTED)
        is_same_size, self._size = self._size == (size := operator.matrix.getSize()[0]), size
        if self.plan.strategy == _AUTO and isinstance(operator, AssembledOperator):
            self._estimates = plan.estimates_for(inputs.statistics, inputs.machine, inputs.options)
            self.plan = self.plan._replace(failed=last.failed if is_same_size else frozenset())
        elif self.plan.strategy == _AUTO:
            pc = inputs.pc
            has_pc = pc is not None and (pc.getType() != "none" or operator.diagonal is None)
            self.plan = Plan(Strategy("pc" if has_pc else "jacobi"), "the operator is matrix-free")

    def begin(self, decay: float, columns: int = 1) -> None:
        """Plan a solve that must lower log ‖r‖ by about this much, for so many loads."""
        if not self._estimates:
            return
        self._machine = machine = self._machine_now()
        estimates = plan.for_columns(self._estimates, columns)
        if self._built_for is None:
            self.plan = plan.first_plan(estimates, machine, self.plan.failed, decay)
            Selection._forgone += self.plan.forgone
            return
        if columns > 1:  # their losses are certain, so they count before they are made
            spent = estimates[self.plan.strategy].solving(decay)
            self.plan = plan.after_solve(estimates, self.plan, spent, decay)
        self.plan = plan.next_plan(estimates, machine, self.plan, decay)

    def plan_preconditioner(self) -> None:
        inputs = self._inputs
        self.plan = plan.preconditioner_plan(inputs.statistics, inputs.machine, inputs.options)

    def plan_gmres(self, against_factor: bool) -> bool:
        """Take the cycle for a nonsymmetric matrix, if it is worth a try before the fallback."""
        inputs, spent = self._inputs, self._spent * against_factor
        pays = self._estimates and plan.gmres_pays(self._estimates, inputs.machine, spent)
        is_named = inputs.options.metric == "multilevel" and inputs.storage
        if self._is_indefinite or not (pays or is_named):
            return False
        self.plan = Plan(Strategy("multilevel"), "the matrix is not symmetric")
        return True

    def better_plan(self, run: Run, decay: float, columns: int = 1) -> Plan | None:
        if not self._estimates or self.metric().is_exact:
            return None
        estimates = plan.for_columns(self._estimates, columns)
        return plan.better_plan(estimates, self._machine, self.plan, run, decay)

    def finish(self, iterations: int, decay: float) -> None:
        if self._estimates:
            spent = iterations * self.metric().work
            self._spent, self._solves = self._spent + spent, self._solves + 1
            self.plan = plan.after_repeat(self._estimates, self.plan, spent, decay, self._solves)

    def metric(self) -> Metric:
        """The planned metric, built if need be."""
        if self._is_indefinite:
            raise NotSemidefinite
        if self._metric is None or self._built_for != self.plan.strategy:
            metric, self._metric, strategy = self._metric, None, self.plan.strategy
            if metric is not None and metric.name == strategy.metric:
                metric.update(self._settled())
            else:
                del metric  # which frees its memory first
                module, name = _CLASSES[strategy.metric].split(".")
                kind = getattr(importlib.import_module(f"..metrics.{module}", __package__), name)
                metric = kind(self._settled())
            self._metric, self._built_for = metric, strategy
        assert self._metric is not None
        return self._metric

    def describe(self) -> list[str]:
        return self._metric.describe() if self._metric and self._built_for else []

    def leave_single_precision(self) -> None:
        self.metric().update(self._settled(precision="double"))

    def _settled(self, **changes: str) -> MetricInputs:
        _, kernels, solves = self.plan.strategy
        options = self._inputs.options.replace(
            **changes | ({"kernels": kernels} if kernels else {})
        )
        machine = self._machine_now()
        return dataclasses.replace(self._inputs, options=options, machine=machine, solves=solves)

    def _machine_now(self) -> Machine:
        due = 0.0 if jit.has_started() else max(costs.NUMBA_START_UP - Selection._forgone, 0.0)
        return self._inputs.machine._replace(start_up=self._inputs.operator.ranks.max(due)[0])
