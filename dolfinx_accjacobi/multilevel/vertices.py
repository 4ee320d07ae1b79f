"""The first-order space of the mesh as the first coarse level."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..runtime.owner import Owner
from ..sweeps.halo import Halo, Numbering
from ..system.fields import FirstOrder
from ..system.operator import AssembledOperator
from ..system.rows import CSR
from .prolongator import Prolongator, pooled


def vertex_interpolation(
    operator: AssembledOperator, build: Callable[[], FirstOrder]
) -> tuple[Prolongator, np.ndarray]:
    """P, and the coarse modes. Collective.

    P's column for a Dirichlet vertex is zero, and the others have length 1 in the row sums.
    """
    (interpolation, modes), size, scratch = build(), operator.node_size, Owner()
    scalar = CSR(*scratch.own(interpolation).getValuesCSR())
    ranges = np.array(interpolation.getOwnershipRangesColumn(), np.int64)
    columns, vertices = Numbering(operator.ranks, pooled(ranges, size)).including(scalar.indices)
    if not np.array_equal(columns.ranges, ranges):
        owned = np.arange(columns.first, columns.first + columns.owned)
        by_vertex = modes.reshape(-1, size, modes.shape[1])
        modes = Halo.of_numbers(operator.ranks, ranges, owned).fetch(by_vertex)
        modes = modes.reshape(-1, modes.shape[2])
    nodes, weights, halo = scalar.row_numbers(), scalar.values.real, columns.in_place()

    def column_squares(row_weights: np.ndarray) -> np.ndarray:
        terms = weights * weights * row_weights[nodes]
        squares = np.bincount(vertices, terms, columns.known).astype(PETSc.RealType)
        halo.add_to_owners(squares)
        halo.fill(squares)
        return squares

    values = np.zeros((len(vertices), size, size), PETSc.ScalarType)
    lengths = np.empty((columns.known, size), PETSc.RealType)
    for i in range(size):
        coupled, empty = operator.coupled[i::size], operator.empty[i::size]
        is_free = column_squares(~coupled & ~empty) == 0
        length = np.sqrt(column_squares(operator.row_sums[i::size] * coupled)) * is_free
        inverse = np.divide(1, length, out=np.zeros_like(length), where=length > 0)
        lengths[:, i], values[:, i, i] = length, weights * coupled[nodes] * inverse[vertices]
    blocks = CSR(scalar.indptr, vertices, values.ravel())
    coarse_modes = modes * lengths[: columns.owned].reshape(-1, 1)
    return Prolongator(blocks, size, size, columns), coarse_modes
