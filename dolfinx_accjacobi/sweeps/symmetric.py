"""A dense symmetric product that reads each entry once, since memory is what limits it."""

import numpy as np

from ..runtime.jit import kernel
from .lanes import load, splat, store, total
from .layout import LANES, aligned_zeros
from .sweep import DOUBLE


class BorderedMatrix:
    """A symmetric matrix, kept as its lower triangle in whole lanes, with half of the diagonal."""

    def __init__(self, matrix: np.ndarray) -> None:
        count = len(matrix)
        self._triangle = aligned_zeros(LANES * int((np.arange(count) // LANES + 1).sum()), DOUBLE)
        self._x, self._y = (aligned_zeros(count + LANES, DOUBLE) for _ in range(2))
        _pack_triangle(np.ascontiguousarray(matrix), self._triangle)

    def multiply(self, border: np.ndarray, vector: np.ndarray, out: np.ndarray) -> None:
        """out = the product with `vector`, once `border` is added as a first row and column."""
        _bordered_product(self._triangle, border, vector, out, self._x, self._y)


@kernel
def _pack_triangle(matrix: np.ndarray, triangle: np.ndarray) -> None:
    start = 0
    for row in range(len(matrix)):
        for column in range(row):
            triangle[start + column] = matrix[row, column]
        triangle[start + row] = matrix[row, row] / 2
        start += (row // LANES + 1) * LANES


@kernel
def _bordered_product(
    triangle: np.ndarray,
    border: np.ndarray,
    vector: np.ndarray,
    out: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
) -> None:
    count = len(vector) - 1
    first = border[0] * vector[0]
    start = 0
    for row in range(count):
        x[row], y[row] = vector[row + 1], border[row + 1] * vector[0]
        first += border[row + 1] * vector[row + 1]
    for row in range(count):
        along, factor = splat(x, 0.0), splat(x, x[row])
        for at in range(0, row + 1, LANES):
            entries = load(triangle, start + at)
            along = along + entries * load(x, at)
            store(y, at, load(y, at) + factor * entries)
        out[row + 1] = total(along)
        start += (row // LANES + 1) * LANES
    for row in range(count):
        out[row + 1] += y[row]
    out[0] = first
