"""What a sample of rows shows of a matrix, before anything is built from it."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..runtime.owner import Owner
from .rows import CSR

if TYPE_CHECKING:
    from .operator import AssembledOperator

_SAMPLES = 400  # rows
_SCATTERED = 5  # times a cube's front: no mesh in a good order has a wider one
_TYPICAL = 0.7  # the quantile of the rows' reaches that stands for the front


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


def statistics_of(operator: AssembledOperator) -> MatrixStatistics:
    """Collective."""
    ranks, rows, units = operator.ranks, operator.rows, operator.units
    sample = np.flatnonzero(operator.coupled)
    sample = sample[:: len(sample) // _SAMPLES | 1]
    sample = sample[rows.owned.indptr[sample + 1] > rows.owned.indptr[sample]]
    front, share = 1.0, 1.0
    if len(sample):
        part = _rows_of(rows.owned, sample)
        front = _front(operator, part, sample)
        sums = np.add.reduceat(part.values.real / units[part.indices], part.indptr[:-1])
        share = max(_quantile(sums * units[sample] / operator.row_sums[sample], 0.5), 0.0)
    shared = int(np.count_nonzero(rows.on_interface()))
    count, front, interface, negated = ranks.max(operator.count, front, shared, -share)
    size = operator.matrix.getSize()[0]
    # A cut grows as a power of the size: 0 in 1D, ½ in 2D, ⅔ in 3D.
    power = min(math.log(front) / math.log(max(count, 2)), 1.0)
    whole = Shape(size, operator.entries, max(size**power, front))
    block = Shape(count, operator.entries * count / max(size, 1), front)
    return MatrixStatistics(block, whole, interface, -negated, operator.node_size, operator.work)


def _rows_of(part: CSR, chosen: np.ndarray) -> CSR:
    lengths = part.indptr[chosen + 1] - part.indptr[chosen]
    indptr = np.concatenate([[0], np.cumsum(lengths)])
    entries = np.arange(indptr[-1]) + np.repeat(part.indptr[chosen] - indptr[:-1], lengths)
    return CSR(indptr, part.indices[entries], part.values[entries])


def _front(operator: AssembledOperator, part: CSR, sample: np.ndarray) -> float:
    """DOLFINx numbers front by front, so a row reaches back by about one."""
    front = _quantile(sample - part.indices[part.indptr[:-1]], _TYPICAL)
    if front > _SCATTERED * operator.count ** (2 / 3):
        scratch = Owner()
        block = scratch.own(operator.matrix.getDiagonalBlock())
        order, _ = map(scratch.own, block.getOrdering("rcm"))
        places = np.empty(operator.count, np.int64)
        places[order.getIndices()] = np.arange(operator.count)
        first = np.minimum.reduceat(places[part.indices], part.indptr[:-1])
        front = _quantile(places[sample] - first, _TYPICAL)
    return max(front, 1.0)


def _quantile(values: np.ndarray, share: float) -> float:
    """NumPy's own imports more than a small solve takes."""
    return float(np.sort(values)[int(share * len(values))])
