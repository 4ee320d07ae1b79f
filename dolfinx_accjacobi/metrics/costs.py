"""Forecasts for metrics that are not built yet, in the unit of `Operator.work`.

The factors are ratios of times from the benchmark. They need only be right within about two.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..runtime.jit import kernel
from ..system.operator import AssembledOperator, Operator

_LARGEST_FACTOR = 3e8  # entries on one rank


class Forecast(NamedTuple):
    setup: float
    per_decay: float  # the work to lower log ‖r‖ by 1, if the metric does well

    def total(self, decay: float) -> float:
        return self.setup + self.per_decay * decay


def multilevel_forecast(operator: AssembledOperator, slowdown: float) -> Forecast:
    sweeps = 180 if operator.node_size == 1 else 400
    return Forecast(sweeps * operator.work, 12 * slowdown * operator.work)


def ordering_work(operator: Operator) -> float:
    """The least that a factorisation costs."""
    return 15_000 * operator.matrix.getSize()[0] / operator.ranks.size + 300 * operator.work


def separator_size(operator: AssembledOperator) -> int:
    """What rules the cost of factorising this rank's block, estimated by a breadth-first front."""
    count = operator.count
    return _widest_front(*operator.rows.owned, np.full(count, -1), np.empty(count, np.int64))


def factorisation_forecast(operator: AssembledOperator, local_solver: str) -> Forecast:
    if local_solver != "cholesky":
        return Forecast(30 * operator.work, 200 * operator.work)
    count, block = operator.count, operator.rows.owned
    front = separator_size(operator)
    fill = min(count * front, 8 * front**2 + len(block.values) * math.log2(front + 2) / 2)
    widest, fill = operator.ranks.max(front, fill)
    if fill > _LARGEST_FACTOR:
        return Forecast(math.inf, math.inf)
    setup = widest**3 + ordering_work(operator)
    iterations = 0.2 if operator.ranks.size == 1 else 10  # one block is a direct solve
    return Forecast(setup, iterations * (4 * fill + 4 * operator.work))


@kernel
def _widest_front(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    depth: np.ndarray,
    queue: np.ndarray,
) -> int:
    widest, head, tail = 0, 0, 0
    for root in range(len(depth)):
        if depth[root] >= 0:
            continue
        depth[root], queue[tail] = 0, root
        tail += 1
        while head < tail:
            row = queue[head]
            head += 1
            for k in range(indptr[row], indptr[row + 1]):
                if values[k] != 0 and depth[indices[k]] < 0:
                    depth[indices[k]], queue[tail] = depth[row] + 1, indices[k]
                    tail += 1
            widest = max(widest, tail - head)
    return widest
