"""Compiled steps, on the matrix scaled to S = s·Q·s.

The sweeps' vectors are s·r/unit and y/(s·unit). The scaling takes the problem's units out of
the matrix, and `unit` takes them out of the vectors, so that single precision can hold both.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np
from petsc4py import PETSc

from ..iteration.momentum import Step
from ..runtime import events
from ..runtime.jit import kernel
from ..runtime.owner import Owner
from ..system.operator import AssembledOperator
from . import kernels
from .layout import aligned_zeros
from .sliced import SlicedMatrix
from .sweep import Sums, Sweep

_NO_WEIGHTS = np.zeros(0, PETSc.RealType)


def unit_for(magnitude: float) -> float:
    """A power of two that leaves a residual of this size room to fall, and to grow."""
    return math.ldexp(1.0, max(math.frexp(magnitude)[1] - 24, -1000) if magnitude else -1000)


def multiply(
    matrix: SlicedMatrix, sign: float, x: np.ndarray, addend: np.ndarray, out: np.ndarray
) -> None:
    """out = addend + sign·matrix·x, with the halo in flight during the interior slices."""
    slicing = matrix.slicing
    arguments = slicing.reach, sign, x, addend, out
    slicing.halo.begin(x)
    kernels.multiply(slicing.shape, matrix.arrays, slicing.interior, *arguments)
    slicing.halo.end(x)
    if len(slicing.interface):
        kernels.multiply(slicing.shape, matrix.arrays, slicing.interface, *arguments)


class _CompiledSweep(Sweep):
    """The vectors that both compiled sweeps keep. `vector_size` leaves room for more ghosts."""

    kernels = "fused"

    def __init__(self, matrix: SlicedMatrix, vector_size: int = 0) -> None:
        self.matrix, self.dtype = matrix, matrix.dtype
        self.layout, self.scale = matrix.slicing.layout, matrix.left
        self.rhs, self._velocity = (aligned_zeros(self.layout.size, self.dtype) for _ in range(2))
        size = max(vector_size, matrix.slicing.vector_size)
        self.correction, self._proposal = (aligned_zeros(size, self.dtype) for _ in range(2))
        self._unit = 1.0
        self._sums = np.zeros(4)
        self._weights = _NO_WEIGHTS

    def prepare(self, weights: np.ndarray | None, magnitude: float) -> None:
        self._unit = unit_for(magnitude)
        if weights is not None and len(self._weights) == 0:
            self._weights = aligned_zeros(self.layout.size, _NO_WEIGHTS.dtype)
            self.layout.pack(weights, 1 / self.scale, 1.0, self._weights)

    def load(self, residual: PETSc.Vec) -> None:
        self.layout.pack(residual.array_r, self.scale, 1 / self._unit, self.rhs)

    def propose(self, step: Step, measure: bool) -> Sums | None:
        self._sums.fill(0)
        vectors = self.rhs, self.correction, self._velocity, self._proposal
        self._step(tuple(step), vectors, self._weights if measure else _NO_WEIGHTS)
        if not measure:
            return None
        return Sums(*(term * self._unit * self._unit for term in self._sums.tolist()))

    def _step(self, step: tuple, vectors: tuple, weights: np.ndarray) -> None:
        raise NotImplementedError

    def accept(self) -> None:
        self.correction, self._proposal = self._proposal, self.correction
        self.from_zero = False

    def retreat(self, amount: float) -> None:
        _subtract(self.layout.size, amount, self._velocity, self.correction)

    def add_to(self, x: PETSc.Vec, lag: float = 0.0) -> None:
        if not self.from_zero:
            self.layout.add(self.correction, self.scale, self._unit, x.array)
        if lag:
            self.layout.add(self._velocity, self.scale, -lag * self._unit, x.array)

    def rebase_proposal(self) -> None:
        if not self.from_zero:
            _subtract(self.layout.size, 1.0, self.correction, self._proposal)


class FusedSweep(_CompiledSweep):
    """A step in one pass over the rows, for the diagonal J = 1/s²."""

    def _step(self, step: tuple, vectors: tuple, weights: np.ndarray) -> None:
        slicing = self.matrix.slicing
        arguments = slicing.reach, step, self.from_zero, vectors, weights, self._sums
        with events.PRODUCT:
            if not self.from_zero:
                self._begin_halo()
            kernels.sweep(slicing.shape, self.matrix.arrays, slicing.interior, *arguments)
            if not self.from_zero:
                self._end_halo()
            if len(slicing.interface):
                kernels.sweep(slicing.shape, self.matrix.arrays, slicing.interface, *arguments)

    def _begin_halo(self) -> None:
        self.matrix.slicing.halo.begin(self.correction)

    def _end_halo(self) -> None:
        self.matrix.slicing.halo.end(self.correction)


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
        if needed > 2.0**32 * self._unit:  # a neighbour's values dwarf this rank's
            for vector in (self.rhs, self.correction, self._velocity, self._proposal):
                vector *= self._unit / needed
            self._unit = needed
        self.correction[self._halo.targets] = ghosts / self._unit


class PackedSolve(Protocol):
    """J⁻¹ on the sweeps' scaled and sorted vectors."""

    rhs: np.ndarray

    def solve(self) -> np.ndarray: ...


class UnpackingSolve(Owner):
    """A PackedSolve made from `solve(r, z)` on Vecs."""

    def __init__(
        self, operator: AssembledOperator, solve: Callable[[PETSc.Vec, PETSc.Vec], None]
    ) -> None:
        self._layout, self._unscale, self._solve = operator.layout, 1 / operator.scale, solve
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

    def __init__(self, matrix: SlicedMatrix, inverse: PackedSolve) -> None:
        super().__init__(matrix)
        self._inverse = inverse

    def _step(self, step: tuple, vectors: tuple, weights: np.ndarray) -> None:
        residual = self._inverse.rhs
        if self.from_zero:
            residual[:] = self.rhs
        else:
            with events.PRODUCT:
                multiply(self.matrix, -1.0, self.correction, self.rhs, residual)
        with events.SOLVE_J:
            solved = self._inverse.solve()
        size = self.layout.size
        kernels.update(size, step, self.from_zero, residual, solved, vectors, weights, self._sums)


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
