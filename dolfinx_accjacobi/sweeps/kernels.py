"""The compiled inner loops, on vectors in a `Layout` and matrices in a `SlicedMatrix`.

`shape` is a pair of tuples whose lengths are the height and width of a block. The compiler
knows those lengths, and so removes every test of them.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..runtime.jit import helper, kernel
from .lanes import convert, flush_tiny, gather, load, prefetch, splat, store, total
from .layout import LANES
from .sliced import FIXED_POINT_ONE, WIDE

# The gathers keep the processor too busy to run ahead of memory by itself.
_MATRIX_AHEAD = 512
_VECTOR_AHEAD = 128


@helper
def _accumulate(
    shape: Any, values: Any, first: int, count: int, columns: Any, start: int, base: int, x: Any
) -> Any:
    height, width = len(shape[0]), len(shape[1])
    row0 = row1 = row2 = splat(x, 0.0)
    for entry in range(count):
        where = (start + entry) * LANES
        prefetch(columns, where + _MATRIX_AHEAD)
        for j in range(width):
            neighbours = gather(x, base + j * LANES, columns, where)
            at = ((first + entry) * height * width + j) * LANES
            for i in range(height):
                prefetch(values, at + i * width * LANES + _MATRIX_AHEAD * height)
            row0 = row0 + convert(x, load(values, at)) * neighbours
            if height > 1:
                row1 = row1 + convert(x, load(values, at + width * LANES)) * neighbours
            if height > 2:
                row2 = row2 + convert(x, load(values, at + 2 * width * LANES)) * neighbours
    if values.itemsize == 2:
        unit = splat(x, 1 / FIXED_POINT_ONE)
        return unit * row0, unit * row1, unit * row2
    return row0, row1, row2


@helper
def _slice_product(shape: Any, matrix: Any, index: int, x: Any) -> Any:
    """One slice of A·x, as lanes for each row of a block."""
    starts, bases, column_starts, near, far, values = matrix
    first, count = starts[index], starts[index + 1] - starts[index]
    if bases[index] == WIDE:
        return _accumulate(shape, values, first, count, far, column_starts[index], 0, x)
    return _accumulate(shape, values, first, count, near, column_starts[index], bases[index], x)


@kernel
def multiply(
    shape: Any,
    matrix: Any,
    slices: np.ndarray,
    reach: int,
    sign: float,
    x: np.ndarray,
    addend: np.ndarray,
    out: np.ndarray,
) -> None:
    """out = addend + sign·A·x on these slices. An empty addend is zero."""
    height = len(shape[0])
    for index in slices:
        products = _slice_product(shape, matrix, index, x)
        for i in range(height):
            at = (index * height + i) * LANES
            prefetch(x, at + reach)
            prefetch(addend, at + _VECTOR_AHEAD)
            prefetch(out, at + _VECTOR_AHEAD)
            result = splat(x, sign) * products[i]
            if len(addend):
                result = result + load(addend, at)
            store(out, at, flush_tiny(convert(out, result)))


@helper
def _advance(at: int, z: Any, step: Any, y: Any, velocity: Any, y_next: Any) -> Any:
    carry, plain, push = step
    v = z + splat(y_next, carry) * load(velocity, at) if carry != 0 else z
    store(velocity, at, flush_tiny(v))
    store(y_next, at, flush_tiny(y + splat(y_next, plain) * z + splat(y_next, push) * v))
    return v


@helper
def _tally(partial: Any, sums: Any, weight: Any, r: Any, z: Any, v: Any, y: Any) -> Any:
    """The partial sums of a check, in the order of `Sums`, in double precision."""
    r, y = convert(sums, r), convert(sums, y) * convert(sums, weight)
    weighted = r * convert(sums, weight)
    return (
        partial[0] + weighted * weighted,
        partial[1] + r * convert(sums, z),
        partial[2] + r * convert(sums, v),
        partial[3] + y * y,
    )


@kernel
def sweep(
    shape: Any,
    matrix: Any,
    slices: np.ndarray,
    reach: int,
    step: Any,
    from_zero: bool,
    vectors: Any,
    weights: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Product, update and momentum for J = I in one pass; with `weights`, the sums too."""
    rhs, y, velocity, y_next = vectors
    height = len(shape[0])
    zero = splat(y, 0.0)
    partial = (splat(sums, 0.0), splat(sums, 0.0), splat(sums, 0.0), splat(sums, 0.0))
    for index in slices:
        products = (zero, zero, zero) if from_zero else _slice_product(shape, matrix, index, y)
        for i in range(height):
            at = (index * height + i) * LANES
            prefetch(y, at + reach)
            prefetch(rhs, at + _VECTOR_AHEAD)
            prefetch(velocity, at + _VECTOR_AHEAD)
            prefetch(y_next, at + _VECTOR_AHEAD)
            r = load(rhs, at) - products[i]
            old = zero if from_zero else load(y, at)
            v = _advance(at, r, step, old, velocity, y_next)
            if len(weights):
                partial = _tally(partial, sums, load(weights, at), r, r, v, old)
    for k in range(4):
        sums[k] += total(partial[k])


@kernel
def update(
    size: int,
    step: Any,
    from_zero: bool,
    residual: np.ndarray,
    solved: np.ndarray,
    vectors: Any,
    weights: np.ndarray,
    sums: np.ndarray,
) -> None:
    """The rest of `sweep`, for a J that has turned `residual` into `solved` in between."""
    _, y, velocity, y_next = vectors
    partial = (splat(sums, 0.0), splat(sums, 0.0), splat(sums, 0.0), splat(sums, 0.0))
    for at in range(0, size, LANES):
        z = convert(y, load(solved, at))
        old = splat(y, 0.0) if from_zero else load(y, at)
        v = _advance(at, z, step, old, velocity, y_next)
        if len(weights):
            partial = _tally(partial, sums, load(weights, at), load(residual, at), z, v, old)
    for k in range(4):
        sums[k] += total(partial[k])
