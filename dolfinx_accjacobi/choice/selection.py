"""The plan that says which metric runs, and that metric."""

import dataclasses
import importlib

import numpy as np

from ..errors import InvalidSystemError
from ..metrics.diagonal import with_signs
from ..metrics.metric import Bound, Metric, MetricInputs, NotSemidefinite
from ..report import AS_REQUESTED
from ..runtime import jit
from ..system.fields import attached_space
from ..system.matrices import has_zero_pivot
from ..system.nullspace import ConstantProjection
from ..system.operator import Apply, Operator
from ..system.rows import EPSILON
from . import costs, plan
from .plan import Plan

# Imported when they are built, since some modules import Numba.
_CLASSES = {
    "diagonal": "diagonal.DiagonalMetric",
    "block": "block.BlockMetric",
    "block_norm": "block.BlockNormMetric",
    "direct": "direct.DirectMetric",
    "direct for many": "direct.DirectMetric",
    "jacobi": "diagonal.JacobiMetric",
    "multilevel": "vcycle.MultilevelMetric",
    "pc": "diagonal.PCMetric",
    "sgs": "diagonal.GaussSeidelMetric",
}
_NEVER_KEPT = "diagonal", "jacobi", "sgs", "pc"  # these cost nothing, or see to their own reuse
_FOR_BOUNDS = "auto", "diagonal", "jacobi", "multilevel", "direct"
_SLOW_CYCLE = 1.0  # iterations for a unit of decay: with the space's help it takes about 0.6
_SUPERLINEAR = 1.5  # CG speeds up about so much once it has found the modes that a cycle misses
_WITHOUT_SPACE = "on a vector or higher-order space, attach_space(A, V) would spare iterations"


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
    """Builds the metric that the options name, or that the plan does. All calls are collective."""

    starts_from_zero = False  # a factor is to resolve values far below the solution's peak
    adapts = False  # the plan may change
    _metric: Metric | None = None
    _built_for = ""  # the strategy, if the metric is for the present values
    _size = -1
    _is_bounded = False

    def update(self, inputs: MetricInputs, keeps_metric: bool = False) -> None:
        """Take new values. What the solves have shown of the old ones carries over."""
        operator, name = inputs.operator, inputs.options.metric_name
        self._inputs = inputs
        self._has_space = operator.space is attached_space(operator.source or operator.matrix)
        self._is_indefinite = has_zero_pivot(operator)
        self._spent = 0.0  # on these values
        self.starts_from_zero = False
        if keeps_metric and self._metric is not None:
            self._metric = KeptMetric(inputs, self._metric)
            self._fix(self._built_for, "kept from earlier values, as the KSP reuses its PC")
            return
        self._built_for = ""
        if name != "auto":
            self._fix(name, AS_REQUESTED)
        elif inputs.storage is None:
            has_pc = inputs.pc and (inputs.pc.getType() != "none" or operator.diagonal is None)
            self._fix("pc" if has_pc else "jacobi", "the operator is matrix-free")
        elif not self.adapts or self._size != operator.matrix.getSize()[0]:
            matrix = inputs.statistics
            estimates = plan.estimates_for(matrix, inputs.machine, inputs.options.kernels)
            self.plan = Plan(estimates)
            if self._is_bounded:
                self.plan.costs = plan.under_bounds(estimates, matrix)
                self.plan.patience /= 4  # that cost has many set-ups
            self.adapts = True
        self.plan.has_new_values = True
        self._size = operator.matrix.getSize()[0]

    def confine(self, is_bounded: bool) -> None:
        """Plan anew, if the last solve had bounds and this one has none, or the other way round."""
        if is_bounded != self._is_bounded:
            self._is_bounded = is_bounded
            self.adapts = False
            self._metric = None
            self.update(self._inputs)
        if is_bounded and self.plan.strategy not in ("", *_FOR_BOUNDS):
            raise InvalidSystemError(
                f"metric={self.plan.strategy!r} cannot keep bounds. Take one of {_FOR_BOUNDS}."
            )

    def _fix(self, strategy: str, why: str) -> None:
        self.plan = Plan({})
        self.plan.change_to(strategy, why)
        self.adapts = False

    @property
    def is_trying(self) -> bool:
        """Whether `auto` runs a J that took no building."""
        return self.adapts and self.plan.strategy in plan.TRIALS

    @property
    def is_kept(self) -> bool:
        """Whether J is that of earlier values."""
        return isinstance(self._metric, KeptMetric) and bool(self._built_for)

    def may_keep(self, operator: Operator) -> bool:
        is_built = self._built_for not in ("", *_NEVER_KEPT) and not self._is_bounded
        return is_built and self._size == operator.matrix.getSize()[0]

    def begin(self, decay: float, constants: ConstantProjection, columns: int = 1) -> None:
        """Plan a solve that must lower log ‖r‖ by about this much, for so many loads."""
        if self.adapts:
            if self.plan.start_up or not self.plan.strategy:
                self.plan.start_up = self._start_up()
            if not self.plan.strategy:
                operator = self._inputs.assembled("auto")
                # The unknowns of edges and faces have other values in a constant field.
                share = max(operator.mass_share, EPSILON) if operator.space.constant else 1.0
                self.plan.bound_trials(min(constants.least_eigenvalue, share))
            self.plan.begin(decay, columns)

    def plan_preconditioner(self) -> None:
        inputs = self._inputs
        mass_share = inputs.assembled("A cycle").mass_share
        name = costs.preconditioner(inputs.statistics, inputs.machine, mass_share)
        self._fix(name, "it has the least estimated cost")

    def plan_nonsymmetric(self, against_factor: bool, has_failed: bool = False) -> bool:
        """Take the diagonal, and if that `has_failed` the cycle, where either is worth a try."""
        if self._is_indefinite or not self.adapts:
            is_named = self.plan.strategy == "multilevel" and self._inputs.storage is not None
            return is_named and not (self._is_indefinite or has_failed)
        known, why = self.plan.costs, "the matrix is not symmetric"
        factor = known.get("direct", costs.NEVER).total(0)
        if factor < plan.UNNOTICED or (against_factor and self._spent >= factor):
            return False
        if "jacobi" in known and not has_failed:
            self.plan.change_to("jacobi", why)
            return True
        if (has_failed and not self.is_trying) or "multilevel" not in known:
            return False
        self.plan.change_to("multilevel", why)
        return self._inputs.machine.has_jit

    def plan_factor_from_zero(self) -> bool:
        """Take a factor for these values, if one runs already, or `auto` has room for one."""
        if self.plan.strategy not in plan.FACTORS:
            if "direct" not in self.plan.costs:
                return False
            self.plan.change_to("direct", "the solution has values that only a factor resolves")
        self.adapts = False
        self.starts_from_zero = True
        return True

    def reconsider(self, steps: int, rate: float, decay: float, columns: int = 1) -> bool:
        """In a run with this rate, for the decay that it still needs. True if the plan changes."""
        rate *= _SUPERLINEAR if self.plan.strategy == "multilevel" else 1
        return self.adapts and self.plan.reconsider(steps, self._step_work(), rate, decay, columns)

    def finish(self, iterations: int, side_steps: int, decay: float) -> None:
        self._spent += (work := iterations * self._step_work())
        if self.adapts:
            self.plan.finish(work, side_steps * self._step_work(), decay)

    def _step_work(self) -> float:
        metric = self.metric()
        if self.adapts and metric.steps_in_a_round:
            cost, matrix = self.plan.costs[self.plan.strategy], self._inputs.statistics
            return costs.round_work(cost, matrix, metric.steps_in_a_round * metric.work)
        return metric.work * (costs.DIAGONAL_STEP if self.plan.strategy == "diagonal" else 1)

    def explain(self, iterations: int, decay: float) -> str:
        """The ground for the metric, and what would have spared these iterations."""
        is_slow = self._built_for == "multilevel" and iterations > _SLOW_CYCLE * decay > 0
        if is_slow and not (self._inputs.near_nullspace or self._has_space):
            return f"{self.plan.why}; {_WITHOUT_SPACE}"
        return self.plan.why

    def metric(self) -> Metric:
        """The planned metric, built if need be."""
        if self._is_indefinite:
            raise NotSemidefinite
        if self._metric is None or self._built_for != self.plan.strategy:
            try:
                self._build()
            except MemoryError:
                if not self.adapts or self.plan.strategy not in plan.FACTORS:
                    raise
                machine = self._inputs.machine._replace(memory=0.0)
                self.adapts = False  # so that it is planned anew
                self.update(dataclasses.replace(self._inputs, machine=machine))
                self.plan.change_to("multilevel", "a factor does not fit into the memory")
                self._build()
        assert self._metric is not None
        return self._metric

    def _build(self) -> None:
        module, name = _CLASSES[self.plan.strategy].split(".")
        kind = getattr(importlib.import_module(f"..metrics.{module}", __package__), name)
        metric, self._metric = self._metric, None
        if metric is not None and type(metric) is kind:
            metric.update(self._settled())
        else:
            del metric  # which frees its memory first
            metric = kind(self._settled())
        self._metric = metric
        self._built_for = self.plan.strategy

    def describe(self) -> list[str]:
        return self._metric.describe() if self._metric and self._built_for else []

    def leave_single_precision(self) -> None:
        self.metric().update(self._settled(precision="double"))

    def _settled(self, **changes: str) -> MetricInputs:
        inputs, strategy = self._inputs, self.plan.strategy
        if self.adapts and strategy == "jacobi":
            changes["kernels"] = "petsc"
        options = inputs.options.replace(**changes) if changes else inputs.options
        machine = inputs.machine._replace(start_up=self._start_up() if strategy == "block" else 0)
        solves = plan.MANY if strategy == "direct for many" else 1
        held = np.zeros(inputs.operator.count, bool) if self._is_bounded else None
        return dataclasses.replace(
            inputs, options=options, machine=machine, solves=solves, held=held
        )

    def _start_up(self) -> float:
        return costs.NUMBA_START_UP * self._inputs.operator.ranks.any(not jit.has_started())
