"""Which metric runs: the one asked for, or the one that counted work favours.

`auto` climbs a ladder. It starts on the diagonal, and builds the next metric once the work
that the observed rate predicts exceeds that of building and using it. Among those built, it
runs the one with the best record. All inputs are global sums, so ranks agree and runs repeat.
"""

from __future__ import annotations

import dataclasses
import importlib
import math
from dataclasses import dataclass

from ..system.operator import AssembledOperator
from .costs import Forecast, factorisation_forecast, multilevel_forecast, ordering_work
from .metric import VECMAT_SLOWDOWN, Metric, Setting

# Imported when they are built, since some modules import Numba.
_CLASSES = {
    "diagonal": "diagonal.DiagonalMetric",
    "block": "block.BlockMetric",
    "block_norm": "block_norm.BlockNormMetric",
    "jacobi": "jacobi.JacobiMetric",
    "multilevel": "vcycle.MultilevelMetric",
    "pc": "preconditioner.PCMetric",
}
_LADDER = {"diagonal": "multilevel", "multilevel": "block"}
_WORTH_A_RETURN = 1.5


def _build(name: str, setting: Setting, previous: Metric | None) -> Metric:
    module, class_name = _CLASSES[name].split(".")
    return getattr(importlib.import_module(f".{module}", __package__), class_name)(
        setting, previous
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
        self._setting = setting
        name, self.why = setting.options.metric_name, "as requested"
        self._adapts = name == "auto" and isinstance(setting.operator, AssembledOperator)
        self._forecasts: dict[str, Forecast] = {}
        self._trial = 80  # iterations before a return to an earlier metric
        self._overspent = 0.0  # by past solves, against the next rung's forecast
        if name == "auto":
            name, self.why = self._first_choice(earlier)
        self.name: str = name
        self._previous: Metric | None = earlier._last_built() if earlier else None
        self._built: dict[str, Candidate] = {}
        self._top = name  # the highest rung that has been tried

    def _last_built(self) -> Metric | None:
        return self._current.metric if self.name in self._built else None

    @property
    def _current(self) -> Candidate:
        return self._built[self.name]

    def metric(self) -> Metric:
        """The chosen metric, built if need be. Collective."""
        if self.name not in self._built:
            previous, self._previous = self._previous, None
            self._built[self.name] = Candidate(_build(self.name, self._setting, previous))
        return self._current.metric

    @property
    def lower(self) -> float | None:
        return self._current.lower

    def remember(self, lower: float | None) -> None:
        self._built[self.name] = dataclasses.replace(self._current, lower=lower)

    def leave_single_precision(self) -> None:
        options = self._setting.options.replace(precision="double")
        setting = dataclasses.replace(self._setting, options=options)
        metric = _build(self.name, setting, self._current.metric)
        self._built[self.name] = dataclasses.replace(self._current, metric=metric)

    def _first_choice(self, earlier: Selection | None) -> tuple[str, str]:
        operator, pc = self._setting.operator, self._setting.pc
        if not isinstance(operator, AssembledOperator):
            if pc is not None and (pc.getType() != "none" or operator.diagonal is None):
                return "pc", "the operator is matrix-free"
            return "jacobi", "the operator is matrix-free"
        if earlier is not None and operator.same_pattern and earlier.name != "diagonal":
            return earlier.name, "it did best on this matrix's earlier values"
        return "diagonal", "it needs less work than a hierarchy would"

    def _next_rung(self, iterations: int) -> tuple[str, Forecast] | None:
        """The next metric, if it is time to consider it."""
        name, spent = _LADDER.get(self._top), iterations * self._current.metric.work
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

    def _preferred(self, iterations: int, rate: float, decay: float) -> str | None:
        """The metric to change to, after a run this long, for the decay of log ‖r‖ still needed."""
        self._built[self.name] = dataclasses.replace(self._current, rate=rate)
        if not self._adapts:
            return None
        staying = self._current.work_for(decay)
        name, best = min(self._built.items(), key=lambda item: item[1].work_for(decay))
        predicted = f"{self.name} would have needed {_count(decay, rate)}"
        rung = self._next_rung(iterations)
        if rung and rung[1].total(decay) - self._overspent < best.work_for(decay):
            self.why = predicted
            return rung[0]
        # Early rates flatter, so a metric that was left soon always looks good.
        if iterations >= self._trial and staying > _WORTH_A_RETURN * best.work_for(decay):
            self.why, self._trial = predicted, 4 * self._trial
            return name
        return None

    def wants_change(self, iterations: int, rate: float, decay: float) -> bool:
        self._wanted = self._preferred(iterations, rate, decay) or self.name
        return self._wanted != self.name

    def change(self) -> None:
        self.name = self._wanted
        if self.name not in self._built:
            self._top, self._overspent = self.name, 0.0

    def finish(self, iterations: int, decay: float) -> None:
        """After a solve: many cheap losses in a time loop also pay for the next rung."""
        if self._adapts and len(self._built) > 1:
            self._built = {self.name: self._current}
        elif self._adapts and (rung := self._next_rung(iterations)):
            loss = iterations * self._current.metric.work - rung[1].per_decay * decay
            self._overspent = max(self._overspent + loss, 0.0)


def _count(decay: float, rate: float) -> str:
    return f"about {decay / rate:.0f} more iterations" if rate > 0 else "iterations without end"
