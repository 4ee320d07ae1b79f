"""A square matrix with the sizes of its rows."""

from __future__ import annotations

import functools

import numpy as np
from petsc4py import PETSc

from ..runtime.owner import Owner
from ..runtime.ranks import Ranks
from .pattern import Pattern
from .rows import Rows
from .statistics import MatrixStatistics, statistics_of
from .vectors import EPSILON

CALL_WORK = 30_000  # Python's share of a sweep, in matrix entries
_ROW_WORK = 4  # the vectors' share for each row, likewise
# On a structured mesh many entries that should cancel leave noise too small to change their
# row's sum. They count as the zeros that they stand for.
_ROUNDING = EPSILON / 2


class Operator(Owner):
    """What every operator has, with or without stored entries.

    `row_sums` is positive, and stands for the size of each row. `work` counts the cost of one
    compiled sweep on an average rank, in matrix entries; all choices are made in that unit.
    """

    signs: np.ndarray | None = None  # by which the user's rows were multiplied, if they were

    def __init__(
        self,
        matrix: PETSc.Mat,
        ranks: Ranks,
        sizes: np.ndarray,
        entries: float,
        diagonal: np.ndarray | None,
    ) -> None:
        self.matrix, self.ranks = matrix, ranks
        self.count = len(sizes)
        self.empty = sizes == 0
        smallest = sizes.min(initial=np.inf, where=~self.empty)
        negated, self.entries = ranks.max(-smallest)[0], ranks.sum(entries)[0]
        # The smallest size makes any load on an empty row count in the norm.
        filler = -negated if np.isfinite(negated) else 1.0
        self.row_sums = np.where(self.empty, filler, sizes) if self.empty.any() else sizes
        self.work = (self.entries + _ROW_WORK * matrix.getSize()[0]) / ranks.size + CALL_WORK
        self.diagonal = diagonal
        self.coupled = ~self.empty

    def new_vector(self) -> PETSc.Vec:
        sizes = self.count, self.matrix.getSize()[0]
        if self.ranks.size == 1:
            return PETSc.Vec().createSeq(sizes, comm=self.ranks.petsc)
        return PETSc.Vec().createMPI(sizes, comm=self.ranks.petsc)

    @functools.cached_property
    def scale(self) -> np.ndarray:
        """The symmetric scaling that turns the absolute row sums into the identity."""
        return 1 / np.sqrt(self.row_sums)

    @functools.cached_property
    def spread(self) -> float:
        """The ratio of the largest coupled row to the smallest. Collective."""
        return self.spread_of(self.row_sums)

    def spread_of(self, per_row: np.ndarray) -> float:
        coupled = per_row[self.coupled]
        largest, negated = self.ranks.max(coupled.max(initial=0), -coupled.min(initial=np.inf))
        return largest / -negated


class AssembledOperator(Operator):
    """An AIJ matrix."""

    diagonal: np.ndarray

    def __init__(self, matrix: PETSc.Mat, ranks: Ranks, node_size: int) -> None:
        self.rows = rows = Rows(matrix, _ROUNDING)
        on_diagonal = matrix.getDiagonal()
        diagonal, sums = on_diagonal.array_r.real.copy(), rows.sums
        on_diagonal.destroy()
        super().__init__(matrix, ranks, sums, rows.estimated_nonzeros(), diagonal)
        self.coupled = sums > np.abs(diagonal)  # unlike a Dirichlet row
        self.node_size = node_size

    @functools.cached_property
    def pattern(self) -> Pattern:
        """Collective, and compiled."""
        return Pattern(self.rows, self.ranks, self.node_size)

    @functools.cached_property
    def statistics(self) -> MatrixStatistics:
        """Collective."""
        return statistics_of(self)
