"""What a glance shows of a matrix, before anything is built from it."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from petsc4py import PETSc

from ..runtime.owner import Owner
from .rows import CSR, are_dense
from .vectors import EPSILON

if TYPE_CHECKING:
    from .operator import AssembledOperator

_SAMPLES, _FRONT_SAMPLES = 400, 20_000  # rows
_SIDES = 6  # of a rank's part: its interface shows a cut where its own rows hide one
_SCATTERED = 5  # times a cube's front: no mesh in a good order has a wider one
_LAYERS = 0.75  # a front holds a layer of cells, and a cut that over this power of their degree


class Shape(NamedTuple):
    """The size of a matrix's graph. A breadth-first search crosses it in fronts."""

    rows: float
    entries: float
    front: float  # about the unknowns in a cut through the mesh

    @property
    def diameter(self) -> float:
        return max(self.rows / self.front, 1.0)


class MatrixStatistics(NamedTuple):
    """Equal on all ranks."""

    block: Shape  # the largest of the ranks' own
    whole: Shape
    interface: float  # the most rows that a rank shares with others
    mass_share: float  # of a typical row: its sum over its absolute sum
    node_size: int
    work: float  # of a compiled sweep on an average rank
    has_soft_modes: bool = False  # see `Space`
    spread: float = 1.0  # the largest row over the smallest


def statistics_of(operator: AssembledOperator) -> MatrixStatistics:
    """Collective."""
    ranks, rows, space = operator.ranks, operator.rows, operator.space
    shared = int(np.count_nonzero(rows.on_interface()))
    # Either side of an interface separates, and a dense row swells only one.
    separator = min(shared, len(rows.ghosts))
    local = operator.count, _front(operator) / space.degree**_LAYERS, shared, separator
    count, front, interface, cut = ranks.max(*local)
    size, front = operator.matrix.getSize()[0], max(front, 1.0)
    # A cut grows as a power of the size: 0 in 1D, ½ in 2D, ⅔ in 3D.
    power = min(math.log(front) / math.log(max(count, 2)), 1.0)
    whole = Shape(size, operator.entries, max(size**power, front, cut / _SIDES))
    block = Shape(count, operator.entries * count / max(size, 1), front)
    facts = operator.mass_share, operator.node_size, operator.work, space.has_soft_modes
    spread = min(max(operator.spread, 1.0), 1 / EPSILON)
    return MatrixStatistics(block, whole, interface, *facts, spread)


def mass_share_of(operator: AssembledOperator) -> float:
    """How much a typical row resists a constant, in the field where that is least. Collective."""
    owned, space, least = operator.rows.owned, operator.space, math.inf
    constant = space.constant() if space.constant else 1 / operator.units
    # A global unknown is no value of the field, and its column would pass for a mass term.
    is_dense = are_dense(operator.rows.lengths(), operator.entries, operator.matrix.getSize()[0])
    constant = np.where(is_dense, 0, constant)
    is_whole = operator.coupled & ~operator.rows.on_interface()  # a part of a row has any sum
    for field in range(space.field_count):
        sample = np.flatnonzero(is_whole & (space.field_of_row == field))
        sample = sample[:: len(sample) // _SAMPLES | 1]
        sample = sample[(owned.indptr[sample + 1] > owned.indptr[sample]) & (constant[sample] != 0)]
        if len(sample):
            part = _rows_of(owned, sample)
            sums = np.add.reduceat(part.values.real * constant[part.indices], part.indptr[:-1])
            shares = np.sort(sums / (constant[sample] * operator.row_sums[sample]))
            median = shares[len(shares) // 2]  # np.median's imports outlast a small solve
            least = min(least, median)
    least = -operator.ranks.max(-least)[0]
    return max(least, 0.0) if least < math.inf else 0.0


def _rows_of(part: CSR, chosen: np.ndarray) -> CSR:
    lengths = part.indptr[chosen + 1] - part.indptr[chosen]
    indptr = np.concatenate([[0], np.cumsum(lengths)])
    entries = np.arange(indptr[-1]) + np.repeat(part.indptr[chosen] - indptr[:-1], lengths)
    return CSR(indptr, part.indices[entries], part.values[entries])


def _front(operator: AssembledOperator) -> float:
    """The mean number of rows that reach back across a place in their order: the wavefront.

    It bounds the cuts of any graph, so a few long links show. DOLFINx numbers front by front.
    """
    indptr, indices, _ = operator.rows.owned
    rows = np.flatnonzero(indptr[1:] > indptr[:-1])
    sample = rows[:: len(rows) // _FRONT_SAMPLES | 1]
    front = np.maximum(sample - indices[indptr[sample]], 0).sum() / max(len(sample), 1)
    if front > _SCATTERED * operator.count ** (2 / 3):
        scratch = Owner()
        block = scratch.own(operator.matrix.getDiagonalBlock())
        order, _ = map(scratch.own, block.getOrdering("rcm"))
        places = np.empty(operator.count, PETSc.IntType)
        places[order.getIndices()] = np.arange(operator.count)
        first = np.minimum.reduceat(places[indices], indptr[rows])
        front = np.maximum(places[rows] - first, 0).mean()
    return float(front)
