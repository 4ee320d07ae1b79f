"""A rank's rows of a PETSc matrix as arrays, and matrices made from such arrays."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numba import uint64
from petsc4py import PETSc

from ..runtime import native
from ..runtime.jit import kernel
from ..runtime.ranks import Ranks

_ODD_NUMBER = 0x5851F42D4C957F2D
_ROUNDING = float(np.finfo(PETSc.RealType).eps) / 2


class CSR(NamedTuple):
    indptr: np.ndarray
    indices: np.ndarray
    values: np.ndarray

    def row_numbers(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.indptr) - 1), np.diff(self.indptr))


class Rows:
    """Views of an AIJ matrix: the `owned` columns, and the `ghost` ones, numbered by `ghosts`."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        owned, ghost, self.ghosts = native.aij_arrays(matrix)
        self.owned, self.ghost = CSR(*owned), CSR(*ghost)
        self.count, self.column_count = matrix.getLocalSize()
        self.column_ranges = np.array(matrix.getOwnershipRangesColumn())
        self.stored = len(self.owned.values) + len(self.ghost.values)
        # An entry no larger than its row's floor counts as zero. `RowSummary` raises the floors.
        self.floors = np.zeros(self.count, PETSc.RealType)
        self._matrix = matrix  # owns the memory

    def on_interface(self) -> np.ndarray:
        """Which rows have ghost columns."""
        return self.ghost.indptr[1:] != self.ghost.indptr[:-1]


class RowSummary:
    """What one pass over a square matrix tells.

    On a structured mesh many entries that should cancel leave rounding noise. Entries too small
    to change their row's sum are treated as the zeros that they stand for. With `keeps_zeros`,
    every stored entry counts, so that the pattern does not depend on the values.
    """

    def __init__(self, rows: Rows, keeps_zeros: bool) -> None:
        self.sums = np.zeros(rows.count, PETSc.RealType)  # of absolute values
        self.diagonal = np.zeros(rows.count, PETSc.RealType)
        self.nonzeros = np.zeros(rows.count, np.int32)
        totals = self.sums, self.diagonal, rows.floors, self.nonzeros
        # Differs between matrices unless they have their nonzeros in the same places.
        self.pattern: tuple[object, ...] = (
            rows.stored,
            _summarise(*rows.owned, True, keeps_zeros, *totals),
            _summarise(*rows.ghost, False, keeps_zeros, *totals) if len(rows.ghosts) else 0,
            rows.ghosts.tobytes(),
            rows.column_ranges.tobytes(),
        )


@kernel
def _summarise(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    holds_diagonal: bool,
    keeps_zeros: bool,
    sums: np.ndarray,
    diagonal: np.ndarray,
    floors: np.ndarray,
    nonzeros: np.ndarray,
) -> int:
    pattern = uint64(0)
    for row in range(len(sums)):
        total, on_diagonal, count = 0.0, 0.0, 0
        for k in range(uint64(indptr[row]), uint64(indptr[row + 1])):
            total += abs(values[k])
            on_diagonal += values[k].real if indices[k] == row else 0.0
        if holds_diagonal:
            diagonal[row], floors[row] = on_diagonal, -1.0 if keeps_zeros else _ROUNDING * total
        for k in range(uint64(indptr[row]), uint64(indptr[row + 1])):
            counts = abs(values[k]) > floors[row]
            count += counts
            mixed = ((k << uint64(32)) + uint64(2 * indices[k] + counts)) * uint64(_ODD_NUMBER)
            pattern += mixed ^ (mixed >> uint64(29))
        pattern = pattern * uint64(_ODD_NUMBER) + uint64(indptr[row + 1])
        sums[row] += total
        nonzeros[row] += count
    return pattern


def without_zeros(part: CSR, floors: np.ndarray, shift: np.ndarray | None = None) -> CSR:
    """A copy without stored zeros. With `shift`, every row has a diagonal entry, raised by it."""
    shift = np.zeros(0, PETSc.RealType) if shift is None else shift.astype(PETSc.RealType)
    room = len(part.values) + len(shift) + 1  # pages that stay untouched cost nothing
    indptr = np.zeros_like(part.indptr)
    indices, values = np.empty(room, PETSc.IntType), np.empty(room, PETSc.ScalarType)
    _compact(*part, floors, shift, indptr, indices, values)
    return CSR(indptr, indices[: indptr[-1]], values[: indptr[-1]])


@kernel
def _compact(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    floors: np.ndarray,
    shift: np.ndarray,
    new_indptr: np.ndarray,
    new_indices: np.ndarray,
    new_values: np.ndarray,
) -> None:
    end = uint64(0)
    for row in range(len(indptr) - 1):
        shift_due = len(shift) > 0
        for k in range(uint64(indptr[row]), uint64(indptr[row + 1])):
            column = indices[k]
            if shift_due and column >= row:
                shift_due = False
                new_indices[end] = row
                new_values[end] = shift[row] + (values[k] if column == row else 0)
                end += uint64(1)
                if column == row:
                    continue
            new_indices[end], new_values[end] = column, values[k]
            end += uint64(abs(values[k]) > floors[row])
        if shift_due:
            new_indices[end], new_values[end] = row, shift[row]
            end += uint64(1)
        new_indptr[row + 1] = end


def matrix_from_parts(ranks: Ranks, columns: int, owned: CSR, ghost: CSR) -> PETSc.Mat:
    """An AIJ matrix on these arrays. `ghost` has global column numbers; rows are sorted."""
    sizes = (len(owned.indptr) - 1, None), (columns, None)
    arrays = tuple(owned) if ranks.size == 1 else (tuple(owned), tuple(ghost))
    return PETSc.Mat().createAIJWithArrays(sizes, arrays, comm=ranks.petsc)
