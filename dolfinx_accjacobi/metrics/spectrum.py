"""Estimates of the spectrum of J⁻¹A, by Lanczos's method."""

from collections.abc import Iterator

import numpy as np

from ..errors import NumericalError
from ..runtime.owner import Owner
from ..system.operator import Apply, Operator
from ..system.validation import random_entries
from ..system.vectors import EPSILON, local_dot

_RITZ_MARGIN = 1.05  # over a Ritz value and its error, in case the start missed the very top
_UPPER_STEPS = 6, 20  # the fewest and the most: a preconditioned spectrum shows its top early
_UPPER_ERROR = 0.02
_BOTH_ENDS_STEPS = 10, 1000  # the bottom, on which the optimal weight depends, shows late
_BOTH_ENDS_ERROR = 0.01


def upper_estimate(operator: Operator, solve: Apply) -> float:
    """A number a little above the largest eigenvalue, from a few steps."""
    estimate = 0.0
    for values, errors in _ritz_values(operator, solve, *_UPPER_STEPS):
        estimate = _RITZ_MARGIN * (values[-1] + errors[-1])
        if errors[-1] < _UPPER_ERROR * values[-1]:
            break
    return estimate if estimate > 0 else 1.0


def extreme_eigenvalues(operator: Operator, solve: Apply) -> tuple[float, float]:
    """The smallest eigenvalue outside the null space, and the largest, which errs upward."""
    smallest, largest = 1.0, 1.0
    for values, errors in _ritz_values(operator, solve, *_BOTH_ENDS_STEPS):
        if values[-1] <= 0:
            continue
        low = int(np.argmax(values > EPSILON**0.5 * values[-1]))
        smallest, largest = values[low], values[-1] + errors[-1]
        if max(errors[low], errors[-1]) < _BOTH_ENDS_ERROR * smallest:
            break
    return smallest, largest


def _ritz_values(
    operator: Operator, solve: Apply, first: int, limit: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Ritz values and bounds on their errors, after `first` steps and then ever more rarely."""
    owner = Owner()
    r, r_before, z, image = (owner.own(operator.new_vector()) for _ in range(4))

    def length() -> float:
        solve(r, z)
        square = operator.ranks.sum(local_dot(r.array_r, z.array_r))[0]
        if not np.isfinite(square):
            raise NumericalError("The PC returns NaN or Inf. Choose another, or shift it.")
        return max(square, 0.0) ** 0.5  # the iteration reports a J that is not definite

    r.array[:] = random_entries(operator, seed=7) / operator.scale
    r_before.zeroEntries()
    diagonal, beside = [], [length()]
    if beside[0] == 0:
        return
    for step in range(1, limit + 1):
        r.scale(1 / beside[-1])
        z.scale(1 / beside[-1])
        operator.matrix.mult(z, image)
        diagonal.append(operator.ranks.sum(local_dot(z.array_r, image.array_r))[0])
        image.axpy(-diagonal[-1], r)
        image.axpy(-beside[-1], r_before)
        r, r_before, image = image, r, r_before
        beside.append(length())
        exhausted = beside[-1] <= EPSILON**0.5 * max(map(abs, diagonal))
        if exhausted or step in (first, limit):
            values, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside[1:-1], -1))
            # Rank 0's result, so that a difference in the last digit cannot part the ranks.
            yield operator.ranks.mpi.bcast((values, beside[-1] * np.abs(vectors[-1])))
            first = 3 * first // 2
        if exhausted:
            return
