"""Whether the true residual ends the solve."""

from __future__ import annotations

import math

from ..report import Reason
from ..system.residual import TrueResidual
from .criterion import Criterion
from .logbook import Logbook

_TOLERATED_IMBALANCE = 100  # times rtol


class Judge:
    def __init__(self, criterion: Criterion, residual: TrueResidual, log: Logbook) -> None:
        self._criterion, self._residual, self._log = criterion, residual, log
        self._target = math.inf  # set if the imbalance asks for more than the criterion

    @property
    def target(self) -> float:
        return min(self._criterion.target, self._target)

    def is_at_limit(self) -> bool:
        return self._log.count >= self._criterion.max_it

    def may_stop(self, estimate: float) -> bool:
        """Whether the sweep's estimate of the residual makes the true one worth computing."""
        return estimate <= self._target and bool(self._criterion.verdict(self._log.count, estimate))

    def verdict(self) -> Reason | None:
        criterion, truth, count = self._criterion, self._residual.truth, self._log.count
        if not math.isfinite(truth.norm):
            return Reason.NOT_FINITE if count < criterion.max_it else Reason.DIVERGED
        self._log.record(truth.norm)
        reason = criterion.verdict(count, truth.norm)
        tolerated = _TOLERATED_IMBALANCE * criterion.rtol
        if reason is Reason.CONVERGED_RTOL and truth.imbalance > tolerated:
            self._target, reason = truth.norm * tolerated / truth.imbalance, None
        if reason is None and count >= criterion.max_it:
            return Reason.MAX_IT
        return reason
