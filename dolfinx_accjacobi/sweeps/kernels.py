"""The compiled inner loops, on vectors in a `Layout` and matrices in a `SlicedMatrix`.

`shape` is a tuple whose length is the size of a block. The compiler knows that length, and so
removes every test of it.
"""

from typing import Any, NamedTuple

import numpy as np

from ..runtime.jit import helper, kernel
from ..system.rows import CSR, uint64
from .lanes import clip, convert, flush_tiny, gather, load, prefetch, splat, store, total
from .storage import FAR, FIXED_POINT_ONE, LANES, Slices
from .sweep import Step

# The gathers keep the processor too busy to run ahead of memory by itself.
_MATRIX_AHEAD = 512
_VECTOR_AHEAD = 128
_BLOCKS_AHEAD = 64  # the rows of a panel are too short for the processor to prefetch by itself

Arrays = tuple[np.ndarray, ...]


class Share(NamedTuple):
    """The slices that one call of a kernel works on."""

    matrix: Slices
    slices: np.ndarray
    reach: int  # how far ahead of its own rows a slice reads the vector


class Mix(NamedTuple):
    """The weights in  out = product·A·x + addend·b + own·x."""

    product: float
    addend: float = 0.0
    own: float = 0.0


@helper
def _accumulate(
    shape: Any, values: Any, first: int, count: int, columns: Any, start: int, base: int, x: Any
) -> Any:
    """Sum `count` entries of a slice times x. The compiler makes a copy for each column type."""
    height = width = len(shape)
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
    if bases[index] == FAR:
        return _accumulate(shape, values, first, count, far, column_starts[index], 0, x)
    return _accumulate(shape, values, first, count, near, column_starts[index], bases[index], x)


@helper
def _store_mix(at: int, product: Any, mix: Mix, x: Any, b: Any, out: Any) -> None:
    prefetch(out, at + _VECTOR_AHEAD)
    result = splat(x, mix.product) * product
    if mix.own != 0:
        result = result + splat(x, mix.own) * load(x, at)
    if mix.addend != 0:
        prefetch(b, at + _VECTOR_AHEAD)
        result = result + splat(x, mix.addend) * load(b, at)
    store(out, at, flush_tiny(convert(out, result)))


@kernel
def multiply(shape: Any, share: Share, mix: Mix, vectors: Arrays) -> None:
    x, b, out = vectors
    for index in share.slices:
        products = _slice_product(shape, share.matrix, index, x)
        for i in range(len(shape)):
            at = (index * len(shape) + i) * LANES
            prefetch(x, at + share.reach)
            _store_mix(at, products[i], mix, x, b, out)


@kernel
def multiply_wide(values: np.ndarray, shape: Any, share: Share, mix: Mix, vectors: Arrays) -> None:
    """`multiply` on wide vectors. `values` is room for one slice's values, in x's precision."""
    x, b, out = vectors
    starts, bases, column_starts, near, far, stored = share.matrix
    size, area = len(shape), len(shape) ** 2 * LANES
    unit = splat(x, 1 / FIXED_POINT_ONE if stored.itemsize == 2 else 1.0)
    for index in share.slices:
        first, count, base = starts[index] * area, starts[index + 1] - starts[index], bases[index]
        for at in range(0, count * area, LANES):
            store(values, at, unit * convert(x, load(stored, first + at)))
        for lane in range(LANES):
            row0 = row1 = row2 = splat(x, 0.0)
            for entry in range(count):
                where = uint64((column_starts[index] + entry) * LANES + lane)
                column = np.int64(far[where]) if base == FAR else base + near[where]
                prefetch(stored, first + count * area + (lane * count + entry) * size * size)
                for j in range(size):
                    at = entry * area + j * LANES + lane
                    neighbour = load(x, (column + j * LANES) * LANES)
                    row0 = row0 + splat(x, values[uint64(at)]) * neighbour
                    if size > 1:
                        row1 = row1 + splat(x, values[uint64(at + size * LANES)]) * neighbour
                    if size > 2:
                        row2 = row2 + splat(x, values[uint64(at + 2 * size * LANES)]) * neighbour
            at = (index * size * LANES + lane) * LANES
            for i in range(size):
                prefetch(x, at + (i * LANES + share.reach) * LANES)
            _store_mix(at, row0, mix, x, b, out)
            if size > 1:
                _store_mix(at + LANES * LANES, row1, mix, x, b, out)
            if size > 2:
                _store_mix(at + 2 * LANES * LANES, row2, mix, x, b, out)


@kernel
def multiply_panels(
    shape: Any, parts: tuple[CSR, CSR], positions: np.ndarray, vectors: Arrays
) -> None:
    """out = scale·A·x, from A in `BlockRows` and x in its natural order. `out` is packed."""
    x, scale, out = vectors
    size = len(shape)
    for node in range(len(positions) // size):
        row0 = row1 = row2 = 0.0
        for indptr, indices, values in parts:
            first, length = indptr[node], indptr[node + 1] - indptr[node]
            stride = length * size
            for k in range(first, first + length):
                at, column = (first * (size - 1) + k) * size, indices[uint64(k)] * size
                prefetch(values, (k + _BLOCKS_AHEAD) * size * size)
                term0 = term1 = term2 = 0.0
                for j in range(size):
                    entry = x[uint64(column + j)]
                    term0 += values[uint64(at + j)] * entry
                    term1 += values[uint64(at + stride + j)] * entry
                    if size > 2:
                        term2 += values[uint64(at + 2 * stride + j)] * entry
                row0, row1, row2 = row0 + term0, row1 + term1, row2 + term2
        for i in range(size):
            out[positions[node * size + i]] = scale[node * size + i] * (row0, row1, row2)[i]


@helper
def _move(at: int, z: Any, step: Any, y: Any, velocity: Any, y_next: Any) -> Any:
    """Take a `Step` in the lanes from `at`, and give their new velocity."""
    beta, plain, alpha = step
    v = z + splat(y_next, beta) * load(velocity, at) if beta != 0 else z
    store(velocity, at, flush_tiny(v))
    store(y_next, at, flush_tiny(y + splat(y_next, plain) * z + splat(y_next, alpha) * v))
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
def sweep(shape: Any, share: Share, step: Step, from_zero: bool, vectors: Arrays) -> None:
    """Product, update and momentum for J = I in one pass. Without `weights` it takes no sums."""
    matrix, slices, reach = share
    rhs, y, velocity, y_next, weights, sums, lower, upper = vectors
    height = len(shape)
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
            if len(lower):
                r = clip(r, load(lower, at) - old, load(upper, at) - old)
            v = _move(at, r, step, old, velocity, y_next)
            if len(weights):
                partial = _tally(partial, sums, load(weights, at), r, r, v, old)
    for k in range(4):
        sums[k] += total(partial[k])


@kernel
def update(
    step: Step, from_zero: bool, residual: np.ndarray, solved: np.ndarray, vectors: Arrays
) -> None:
    """The rest of `sweep`, for a J that has turned `residual` into `solved` in between."""
    rhs, y, velocity, y_next, weights, sums, _, _ = vectors
    partial = (splat(sums, 0.0), splat(sums, 0.0), splat(sums, 0.0), splat(sums, 0.0))
    for at in range(0, len(rhs), LANES):
        z = convert(y, load(solved, at))
        old = splat(y, 0.0) if from_zero else load(y, at)
        v = _move(at, z, step, old, velocity, y_next)
        if len(weights):
            partial = _tally(partial, sums, load(weights, at), load(residual, at), z, v, old)
    for k in range(4):
        sums[k] += total(partial[k])


@kernel
def inner_products(vectors: Arrays, sums: np.ndarray) -> None:
    """CG's products with z and p, into their rows of `sums`, which has the order of `Products`."""
    residual, solved, az, p, ap, _, _ = vectors
    energy = r_p = z_az = z_ap = splat(residual, 0.0)
    for at in range(0, len(residual), LANES):
        r, z = load(residual, at), load(solved, at)
        energy = energy + r * z
        r_p = r_p + r * load(p, at)
        z_az = z_az + z * load(az, at)
        z_ap = z_ap + z * load(ap, at)
    store(sums, LANES, energy)
    store(sums, 3 * LANES, r_p)
    store(sums, 4 * LANES, z_az)
    store(sums, 5 * LANES, z_ap)


@kernel
def advance(
    width: Any, vectors: Arrays, coefficients: np.ndarray, copy: np.ndarray, sums: np.ndarray
) -> None:
    """Take a step of CG, `copy` the new r, and put the weighted squares of r and y into `sums`."""
    residual, z, az, direction, image, correction, weights = vectors
    r_square = y_square = splat(residual, 0.0)
    betas, alphas = load(coefficients, 0), load(coefficients, LANES)
    for at in range(0, len(residual), LANES):
        p = load(z, at) + betas * load(direction, at)
        ap = load(az, at) + betas * load(image, at)
        y, r = load(correction, at) + alphas * p, load(residual, at) - alphas * ap
        store(direction, at, p)
        store(image, at, ap)
        store(correction, at, y)
        store(residual, at, r)
        store(copy, at, flush_tiny(convert(copy, r)))
        weight = load(weights, at) if len(width) == 1 else splat(weights, weights[at // LANES])
        r, y = r * weight, y * weight
        r_square, y_square = r_square + r * r, y_square + y * y
    store(sums, 0, r_square)
    store(sums, 2 * LANES, y_square)


@kernel
def largest_product(left: np.ndarray, right: np.ndarray) -> float:
    largest = 0.0
    for i in range(len(left)):
        size = abs(left[i] * right[i])
        largest = size if size > largest else largest
    return largest
