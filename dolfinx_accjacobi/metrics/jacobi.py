"""J = diag(Q)/weight: classical and weighted Jacobi, which may diverge."""

from __future__ import annotations

import numpy as np

from ..errors import InvalidSystemError
from ..sweeps.sliced import SlicedMatrix
from .diagonal import DiagonalMetric, division_by
from .metric import Metric, Setting
from .spectrum import extreme_eigenvalues, upper_estimate


class JacobiMetric(DiagonalMetric):
    """Momentum tolerates no eigenvalue above 1, so with it J is scaled up as far as needed."""

    name = "jacobi"
    guaranteed = False

    def __init__(self, setting: Setting, previous: Metric | None = None) -> None:
        super().__init__(setting)
        if setting.options.momentum != "none":
            self.upper = max(1.0, upper_estimate(self.operator, self.solve))
            self.estimated = True

    def _entries(self) -> np.ndarray:
        operator, weight = self.operator, self.setting.options.weight
        if operator.diagonal is None:
            raise InvalidSystemError(
                "metric='jacobi' needs the diagonal, which this matrix-free operator does not "
                "supply. Give it a getDiagonal, or use metric='pc'."
            )
        diagonal = np.where(operator.diagonal > 0, operator.diagonal, operator.row_sums)
        if isinstance(weight, str):
            weight = 2 / sum(extreme_eigenvalues(operator, division_by(diagonal)))
        return diagonal / weight

    def _sliced(self, dtype: np.dtype) -> SlicedMatrix:
        return self.setting.assembled(self.name).sliced_with(1 / np.sqrt(self.entries), dtype)
