"""What `metric="auto"` runs: decisions on numbers alone.

A solve first tries a J that takes no building, and changes to the hierarchy or a factor once the
rate that it measures makes one of them cheaper. Work is counted, not timed, so ranks agree and
runs repeat. `decay` is a fall of log ‖r‖.
"""

import math
from collections.abc import Iterable

from ..runtime.machine import Machine
from ..system.statistics import MatrixStatistics
from . import costs
from .costs import DECAY_OF_A_ROUND, Cost

TRIALS = "jacobi", "sgs"  # on PETSc's kernels, and compiled
_ONE_LEVEL = *TRIALS, "diagonal"  # the last runs on a compact copy, which only a loop repays
FACTORS = "direct", "direct for many"  # the second may take longer to build, and less to apply
MANY = 100  # solves
UNNOTICED = 5 * costs.MILLISECOND  # below it a factorisation is taken for its accuracy
STEPS_FOR_A_RATE = 8  # fewer show only the quick decay of the rough components
_TRIAL_STEPS = 2  # Ritz values only fall, so a trial that looks slow by now will be slower
_EASIEST_EIGENVALUE = 0.2  # at which a trial is as fast as its estimate, as on a mass matrix
_LEAST_RATE = 1e-9  # stands for none
_DOUBT = 1.5  # the margin for a factor at first, since it is sure, and against a change to one
_FORESIGHT = 4  # solves, after which a loss counts in full; and the most times that it counts


def estimates_for(matrix: MatrixStatistics, machine: Machine, kernels: str) -> dict[str, Cost]:
    """The strategies that `auto` may take, with their costs apart from Numba's start-up."""
    may_compile = kernels != "petsc" and machine.has_fused_kernels
    estimates = {}
    if kernels != "fused":
        estimates["jacobi"] = costs.trial(matrix, machine, is_compiled=False)
    if may_compile:
        estimates["sgs"] = costs.trial(matrix, machine, is_compiled=True)
        estimates["diagonal"] = costs.diagonal(matrix)
    estimates["multilevel"] = costs.multilevel(matrix, machine, may_compile)
    for name, solves in zip(FACTORS, (1, MANY), strict=True):
        cost = costs.direct(matrix, machine, solves)
        if cost not in (costs.NEVER, *estimates.values()):
            estimates[name] = cost
    return estimates


def under_bounds(estimates: dict[str, Cost], matrix: MatrixStatistics) -> dict[str, Cost]:
    """Only a diagonal J can clip. The hierarchy and a factor alternate with it."""
    bounded = {"diagonal": costs.diagonal(matrix)}
    for name in filter(estimates.get, ("multilevel", "direct")):
        work = costs.round_work(cost := estimates[name], matrix, cost.solving(DECAY_OF_A_ROUND))
        bounded[name] = cost._replace(per_solve=0.0, per_decay=work / DECAY_OF_A_ROUND)
    return bounded


class Plan:
    """The `strategy` for one pattern of a matrix, and what its solves have shown.

    `costs` starts as estimates and takes what is measured. A strategy that is given up leaves it.
    """

    strategy = ""  # until the first solve
    why = "it has the least estimated cost"
    start_up = 0.0  # the work that loading the kernels would still cost
    has_new_values = True
    patience = 1 / 5  # of the next strategy's cost: a stall may pass, so a run first spends this

    def __init__(self, estimates: dict[str, Cost]) -> None:
        self.costs = estimates
        self._saved: dict[str, float] = {}  # what each would have saved over the past solves
        self._solves = 0
        self._decay: float | None = None  # of the last solve

    def bound_trials(self, eigenvalue: float) -> None:
        """The scaled matrix has an eigenvalue below this, so a trial cannot be faster than so."""
        slowdown = math.sqrt(max(_EASIEST_EIGENVALUE / eigenvalue, 1.0))
        self._scale(_ONE_LEVEL, slowdown)

    def begin(self, decay: float, columns: int = 1) -> None:
        """Take the strategy that promises the least work for this solve."""
        if not self.strategy and self.costs.get("direct", costs.NEVER).total(decay) < UNNOTICED:
            self.costs = {"direct": self.costs["direct"]}
            self.change_to("direct", "the system is small")
        decay = decay if columns > 1 else self._decay or decay
        best = min(self.costs, key=lambda name: self._price(name, decay, columns))
        if not self.strategy:
            self.change_to(best, "it is the cheapest to try" if best in TRIALS else self.why)
        elif best != self.strategy:
            self.change_to(best, "repeated solves have paid for it")

    def reconsider(self, steps: int, work: float, rate: float, decay: float, columns: int) -> bool:
        """In a run with this work and decay in a step, for the decay that is still needed."""
        current, is_trial = self.strategy, self.strategy in TRIALS
        if current in FACTORS or steps < (_TRIAL_STEPS if is_trial else STEPS_FOR_A_RATE):
            return False
        self._measure(work / max(rate, _LEAST_RATE))
        prices = {name: self._price(name, decay, columns, is_running=True) for name in self.costs}
        best = min(prices, key=prices.__getitem__)
        spent = self.costs[current].setup + steps * work * costs.solves_for(columns)
        if best == current or (not is_trial and spent < self.patience * prices[best]):
            return False
        count = f"about {decay / rate:.0f} more" if rate > _LEAST_RATE else "countless"
        del self.costs[current]  # it does not come back, not even for new values
        self.change_to(best, f"{current} would have needed {count} iterations")
        return True

    def finish(self, work: float, check: float, decay: float) -> None:
        """After a solve whose iterations took this work. Many small losses pay for a set-up too.

        `check` is the work of a conditioning check, which new values call for again.
        One solve is no sign of more, but a long loop is likely to go on.
        """
        if self.strategy not in FACTORS and decay >= 1:
            self._measure(work / decay)
            self._decay = decay
        self._solves += 1
        weight = min(self._solves / _FORESIGHT, _FORESIGHT) if self._solves > 1 else 0.0
        spent = work + check + self.costs[self.strategy].renewal * self.has_new_values
        for name, cost in self.costs.items():
            instead = cost.renewal * self.has_new_values + cost.solving(decay)
            instead *= _DOUBT if name in FACTORS and not self.has_new_values else 1
            # A loop with one matrix saves up for the factor that is cheapest to apply.
            if self.has_new_values or name != "direct" or FACTORS[1] not in self.costs:
                self._saved[name] = max(self._saved.get(name, 0) + weight * (spent - instead), 0)
        self.has_new_values = False

    def change_to(self, strategy: str, why: str) -> None:
        """A trial's cost is only a lower bound, so none follows on a hierarchy or a factor."""
        self.strategy = strategy
        self.why = why
        self._saved = {}
        if strategy not in _ONE_LEVEL:
            self.costs = {name: self.costs[name] for name in self.costs if name not in _ONE_LEVEL}

    def _measure(self, per_decay: float) -> None:
        """What a trial shows holds for every J without coarse levels."""
        factor = per_decay / self.costs[self.strategy].per_decay
        self._scale(_ONE_LEVEL if self.strategy in TRIALS else [self.strategy], factor)

    def _scale(self, names: Iterable[str], factor: float) -> None:
        for name in self.costs.keys() & names:
            cost = self.costs[name]
            self.costs[name] = cost._replace(per_decay=factor * cost.per_decay)

    def _price(self, name: str, decay: float, columns: int, is_running: bool = False) -> float:
        """What the rest of a solve would take, less what past solves have paid towards it."""
        if name == "diagonal" and not self._solves and self.costs.keys() & TRIALS:
            return math.inf  # nothing has shown its rate yet
        cost = self.costs[name]
        solves = columns if name in _ONE_LEVEL else costs.solves_for(columns)
        solving = solves * cost.solving(decay)
        renewal = cost.renewal * self.has_new_values
        if name == self.strategy:
            return solving - solves * cost.per_solve if is_running else solving + renewal
        setup = cost.setup + self.start_up * (name in ("sgs", "diagonal", "multilevel"))
        price = max(setup - self._saved.get(name, 0), renewal) + solving
        is_first_choice = not self._solves and self.strategy in ("", *TRIALS)
        return price / _DOUBT if name in FACTORS and is_first_choice else price
