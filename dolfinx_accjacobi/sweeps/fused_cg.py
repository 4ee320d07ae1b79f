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
from .lanes import convert, flush_tiny, load, prefetch, splat, store
from .layout import LANES, NARROW, WIDE, aligned_arrays, aligned_zeros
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


class _Recurrences:
    """CG's vectors, of one width. Coefficients and sums come for each lane."""

    def __init__(
        self, matrix: SlicedMatrix | UnslicedMatrix, inverse: PackedInverse, width: tuple[int, ...]
    ) -> None:
        self._product = Product(matrix, len(width)) if isinstance(matrix, SlicedMatrix) else matrix
        self._inverse, self._width, self.layout = inverse, width, matrix.slicing.layout
        sizes = dict.fromkeys(_Vectors._fields, self.layout.size * len(width))
        sizes |= {"z": matrix.slicing.vector_size * len(width), "weights": self.layout.size}
        self.vectors = _Vectors(*aligned_arrays(list(sizes.values()), DOUBLE))
        self.betas, self.alphas = self._coefficients = np.zeros((2, LANES))
        self.sums = np.zeros((len(Products._fields), LANES))

    def precondition(self) -> None:
        vectors, size = self.vectors, len(self.vectors.r)
        with events.SOLVE_J:
            vectors.z[:size] = self._inverse.solve()[:size]
        with events.PRODUCT:
            if isinstance(self._product, Product):
                self._product(_PLAIN, vectors.z, vectors.z, vectors.az)
            else:
                self._product(vectors.z, vectors.az)
        _inner_products(vectors, self.sums.ravel())

    def advance(self) -> None:
        arrays = self._coefficients.ravel(), self._inverse.rhs, self.sums.ravel()
        _advance(self._width, self.vectors, *arrays)


class FusedCGWorkspace(CGWorkspace):
    """Only J⁻¹ may work in single precision: the recursion would keep the product's errors."""

    kernels = "fused"
    dtype = DOUBLE

    def __init__(self, matrix: SlicedMatrix | UnslicedMatrix, inverse: PackedInverse) -> None:
        self._state = state = _Recurrences(matrix, inverse, NARROW)
        self._layout, self._vectors, self._scale = state.layout, state.vectors, matrix.left
        self.precision = precision_of(inverse.rhs.dtype)
        self._unit = 1.0
        self._weights: np.ndarray | None = None

    def start(self, residual: PETSc.Vec, weights: np.ndarray, magnitude: float) -> None:
        self._unit = unit_for(magnitude)
        if weights is not self._weights:
            self._weights = weights
            self._layout.pack(weights, 1 / self._scale, 1.0, self._vectors.weights)
        self._vectors.p.fill(0)
        self._vectors.ap.fill(0)
        self.load(residual)

    def load(self, residual: PETSc.Vec) -> None:
        self._layout.pack(residual.array_r, self._scale, 1 / self._unit, self._vectors.r)
        self._vectors.y.fill(0)
        self._vectors.z.fill(0)
        self._vectors.az.fill(0)
        self.advance(0.0, 1.0)  # moves nothing, but takes the norms and fills J's input

    def precondition(self) -> Products:
        self._state.precondition()
        return Products._make(map(self._unscaled, self._state.sums.sum(axis=1).tolist()))

    def _unscaled(self, product: float) -> float:
        return product * self._unit * self._unit

    def known_residual(self) -> float:
        return self._unscaled(float(self._state.sums[0].sum()))

    def advance(self, alpha: float, beta: float) -> None:
        self._state.alphas.fill(alpha)
        self._state.betas.fill(beta)
        self._state.advance()

    def add_to(self, x: PETSc.Vec, lag: float = 0.0) -> None:
        self._layout.add(self._vectors.y, self._scale, self._unit, x.array)

    def add_direction(self, x: PETSc.Vec, factor: float) -> None:
        self._layout.add(self._vectors.p, self._scale, factor * self._unit, x.array)


class WideCGWorkspace(_Recurrences):
    """For the residuals in the rows of a table, from zero. Each keeps its own unit in the sums."""

    def __init__(
        self,
        matrix: SlicedMatrix,
        inverse: PackedInverse,
        residuals: np.ndarray,
        weights: np.ndarray,
        magnitudes: list[float],
    ) -> None:
        super().__init__(matrix, inverse, WIDE)
        self._scale, self.units = matrix.left, np.array(list(map(unit_for, magnitudes)))
        self.layout.pack(weights, 1 / self._scale, 1.0, self.vectors.weights)
        self.layout.pack_wide(residuals, self._scale, 1 / self.units, self.vectors.r)
        self.advance()

    def add_to(self, solutions: np.ndarray) -> None:
        self.layout.add_wide(self.vectors.y, self._scale, self.units, solutions)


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
def _inner_products(vectors: _Vectors, sums: np.ndarray) -> None:
    """Into their rows of `sums`, which are in the order of `Products`."""
    energy = r_p = z_az = z_ap = splat(vectors.r, 0.0)
    for at in range(0, len(vectors.r), LANES):
        r, z = load(vectors.r, at), load(vectors.z, at)
        energy = energy + r * z
        r_p = r_p + r * load(vectors.p, at)
        z_az = z_az + z * load(vectors.az, at)
        z_ap = z_ap + z * load(vectors.ap, at)
    store(sums, LANES, energy)
    store(sums, 3 * LANES, r_p)
    store(sums, 4 * LANES, z_az)
    store(sums, 5 * LANES, z_ap)


@kernel
def _advance(
    width: Any, vectors: _Vectors, coefficients: np.ndarray, copy: np.ndarray, sums: np.ndarray
) -> None:
    """Take a step and `copy` the new residual. The weighted squares of r and y go into `sums`."""
    residual = correction = splat(vectors.r, 0.0)
    betas, alphas, weights = load(coefficients, 0), load(coefficients, LANES), vectors.weights
    for at in range(0, len(vectors.r), LANES):
        p = load(vectors.z, at) + betas * load(vectors.p, at)
        ap = load(vectors.az, at) + betas * load(vectors.ap, at)
        y, r = load(vectors.y, at) + alphas * p, load(vectors.r, at) - alphas * ap
        store(vectors.p, at, p)
        store(vectors.ap, at, ap)
        store(vectors.y, at, y)
        store(vectors.r, at, r)
        store(copy, at, flush_tiny(convert(copy, r)))
        weight = load(weights, at) if len(width) == 1 else splat(weights, weights[at // LANES])
        r, y = r * weight, y * weight
        residual, correction = residual + r * r, correction + y * y
    store(sums, 0, residual)
    store(sums, 2 * LANES, correction)
