"""A square matrix with the sizes of its rows."""

import functools
import itertools
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..runtime.ranks import Owner, Ranks
from .fields import Space
from .numbering import Numbering, keys_of
from .pattern import Pattern
from .rows import EPSILON, Rows, are_dense, as_dense, rows_of_dense
from .statistics import MatrixStatistics, least_median, shapes_of

Apply = Callable[[PETSc.Vec, PETSc.Vec], None]  # a linear map, from its first Vec to its second

CALL_WORK = 30_000  # Python's share of a sweep, in matrix entries
_ROW_WORK = 4  # the vectors' share for each row, likewise
# On a structured mesh many entries that should cancel leave noise too small to change their
# row's sum. They count as the zeros that they stand for.
_CANCELLED_ENTRY = EPSILON / 2
# A penalised row answers a constant with more than this share of its sum. The rotations of a beam
# or plate, which are not penalised, reach two thirds.
_RESISTING = 0.7
_LEANING = 0.2  # of a row's sum: a quadratic triangle's vertex has a third in penalised columns
_PENALTY = 1e4  # rows within this factor of each other hold no penalty that matters


class Operator(Owner):
    """What every operator has, with or without stored entries.

    `row_sums` is positive, and stands for the size of each row: diag(`row_sums`) − A is
    semidefinite. It is the `absolute_sums`, or those of the matrix scaled by its diagonal, scaled
    back. `work` counts the cost of one compiled sweep on an average rank, in matrix entries; all
    choices are made in that unit.
    """

    signs: np.ndarray | None = None  # by which the user's rows were multiplied, if they were
    source: PETSc.Mat | None = None  # the user's matrix, if this is a copy

    def __init__(
        self,
        matrix: PETSc.Mat,
        ranks: Ranks,
        space: Space,
        sizes: np.ndarray,
        entries: float,
        diagonal: np.ndarray | None,
    ) -> None:
        self.matrix = matrix
        self.ranks = ranks
        self.space = space
        self.count = len(sizes)
        self.empty = sizes == 0
        smallest = sizes.min(initial=np.inf, where=~self.empty)
        smallest = -ranks.max(-smallest)[0]
        self.entries = ranks.sum(entries)[0]
        # The smallest size makes any load on an empty row count in the norm.
        filler = smallest if np.isfinite(smallest) else 1.0
        self.absolute_sums = np.where(self.empty, filler, sizes) if self.empty.any() else sizes
        self.row_sums = self.absolute_sums
        self.work = (self.entries + _ROW_WORK * matrix.getSize()[0]) / ranks.size + CALL_WORK
        self.diagonal = diagonal
        self.coupled = ~self.empty

    def multiply_original(self, x: PETSc.Vec, image: PETSc.Vec) -> None:
        """The same product as `matrix`'s, but never from a copy."""
        (self.matrix if self.source is None else self.source).mult(x, image)
        if self.source is not None and self.signs is not None:
            image.array[:] *= self.signs

    def new_vector(self) -> PETSc.Vec:
        return self._template.duplicate()

    def new_vectors(self, owner: Owner, count: int) -> list[PETSc.Vec]:
        return [owner.own(self.new_vector()) for _ in range(count)]

    @functools.cached_property
    def _template(self) -> PETSc.Vec:
        """The Vec that new ones duplicate, since a new layout would take an allgather."""
        sizes = self.count, self.matrix.getSize()[0]
        untouched = np.empty(self.count, PETSc.ScalarType)
        return self.own(PETSc.Vec().createWithArray(untouched, sizes, comm=self.ranks.petsc))

    def through_vectors(self, apply: Apply, entries: np.ndarray) -> np.ndarray:
        """What a map between Vecs makes of this rank's entries, as a new array. Collective."""
        scratch = Owner()
        given, result = self.new_vectors(scratch, 2)
        given.array[:] = entries
        apply(given, result)
        return result.array_r.copy()

    def product(self, x: np.ndarray) -> np.ndarray:
        """A·x, as a new array. Collective."""
        return self.through_vectors(self.matrix.mult, x)

    def products(self, vectors: np.ndarray) -> np.ndarray:
        """The product with each row of a table. Collective."""
        return np.array([self.product(x) for x in vectors])

    @functools.cached_property
    def uncoupled(self) -> np.ndarray:
        """The numbers of the rows that are not `coupled`, such as Dirichlet rows."""
        return np.flatnonzero(~self.coupled)

    def on_coupled(self, entries: np.ndarray) -> np.ndarray:
        """These entries, zeroed in place in the rows that are not `coupled`."""
        entries[self.uncoupled] = 0
        return entries

    @functools.cached_property
    def scale(self) -> np.ndarray:
        """The symmetric scaling that turns the row sums into the identity."""
        return 1 / np.sqrt(self.row_sums)

    @functools.cached_property
    def _typical_sums(self) -> np.ndarray:
        """The geometric mean of each field's row sums. Collective."""
        fields, count = self.space.field_of_row, self.space.field_count
        # A Dirichlet row has no unit, and counts only in a field that has no other rows.
        weights = np.where(self.coupled, 1.0, EPSILON)
        terms = (np.bincount(fields, weights * each, count) for each in (np.log(self.row_sums), 1))
        logs, totals = np.reshape(self.ranks.sum(*itertools.chain(*terms)), (2, count))
        return np.exp(logs / np.where(totals > 0, totals, 1))

    @functools.cached_property
    def units(self) -> np.ndarray:
        """For each row, a factor of at least 1 that brings the fields into one unit. Collective."""
        if self.space.field_count == 1:
            return np.broadcast_to(1.0, self.count)
        return np.sqrt(self._typical_sums / self._typical_sums.min())[self.space.field_of_row]

    @functools.cached_property
    def caps(self) -> np.ndarray:
        """The factors that bring unusually large rows down to a typical size. Collective."""
        return np.minimum(self._typical_sums[self.space.field_of_row] / self.row_sums, 1)

    @functools.cached_property
    def spread(self) -> float:
        """The largest sum of a coupled row over the smallest, in the common unit. Collective."""
        is_mixed = self.space.field_count > 1
        return self.spread_of(self.row_sums / self.units**2 if is_mixed else self.absolute_sums)

    @property
    def may_hold_penalty(self) -> bool:
        return self.spread > _PENALTY

    @functools.cached_property
    def penalised(self) -> np.ndarray | None:
        """The large rows that resist a constant: Dirichlet rows in all but form. Collective."""
        if not self.may_hold_penalty:
            return None
        is_large = self.coupled & (self.caps < _PENALTY**-0.5)

        def resistance(rows: np.ndarray | float) -> np.ndarray:
            return self.product(rows / self.units).real * self.units / self.row_sums

        rows = is_large & (resistance(1.0) > _RESISTING)
        if not self.ranks.any(rows.any()):
            return None
        # A vertex of a higher-order facet has no mass of its own, but leans on the rest.
        return rows | is_large & (np.abs(resistance(rows)) > _LEANING)

    def spread_of(self, per_row: np.ndarray) -> float:
        """The ratio of the largest in a coupled row to the smallest. Collective."""
        coupled = per_row[self.coupled]
        largest, negated = self.ranks.max(coupled.max(initial=0), -coupled.min(initial=np.inf))
        return largest / -negated


def diagonal_of(matrix: PETSc.Mat) -> np.ndarray:
    scratch = Owner()
    matrix.getDiagonal(diagonal := scratch.own(matrix.createVecLeft()))
    return diagonal.array_r.real.copy()


class AssembledOperator(Operator):
    """An operator whose entries are those of an AIJ matrix."""

    diagonal: np.ndarray
    roots: np.ndarray | None = None  # of the diagonal, if `row_sums` has been equilibrated

    def __init__(self, matrix: PETSc.Mat, ranks: Ranks, space: Space, node_size: int) -> None:
        self.node_size = node_size
        # In another field's unit, no entry is too small to matter.
        self.rows = rows = Rows(matrix, _CANCELLED_ENTRY if space.field_count == 1 else 0.0)
        diagonal = diagonal_of(matrix)
        super().__init__(matrix, ranks, space, rows.sums, rows.estimated_nonzeros(), diagonal)
        self.coupled = rows.sums > np.abs(diagonal)  # unlike a Dirichlet row

    def products(self, vectors: np.ndarray) -> np.ndarray:
        """The products as one with a dense Mat, for which PETSc reads A once in four columns."""
        if len(vectors) == 1:
            return self.product(vectors[0])[None]
        scratch = Owner()
        columns = scratch.own(as_dense(vectors, self.matrix))
        return rows_of_dense(scratch.own(self.matrix.matMult(columns))).copy()

    def has_same_diagonal(self) -> bool:
        """Whether the matrix still has its `diagonal`, but for rounding. Collective."""
        gaps = np.abs(diagonal_of(self.matrix) - self.diagonal)
        return not self.ranks.any(not (gaps <= 4 * EPSILON * self.diagonal).all())

    def equilibrate(self, roots: np.ndarray | None = None) -> None:
        """Make `row_sums` Σⱼ |aᵢⱼ|·√(aᵢᵢ/aⱼⱼ), which no unknown's unit disturbs. Collective."""
        if roots is None:
            roots = np.sqrt(np.where(self.diagonal > 0, self.diagonal, self.absolute_sums))
        self.roots = roots
        sums = roots * self.rows.owned.absolute_sums(1 / roots) + self.ghost_sums()
        self.coupled = sums > (1 + 4 * EPSILON) * self.diagonal
        self.row_sums = np.where(self.empty, self.absolute_sums, sums)

    def ghost_sums(self) -> np.ndarray:
        """The part of `row_sums` in other ranks' columns. Collective."""
        if self.roots is None:
            return self.rows.ghost.absolute_sums()
        return self.roots * self.rows.ghost.absolute_sums(1 / self.unknowns.halo.fetch(self.roots))

    def precise_residual(self, b: np.ndarray, x: np.ndarray) -> np.ndarray:
        """b − Ax, summed in extended precision. Collective."""
        ghosts = self.rows.ghost.precise_product(self.unknowns.halo.fetch(x))
        return (b - self.rows.owned.precise_product(x) - ghosts).astype(b.dtype)

    @functools.cached_property
    def unknowns(self) -> Numbering:
        """The numbering of this rank's rows and ghost columns."""
        ghosts = self.rows.ghosts
        ranges = self.matrix.getOwnershipRangesColumn()
        keys = keys_of(np.searchsorted(ranges, ghosts, side="right") - 1, ghosts)
        return Numbering(self.ranks, self.count, keys, ranges[self.ranks.rank])

    @functools.cached_property
    def pattern(self) -> Pattern:
        """The matrix in blocks. Collective, and runs compiled kernels."""
        return Pattern(self.rows, self.unknowns, self.node_size)

    @functools.cached_property
    def mass_share(self) -> float:
        """How much a typical row resists a constant, as a share of its sum. Collective."""
        constant = self.space.constant() if self.space.constant else 1 / self.units
        # A global unknown is no value of the field, and its column would pass for a mass term.
        is_dense = are_dense(self.rows.lengths(), self.entries, self.matrix.getSize()[0])
        constant = np.where(is_dense, 0, constant)
        rows = self.coupled & (constant != 0)
        shares = self.product(constant).real[rows] / (constant * self.row_sums)[rows]
        least = -self.ranks.max(-least_median(shares, self.space.field_of_row[rows]))[0]
        return max(least, 0.0) if least < np.inf else 0.0

    @functools.cached_property
    def statistics(self) -> MatrixStatistics:
        """What the choice of a metric knows of the matrix. Collective."""
        shapes = shapes_of(self.matrix, self.rows, self.ranks, self.entries, self.space.degree)
        kinds = self.space.has_soft_modes, bool(self.space.constant and self.space.coarse_spaces)
        return MatrixStatistics._make((*shapes, self.node_size, self.work, *kinds))
