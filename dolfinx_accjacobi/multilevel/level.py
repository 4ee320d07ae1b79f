"""One level of the hierarchy: its matrix in blocks, and the sizes of its rows."""

import functools
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ..runtime.jit import kernel
from ..system.numbering import Numbering
from ..system.operator import AssembledOperator
from ..system.pattern import BlockRows
from ..system.rows import CSR, EPSILON, aij_from_entries, are_dense, empty_part, runs, uint64

# The tentative prolongators are orthonormal, so coarse eigenvalues are Rayleigh quotients of the
# scaled fine matrix whatever the units, and one threshold tells the null space from the rest.
NEGLIGIBLE = 200 * EPSILON
_PRODUCT_NOISE = 2 * EPSILON  # of a row's sum: what entries that cancel in PᴴAP leave behind


@dataclass(eq=False)
class Level:
    """A matrix with positive `row_sums`. A row is `coupled` unless the smoother alone solves it."""

    rows: BlockRows
    diagonal: np.ndarray
    row_sums: np.ndarray
    coupled: np.ndarray
    entries: float  # on all ranks
    global_count: int

    @property
    def nodes(self) -> Numbering:
        return self.rows.nodes

    @property
    def count(self) -> int:
        return len(self.row_sums)

    @functools.cached_property
    def scale(self) -> np.ndarray:
        """The symmetric scaling that turns the row sums into the identity."""
        return 1 / np.sqrt(self.row_sums)

    @functools.cached_property
    def aggregated(self) -> np.ndarray:
        """The coupled rows that are not dense. A dense node stays by itself on every level."""
        lengths = np.add(*(np.diff(part.indptr) for part in self.rows.parts)) * self.rows.size
        is_dense = are_dense(lengths, self.entries, self.global_count)
        return self.coupled & ~np.repeat(is_dense, self.rows.size)

    def to_petsc(self) -> PETSc.Mat:
        """The matrix of a coarse level, as a new Mat. Collective."""
        rows = self.rows.split(1)
        part = rows.parts[0]
        entries = part.row_numbers(), rows.nodes.global_numbers()[part.indices], part.values
        return aij_from_entries(self.nodes.ranks.petsc, (self.count, self.count), *entries)


def finest_level(operator: AssembledOperator) -> Level:
    rows, entries = operator.pattern.nodes(), operator.pattern.entries
    size = operator.matrix.getSize()[0]
    level = Level(rows, operator.diagonal, operator.row_sums, operator.coupled, entries, size)
    level.scale = operator.scale
    return level


def coarse_level(part: CSR, size: int, nodes: Numbering, unit: float) -> Level:
    """The level of a Galerkin product. `unit` is the Rayleigh quotient taken for 1. Collective."""
    _read_diagonal(part, size, diagonal := np.zeros(nodes.owned * size, PETSc.RealType))
    sums = np.zeros_like(diagonal)
    noise = diagonal <= NEGLIGIBLE * unit  # which a smoother must not invert
    roots = np.sqrt(np.where(noise, unit, diagonal))
    sum_rows(part, size, nodes.extended(1 / roots, size), False, sums)
    sums *= roots
    parts = part, empty_part(nodes.owned)
    rows = BlockRows(size, parts, _PRODUCT_NOISE * sums, nodes)
    coupled = (sums > (1 + _PRODUCT_NOISE) * diagonal) & ~noise
    sums = np.where(noise, np.maximum(sums, unit), sums)
    entries, count = nodes.ranks.sum(len(part.values), len(sums))
    return Level(rows, diagonal, sums, coupled, entries, int(count))


def entries_of(matrix: CSR, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The entries of these rows: the place of each one's row among them, its column, its value."""
    lengths = matrix.indptr[rows + 1] - matrix.indptr[rows]
    entries = runs(matrix.indptr[rows], lengths)
    return np.arange(len(rows)).repeat(lengths), matrix.indices[entries], matrix.values[entries]


@kernel
def _read_diagonal(part: CSR, size: int, diagonal: np.ndarray) -> None:
    indptr, indices, values = part
    for node in range(len(indptr) - 1):
        first, length = indptr[node], indptr[node + 1] - indptr[node]
        for k in range(first, first + length):
            if indices[uint64(k)] == node:
                for i in range(size):
                    row = (first * (size - 1) + i * length + k) * size
                    diagonal[node * size + i] = values[row + i].real
                break


@kernel
def sum_rows(part: CSR, size: int, weights: np.ndarray, peaks: bool, sums: np.ndarray) -> None:
    """sums = |part|·weights. With `peaks`, it takes the fourth power of each term."""
    indptr, indices, values = part
    at = uint64(0)
    for row in range(len(sums)):
        total = 0.0
        for k in range(uint64(indptr[row // size]), uint64(indptr[row // size + 1])):
            for j in range(size):
                term = abs(values[at]) * weights[uint64(indices[k] * size + j)]
                total += term**4 if peaks else term
                at += uint64(1)
        sums[row] = total
