"""Block Jacobi for the tightly coupled unknowns, whose errors a diagonal J hardly reduces.

A block is a line across flat cells, a cluster at a cut cell, or a face under a penalty, and ends at
the rank's boundary. Couplings only propose blocks. What decides is whether they are soft: whether
their least eigenvalue, in the scaling of the row sums, is small.
"""

from typing import Any

import numpy as np
from petsc4py import PETSc

from ..metrics.metric import upper_estimate
from ..runtime.jit import kernel
from ..runtime.ranks import Owner
from ..system.fields import space_of
from ..system.operator import Operator
from ..system.rows import CSR, Rows, aij_from_entries, uint64
from .level import Level, entries_of, sum_rows

_TIGHT = 0.3  # times the root of both diagonal entries
_MOST_ROWS = 64  # of a proposed block
_SAMPLES = 16  # blocks on each rank, which tell whether to look at the whole level
_SOFT = 0.015  # the least eigenvalue of a block that joins those that it touches
_VERY_SOFT = 3e-3  # of a scalar sample, to start the search; vectors have dearer blocks
_MOST_WORK = 80  # of factorising touching blocks as one, in products with the matrix
_SHIFT = 1e-10  # which makes a singular block definite
_REACH = 1.5  # the sweep's largest eigenvalue; it reduces every error as long as that is below 2


class _Factors(Owner):
    """Those of the scaled matrix's diagonal blocks. A row in no block has a negative label."""

    def __init__(self, matrix: CSR, scale: np.ndarray, labels: np.ndarray) -> None:
        self.rows = rows = np.flatnonzero(labels >= 0)
        places, columns, values = entries_of(matrix, rows)
        kept = np.flatnonzero((labels[columns] == labels[rows][places]) & (values != 0))
        i, j = places[kept], np.searchsorted(rows, columns[kept])
        values = values[kept] * scale[rows[i]] * scale[rows[j]] + _SHIFT * (i == j)
        blocks = self.own(aij_from_entries(PETSc.COMM_SELF, (len(rows), len(rows)), i, j, values))
        self._load, self._solved = map(self.own, blocks.createVecs())
        self.pc = self.own(PETSc.PC().create(PETSc.COMM_SELF))
        self.pc.setType("lu")  # PETSc's Cholesky takes longer, and is not Hermitian
        self.pc.setFactorOrdering("amd" if PETSc.Sys.hasExternalPackage("suitesparse") else "nd")
        self.pc.setOperators(blocks)
        x = self.solve(load := self.solve(np.random.default_rng(0).normal(size=len(rows))))
        with np.errstate(all="ignore"):  # inverse iteration gives each block's least eigenvalue
            energies, squares = (np.bincount(labels[rows], (x.conj() * v).real) for v in (load, x))
            self.eigenvalues = np.where(energies > 0, energies / squares, np.inf)[labels[rows]]

    def solve(self, load: np.ndarray) -> np.ndarray:
        if len(load):
            self._load.array[:] = load
            self.pc.apply(self._load, self._solved)
        return self._solved.array_r.copy()


class Blocks(Owner):
    """A damped sweep on the blocks' `rows`. All calls are collective.

    The blocks would amplify the rounding of a residual, so it has these rows in double precision.
    """

    def __init__(self, level: Level, matrix: PETSc.Mat, factors: _Factors) -> None:
        self._factors = factors
        self.rows, self.eigenvalues = factors.rows, factors.eigenvalues
        # A singular block would only blow up the rounding errors in the null space.
        self._left = self._right = level.scale[self.rows] * (self.eigenvalues > 2 * _SHIFT)
        ranks, numbers = level.nodes.ranks, np.arange(*matrix.owner_range, dtype=PETSc.IntType)
        chosen = self.own(PETSc.IS().createGeneral(numbers[self.rows], ranks.petsc))
        columns = self.own(PETSc.IS().createGeneral(numbers, ranks.petsc))
        self._matrix = self.own(matrix.createSubMatrix(chosen, columns))
        self._whole, self._part = map(self.own, self._matrix.createVecs())

        def sweep(r: PETSc.Vec, z: PETSc.Vec) -> None:
            z.zeroEntries()
            z.array[self.rows] = self._step(r.array_r[self.rows])

        operator = Operator(matrix, ranks, space_of(matrix), level.row_sums, 0, None)
        self._left = self._right * min(_REACH / upper_estimate(operator, sweep), 1.0)
        factored = factors.pc.getFactorMatrix().getInfo()["nz_used"] if len(self.rows) else 0
        self.entries = ranks.max(Rows(self._matrix).stored + factored)[0]  # that a sweep reads

    def _step(self, r: np.ndarray) -> np.ndarray:
        return self._left * self._factors.solve(self._right * r)

    def from_zero(self, load: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first sweep's step on `rows`, and the whole residual that it leaves."""
        self._part.array[:] = step = self._step(load[self.rows])
        self._matrix.multHermitian(self._part, self._whole)
        return step, load - self._whole.array_r

    def sweep(self, load: np.ndarray, y: np.ndarray) -> None:
        self._whole.array[:] = y
        self._matrix.mult(self._whole, self._part)
        y[self.rows] += self._step(load[self.rows] - self._part.array_r)


def soft_blocks(level: Level, matrix: PETSc.Mat, largest: int) -> Blocks | None:
    """A level's blocks, of at most `largest` rows each, if any rank has some. Collective."""
    size, count, owned = level.rows.size, level.count, Rows(matrix).owned
    weights = np.zeros(level.nodes.known * size)
    np.divide(1, np.sqrt(abs(level.diagonal)), out=weights[:count], where=level.aggregated)

    def grown(seeds: np.ndarray, free: np.ndarray, tight: float, most: int) -> tuple:
        labels, queue = free.astype(np.int32) - 2, np.empty(most + size, np.int32)
        return labels, _grow(owned, size, weights / tight**0.5, seeds, queue, labels)

    def proposed(seeds: np.ndarray) -> _Factors:
        return _Factors(owned, level.scale, grown(seeds, level.aggregated, _TIGHT, _MOST_ROWS)[0])

    # A sample starts at the tightest couplings in each part of the rows.
    sum_rows(level.rows.parts[0], size, weights, True, sums := np.empty(count))
    sums *= np.square(weights[:count] ** 2)
    length = count // _SAMPLES + 1
    seeds = [first + sums[first : first + length].argmax() for first in range(0, count, length)]
    least = proposed(np.array(seeds, int)).eigenvalues.min(initial=1)
    if not level.nodes.ranks.any(least < _VERY_SOFT / space_of(matrix).component_count ** 2):
        return None
    factors, is_soft = proposed(np.arange(count)), np.zeros(count, bool)
    is_soft[factors.rows] = factors.eigenvalues < _SOFT
    # A soft error may span touching blocks, so they become one where that is cheap, as on a face.
    labels, work = grown(np.flatnonzero(is_soft), is_soft, _SHIFT, count)
    if work <= _MOST_WORK * len(owned.values) and is_soft.sum() <= largest:
        factors = _Factors(owned, level.scale, labels)
    return Blocks(level, matrix, factors)


@kernel
def _grow(
    matrix: CSR, size: int, scale: np.ndarray, seeds: Any, queue: np.ndarray, labels: np.ndarray
) -> float:
    """Grow a block of nodes from each seed, breadth first, along scaled entries above 1.

    It takes rows labelled −1, while the queue has room. Each front separates its block, which gives
    the result: an estimate of the work of factorising them all.
    """
    indptr, indices, values = matrix
    work = 0.0
    for seed in seeds:
        queue[0] = seed  # which joins in its turn, if anything is tightly coupled to it
        done, end = 0, int(labels[seed] == -1)
        while done < end:
            row = queue[done]
            for k in range(uint64(indptr[row]), uint64(indptr[row + 1])):
                other = indices[k]
                is_tight = abs(values[k]) * scale[row] * scale[uint64(other)] > 1 and other != row
                if is_tight and labels[other] == -1 and end + size <= len(queue):
                    for joined in range(other - other % size, other - other % size + size):
                        queue[end] = joined
                        end += labels[joined] == -1
                        labels[joined] = seed if labels[joined] == -1 else labels[joined]
            done += 1
            work += (end - done) ** 1.5
    return work
