"""The first-order space of the mesh as the first coarse level."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..runtime.jit import kernel
from ..runtime.owner import Owner
from ..sweeps.halo import Halo, Numbering
from ..system.fields import FirstOrder
from ..system.operator import AssembledOperator
from ..system.rows import CSR
from ..system.vectors import uint64
from .dense import cholesky
from .prolongator import Prolongator, pooled
from .scaling import ScaledOperator


def vertex_interpolation(
    operator: AssembledOperator, coupled: np.ndarray, build: Callable[[], FirstOrder]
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
    weights, halo = scalar._replace(indices=vertices), columns.in_place(size)

    def column_squares(row_weights: np.ndarray) -> np.ndarray:
        squares = np.zeros(columns.known * size, PETSc.RealType)
        _add_squares(weights, size, row_weights, squares)
        halo.add_to_owners(squares)
        halo.fill(squares)
        return squares

    is_free = column_squares(operator.row_sums * (~coupled & ~operator.empty)) == 0
    if isinstance(operator, ScaledOperator):
        return _between_scaled(operator, coupled, weights, columns, is_free, modes)
    lengths = np.sqrt(column_squares(operator.row_sums * coupled)) * is_free
    inverse = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 0)
    values = np.zeros(len(vertices) * size * size, PETSc.ScalarType)
    _fill_diagonals(weights, size, coupled, inverse, values)
    prolongator = Prolongator(weights._replace(values=values), size, size, columns)
    return prolongator, modes * lengths[: columns.owned * size, None]


def _between_scaled(
    operator: ScaledOperator,
    coupled: np.ndarray,
    weights: CSR,
    columns: Numbering,
    is_free: np.ndarray,
    modes: np.ndarray,
) -> tuple[Prolongator, np.ndarray]:
    """The same P from the scaled nodes, with the columns of each vertex made orthonormal."""
    size, nodes, vertices = operator.node_size, weights.row_numbers(), weights.indices
    blocks = (operator.factors * coupled.reshape(-1, size, 1))[nodes]
    blocks *= weights.values[:, None, None] * is_free.reshape(-1, 1, size)[vertices]
    grams = np.zeros((columns.known, size, size), blocks.dtype)
    sums = operator.row_sums.reshape(-1, size)[nodes]
    np.add.at(grams, vertices, np.einsum("kij,ki,kil->kjl", blocks.conj(), sums, blocks))
    columns.in_place(size**2).add_to_owners(grams.ravel())
    columns.in_place(size**2).fill(grams.ravel())
    factors, inverse_pivots = cholesky(grams)
    inverses = np.linalg.inv(factors + (inverse_pivots == 0)[:, None, :] * np.eye(size))
    values = (blocks @ (inverses * (inverse_pivots > 0)[:, None, :])[vertices]).ravel()
    coarse = factors[: columns.owned] @ modes.reshape(-1, size, modes.shape[1])
    prolongator = Prolongator(weights._replace(values=values), size, size, columns)
    return prolongator, coarse.reshape(modes.shape)


@kernel
def _add_squares(weights: CSR, size: int, row_weights: np.ndarray, squares: np.ndarray) -> None:
    for i in range(size):
        for node in range(len(weights.indptr) - 1):
            row_weight = row_weights[node * size + i]
            if row_weight != 0:
                for k in range(uint64(weights.indptr[node]), uint64(weights.indptr[node + 1])):
                    column = uint64(weights.indices[k] * size + i)
                    squares[column] += row_weight * weights.values[k].real ** 2


@kernel
def _fill_diagonals(
    weights: CSR, size: int, left: np.ndarray, right: np.ndarray, values: np.ndarray
) -> None:
    """The blocks of diag(left)·(weights ⊗ I)·diag(right)."""
    for i in range(size):
        for node in range(len(weights.indptr) - 1):
            if left[node * size + i]:
                for k in range(weights.indptr[node], weights.indptr[node + 1]):
                    column = uint64(weights.indices[uint64(k)] * size + i)
                    at = uint64((k * size + i) * size + i)
                    values[at] = weights.values[uint64(k)] * right[column]
