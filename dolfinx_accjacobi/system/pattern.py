"""Where a matrix has its nonzeros, by compiled passes over its rows."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from ..runtime.jit import kernel
from ..runtime.ranks import Ranks
from .rows import CSR, Rows
from .vectors import uint64

_ODD_NUMBER = 0x5851F42D4C957F2D  # mixes the bits of a hash


class Pattern:
    """`fingerprint` differs between matrices unless they have their nonzeros in the same places."""

    def __init__(self, rows: Rows, ranks: Ranks, node_size: int) -> None:
        self.nonzeros = np.zeros(rows.count, np.int32)
        self.fingerprint: tuple[object, ...] = (
            rows.stored,
            node_size,
            _count_and_hash(rows.owned, rows.floors, self.nonzeros),
            _count_and_hash(rows.ghost, rows.floors, self.nonzeros) if len(rows.ghosts) else 0,
            rows.ghosts.tobytes(),
            rows.column_ranges.tobytes(),
        )
        self.entries = ranks.sum(int(self.nonzeros.sum()))[0]


@kernel
def _count_and_hash(part: CSR, floors: np.ndarray, nonzeros: np.ndarray) -> np.uint64:
    indptr, indices, values = part
    pattern = uint64(0)
    for row in range(len(nonzeros)):
        count = 0
        for k in range(uint64(indptr[row]), uint64(indptr[row + 1])):
            counts = abs(values[k]) > floors[row]
            count += counts
            mixed = ((k << uint64(32)) + uint64(2 * indices[k] + counts)) * uint64(_ODD_NUMBER)
            pattern += mixed ^ (mixed >> uint64(29))
        pattern = pattern * uint64(_ODD_NUMBER) + uint64(indptr[row + 1])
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
