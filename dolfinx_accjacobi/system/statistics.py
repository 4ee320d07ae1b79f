"""What a glance shows of a matrix, before anything is built from it."""

import math
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..runtime.ranks import Owner, Ranks
from .rows import CSR, Rows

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
    node_size: int
    work: float  # of a compiled sweep on an average rank
    has_soft_modes: bool = False  # see `Space`
    is_additive: bool = False  # the hierarchy takes the auxiliary spaces of H(curl)


def shapes_of(
    matrix: PETSc.Mat, rows: Rows, ranks: Ranks, entries: float, degree: int
) -> tuple[Shape, Shape, float]:
    """The `block`, `whole` and `interface` of `MatrixStatistics`. Collective."""
    shared = int(np.count_nonzero(rows.on_interface()))
    # Either side of an interface separates, and a dense row swells only one.
    separator = min(shared, len(rows.ghosts))
    local = rows.count, _front(matrix, rows.owned) / degree**_LAYERS, shared, separator
    count, front, interface, cut = ranks.max(*local)
    size, front = matrix.getSize()[0], max(front, 1.0)
    # A cut grows as a power of the size: 0 in 1D, ½ in 2D, ⅔ in 3D.
    power = min(math.log(front) / math.log(max(count, 2)), 1.0)
    whole = Shape(size, entries, max(size**power, front, cut / _SIDES))
    block = Shape(count, entries * count / max(size, 1), front)
    return block, whole, interface


def least_median(shares: np.ndarray, fields: np.ndarray) -> float:
    """The least of the fields' medians, from a sample of each. Infinite if there is none."""
    least = math.inf
    for field in range(fields.max(initial=-1) + 1):
        if len(sample := shares[fields == field]):
            sample = np.sort(sample[:: len(sample) // _SAMPLES | 1])
            least = min(least, sample[len(sample) // 2])  # np.median's imports outlast a solve
    return least


def _front(matrix: PETSc.Mat, owned: CSR) -> float:
    """The mean number of rows that reach back across a place in their order: the wavefront.

    It bounds the cuts of any graph, so a few long links show. DOLFINx numbers front by front.
    """
    indptr, indices, _ = owned
    count = len(indptr) - 1
    rows = np.flatnonzero(indptr[1:] > indptr[:-1])
    sample = rows[:: len(rows) // _FRONT_SAMPLES | 1]
    front = np.maximum(sample - indices[indptr[sample]], 0).sum() / max(len(sample), 1)
    if front > _SCATTERED * count ** (2 / 3):
        scratch = Owner()
        block = scratch.own(matrix.getDiagonalBlock())
        order, _ = map(scratch.own, block.getOrdering("rcm"))
        places = np.empty(count, PETSc.IntType)
        places[order.getIndices()] = np.arange(count)
        first = np.minimum.reduceat(places[indices], indptr[rows])
        front = np.maximum(places[rows] - first, 0).mean()
    return float(front)
