"""The compiled inner loops, on vectors in a `Layout` and matrices in a `SlicedMatrix`.

`shape` is a tuple whose length is the size of a block. The compiler knows that length, and so
removes every test of it.
"""

from typing import Any, NamedTuple

import numpy as np

from ..runtime.jit import helper, kernel
from ..system.rows import CSR, uint64
from .lanes import clip, convert, flush_within, gather, load, prefetch, splat, store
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
def _store_flushed(out: Any, at: int, lanes: Any) -> None:
    """Store zero for what is about to become subnormal, which some processors are slow at."""
    tiny = splat(out, 2.0**-100 if out.itemsize == 4 else 2.0**-900)
    store(out, at, flush_within(convert(out, lanes), tiny))


@helper
def _store_mix(at: int, product: Any, mix: Mix, x: Any, b: Any, out: Any) -> None:
    prefetch(out, at + _VECTOR_AHEAD)
    result = splat(x, mix.product) * product
    if mix.own != 0:
        result = result + splat(x, mix.own) * load(x, at)
    if mix.addend != 0:
        prefetch(b, at + _VECTOR_AHEAD)
        result = result + splat(x, mix.addend) * load(b, at)
    _store_flushed(out, at, result)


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


@kernel
def sweep(shape: Any, share: Share, step: Step, from_zero: bool, vectors: Arrays) -> None:
    """Product, update and momentum for J = I in one pass. Without `weights` it takes no sums.

    Another J has already made `solved` of the residual, which then comes as `rhs`.
    """
    matrix, slices, reach = share
    rhs, solved, y, velocity, y_next, weights, sums, lower, upper = vectors
    beta, plain, alpha = splat(y, step.beta), splat(y, step.plain), splat(y, step.alpha)
    zero, multiplies = splat(y, 0.0), not from_zero and len(solved) == 0
    residual = energy = correction = slope = splat(sums, 0.0)
    for index in slices:
        products = _slice_product(shape, matrix, index, y) if multiplies else (zero, zero, zero)
        for i in range(len(shape)):
            at = (index * len(shape) + i) * LANES
            prefetch(y, at + reach)
            prefetch(rhs, at + _VECTOR_AHEAD)
            prefetch(velocity, at + _VECTOR_AHEAD)
            prefetch(y_next, at + _VECTOR_AHEAD)
            r = convert(y, load(rhs, at)) - products[i]
            old = zero if from_zero else load(y, at)
            if len(lower):
                r = clip(r, load(lower, at) - old, load(upper, at) - old)
            z = convert(y, load(solved, at)) if len(solved) else r
            v = z + beta * load(velocity, at) if step.beta != 0 else z
            _store_flushed(velocity, at, v)
            _store_flushed(y_next, at, old + plain * z + alpha * v)
            if len(weights):  # the sums are in double precision
                weight, precise = load(weights, at), convert(sums, r)
                weighted, size = precise * weight, convert(sums, old) * weight
                residual = residual + weighted * weighted
                energy = energy + precise * convert(sums, z)
                correction = correction + size * size
                slope = slope + precise * convert(sums, v)
    for k, partial in enumerate((residual, energy, correction, slope)):
        store(sums, k * LANES, load(sums, k * LANES) + partial)


@kernel
def inner_products(vectors: Arrays, sums: np.ndarray) -> None:
    """CG's products with z and p, into their rows of `sums`, which has the order of `Sums`."""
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
        _store_flushed(copy, at, r)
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
