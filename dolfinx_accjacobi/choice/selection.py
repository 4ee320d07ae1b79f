"""The plan that says which metric runs, and that metric."""

from __future__ import annotations

import dataclasses
import importlib

from ..metrics.metric import Bound, Metric, MetricInputs, NotSemidefinite
from ..metrics.preconditioner import with_signs
from ..report import AS_REQUESTED
from ..runtime import jit
from ..runtime.machine import Machine
from ..system.operator import Apply, AssembledOperator, Operator
from ..system.validation import has_zero_pivot
from . import costs, plan
from .costs import Cost
from .plan import Plan, Run, Strategy

# Imported when they are built, since some modules import Numba.
_CLASSES = {
    "diagonal": "diagonal.DiagonalMetric",
    "block": "block.BlockMetric",
    "block_norm": "block.BlockNormMetric",
    "direct": "direct.DirectMetric",
    "jacobi": "diagonal.JacobiMetric",
    "multilevel": "vcycle.MultilevelMetric",
    "pc": "preconditioner.PCMetric",
}
_NEVER_KEPT = "diagonal", "jacobi", "pc"  # the first two cost nothing; a PC sees to its own reuse
_AUTO = Strategy("auto")  # until the first plan


class KeptMetric(Metric):
    """A J that was built for earlier values, so that J − A need no longer be semidefinite."""

    bound = Bound.ESTIMATE

    def __init__(self, inputs: MetricInputs, old: Metric) -> None:
        self._old: Metric = old._old if isinstance(old, KeptMetric) else old
        self.name = old.name
        super().__init__(inputs)

    def _set_up(self, inputs: MetricInputs) -> Apply:
        self.work = self._old.work
        return with_signs(with_signs(self._old.apply, self._old.operator), self.operator)


class Selection:
    """Asks `choice.plan`, and builds what it says. All methods are collective."""

    starts_from_zero = False  # a factor is to resolve values far below the solution's peak

    def __init__(self) -> None:
        self.plan = Plan(_AUTO, AS_REQUESTED)
        self._metric: Metric | None = None
        self._size = 0

    @property
    def is_kept(self) -> bool:
        """Whether J is that of earlier values."""
        return isinstance(self._metric, KeptMetric)

    def may_keep(self, operator: Operator) -> bool:
        is_built = self._metric is not None and self._metric.name not in _NEVER_KEPT
        return is_built and self._size == operator.matrix.getSize()[0]

    def update(self, inputs: MetricInputs, keeps_metric: bool = False) -> None:
        """Take new values. The metric that ran last is updated if the next plan names it too."""
        operator, last = inputs.operator, self.plan
        self._inputs = inputs
        self._built_for: Strategy | None = None
        self._is_indefinite = has_zero_pivot(operator)
        self._spent, self._solves = 0.0, 0  # with these values
        self.starts_from_zero = False
        self._estimates: plan.Estimates = {}  # none unless it adapts
        self.plan = Plan(Strategy(inputs.options.metric_name), AS_REQUESTED)
        is_same_size, self._size = self._size == (size := operator.matrix.getSize()[0]), size
        if keeps_metric and self._metric is not None:
            self._metric = KeptMetric(inputs, self._metric)
            self._built_for = Strategy(self._metric.name)
            why = "kept from earlier values, as the KSP reuses its preconditioner"
            self.plan = Plan(self._built_for, why)
            return
        if self.is_kept:
            self._metric = None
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

    def plan_factor_from_zero(self) -> bool:
        """Take a factor for these values, if one runs already, or `auto` has room for one."""
        if self.plan.strategy.metric != "direct":
            if self._estimates.get(plan.DIRECT, costs.NEVER) == costs.NEVER:
                return False
            self.plan = Plan(plan.DIRECT, "the solution has values that only a factor resolves")
        self.starts_from_zero = True
        return True

    def reconsider(self, steps: int, rate: float, decay: float, columns: int = 1) -> bool:
        """In a run with this rate, for the decay that it still needs. True if the plan changes."""
        if not self._estimates or self.metric().is_exact:
            return False
        estimates = plan.for_columns(self._estimates, columns)
        work = Cost(0, self.metric().work, 0).for_columns(columns, at_once=True).per_solve
        better = plan.better_plan(
            estimates, self._machine, self.plan, Run(steps, work, rate), decay
        )
        self.plan = better or self.plan
        return better is not None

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
            try:
                self._build()
            except MemoryError:
                if not self._estimates or self.plan.strategy.metric != "direct":
                    raise
                machine = self._inputs.machine._replace(memory=0.0)
                self.update(dataclasses.replace(self._inputs, machine=machine))
                self.plan = Plan(Strategy("multilevel"), "a factor does not fit into the memory")
                self._build()
        assert self._metric is not None
        return self._metric

    def _build(self) -> None:
        strategy = self.plan.strategy
        metric, self._metric = self._metric, None
        if metric is not None and metric.name == strategy.metric:
            metric.update(self._settled())
        else:
            del metric  # which frees its memory first
            module, name = _CLASSES[strategy.metric].split(".")
            kind = getattr(importlib.import_module(f"..metrics.{module}", __package__), name)
            metric = kind(self._settled())
        self._metric, self._built_for = metric, strategy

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
        due = 0.0 if jit.has_started() else costs.NUMBA_START_UP
        return self._inputs.machine._replace(start_up=self._inputs.operator.ranks.max(due)[0])
