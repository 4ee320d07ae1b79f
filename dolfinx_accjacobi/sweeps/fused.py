"""Compiled steps, on the matrix scaled to S = s·A·s.

The sweeps' vectors are s·r/unit and y/(s·unit). The scaling takes the problem's units out of
the matrix, and `unit` takes them out of the vectors, so that single precision can hold both.
"""

from __future__ import annotations

import functools
import math
from typing import Protocol

import numpy as np
from petsc4py import PETSc

from ..runtime import events
from ..runtime.jit import kernel
from ..runtime.owner import Owner
from . import kernels
from .kernels import Mix, Share, Vectors
from .layout import LANES, aligned_zeros
from .sliced import SlicedMatrix
from .storage import Storage
from .sweep import SINGLE, Apply, Step, Sums, Sweep

RESIDUAL = Mix(product=-1.0, addend=1.0)
_NO_WEIGHTS = np.zeros(0, PETSc.RealType)
_HEADROOM = 24  # bits: a residual starts above the middle of single precision's range, and falls
_LEAST_EXPONENT = -1000  # of a unit whose inverse is still finite
_DWARFING = 2.0**32  # ghost values that are this much larger could overflow in this rank's unit


def unit_for(magnitude: float) -> float:
    """A power of two that leaves a residual of this size room to fall, and to grow."""
    exponent = math.frexp(magnitude)[1] - _HEADROOM if magnitude else _LEAST_EXPONENT
    return math.ldexp(1.0, max(exponent, _LEAST_EXPONENT))


def precision_of(dtype: np.dtype) -> str:
    return "mixed" if dtype == SINGLE else "double"


class Product:
    """out = a `Mix` of matrix·x, b and x, with the halo in flight during the interior slices."""

    def __init__(self, matrix: SlicedMatrix, width: int = 1) -> None:
        slicing, self._multiply = matrix.slicing, kernels.multiply
        self.shape, self.halo = slicing.shape, slicing.halo.widened(width)
        self.interior = Share(matrix.arrays, slicing.interior, slicing.reach)
        self.interface = Share(matrix.arrays, slicing.interface, slicing.reach)
        if width > 1:
            longest = slicing.layout.widths.max(initial=0) * LANES * len(self.shape) ** 2
            room = aligned_zeros(longest, matrix.dtype)
            self._multiply = functools.partial(kernels.multiply_wide, room)

    def __call__(self, mix: Mix, x: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
        self.halo.begin(x)
        self._multiply(self.shape, self.interior, mix, x, b, out)
        self.halo.end(x)
        if len(self.interface.slices):
            self._multiply(self.shape, self.interface, mix, x, b, out)


class _CompiledSweep(Sweep):
    """The vectors that both compiled sweeps keep."""

    kernels = "fused"

    def __init__(self, matrix: SlicedMatrix) -> None:
        self._product, self.dtype = Product(matrix), matrix.dtype
        self.precision = precision_of(matrix.dtype)
        self.layout, self.scale = matrix.slicing.layout, matrix.left
        self.rhs, self._velocity = (aligned_zeros(self.layout.size, self.dtype) for _ in range(2))
        size = matrix.slicing.vector_size
        self.correction, self._proposal = (aligned_zeros(size, self.dtype) for _ in range(2))
        self._unit = 1.0
        self._sums = np.zeros(4)
        self._weights = _NO_WEIGHTS

    def start(self, residual: PETSc.Vec, weights: np.ndarray, magnitude: float) -> None:
        self._unit = unit_for(magnitude)
        if len(self._weights) == 0:
            self._weights = aligned_zeros(self.layout.size, _NO_WEIGHTS.dtype)
            self.layout.pack(weights, 1 / self.scale, 1.0, self._weights)
        self.load(residual)

    def load(self, residual: PETSc.Vec) -> None:
        self.layout.pack(residual.array_r, self.scale, 1 / self._unit, self.rhs)
        self.clear()

    def propose(self, step: Step, measure: bool) -> Sums | None:
        self._sums.fill(0)
        self._alpha = step.alpha
        vectors = self.rhs, self.correction, self._velocity, self._proposal
        self._step(step, Vectors(*vectors, self._weights if measure else _NO_WEIGHTS, self._sums))
        if not measure:
            return None
        return Sums(*(term * self._unit * self._unit for term in self._sums.tolist()))

    def _step(self, step: Step, vectors: Vectors) -> None:
        raise NotImplementedError

    def accept(self, step: Step) -> None:
        if step.alpha != self._alpha:
            _subtract(self.layout.size, self._alpha - step.alpha, self._velocity, self._proposal)
        self.correction, self._proposal = self._proposal, self.correction
        self._from_zero = False

    def add_to(self, x: PETSc.Vec, lag: float = 0.0) -> None:
        if not self._from_zero:
            self.layout.add(self.correction, self.scale, self._unit, x.array)
        if lag:
            self.add_direction(x, -lag)

    def add_direction(self, x: PETSc.Vec, factor: float) -> None:
        self.layout.add(self._velocity, self.scale, factor * self._unit, x.array)


class FusedSweep(_CompiledSweep):
    """A step in one pass over the rows, for the diagonal J = 1/s²."""

    def _step(self, step: Step, vectors: Vectors) -> None:
        product, arguments = self._product, (step, self._from_zero, vectors)
        with events.PRODUCT:
            if not self._from_zero:
                self._begin_halo()
            kernels.sweep(product.shape, product.interior, *arguments)
            if not self._from_zero:
                self._end_halo()
            if len(product.interface.slices):
                kernels.sweep(product.shape, product.interface, *arguments)

    def _begin_halo(self) -> None:
        self._product.halo.begin(self.correction)

    def _end_halo(self) -> None:
        self._product.halo.end(self.correction)


class UnsynchronisedSweep(FusedSweep):
    """A FusedSweep whose ranks each choose their own unit, and so need no reduction at all.

    Ghost values travel in double precision without a unit.
    """

    def __init__(self, matrix: SlicedMatrix) -> None:
        super().__init__(matrix)
        self._halo = matrix.slicing.halo
        self._sources = self._halo.sources
        self._exchanged = np.zeros(len(self.correction))

    def load(self, residual: PETSc.Vec) -> None:
        self._unit = unit_for(largest_product(residual.array_r, self.scale))
        super().load(residual)

    def _begin_halo(self) -> None:
        self._exchanged[self._sources] = self.correction[self._sources].astype(float) * self._unit
        self._halo.begin(self._exchanged)

    def _end_halo(self) -> None:
        self._halo.end(self._exchanged)
        ghosts = self._exchanged[self._halo.targets]
        needed = unit_for(np.abs(ghosts).max(initial=0.0))
        if needed > _DWARFING * self._unit:
            for vector in (self.rhs, self.correction, self._velocity, self._proposal):
                vector *= self._unit / needed
            self._unit = needed
        self.correction[self._halo.targets] = ghosts / self._unit


class PackedInverse(Protocol):
    """J⁻¹ on the sweeps' scaled and sorted vectors."""

    rhs: np.ndarray

    def solve(self) -> np.ndarray: ...


class UnpackingInverse(Owner):
    """A PackedInverse made from `solve(r, z)` on Vecs."""

    def __init__(self, storage: Storage, solve: Apply) -> None:
        operator = storage.operator
        self._layout, self._unscale, self._solve = storage.layout, 1 / operator.scale, solve
        self._r, self._z = (self.own(operator.new_vector()) for _ in range(2))
        dtype = np.dtype(PETSc.RealType)
        self.rhs, self._solved = (aligned_zeros(self._layout.size, dtype) for _ in range(2))

    def solve(self) -> np.ndarray:
        self._r.zeroEntries()
        self._layout.add(self.rhs, self._unscale, 1.0, self._r.array)
        self._solve(self._r, self._z)
        self._layout.pack(self._z.array_r, self._unscale, 1.0, self._solved)
        return self._solved


class SplitSweep(_CompiledSweep):
    """A compiled product, then a solve with any J, then a compiled update with the sums."""

    def __init__(self, matrix: SlicedMatrix, inverse: PackedInverse) -> None:
        super().__init__(matrix)
        self._inverse, self.precision = inverse, precision_of(inverse.rhs.dtype)

    def _step(self, step: Step, vectors: Vectors) -> None:
        residual = self._inverse.rhs
        if self._from_zero:
            residual[:] = self.rhs
        else:
            with events.PRODUCT:
                self._product(RESIDUAL, self.correction, self.rhs, residual)
        with events.SOLVE_J:
            solved = self._inverse.solve()
        kernels.update(step, self._from_zero, residual, solved, vectors)


@kernel
def _subtract(size: int, amount: float, x: np.ndarray, y: np.ndarray) -> None:
    for i in range(size):
        y[i] -= amount * x[i]


@kernel
def largest_product(left: np.ndarray, right: np.ndarray) -> float:
    largest = 0.0
    for i in range(len(left)):
        size = abs(left[i] * right[i])
        largest = size if size > largest else largest
    return largest
