"""The count of iterations, and everyone who is told of them."""

from __future__ import annotations

import math
from collections.abc import Callable

from petsc4py import PETSc

from ..options import Options
from ..report import Reason
from ..runtime.owner import Owner
from ..stopping.convergence import Tolerances
from ..system.residual import Correction, TrueResidual
from .columns import Columns
from .progress import Progress


class Caller:
    """Who asks for a solve. The KSP's subclass asks PETSc's test, and feeds PETSc's monitors."""

    is_watching = False  # it wants to hear of every iteration
    has_fallback = has_direct_fallback = False  # for a matrix that we cannot solve
    columns: Columns | None = None  # of which this solve is one

    def __init__(self, tolerances: Tolerances) -> None:
        self.tolerances = tolerances

    def begin(self, rhs_norm: float, export: Callable[[PETSc.Vec], None]) -> None:
        """`export` writes the current iterate into a vector."""
        self.rhs_norm = rhs_norm

    def test(self, iteration: int, norm: float, may_grow: bool, plain: float = 0) -> Reason | None:
        """`plain` is the 2-norm, if the residual is the true one."""
        return self.tolerances.test(norm, self.rhs_norm)

    def record(self, iteration: int, norm: float) -> None:
        """Called once for each entry of the history."""


class Monitors(Owner):
    """Keeps the history, and feeds the caller, the progress line and the callback."""

    def __init__(
        self, options: Options, caller: Caller, residual: TrueResidual, guess: PETSc.Vec
    ) -> None:
        self._caller, self._residual, self.callback = caller, residual, options.callback
        self._ranks = residual.operator.ranks
        self._progress = Progress(options.progress and self._ranks.rank == 0)
        if self.callback is not None:
            self._shown = self.own(guess.duplicate())
        self.count = 0
        self.history: list[tuple[int, float]] = []

    def record(self, norm: float) -> None:
        if not self.history or self.history[-1][0] != self.count:
            self.history.append((self.count, norm))
            self._caller.record(self.count, norm)

    def callback_stops(self, correction: Correction) -> bool:
        if self.callback is None:
            return False
        self._residual.export(self._shown, correction)
        with self._ranks.together():
            answer = self.callback(self.count, self._shown)
        return self._ranks.any(answer)

    def show_progress(self, norm: float, rate: float, decay: float) -> None:
        self._progress.update(self.count, self._relative(norm), rate, decay)

    def close(self, outcome: str) -> None:
        norm = self._residual.norms.total
        if self.history and self.history[-1][0] == self.count and math.isfinite(norm):
            self.history[-1] = self.count, norm
        self._progress.finish(self.count, self._relative(norm), outcome)

    def _relative(self, norm: float) -> float:
        return norm / (self._residual.rhs_norms.total or 1.0)
