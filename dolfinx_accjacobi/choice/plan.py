"""What `metric="auto"` runs.

It starts with the strategy of least estimated cost. It changes once the observed rate predicts more
work than another needs, or once repeated solves have lost as much as another takes to build. Work
is counted, not timed, so ranks agree and runs repeat. `decay` is a fall of log ‖r‖.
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

_MANY = 1000  # solves: PETSc's own factor takes longer to build than MUMPS's, and less to apply
_UNNOTICED = 5 * costs.MILLISECOND  # below it a factorisation is taken for its accuracy
_WORTH_A_CHANGE = 1.5  # since the next run must gather its momentum anew
# A stall may pass, or have a cause that no factor cures. So a run first spends this share of one.
_PATIENCE = 1 / 4
_FEW = 3  # solves: a close choice that is never revised goes to the dearer set-up


class Strategy(NamedTuple):
    """A metric, with the options that are settled for it."""

    metric: str
    kernels: str | None = None
    local_solver: str | None = None
    solves: float = 1  # that the set-up is to be best for

    @property
    def loads_numba(self) -> bool:
        return self.metric == "multilevel" or self == Strategy("diagonal")

    @property
    def factorises(self) -> bool:
        return self.metric in ("direct", "block")


class History(NamedTuple):
    """What earlier runs on a matrix have shown."""

    disappointing: frozenset[str] = frozenset()  # metrics, on these values or earlier ones
    left: Mapping[Strategy, float] = {}  # in this solve, with their work for a unit of decay
    outgrown: frozenset[Strategy] = frozenset()  # an estimate that flatters must not revive them
    losses: Mapping[Strategy, float] = {}  # of past solves, against each strategy
    trial: int = 80  # iterations before a return to one that was left, whose early rate flatters


class Plan(NamedTuple):
    strategy: Strategy
    why: str
    history: History = History()
    forgone: float = 0.0  # the work that it loses by sparing Numba's start-up


class Run(NamedTuple):
    """The planned strategy at work."""

    iterations: int
    work: float  # of each
    rate: float  # the decay in each


Estimates = Mapping[Strategy, Cost]


def estimates_for(matrix: MatrixStatistics, machine: Machine, options: Options) -> Estimates:
    """The strategies that `auto` may take, with their costs apart from Numba's start-up."""
    may_compile = options.kernels != "petsc" and machine.has_fused_kernels
    estimates = {
        Strategy("direct"): costs.direct(matrix, machine, 1),
        Strategy("multilevel"): costs.multilevel(matrix, machine, may_compile),
    }
    if costs.suits_mumps(matrix.whole, 1, machine):
        estimates[Strategy("direct", solves=_MANY)] = costs.direct(matrix, machine, _MANY)
    if may_compile:
        estimates[Strategy("diagonal")] = costs.diagonal(matrix, is_compiled=True)
    if options.kernels != "fused":
        estimates[Strategy("diagonal", "petsc")] = costs.diagonal(matrix, is_compiled=False)
        blocks = costs.local_solvers(matrix, machine, options)
        if "condensed" in blocks and options.local_solver == "auto":
            estimates[Strategy("block", "petsc", "condensed")] = blocks["condensed"]
    return estimates


def first_plan(estimates: Estimates, machine: Machine, history: History, decay: float) -> Plan:
    """For the first solve with these values of the matrix."""
    prices = _prices(estimates, machine, history, decay)
    totals = {strategy: estimates[strategy].total(decay) for strategy in prices}
    if totals.get(Strategy("direct"), math.inf) < _UNNOTICED:
        return Plan(Strategy("direct"), "the system is small", history)
    best, why = min(prices, key=prices.__getitem__), "it has the least estimated cost"
    if history.disappointing:
        why = f"{' and '.join(sorted(history.disappointing))} did badly on earlier values"
    return Plan(best, why, history, forgone=totals[best] - min(totals.values()))


def next_plan(estimates: Estimates, machine: Machine, plan: Plan, decay: float) -> Plan:
    """For a later solve."""
    prices = _prices(estimates, machine, plan.history, decay, plan.strategy)
    solving = {strategy: estimates[strategy].solving(decay) for strategy in prices}
    paid_for = [strategy for strategy in prices if prices[strategy] < solving[strategy]]
    if not paid_for:
        return plan
    outgrown = plan.history.outgrown | {plan.strategy}
    history = plan.history._replace(outgrown=outgrown, left={}, losses={})
    return Plan(min(paid_for, key=solving.__getitem__), "repeated solves have paid for it", history)


def better_plan(
    estimates: Estimates, machine: Machine, plan: Plan, run: Run, decay: float
) -> Plan | None:
    """In the middle of a solve, for the decay that is still needed."""
    current, history, spent = plan.strategy, plan.history, run.iterations * run.work
    prices = _prices(estimates, machine, history, decay, current)
    prices = {s: price for s, price in prices.items() if _may_follow(current, s, spent, price)}
    if run.iterations >= history.trial:
        prices |= {strategy: work * decay for strategy, work in history.left.items()}
    per_decay = run.work / run.rate if run.rate > 0 else math.inf
    best = min(prices, key=prices.__getitem__, default=None)
    if best is None or not _WORTH_A_CHANGE * prices[best] < per_decay * decay:
        return None
    history = history._replace(
        disappointing=history.disappointing | ({current.metric} - {best.metric}),
        left={s: work for s, work in history.left.items() if s != best} | {current: per_decay},
        losses={},
        trial=history.trial * (4 if best in history.left else 1),
    )
    count = (
        f"about {decay / run.rate:.0f} more iterations"
        if run.rate > 0
        else "iterations without end"
    )
    left = "PETSc's kernels" if best.metric == current.metric else current.metric
    return Plan(best, f"{left} would have needed {count}", history)


def after_solve(estimates: Estimates, plan: Plan, spent: float, decay: float) -> History:
    """Many small losses, as in a time loop, also pay for another strategy."""
    current, history = plan.strategy, plan.history
    if history.left:
        return history._replace(left={})
    # What has slowed this iteration down would slow another as much.
    expected = estimates[current].solving(decay)  # 0 if the total has not fallen
    hardness, losses = max(spent / expected, 1.0) if expected else 1.0, {}
    for other in _untried(estimates, history, current):
        instead = estimates[other].solving(decay) * (1 if other.factorises else hardness)
        if other.metric == current.metric == "diagonal":  # the same steps on other kernels
            instead = spent / costs.VECMAT_SLOWDOWN if other.loads_numba else math.inf
        losses[other] = max(history.losses.get(other, 0) + spent - _WORTH_A_CHANGE * instead, 0.0)
    return history._replace(losses=losses)


def gmres_pays(estimates: Estimates, machine: Machine, spent: float) -> bool:
    """Whether to try it over the cycle. `spent` is what a factor would have saved so far."""
    factor = estimates[Strategy("direct")].total(0)
    return machine.has_jit and factor >= _UNNOTICED and spent < factor


def preconditioner_plan(matrix: MatrixStatistics, machine: Machine, options: Options) -> Plan:
    """A cycle or diagonal sweeps. Both load the kernels, and an outer method applies them often."""
    is_compiled = options.kernels != "petsc" and machine.has_fused_kernels
    estimates = {
        "diagonal": costs.diagonal(matrix, is_compiled),
        "multilevel": costs.multilevel(matrix, machine, is_compiled),
    }
    return Plan(Strategy(_best_for_good(estimates)), "it has the least estimated cost")


def choose_local_solver(matrix: MatrixStatistics, machine: Machine, options: Options) -> str:
    estimates = costs.local_solvers(matrix, machine, options)
    cycle = estimates["multilevel"]
    return _best_for_good(
        estimates | {"multilevel": cycle._replace(setup=cycle.setup + machine.start_up)}
    )


def _best_for_good(estimates: Mapping[str, Cost]) -> str:
    return min(estimates, key=lambda name: estimates[name].total(costs.USUAL_DECAY, _FEW))


def _untried(estimates: Estimates, history: History, current: Strategy | None) -> list[Strategy]:
    tried = {current, *history.left, *history.outgrown}
    return [s for s in estimates if s not in tried and s.metric not in history.disappointing]


def _prices(
    estimates: Estimates,
    machine: Machine,
    history: History,
    decay: float,
    current: Strategy | None = None,
) -> dict[Strategy, float]:
    """What it costs to build each untried strategy and solve, less what not having it has cost."""
    return {
        s: estimates[s].total(decay) + machine.start_up * s.loads_numba - history.losses.get(s, 0)
        for s in _untried(estimates, history, current)
    }


def _may_follow(current: Strategy, other: Strategy, spent: float, price: float) -> bool:
    """A run that goes badly says that no weaker metric would do better."""
    if other.metric == "diagonal":
        return current.metric == "diagonal" and other.loads_numba
    # The block J's steps are cheap, and its residual rises over the first dozens of them.
    if current.metric == "block" or (other.factorises and current.metric != "diagonal"):
        return spent > _PATIENCE * price
    return current.metric != "direct"
