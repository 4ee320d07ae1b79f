"""The norms of a residual, field by field, and the floor that rounding puts under each."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..runtime import jit
from .matrices import random_entries
from .operator import AssembledOperator, Operator
from .rows import EPSILON, IS_COMPLEX, local_dot, read_only

_HIDING_SPREAD = 100  # rows that differ by more can hide each other's loads in the scaled norm
_LONG_ROW = 100  # entries: the rounding error of a longer sum outgrows ε times its terms


class NormAndFloor(NamedTuple):
    norm: float
    floor: float  # the norm that rounding x alone may cause


class Norms(NamedTuple):
    """The norms of one residual. The first three cover the fields that are not left out."""

    active: float
    floor: float
    magnitude: float  # of the residual in the sweeps' scaling
    total: float  # the norm of all fields
    fields: np.ndarray  # the norm of each
    floors: np.ndarray
    magnitudes: np.ndarray
    plain: NormAndFloor  # the 2-norm
    coupled: NormAndFloor  # the 2-norm without Dirichlet rows, or zeros if the rows are alike


class ResidualNorm:
    """The scaled norm divides each row by its size, and brings the fields into a common unit.

    The plain norm knows no fields.
    """

    def __init__(self, operator: Operator, norm: str) -> None:
        self.operator = operator
        self.is_scaled = norm == "scaled"
        self.field_count = operator.space.field_count if self.is_scaled else 1
        self._field_of_row = operator.space.field_of_row
        self._inverse_sums = 1 / operator.row_sums
        self._plain_weights = np.zeros(0, PETSc.RealType)  # none, if the rows are alike
        if not self.is_scaled:
            self.weights = np.ones_like(operator.row_sums)
            return
        # Within one unit, the absolute sums keep the rounding errors of all rows below ε|x|.
        self.weights = self._inverse_sums
        if self.field_count > 1:
            self.weights = operator.units * self._inverse_sums
        elif operator.row_sums is not operator.absolute_sums:
            self.weights = 1 / operator.absolute_sums
        if operator.spread > _HIDING_SPREAD:
            self._plain_weights = operator.coupled / operator.units

    def rows_of(self, fields: np.ndarray) -> np.ndarray:
        is_mixed = self.field_count > 1
        return fields[self._field_of_row] if is_mixed else fields.repeat(len(self.weights))

    def dots(self, left: np.ndarray, right: np.ndarray) -> list[float]:
        """This rank's part of Re ⟨left, right⟩ in each field."""
        if self.field_count == 1:
            return [local_dot(left, right)]
        terms = (left.conj() * right).real
        return np.bincount(self._field_of_row, terms, self.field_count).tolist()

    def measure(self, r: np.ndarray, x: np.ndarray, left_out: np.ndarray, factor: float) -> Norms:
        """All norms of r, in one reduction. The vectors are `factor` times the user's."""
        terms = self._squares(r, x)
        roots = np.sqrt(self.operator.ranks.sum(*terms))
        norms, sizes, magnitudes = roots[: 3 * self.field_count].reshape(3, -1)
        norms, floors = norms / factor, EPSILON * sizes / factor
        others = (roots[3 * self.field_count :] / factor).tolist()
        active = (math.hypot(*values[~left_out]) for values in (norms, floors, magnitudes))
        unscaled = (NormAndFloor(others[k], EPSILON * others[k + 1]) for k in (0, 2))
        return Norms._make((*active, math.hypot(*norms), norms, floors, magnitudes, *unscaled))

    def _squares(self, r: np.ndarray, x: np.ndarray) -> Sequence[float]:
        """This rank's part of the squares of the `Norms`.

        First come the fields' norms, floors and magnitudes, then the pairs `plain` and `coupled`.
        """
        if self.field_count == 1 and not IS_COMPLEX and jit.is_running():
            weights = self._true_sums, self.weights, self._inverse_sums, self._plain_weights
            return _sum_squares(read_only(r), read_only(x), weights)
        sizes = self._row_sizes(x)
        weighted, floors = r * self.weights, sizes * self.weights
        terms = self.dots(weighted, weighted) + self.dots(floors, floors)
        over_sums = weighted if self.weights is self._inverse_sums else r * self._inverse_sums
        terms += self.dots(over_sums, r)
        terms += local_dot(r, r), local_dot(sizes, sizes)
        if len(self._plain_weights) == 0:
            return [*terms, 0.0, 0.0]
        r, sizes = r * self._plain_weights, sizes * self._plain_weights
        return [*terms, local_dot(r, r), local_dot(sizes, sizes)]

    def _row_sizes(self, x: np.ndarray) -> np.ndarray:
        """About |A||x|. Where fields differ in size, a row's own x does not stand for the rest."""
        if self.field_count == 1:
            return x * self._true_sums
        # Under random signs the terms add up as the root of their number, and so lose another.
        others = np.abs(self.operator.product(x * np.sign(self._noise))) * self._lengths
        own = self._true_sums if self.operator.diagonal is None else self.operator.diagonal
        return np.abs(x) * own + others

    @functools.cached_property
    def _lengths(self) -> np.ndarray | float:
        """The length of each row over `_LONG_ROW`, and at least 1."""
        operator = self.operator
        lengths = operator.rows.lengths() if isinstance(operator, AssembledOperator) else np.ones(1)
        return np.maximum(lengths / _LONG_ROW, 1) if lengths.max(initial=0) > _LONG_ROW else 1.0

    @functools.cached_property
    def _true_sums(self) -> np.ndarray:
        if isinstance(self._lengths, float) and not self.operator.empty.any():
            return self.operator.absolute_sums
        return self.operator.absolute_sums * (~self.operator.empty * np.sqrt(self._lengths))

    @functools.cached_property
    def _noise(self) -> np.ndarray:
        return random_entries(self.operator, seed=11)

    def idle_rows(self, is_loaded: np.ndarray) -> np.ndarray | None:
        """The rows of the fields that no load reaches, whose solution is exactly zero."""
        if is_loaded.all() or not is_loaded.any():
            return None
        for _ in range(self.field_count):
            is_loaded = is_loaded | self._couplings[is_loaded].any(axis=0)
        return None if is_loaded.all() else self.rows_of(~is_loaded)

    @functools.cached_property
    def _couplings(self) -> np.ndarray:
        terms: list[float] = []
        for field in np.eye(self.field_count, dtype=bool):
            reached = (self.operator.product(self._noise * self.rows_of(field)) != 0).astype(float)
            terms += self.dots(reached, reached)
        return np.reshape(self.operator.ranks.sum(*terms), (self.field_count, -1)) > 0

    def rayleigh_quotient(self, x: np.ndarray, fields: np.ndarray) -> float:
        """The scaled matrix's Rayleigh quotient, at x in the coupled rows of these fields."""
        part = x * (self.rows_of(fields) & self.operator.coupled)
        image = self.operator.product(part)
        terms = local_dot(part, image), local_dot(part, part, self.operator.row_sums)
        in_a, size = self.operator.ranks.sum(*terms)
        return in_a / size if size > 0 else 1.0


@jit.summing_kernel
def _sum_squares(r: np.ndarray, x: np.ndarray, of_rows: tuple) -> tuple[float, ...]:
    """`ResidualNorm._squares` for one field, in one pass."""
    sums, weights, inverse_sums, plain_weights = of_rows
    norm = floor = magnitude = plain = plain_floor = coupled = coupled_floor = 0.0
    for i in range(len(r)):
        entry, size = r[i], x[i] * sums[i]
        norm, floor = norm + (entry * weights[i]) ** 2, floor + (size * weights[i]) ** 2
        magnitude += entry * inverse_sums[i] * entry
        plain, plain_floor = plain + entry * entry, plain_floor + size * size
        if len(plain_weights):
            coupled += (entry * plain_weights[i]) ** 2
            coupled_floor += (size * plain_weights[i]) ** 2
    return norm, floor, magnitude, plain, plain_floor, coupled, coupled_floor
