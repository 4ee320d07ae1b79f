"""Block Jacobi for the tightly coupled unknowns, whose errors a diagonal J hardly reduces.

A block is a line across flat cells, a cluster at a cut cell, or a node or a face under a penalty.
Couplings only propose blocks. One is kept if it is soft: if its least eigenvalue, in the scaling of
the row sums, is small. Blocks end at the rank's boundary.
"""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from ..metrics.spectrum import upper_estimate
from ..runtime.jit import kernel
from ..runtime.owner import Owner
from ..system.fields import space_of
from ..system.operator import Operator
from ..system.rows import CSR, Rows
from ..system.vectors import IS_COMPLEX, uint64
from .level import Level, sum_rows

_TIGHT = 0.3  # times the root of both diagonal entries
_MOST_ROWS = 64  # of a proposed block
_SAMPLES = 16  # blocks on each rank, which tell whether to look at the whole level
_VERY_SOFT, _SOFT = 2e-4, 0.005  # a sample's eigenvalue that starts the search; a soft block's
_MOST_WORK = 80  # of factorising touching blocks as one, in products with the matrix
_SHIFT = 1e-10  # which makes a singular block definite
_REACH = 1.7  # the sweep's largest eigenvalue; it reduces every error as long as that is below 2


class _Factors(Owner):
    """Those of the scaled matrix's diagonal blocks. A row in no block has a negative label."""

    def __init__(self, matrix: CSR, scale: np.ndarray, labels: np.ndarray) -> None:
        self.rows = rows = np.flatnonzero(labels >= 0)
        self.labels = labels[rows]
        room = (matrix.indptr[rows + 1] - matrix.indptr[rows]).sum()
        indptr, indices = np.zeros(len(rows) + 1, PETSc.IntType), np.empty(room, PETSc.IntType)
        out = CSR(indptr, indices, np.empty(room, PETSc.ScalarType))
        _copy_blocks(matrix, scale, labels, rows, np.empty_like(labels), out)
        csr = indptr, indices[: indptr[-1]], out.values[: indptr[-1]]
        blocks = self.own(PETSc.Mat().createAIJ(len(rows), csr=csr, comm=PETSc.COMM_SELF))
        self._load, self._solved = map(self.own, blocks.createVecs())
        self.pc = self.own(PETSc.PC().create(PETSc.COMM_SELF))
        self.pc.setType("lu" if IS_COMPLEX else "cholesky")  # PETSc's Cholesky is not Hermitian
        self.pc.setFactorOrdering("nd")
        self.pc.setOperators(blocks)

    def solve(self, load: np.ndarray) -> np.ndarray:
        if len(load):
            self._load.array[:] = load
            self.pc.apply(self._load, self._solved)
        return self._solved.array_r.copy()

    def least_eigenvalues(self) -> np.ndarray:
        """That of each row's block, by inverse iteration. It is infinite for an indefinite one."""
        x = self.solve(load := self.solve(np.random.default_rng(0).normal(size=len(self.rows))))
        with np.errstate(all="ignore"):
            energies, squares = (np.bincount(self.labels, (x.conj() * v).real) for v in (load, x))
            return np.where(energies > 0, energies / squares, np.inf)[self.labels]


class Blocks(Owner):
    """A damped sweep on the blocks' `rows`. All calls are collective.

    The blocks would amplify the rounding of a residual, so it has these rows in double precision.
    """

    def __init__(self, level: Level, matrix: PETSc.Mat, factors: _Factors) -> None:
        ranks, self._factors = level.nodes.ranks, factors
        self.rows = factors.rows
        self.least_eigenvalue = factors.least_eigenvalues().min(initial=1)
        self._left = self._right = level.scale[self.rows]
        numbers = (self.rows + matrix.getOwnershipRange()[0]).astype(PETSc.IntType)
        chosen = self.own(PETSc.IS().createGeneral(numbers, ranks.petsc))
        self._matrix = self.own(
            matrix.createSubMatrix(chosen, self.own(matrix.getOwnershipIS()[0]))
        )
        self._whole, self._part = map(self.own, self._matrix.createVecs())

        def sweep(r: PETSc.Vec, z: PETSc.Vec) -> None:
            z.zeroEntries()
            z.array[self.rows] = self._step(r.array_r[self.rows])

        operator = Operator(matrix, ranks, space_of(matrix), level.row_sums, 0, None)
        self._left = self._right * min(_REACH / upper_estimate(operator, sweep), 1.0)
        factored = factors.pc.getFactorMatrix().getInfo()["nz_used"] if len(self.rows) else 0
        self.entries = ranks.max(Rows(self._matrix).stored + 2 * factored)[0]  # that a sweep reads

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


def soft_blocks(level: Level, matrix: PETSc.Mat) -> Blocks | None:
    """The blocks of a level with this matrix, if any rank has some. Collective."""
    ranks, size, owned = level.nodes.ranks, level.rows.size, Rows(matrix).owned

    def grown(seeds: np.ndarray, free: np.ndarray, tight: float, most: int) -> tuple:
        labels, queue = np.where(free, np.int32(-1), np.int32(-2)), np.empty(len(free), np.int32)
        return labels, _grow(owned, size, level.diagonal, seeds, tight, most, queue, labels)

    def proposed(seeds: np.ndarray) -> _Factors:
        return _Factors(owned, level.scale, grown(seeds, level.aggregated, _TIGHT, _MOST_ROWS)[0])

    # The samples start where the diagonal is least dominant, in each part of the rows.
    weights = np.zeros(level.nodes.known * size)
    np.divide(1, np.sqrt(abs(level.diagonal)), out=weights[: level.count], where=level.aggregated)
    sum_rows(level.rows.parts[0], size, weights, sums := np.empty(level.count))
    sums *= weights[: level.count]
    length = level.count // _SAMPLES + 1
    seeds = [first + sums[first:][:length].argmax() for first in range(0, level.count, length)]
    if not ranks.any((proposed(np.array(seeds, np.intp)).least_eigenvalues() < _VERY_SOFT).any()):
        return None
    every, is_soft = proposed(np.arange(level.count)), np.zeros(level.count, bool)
    is_soft[every.rows] = every.least_eigenvalues() < _SOFT
    # A soft error may span touching blocks, so they become one where that is cheap, as on a face.
    labels, work = grown(np.flatnonzero(is_soft), is_soft, 0.0, level.count)
    is_cheap = work <= _MOST_WORK * len(owned.values)
    return Blocks(level, matrix, _Factors(owned, level.scale, labels) if is_cheap else every)


@kernel
def _grow(
    matrix: CSR,
    size: int,
    diagonal: np.ndarray,
    seeds: np.ndarray,
    tight: float,
    most: int,
    queue: np.ndarray,
    labels: np.ndarray,
) -> float:
    """Grow a block of whole nodes from each seed, breadth first, over the rows labelled −1.

    Gives an estimate of the work of factorising them, since each front separates its block.
    """
    indptr, indices, values = matrix
    work = 0.0
    for seed in seeds:
        queue[0] = seed  # which joins in its turn, if anything is tightly coupled to it
        done, end = 0, int(labels[seed] == -1)
        while done < end:
            row = queue[done]
            bar = tight * tight * diagonal[row]
            for k in range(uint64(indptr[row]), uint64(indptr[row + 1])):
                other = indices[k]
                is_tight = abs(values[k]) ** 2 > bar * diagonal[uint64(other)]
                if is_tight and other != row and labels[other] == -1 and end + size <= most:
                    for joined in range(other - other % size, other - other % size + size):
                        if labels[joined] == -1:
                            labels[joined] = seed
                            queue[end] = joined
                            end += 1
            done += 1
            work += (end - done) ** 1.5
    return work


@kernel
def _copy_blocks(
    matrix: CSR,
    scale: np.ndarray,
    labels: np.ndarray,
    rows: np.ndarray,
    places: np.ndarray,
    out: CSR,
) -> None:
    """Copy the scaled entries within the blocks, numbered by their places among `rows`."""
    indptr, indices, values = matrix
    for place, row in enumerate(rows):
        places[row] = place
    end = 0
    for place, row in enumerate(rows):
        for k in range(uint64(indptr[row]), uint64(indptr[row + 1])):
            other = uint64(indices[k])
            if labels[other] == labels[row] and values[k] != 0:
                out.indices[end] = places[other]
                out.values[end] = values[k] * scale[row] * scale[other] + _SHIFT * (other == row)
                end += 1
        out.indptr[place + 1] = end
