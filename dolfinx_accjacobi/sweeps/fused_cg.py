"""The vectors of CG on compiled kernels, scaled as in `fused.py`."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from ..runtime import events
from ..runtime.jit import kernel
from ..system.rows import CSR
from ..system.vectors import uint64
from .fused import PackedInverse, Product, precision_of, unit_for
from .kernels import Mix
from .lanes import convert, flush_tiny, load, prefetch, splat, store, total
from .layout import LANES, aligned_zeros
from .sliced import SlicedMatrix
from .storage import Storage
from .sweep import DOUBLE, CGWorkspace, Products

_BLOCKS_AHEAD = 64  # the rows of a panel are too short for the processor to prefetch by itself
_PLAIN = Mix(product=1.0)


class _Vectors(NamedTuple):
    r: np.ndarray
    z: np.ndarray
    az: np.ndarray
    p: np.ndarray
    ap: np.ndarray
    y: np.ndarray
    weights: np.ndarray


class UnslicedMatrix:
    """The scaled matrix, read from PETSc's own values, which must not change meanwhile.

    With blocks the product is as fast as a sliced one, and spares the largest of all copies.
    """

    def __init__(self, storage: Storage) -> None:
        self.slicing, self.left = storage.slicing, storage.operator.scale
        self._rows = storage.operator.pattern.blocks
        self._halo = self.slicing.nodes.in_place(self._rows.size)
        self._natural = np.empty(self.slicing.nodes.known * self._rows.size, DOUBLE)

    def __call__(self, x: np.ndarray, out: np.ndarray) -> None:
        layout = self.slicing.layout
        self._natural.fill(0)
        layout.add(x, self.left, 1.0, self._natural)
        self._halo.fill(self._natural)
        _multiply_panels(
            self.slicing.shape, self._rows.parts, self._natural, self.left, layout.positions, out
        )


class FusedCGWorkspace(CGWorkspace):
    """Only J⁻¹ may work in single precision: the recursion would keep the product's errors."""

    kernels = "fused"
    dtype = DOUBLE

    def __init__(self, matrix: SlicedMatrix | UnslicedMatrix, inverse: PackedInverse) -> None:
        self._product = Product(matrix) if isinstance(matrix, SlicedMatrix) else matrix
        self._inverse = inverse
        self._layout, self._scale = matrix.slicing.layout, matrix.left
        self.precision = precision_of(inverse.rhs.dtype)
        sizes = dict.fromkeys(_Vectors._fields, self._layout.size)
        sizes["z"] = matrix.slicing.vector_size
        self._vectors = _Vectors(*(aligned_zeros(size, DOUBLE) for size in sizes.values()))
        self._unit = 1.0

    def start(self, residual: PETSc.Vec, weights: np.ndarray, magnitude: float) -> None:
        self._unit = unit_for(magnitude)
        self._layout.pack(weights, 1 / self._scale, 1.0, self._vectors.weights)
        for vector in (self._vectors.z, self._vectors.az, self._vectors.p, self._vectors.ap):
            vector.fill(0)
        self.load(residual)

    def load(self, residual: PETSc.Vec) -> None:
        self._layout.pack(residual.array_r, self._scale, 1 / self._unit, self._vectors.r)
        self._vectors.y.fill(0)
        self._vectors.z.fill(0)
        self._vectors.az.fill(0)
        self.advance(0.0, 1.0)  # moves nothing, but takes the norms and fills J's input

    def precondition(self) -> Products:
        vectors, size = self._vectors, self._layout.size
        with events.SOLVE_J:
            vectors.z[:size] = self._inverse.solve()[:size]
        with events.PRODUCT:
            if isinstance(self._product, Product):
                self._product(_PLAIN, vectors.z, vectors.z, vectors.az)
            else:
                self._product(vectors.z, vectors.az)
        energy, *others = map(self._unscaled, _inner_products(vectors))
        residual, correction = map(self._unscaled, self._squares)
        return Products(residual, energy, correction, *others)

    def _unscaled(self, product: float) -> float:
        return product * self._unit * self._unit

    def known_residual(self) -> float:
        return self._unscaled(self._squares[0])

    def advance(self, alpha: float, beta: float) -> None:
        self._squares = _advance(self._vectors, beta, alpha, self._inverse.rhs)

    def add_to(self, x: PETSc.Vec, lag: float = 0.0) -> None:
        self._layout.add(self._vectors.y, self._scale, self._unit, x.array)

    def add_direction(self, x: PETSc.Vec, factor: float) -> None:
        self._layout.add(self._vectors.p, self._scale, factor * self._unit, x.array)


class Identity:
    """The `PackedInverse` of a diagonal J, which the scaling has turned into I."""

    def __init__(self, size: int) -> None:
        self.rhs = aligned_zeros(size, DOUBLE)

    def solve(self) -> np.ndarray:
        return self.rhs


@kernel
def _multiply_panels(
    shape: Any,
    parts: tuple[CSR, CSR],
    x: np.ndarray,
    scale: np.ndarray,
    positions: np.ndarray,
    out: np.ndarray,
) -> None:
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
def _inner_products(vectors: _Vectors) -> tuple[float, float, float, float]:
    energy = r_p = z_az = z_ap = splat(vectors.r, 0.0)
    for at in range(0, len(vectors.r), LANES):
        r, z = load(vectors.r, at), load(vectors.z, at)
        energy = energy + r * z
        r_p = r_p + r * load(vectors.p, at)
        z_az = z_az + z * load(vectors.az, at)
        z_ap = z_ap + z * load(vectors.ap, at)
    return total(energy), total(r_p), total(z_az), total(z_ap)


@kernel
def _advance(vectors: _Vectors, beta: float, alpha: float, copy: np.ndarray) -> tuple[float, float]:
    """Take a step and `copy` the new residual. Gives the weighted squares of r and y."""
    residual = correction = splat(vectors.r, 0.0)
    betas, alphas = splat(vectors.r, beta), splat(vectors.r, alpha)
    for at in range(0, len(vectors.r), LANES):
        p = load(vectors.z, at) + betas * load(vectors.p, at)
        ap = load(vectors.az, at) + betas * load(vectors.ap, at)
        y, r = load(vectors.y, at) + alphas * p, load(vectors.r, at) - alphas * ap
        store(vectors.p, at, p)
        store(vectors.ap, at, ap)
        store(vectors.y, at, y)
        store(vectors.r, at, r)
        store(copy, at, flush_tiny(convert(copy, r)))
        r, y = r * load(vectors.weights, at), y * load(vectors.weights, at)
        residual, correction = residual + r * r, correction + y * y
    return total(residual), total(correction)
