"""J = diag(A)/weight: classical and weighted Jacobi, which may diverge."""

from __future__ import annotations

import functools

import numpy as np

from ..errors import InvalidSystemError
from ..sweeps.sweep import Apply
from ..sweeps.vecmat import division_by
from .diagonal import DiagonalMetric
from .metric import Bound, MetricInputs
from .spectrum import extreme_eigenvalues


class JacobiMetric(DiagonalMetric):
    """Momentum tolerates no eigenvalue above 1, so with it J is scaled up as far as needed."""

    name = "jacobi"

    def _set_up(self, inputs: MetricInputs) -> Apply:
        self.bound = Bound.NONE if inputs.options.momentum == "none" else Bound.ESTIMATE
        return super()._set_up(inputs)

    @functools.cached_property
    def upper(self) -> float:
        return max(1.0, super().upper)

    def _entries(self) -> np.ndarray:
        operator, weight = self.operator, self.inputs.options.weight
        if operator.diagonal is None:
            raise InvalidSystemError(
                "metric='jacobi' needs the diagonal, which this matrix-free operator does not "
                "supply. Give it a getDiagonal, or use metric='pc'."
            )
        diagonal = np.where(operator.diagonal > 0, operator.diagonal, operator.row_sums)
        if isinstance(weight, str):
            weight = 2 / sum(extreme_eigenvalues(operator, division_by(diagonal)))
        return diagonal / weight
