"""Which metric runs: the one asked for, or the one that counted work favours.

`auto` starts with the cheapest forecast. It changes once the rate that it observes predicts more
work than another way needs, or once repeated solves have lost as much as that way takes to build.
All inputs are global sums, so ranks agree and runs repeat.
"""

from __future__ import annotations

import dataclasses
import importlib
import math
from collections import defaultdict
from dataclasses import dataclass

from ..report import AS_REQUESTED
from ..system.operator import AssembledOperator
from ..system.validation import has_zero_pivot
from .choice import START_UP, Way, forecasts_for
from .costs import MILLISECOND, VECMAT_SLOWDOWN, Forecast
from .metric import Metric, NotSemidefinite, Setting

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
_UNNOTICED = 5 * MILLISECOND  # below it a factorisation is taken for its accuracy
_WORTH_A_CHANGE = 1.5  # since the next run must gather its momentum anew
_FIRST_TRIAL = 80  # iterations before a return to an earlier metric, whose early rate flatters
# A stall may pass, or have a cause that no factor cures. So a run first spends this share of one.
_PATIENCE = 1 / 4


def _build(way: Way, setting: Setting, previous: Metric | None) -> Metric:
    module, class_name = _CLASSES[way.metric].split(".")
    kind = getattr(importlib.import_module(f".{module}", __package__), class_name)
    return kind(
        setting.settled(way.solves, kernels=way.kernels, local_solver=way.local_solver), previous
    )


@dataclass(frozen=True)
class Candidate:
    """A metric, and what runs have shown about it."""

    metric: Metric
    lower: float | None = None  # Chebyshev's bound on the spectrum
    rate: float = math.inf  # of decay in one iteration

    def work_for(self, decay: float) -> float:
        return self.metric.work * decay / self.rate if self.rate > 0 else math.inf


class Selection:
    """The metrics built for one matrix. `earlier` is the selection for its previous values."""

    def __init__(self, setting: Setting, earlier: Selection | None) -> None:
        self._setting, operator = setting, setting.operator
        self._way, self.why = Way(setting.options.metric_name), AS_REQUESTED
        self._wanted = self._way  # by the last `wants_change`
        self._previous: Metric | None = earlier._last_built() if earlier else None
        self._built: dict[Way, Candidate] = {}
        self._forecasts: dict[Way, Forecast] = {}  # none unless it adapts
        self._losses: dict[Way, float] = defaultdict(float)  # of past solves, against each way
        self._disappointed: set[str] = set()
        self._trial, self._start_up = _FIRST_TRIAL, 0.0
        self._is_indefinite = has_zero_pivot(operator)
        if self.name != "auto":
            return
        if not isinstance(operator, AssembledOperator):
            has_pc = setting.pc is not None and (
                setting.pc.getType() != "none" or operator.diagonal is None
            )
            self._way, self.why = Way("pc" if has_pc else "jacobi"), "the operator is matrix-free"
            return
        self._forecasts = forecasts_for(setting)
        if earlier and earlier._setting.operator.matrix.getSize() == operator.matrix.getSize():
            self._disappointed = earlier._disappointed - {earlier.name}

    @property
    def name(self) -> str:
        return self._way.metric

    def _last_built(self) -> Metric | None:
        return self._current.metric if self._way in self._built else None

    @property
    def _current(self) -> Candidate:
        return self._built[self._way]

    def metric(self) -> Metric:
        """The chosen metric, built if need be. Collective."""
        if self._is_indefinite:
            raise NotSemidefinite
        if self._way not in self._built:
            previous, self._previous = self._previous, None
            if previous is not None and previous.name != self.name:
                previous = None  # which frees its memory first
            self._built[self._way] = Candidate(_build(self._way, self._setting, previous))
        return self._current.metric

    @property
    def lower(self) -> float | None:
        return self._current.lower

    def remember(self, lower: float | None) -> None:
        self._built[self._way] = dataclasses.replace(self._current, lower=lower)

    def leave_single_precision(self) -> None:
        setting = self._setting.settled(self._way.solves, precision="double")
        metric = _build(self._way, setting, self._current.metric)
        self._built[self._way] = dataclasses.replace(self._current, metric=metric)

    def _untried(self) -> list[Way]:
        tried = self._disappointed
        return [w for w in self._forecasts if w not in self._built and w.metric not in tried]

    def _price(self, way: Way, decay: float) -> float:
        start_up = self._start_up * way.loads_numba
        return self._forecasts[way].total(decay) + start_up - self._losses[way]

    def begin(self, decay: float) -> None:
        """Choose for a solve that must lower log ‖r‖ by about this much. Collective."""
        if not self._forecasts:
            return
        (self._start_up,) = self._setting.operator.ranks.max(START_UP.due())
        prices = {way: self._price(way, decay) for way in self._untried()}
        if self._way not in self._built:
            self._choose_first(min(prices, key=prices.__getitem__), decay)
        elif paid := [w for w in prices if prices[w] < self._forecasts[w].solving(decay)]:
            best = min(paid, key=lambda way: self._forecasts[way].solving(decay))
            left, self._way, self.why = self._way, best, "repeated solves have paid for it"
            self._forecasts.pop(left)  # a forecast that flatters must not bring it back
            self._built.clear()
            self._losses.clear()

    def _choose_first(self, best: Way, decay: float) -> None:
        totals = {way: self._forecasts[way].total(decay) for way in self._untried()}
        if totals.get(Way("direct"), math.inf) < _UNNOTICED:
            self._way, self.why = Way("direct"), "the system is small"
            return
        START_UP.save(totals[best] - min(totals.values()))
        self._way, self.why = best, "it has the cheapest forecast"
        if self._disappointed:
            self.why = f"{' and '.join(sorted(self._disappointed))} did badly on earlier values"

    def wants_change(self, iterations: int, rate: float, decay: float) -> bool:
        """After a run this long, for the decay of log ‖r‖ that is still needed."""
        self._built[self._way] = dataclasses.replace(self._current, rate=rate)
        if not self._forecasts or self._current.metric.is_exact:
            return False
        spent = iterations * self._current.metric.work
        prices = {
            way: self._price(way, decay)
            for way in self._untried()
            if self._may_follow(way, spent, decay)
        }
        if iterations >= self._trial:
            prices |= {way: built.work_for(decay) for way, built in self._built.items()}
        best = min(prices, key=prices.__getitem__, default=self._way)
        if best == self._way or _WORTH_A_CHANGE * prices[best] >= self._current.work_for(decay):
            return False
        self._wanted = best
        self.why = f"{self.name} would have needed {_count(decay, rate)}"
        return True

    def _may_follow(self, way: Way, spent: float, decay: float) -> bool:
        """A run that goes badly says that no weaker metric would do better."""
        if way.metric == "diagonal":
            return self.name == "diagonal" and way.loads_numba
        # The block J's steps are cheap, and its residual rises over the first dozens of them.
        if self.name == "block" or (way.factorises and self.name != "diagonal"):
            return spent > _PATIENCE * self._price(way, decay)
        return self.name != "direct"

    def change(self) -> None:
        if self._wanted in self._built:
            self._trial *= 4
        if self._wanted.metric != self.name:
            self._disappointed.add(self.name)
        self._way = self._wanted
        self._losses.clear()

    def finish(self, iterations: int, decay: float) -> None:
        """After a solve: many cheap losses in a time loop also pay for another way."""
        if len(self._built) > 1:
            self._built = {self._way: self._current}
        elif self._forecasts:
            spent = iterations * self._current.metric.work + self._current.metric.recovery_work
            # What has slowed this iteration down would slow another as much.
            expected = self._forecasts[self._way].solving(decay)  # 0 if the total has not fallen
            hardness = max(spent / expected, 1.0) if expected else 1.0
            for way in self._untried():
                instead = self._forecasts[way].solving(decay) * (1 if way.factorises else hardness)
                if way.metric == self.name == "diagonal":  # the same steps on other kernels
                    instead = spent / VECMAT_SLOWDOWN if way.loads_numba else math.inf
                loss = spent - _WORTH_A_CHANGE * instead
                self._losses[way] = max(self._losses[way] + loss, 0.0)


def _count(decay: float, rate: float) -> str:
    return f"about {decay / rate:.0f} more iterations" if rate > 0 else "iterations without end"
