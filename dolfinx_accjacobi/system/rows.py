"""A rank's rows of a PETSc matrix as arrays, and matrices made from such arrays."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..runtime import native
from ..runtime.ranks import Ranks

KEEPS_ZEROS = -1.0  # a floor below every entry
_ROWS_AT_ONCE = 4096  # so that temporary arrays stay in cache
_SAMPLING_STRIDE = 211  # a prime, which no row length divides


class CSR(NamedTuple):
    indptr: np.ndarray
    indices: np.ndarray
    values: np.ndarray

    def row_numbers(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.indptr) - 1), np.diff(self.indptr))

    def absolute_sums(self) -> np.ndarray:
        sums = np.zeros(len(self.indptr) - 1, PETSc.RealType)
        for first in range(0, len(sums) if len(self.values) else 0, _ROWS_AT_ONCE):
            bounds = self.indptr[first : first + _ROWS_AT_ONCE + 1]
            filled = np.flatnonzero(bounds[1:] > bounds[:-1])
            sizes = np.abs(self.values[bounds[0] : bounds[-1]])
            sums[first + filled] = np.add.reduceat(sizes, bounds[filled] - bounds[0])
        return sums


class Rows:
    """Views of an AIJ matrix: the `owned` columns, and the `ghost` ones, numbered by `ghosts`.

    An entry counts as zero if it is no larger than `floor` times its row's absolute sum.
    """

    def __init__(self, matrix: PETSc.Mat, floor: float = 0.0) -> None:
        owned, ghost, self.ghosts = native.aij_arrays(matrix)
        self.owned, self.ghost = CSR(*owned), CSR(*ghost)
        self.count, self.column_count = matrix.getLocalSize()
        self.column_ranges = np.array(matrix.getOwnershipRangesColumn())
        self.stored = len(self.owned.values) + len(self.ghost.values)
        self._floor = floor
        self._matrix = matrix  # owns the memory

    @functools.cached_property
    def sums(self) -> np.ndarray:
        """Of absolute values."""
        with np.errstate(all="ignore"):  # the checks name an overflow
            return self.owned.absolute_sums() + self.ghost.absolute_sums()

    @functools.cached_property
    def floors(self) -> np.ndarray:
        if self._floor > 0:
            return self._floor * self.sums
        return np.full(self.count, self._floor, PETSc.RealType)

    def estimated_nonzeros(self) -> float:
        sample = self.owned.values[:: _SAMPLING_STRIDE if self.stored > _ROWS_AT_ONCE else 1]
        return self.stored * np.count_nonzero(sample) / max(len(sample), 1)

    def on_interface(self) -> np.ndarray:
        """Which rows have ghost columns."""
        return self.ghost.indptr[1:] != self.ghost.indptr[:-1]


def matrix_from_parts(ranks: Ranks, columns: int, owned: CSR, ghost: CSR) -> PETSc.Mat:
    """An AIJ matrix on these arrays. `ghost` has global column numbers; rows are sorted."""
    sizes = (len(owned.indptr) - 1, None), (columns, None)
    arrays = tuple(owned) if ranks.size == 1 else (tuple(owned), tuple(ghost))
    return PETSc.Mat().createAIJWithArrays(sizes, arrays, comm=ranks.petsc)
