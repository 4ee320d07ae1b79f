"""`RecursiveSweep` on compiled kernels, and on the scaled vectors of `fused.py`."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..runtime import events
from ..runtime.jit import kernel
from .fused import PackedSolve, multiply, precision_of, unit_for
from .lanes import convert, flush_tiny, load, splat, store, total
from .layout import LANES, aligned_zeros
from .sliced import SlicedMatrix
from .sweep import DOUBLE, Step, Sums, Sweep

_NOTHING = np.zeros(0, DOUBLE)


class _Vectors(NamedTuple):
    r: np.ndarray
    z: np.ndarray
    qz: np.ndarray
    v: np.ndarray
    qv: np.ndarray
    y: np.ndarray
    weights: np.ndarray


class FusedRecursiveSweep(Sweep):
    """Only J⁻¹ may work in single precision: the recursion would keep the product's errors."""

    kernels = "fused"
    dtype = DOUBLE
    is_recursive = True

    def __init__(self, matrix: SlicedMatrix, inverse: PackedSolve) -> None:
        self._matrix, self._inverse = matrix, inverse
        self._layout, self._scale = matrix.slicing.layout, matrix.left
        self.precision = precision_of(inverse.rhs.dtype)
        sizes = dict.fromkeys(_Vectors._fields, self._layout.size)
        sizes["z"] = matrix.slicing.vector_size
        self._vectors = _Vectors(*(aligned_zeros(size, DOUBLE) for size in sizes.values()))
        self._unit = 1.0

    def start(self, residual: PETSc.Vec, weights: np.ndarray, magnitude: float) -> None:
        self._unit = unit_for(magnitude)
        self._layout.pack(weights, 1 / self._scale, 1.0, self._vectors.weights)
        for vector in (self._vectors.z, self._vectors.qz, self._vectors.v, self._vectors.qv):
            vector.fill(0)
        self.load(residual)

    def load(self, residual: PETSc.Vec) -> None:
        self._layout.pack(residual.array_r, self._scale, 1 / self._unit, self._vectors.r)
        self._vectors.y.fill(0)
        self._vectors.z.fill(0)
        self._vectors.qz.fill(0)
        self.accept(Step(1.0, 0.0, 0.0))  # moves nothing, but takes the norms and fills J's input

    def propose(self, step: Step, measure: bool) -> Sums:
        vectors, size = self._vectors, self._layout.size
        with events.SOLVE_J:
            vectors.z[:size] = self._inverse.solve()[:size]
        with events.PRODUCT:
            multiply(self._matrix, 1.0, vectors.z, _NOTHING, vectors.qz)
        energy, along, curvature, coupling = map(self._unscaled, _inner_products(vectors))
        residual, correction = map(self._unscaled, self._squares)
        return Sums(residual, energy, energy + step.carry * along, correction, curvature, coupling)

    def _unscaled(self, product: float) -> float:
        return product * self._unit * self._unit

    def known_residual(self) -> float:
        return self._unscaled(self._squares[0])

    def accept(self, step: Step) -> None:
        self._squares = _advance(self._vectors, step.carry, step.push, self._inverse.rhs)

    def add_to(self, x: PETSc.Vec, lag: float = 0.0) -> None:
        self._layout.add(self._vectors.y, self._scale, self._unit, x.array)
        if lag:
            self.add_velocity(x, -lag)

    def add_velocity(self, x: PETSc.Vec, factor: float) -> None:
        self._layout.add(self._vectors.v, self._scale, factor * self._unit, x.array)


class Identity:
    """The `PackedSolve` of a diagonal J, which the scaling has turned into I."""

    def __init__(self, size: int) -> None:
        self.rhs = aligned_zeros(size, DOUBLE)

    def solve(self) -> np.ndarray:
        return self.rhs


@kernel
def _inner_products(vectors: _Vectors) -> tuple[float, float, float, float]:
    energy = along = curvature = coupling = splat(vectors.r, 0.0)
    for at in range(0, len(vectors.r), LANES):
        r, z = load(vectors.r, at), load(vectors.z, at)
        energy = energy + r * z
        along = along + r * load(vectors.v, at)
        curvature = curvature + z * load(vectors.qz, at)
        coupling = coupling + z * load(vectors.qv, at)
    return total(energy), total(along), total(curvature), total(coupling)


@kernel
def _advance(vectors: _Vectors, carry: float, push: float, copy: np.ndarray) -> tuple[float, float]:
    """Take a step and `copy` the new residual. Gives the weighted squares of r and y."""
    residual = correction = splat(vectors.r, 0.0)
    carries, pushes = splat(vectors.r, carry), splat(vectors.r, push)
    for at in range(0, len(vectors.r), LANES):
        v = load(vectors.z, at) + carries * load(vectors.v, at)
        qv = load(vectors.qz, at) + carries * load(vectors.qv, at)
        y, r = load(vectors.y, at) + pushes * v, load(vectors.r, at) - pushes * qv
        store(vectors.v, at, v)
        store(vectors.qv, at, qv)
        store(vectors.y, at, y)
        store(vectors.r, at, r)
        store(copy, at, flush_tiny(convert(copy, r)))
        r, y = r * load(vectors.weights, at), y * load(vectors.weights, at)
        residual, correction = residual + r * r, correction + y * y
    return total(residual), total(correction)
