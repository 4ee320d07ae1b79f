"""What `metric="auto"` runs.

The strategies form a ladder, from diagonal sweeps to a factorisation. It starts on the rung of
least estimated cost, and only ever climbs. Work is counted, not timed, so ranks agree and runs
repeat. `decay` is a fall of log ‖r‖.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import NamedTuple

from ..options import Options
from ..runtime.machine import Machine
from ..system.statistics import MatrixStatistics
from . import costs
from .costs import Cost

_MANY = 100  # solves: a factor that takes longer to build may take less to apply
_UNNOTICED = 5 * costs.MILLISECOND  # below it a factorisation is taken for its accuracy
_DOUBT = 1.5  # the margin for a factor at first, since it is sure, and against a change to one
_PATIENCE = 1 / 5  # of the next strategy's cost: a stall may pass, so a run first spends this
_FEW = 3  # solves: a close choice that is never revised goes to the dearer set-up
_FORESIGHT = 4  # solves, after which a loss counts in full; and the most times that it counts
_CHEAPEST = "it has the least estimated cost"


class Strategy(NamedTuple):
    """A metric, with what is settled for it."""

    metric: str
    kernels: str | None = None
    solves: float = 1  # that the set-up is to be best for

    @property
    def loads_numba(self) -> bool:
        return self.metric == "multilevel" or self == Strategy("diagonal")


class Plan(NamedTuple):
    strategy: Strategy
    why: str
    failed: frozenset[str] = frozenset()  # metrics that were given up, also on earlier values
    losses: Mapping[Strategy, float] = {}  # of past solves, against each higher rung


class Run(NamedTuple):
    """The planned strategy at work."""

    iterations: int
    work: float  # of each
    rate: float  # the decay in each


Estimates = Mapping[Strategy, Cost]  # from the lowest rung up
DIRECT, _DIRECT_FOR_MANY = Strategy("direct"), Strategy("direct", solves=_MANY)


def estimates_for(matrix: MatrixStatistics, machine: Machine, options: Options) -> Estimates:
    """The strategies that `auto` may take, with their costs apart from Numba's start-up."""
    may_compile, estimates = options.kernels != "petsc" and machine.has_fused_kernels, {}
    if options.kernels != "fused":
        estimates[Strategy("diagonal", "petsc")] = costs.diagonal(
            matrix, machine, is_compiled=False
        )
    if may_compile:
        estimates[Strategy("diagonal")] = costs.diagonal(matrix, machine, is_compiled=True)
    estimates[Strategy("multilevel")] = costs.multilevel(matrix, machine, may_compile)
    estimates[DIRECT] = costs.direct(matrix, machine, 1)
    if (for_many := costs.direct(matrix, machine, _MANY)) != estimates[DIRECT]:
        estimates[_DIRECT_FOR_MANY] = for_many
    return estimates


def for_columns(estimates: Estimates, count: int) -> Estimates:
    """Where a solve is one with so many right-hand sides."""
    return {s: cost.for_columns(count, s.metric != "diagonal") for s, cost in estimates.items()}


def first_plan(
    estimates: Estimates, machine: Machine, failed: frozenset[str], decay: float
) -> Plan:
    """For the first solve with these values of the matrix."""
    if estimates[DIRECT].total(decay) < _UNNOTICED:
        return Plan(DIRECT, "the system is small", failed)
    totals = {
        strategy: cost.total(decay) / _doubted(strategy)
        for strategy, cost in estimates.items()
        if strategy.metric not in failed
    }
    best = min(totals, key=lambda s: totals[s] + machine.start_up * s.loads_numba)
    why = f"{' and '.join(sorted(failed))} did badly on earlier values" if failed else _CHEAPEST
    return Plan(best, why, failed)


def better_plan(
    estimates: Estimates, machine: Machine, plan: Plan, run: Run, decay: float
) -> Plan | None:
    """In the middle of a solve, for the decay that is still needed."""
    current, steps = plan.strategy, decay / run.rate if run.rate > 0 else math.inf
    prices = {
        other: _setup(estimates, machine, other) + solving
        for other, solving in _instead(estimates, current, steps * run.work, decay).items()
    }
    best = min(prices, key=prices.__getitem__, default=None)
    spent = estimates[current].setup + run.iterations * run.work
    if best is None or current.metric == "direct":  # another factor would be no stronger
        return None
    if not prices[best] < min(steps * run.work, spent / _PATIENCE):
        return None
    left = "PETSc's kernels" if best.metric == current.metric else current.metric
    count = f"about {steps:.0f} more iterations" if run.rate > 0 else "iterations without end"
    failed = plan.failed | ({current.metric} - {best.metric})
    return Plan(best, f"{left} would have needed {count}", failed)


def after_solve(
    estimates: Estimates, plan: Plan, spent: float, decay: float, weight: float = 1
) -> Plan:
    """Many small losses, as in a time loop, also pay for a higher rung."""
    losses = {
        other: max(plan.losses.get(other, 0) + weight * (spent - _doubted(other) * solving), 0.0)
        for other, solving in _instead(estimates, plan.strategy, spent, decay).items()
    }
    return plan._replace(losses=losses)


def after_repeat(estimates: Estimates, plan: Plan, spent: float, decay: float, solves: int) -> Plan:
    """`after_solve` for this solve with one matrix.

    One solve is no sign of more, but a long loop is likely to go on. So it saves up for the factor
    that is cheapest to apply, and not for two in turn.
    """
    if _DIRECT_FOR_MANY in estimates and plan.strategy != DIRECT:
        estimates = {strategy: cost for strategy, cost in estimates.items() if strategy != DIRECT}
    weight = min(solves / _FORESIGHT, _FORESIGHT) if solves > 1 else 0.0
    return after_solve(estimates, plan, spent, decay, weight)


def next_plan(estimates: Estimates, machine: Machine, plan: Plan, decay: float) -> Plan:
    """For a later solve."""
    paid_for = [s for s, loss in plan.losses.items() if loss > _setup(estimates, machine, s)]
    if not paid_for:
        return plan
    best = min(paid_for, key=lambda strategy: estimates[strategy].solving(decay))
    return Plan(best, "repeated solves have paid for it", plan.failed)


def gmres_pays(estimates: Estimates, machine: Machine, spent: float) -> bool:
    """Whether to try it over the cycle. `spent` is what a factor would have saved so far."""
    factor = estimates[DIRECT].total(0)
    return machine.has_jit and factor >= _UNNOTICED and spent < factor


def preconditioner_plan(matrix: MatrixStatistics, machine: Machine, options: Options) -> Plan:
    """A cycle or diagonal sweeps. Both load the kernels, and an outer method applies them often."""
    is_compiled = options.kernels != "petsc" and machine.has_fused_kernels
    estimates = {
        "diagonal": costs.diagonal(matrix, machine, is_compiled),
        "multilevel": costs.multilevel(matrix, machine, is_compiled),
    }
    return Plan(Strategy(_best_for_good(estimates)), _CHEAPEST)


def choose_local_solver(matrix: MatrixStatistics, machine: Machine, options: Options) -> str:
    return _best_for_good(costs.local_solvers(matrix, machine, options))


def _best_for_good(estimates: Mapping[str, Cost]) -> str:
    return min(estimates, key=lambda name: estimates[name].total(costs.USUAL_DECAY, _FEW))


def _doubted(strategy: Strategy) -> float:
    return _DOUBT if strategy.metric == "direct" else 1


def _setup(estimates: Estimates, machine: Machine, strategy: Strategy) -> float:
    return estimates[strategy].setup + machine.start_up * strategy.loads_numba


def _instead(
    estimates: Estimates, current: Strategy, work: float, decay: float
) -> dict[Strategy, float]:
    """What each higher rung takes, once built, where the current one takes this work."""
    ladder = list(estimates)
    return {
        other: work / costs.VECMAT_SLOWDOWN
        if other.metric == "diagonal"  # the same steps on other kernels
        else estimates[other].solving(decay)
        for other in ladder[ladder.index(current) + 1 :]
    }
