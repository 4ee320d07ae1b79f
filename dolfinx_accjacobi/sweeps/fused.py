"""The workspace on compiled kernels, with the matrix scaled to S = s·A·s.

Its vectors are s·r/unit and y/(s·unit). The scaling takes the problem's units out of the matrix,
and `unit` takes them out of the vectors, so that single precision can hold both.
"""

from __future__ import annotations

import functools
import math
from typing import TYPE_CHECKING, Any

import numpy as np
from petsc4py import PETSc

from ..runtime import events
from . import kernels
from .kernels import Mix, Share
from .storage import LANES, NARROW, SlicedMatrix, Storage, aligned_arrays, aligned_zeros
from .sweep import DOUBLE, SINGLE, Step, Sums, Workspace

if TYPE_CHECKING:
    from ..multilevel.cycle import CompiledCycle

RESIDUAL = Mix(product=-1.0, addend=1.0)
_PRODUCT = Mix(product=1.0)
_NO_WEIGHTS = np.zeros(0, DOUBLE)
_HEADROOM = 24  # bits: a residual starts above the middle of single precision's range, and falls
_LEAST_EXPONENT = -1000  # of a unit whose inverse is still finite


def unit_for(magnitude: float) -> float:
    """A power of two that leaves a residual of this size room to fall, and to grow."""
    exponent = math.frexp(magnitude)[1] - _HEADROOM if magnitude else _LEAST_EXPONENT
    return math.ldexp(1.0, max(exponent, _LEAST_EXPONENT))


class Product:
    """out = a `Mix` of matrix·x, b and x, with the halo in flight during the interior slices."""

    def __init__(self, matrix: SlicedMatrix, width: int = 1) -> None:
        slicing = matrix.slicing
        self._shape = slicing.shape
        self._halo = slicing.halo.widened(width)
        self._interior = Share(matrix.arrays, slicing.interior, slicing.reach)
        self._interface = Share(matrix.arrays, slicing.interface, slicing.reach)
        self._multiply = kernels.multiply
        if width > 1:
            longest = slicing.layout.widths.max(initial=0) * LANES * len(self._shape) ** 2
            room = aligned_zeros(longest, matrix.dtype)
            self._multiply = functools.partial(kernels.multiply_wide, room)

    def __call__(self, mix: Mix, x: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
        self.run(self._multiply, x, mix, (x, b, out))

    def run(self, kernel: Any, x: np.ndarray | None, *arguments: object) -> None:
        """A kernel on all slices. `x` is the vector that it multiplies, if any."""
        if x is not None:
            self._halo.begin(x)
        kernel(self._shape, self._interior, *arguments)
        if x is not None:
            self._halo.end(x)
        if len(self._interface.slices):
            kernel(self._shape, self._interface, *arguments)


class UnslicedMatrix:
    """The scaled matrix, read from PETSc's own values, which must not change meanwhile.

    With blocks the product is as fast as a sliced one, and spares the largest of all copies.
    """

    dtype = DOUBLE

    def __init__(self, storage: Storage) -> None:
        self.slicing = storage.slicing
        self.scale = storage.operator.scale
        self._rows = rows = storage.operator.pattern.blocks
        self._halo = self.slicing.nodes.in_place(rows.size)
        self._natural = np.empty(self.slicing.nodes.known * rows.size, DOUBLE)

    def multiply(self, x: np.ndarray, out: np.ndarray) -> None:
        layout = self.slicing.layout
        self._natural.fill(0)
        layout.add(x, self.scale, 1.0, self._natural)
        self._halo.fill(self._natural)
        vectors = self._natural, self.scale, out
        kernels.multiply_panels(self.slicing.shape, self._rows.parts, layout.positions, vectors)


class FusedWorkspace(Workspace):
    """Without an `inverse`, J is the diagonal 1/s², and a sweep is one pass over the rows.

    Sweeps keep the right-hand side in `_r`, and propose the next correction in `_z`. CG needs the
    matrix in double precision, because its recursion would keep the product's errors.
    """

    kernels = "fused"

    def __init__(
        self, matrix: SlicedMatrix | UnslicedMatrix, inverse: CompiledCycle | None, for_cg: bool
    ) -> None:
        self.is_recursive = for_cg
        self.dtype = matrix.dtype
        self._matrix = matrix
        self._layout = matrix.slicing.layout
        self._width = width = inverse.width if inverse else NARROW
        if isinstance(matrix, SlicedMatrix):
            self._product = Product(matrix, len(width))
        owned, known = self._layout.size * len(width), matrix.slicing.vector_size * len(width)
        cg_only = owned if for_cg else 0
        self._r, self._z, self._az, self._v, self._av, self._y = aligned_arrays(
            [owned, known, cg_only, owned, cg_only, known], self.dtype
        )
        self._inverse = inverse
        self._inverse_rhs = inverse.rhs if inverse else aligned_zeros(cg_only, self.dtype)
        self.precision = "mixed" if self._inverse_rhs.dtype == SINGLE else "double"
        self._unit = 1.0
        self._weights = self._packed_weights = _NO_WEIGHTS
        self._limits: tuple[np.ndarray, ...] = (self._r[:0],) * 2
        # CG's β and α, and the `Sums`, are kept lane by lane: a wide vector's lanes are columns.
        self._coefficients = np.zeros((2, LANES))
        self.lane_sums = np.zeros((len(Sums._fields), LANES))

    def start(self, residual: PETSc.Vec, weights: np.ndarray, magnitude: float) -> None:
        self._unit = unit_for(magnitude)
        self._take_weights(weights)
        if self.is_recursive:
            self._v.fill(0)
            self._av.fill(0)
        self.load(residual)

    def _take_weights(self, weights: np.ndarray) -> None:
        if weights is not self._weights:
            self._weights = weights
            self._packed_weights = aligned_zeros(self._layout.size, DOUBLE)
            self._layout.pack(weights, 1 / self._matrix.scale, 1.0, self._packed_weights)

    def load(self, residual: PETSc.Vec) -> None:
        self._layout.pack(residual.array_r, self._matrix.scale, 1 / self._unit, self._r)
        self._from_zero = True  # a sweep then ignores what `_y` holds
        if self.bounds is not None:
            if not len(self._limits[0]):
                self._limits = tuple(aligned_arrays([len(self._r)] * 2, self.dtype))
            for bound, packed in zip(self.bounds, self._limits, strict=True):
                self._layout.pack(bound, 1 / self._matrix.scale, 1 / self._unit, packed)
        if self.is_recursive:
            for vector in (self._y, self._z, self._az):
                vector.fill(0)
            self.advance(0.0, 1.0)  # moves nothing, but takes the norms and fills J's input

    def propose(self, step: Step, measure: bool) -> Sums | None:
        self._proposed_alpha = step.alpha
        self.lane_sums.fill(0)
        rhs, solved = self._r, self._r[:0]
        if self._inverse is not None:
            rhs = self._inverse_rhs
            if self._from_zero:
                rhs[:] = self._r
            else:
                with events.PRODUCT:
                    self._product(RESIDUAL, self._y, self._r, rhs)
            with events.SOLVE_J:
                solved = self._inverse.solve()
        weights = self._packed_weights if measure else _NO_WEIGHTS
        vectors = rhs, solved, self._y, self._v, self._z, weights, self.lane_sums.ravel()
        multiplied = None if self._from_zero or self._inverse else self._y
        with events.PRODUCT:
            self._product.run(
                kernels.sweep, multiplied, step, self._from_zero, vectors + self._limits
            )
        return self._sums() if measure else None

    def accept(self, step: Step) -> None:
        if step.alpha != self._proposed_alpha:
            self._z[: len(self._v)] += (step.alpha - self._proposed_alpha) * self._v
        self._y, self._z = self._z, self._y
        self._from_zero = False

    def precondition(self) -> Sums:
        with events.SOLVE_J:
            solved = self._inverse.solve() if self._inverse else self._inverse_rhs
            self._z[: len(self._r)] = solved[: len(self._r)]
        with events.PRODUCT:
            if isinstance(self._matrix, UnslicedMatrix):
                self._matrix.multiply(self._z, self._az)
            else:
                self._product(_PRODUCT, self._z, self._z, self._az)
        kernels.inner_products(self._cg_vectors(), self.lane_sums.ravel())
        return self._sums()

    def advance(self, alpha: float | np.ndarray, beta: float | np.ndarray) -> None:
        self._coefficients[0] = beta
        self._coefficients[1] = alpha
        coefficients, sums = self._coefficients.ravel(), self.lane_sums.ravel()
        kernels.advance(self._width, self._cg_vectors(), coefficients, self._inverse_rhs, sums)
        self._from_zero = False

    def _cg_vectors(self) -> tuple[np.ndarray, ...]:
        return self._r, self._z, self._az, self._v, self._av, self._y, self._packed_weights

    def _sums(self) -> Sums:
        return Sums(*(self.lane_sums.sum(axis=1) * self._unit * self._unit).tolist())

    def known_residual(self) -> float:
        return self._sums().residual

    def add_to(self, x: PETSc.Vec, lag: float = 0.0) -> None:
        if not self._from_zero:
            self._layout.add(self._y, self._matrix.scale, self._unit, x.array)
        if lag:
            self.add_direction(x, -lag)

    def add_direction(self, x: PETSc.Vec, factor: float) -> None:
        self._layout.add(self._v, self._matrix.scale, factor * self._unit, x.array)


class WideCGWorkspace(FusedWorkspace):
    """CG from zero for up to LANES residuals, which are the rows of a table.

    α, β and the `lane_sums` have a column for each, in its own unit.
    """

    def start_columns(self, residuals: np.ndarray, weights: np.ndarray, sizes: np.ndarray) -> None:
        self.units = np.array(list(map(unit_for, sizes.tolist())))
        self._take_weights(weights)
        self._layout.pack(residuals, self._matrix.scale, 1 / self.units, self._r)
        self.advance(0.0, 0.0)

    def add_to_columns(self, solutions: np.ndarray) -> None:
        self._layout.add(self._y, self._matrix.scale, self.units, solutions)
