"""Which metric runs: the one asked for, or the one that counted work favours.

`auto` climbs a ladder. It starts on the diagonal, and builds the next metric once the work
that the observed rate predicts exceeds that of building and using it. Among those built, it
runs the one with the best record. All inputs are global sums, so ranks agree and runs repeat.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..system.operator import AssembledOperator
from . import METRICS
from .costs import Forecast, factorisation_forecast, multilevel_forecast, ordering_work
from .metric import VECMAT_SLOWDOWN, Metric, Setting

_LADDER = {"diagonal": "multilevel", "multilevel": "block"}
_WORTH_A_RETURN = 1.5


@dataclass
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
        self._setting = setting
        name, self.why = setting.options.metric_name, "as requested"
        self._adapts = name == "auto" and isinstance(setting.operator, AssembledOperator)
        self._forecasts: dict[str, Forecast] = {}
        self._trial = 80  # iterations before a return to an earlier metric
        self._overspent = 0.0  # by past solves, against the next rung's forecast
        if name == "auto":
            name, self.why = self._first_choice(earlier)
        previous = earlier.current.metric if earlier else None
        self.current: Candidate = Candidate(METRICS[name](setting, previous))
        self._built = {name: self.current}
        self._top = name  # the highest rung that has been tried

    def _first_choice(self, earlier: Selection | None) -> tuple[str, str]:
        operator, pc = self._setting.operator, self._setting.pc
        if not isinstance(operator, AssembledOperator):
            if pc is not None and (pc.getType() != "none" or operator.diagonal is None):
                return "pc", "the operator is matrix-free"
            return "jacobi", "the operator is matrix-free"
        if (
            earlier is not None
            and operator.same_pattern
            and earlier.current.metric.name != "diagonal"
        ):
            return earlier.current.metric.name, "it did best on this matrix's earlier values"
        return "diagonal", "it needs less work than a hierarchy would"

    def _next_rung(self, iterations: int) -> tuple[str, Forecast] | None:
        """The next metric, if it is time to consider it."""
        name, spent = _LADDER.get(self._top), iterations * self.current.metric.work
        # A factorisation is dear and its forecast rough, and a stall may have another cause.
        # So it waits until the run has cost half as much.
        if name is None or (name == "block" and 2 * spent < ordering_work(self._setting.operator)):
            return None
        if name not in self._forecasts:
            operator = self._setting.assembled(name)
            slowdown = 1 if self._setting.compiled else VECMAT_SLOWDOWN
            self._forecasts[name] = (
                multilevel_forecast(operator, slowdown)
                if name == "multilevel"
                else factorisation_forecast(operator, self._setting.options.local_solver)
            )
        forecast = self._forecasts[name]
        return None if name == "block" and 2 * spent < forecast.setup else (name, forecast)

    def preferred(self, iterations: int, rate: float, decay: float) -> str | None:
        """The metric to change to, after a run this long, for the decay of log ‖r‖ still needed."""
        self.current.rate = rate
        if not self._adapts:
            return None
        staying = self.current.work_for(decay)
        name, best = min(self._built.items(), key=lambda item: item[1].work_for(decay))
        predicted = f"{self.current.metric.name} would have needed {_count(decay, rate)}"
        rung = self._next_rung(iterations)
        if rung and rung[1].total(decay) - self._overspent < best.work_for(decay):
            self.why = predicted
            return rung[0]
        # Early rates flatter, so a metric that was left soon always looks good.
        if iterations >= self._trial and staying > _WORTH_A_RETURN * best.work_for(decay):
            self.why, self._trial = predicted, 4 * self._trial
            return name
        return None

    def change_to(self, name: str) -> None:
        if name not in self._built:
            self._built[name] = Candidate(METRICS[name](self._setting, None))
            self._top, self._overspent = name, 0.0
        self.current = self._built[name]

    def finish(self, iterations: int, decay: float) -> None:
        """After a solve: many cheap losses in a time loop also pay for the next rung."""
        if self._adapts and len(self._built) > 1:
            self._built = {self.current.metric.name: self.current}
        elif self._adapts and (rung := self._next_rung(iterations)):
            loss = iterations * self.current.metric.work - rung[1].per_decay * decay
            self._overspent = max(self._overspent + loss, 0.0)


def _count(decay: float, rate: float) -> str:
    return f"about {decay / rate:.0f} more iterations" if rate > 0 else "iterations without end"
