"""One block to each rank: J = Qⁱⁱ + diag(absolute row sums outside the rank)."""

from __future__ import annotations

import numpy as np

from ..sweeps.sweep import Solve
from ..system.operator import AssembledOperator
from .local_solvers import LOCAL_SOLVERS
from .metric import Ground, Metric, NotSemidefinite, Setting


class BlockMetric(Metric):
    """J − Q is the shift minus the couplings between ranks, which the shift dominates."""

    name = "block"

    def __init__(self, setting: Setting, previous: Metric | None = None) -> None:
        super().__init__(setting)
        operator = setting.assembled(f"metric={self.name!r}")
        shift = self._shift(operator) + operator.empty * operator.row_sums
        with operator.ranks.together():
            self._local = LOCAL_SOLVERS[setting.options.local_solver](
                operator, shift, setting.options
            )
        work, indefinite = operator.ranks.max(self._local.work, self._local.indefinite)
        self.work += work
        if indefinite:
            raise NotSemidefinite
        if setting.options.local_solver == "pc":
            self.ground = Ground.ESTIMATE

    def _shift(self, operator: AssembledOperator) -> np.ndarray:
        ghost = operator.rows.ghost
        return np.bincount(ghost.row_numbers(), np.abs(ghost.values), operator.count)

    @property
    def solve(self) -> Solve:
        return self._local.solve
