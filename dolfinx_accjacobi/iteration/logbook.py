"""The count of iterations, and everyone who is told of them."""

from __future__ import annotations

import math

from petsc4py import PETSc

from ..options import Options
from ..runtime.owner import Owner
from ..system.residual import Correction, TrueResidual
from .criterion import Criterion
from .progress import Progress


class Logbook(Owner):
    """Keeps the history, and feeds the criterion's monitors, the progress line and the callback."""

    def __init__(
        self, options: Options, criterion: Criterion, residual: TrueResidual, guess: PETSc.Vec
    ) -> None:
        self._criterion, self._residual, self._callback = criterion, residual, options.callback
        self._ranks = residual.operator.ranks
        self._progress = Progress(options.progress and self._ranks.rank == 0)
        self.has_callback = options.callback is not None
        if self.has_callback:
            self._shown = self.own(guess.duplicate())
        self.count = 0
        self.history: list[tuple[int, float]] = []

    def advance(self) -> None:
        self.count += 1

    def record(self, norm: float) -> None:
        if not self.history or self.history[-1][0] != self.count:
            self.history.append((self.count, norm))
            self._criterion.record(self.count, norm)

    def callback_stops(self, correction: Correction) -> bool:
        assert self._callback is not None
        self._residual.export(self._shown, correction)
        with self._ranks.together():
            answer = self._callback(self.count, self._shown)
        return self._ranks.any(answer)

    def show_progress(self, norm: float, rate: float, decay: float) -> None:
        self._progress.update(self.count, self._relative(norm), rate, decay)

    def close(self, outcome: str) -> None:
        norm = self._residual.truth.total
        if self.history and self.history[-1][0] == self.count and math.isfinite(norm):
            self.history[-1] = self.count, norm
        self._progress.finish(self.count, self._relative(norm), outcome)

    def _relative(self, norm: float) -> float:
        return norm / (self._residual.of_b.total or 1.0)
