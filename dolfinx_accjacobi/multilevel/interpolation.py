"""The spaces that the mesh offers as the first coarse level."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from ..runtime.jit import kernel
from ..system.fields import CoarseSpace
from ..system.numbering import Numbering, joined
from ..system.operator import AssembledOperator
from ..system.rows import CSR, merged
from ..system.vectors import uint64
from .prolongator import Prolongator


def mesh_interpolation(
    operator: AssembledOperator,
    coupled: np.ndarray,
    spaces: list[CoarseSpace],
    motions: np.ndarray | None,
) -> tuple[Prolongator, np.ndarray]:
    """The prolongator from these spaces, and their modes, or else `motions` in them. Collective."""
    pairs = (_interpolation_from(space, operator, coupled, motions) for space in spaces)
    prolongators, modes = zip(*pairs, strict=True)
    if len(spaces) == 1:
        return prolongators[0], modes[0]
    return _side_by_side(prolongators), np.concatenate(modes)


def _side_by_side(subspaces: Sequence[Prolongator]) -> Prolongator:
    """One prolongator from the scalar nodes of several spaces. Collective."""
    columns, places = joined([each.columns for each in subspaces])
    pieces = [
        (slice(None), each.blocks._replace(indices=place[each.blocks.indices]))
        for each, place in zip(subspaces, places, strict=True)
    ]
    whole = merged(len(subspaces[0].blocks.indptr) - 1, pieces)
    return Prolongator(whole, 1, 1, columns, tuple(subspaces))


def _interpolation_from(
    space: CoarseSpace, operator: AssembledOperator, coupled: np.ndarray, motions: np.ndarray | None
) -> tuple[Prolongator, np.ndarray]:
    """P for one space, and its modes.

    A column that touches a Dirichlet row is zero. The others have length 1 in the row sums.
    """
    scalar, keys, first, modes, width, components = space
    height = operator.node_size
    unpooled, indices = Numbering(operator.ranks, len(modes) // width, first=first).including(keys)
    columns, moved = unpooled.pooled(width)
    nodes = moved[indices][scalar.indices]
    if columns is not unpooled:
        by_node = np.zeros((columns.known, width, modes.shape[1]), modes.dtype)
        by_node[moved[: unpooled.owned]] = modes.reshape(-1, *by_node.shape[1:])
        columns.in_place(width * modes.shape[1]).add_to_owners(by_node.ravel())
        modes = by_node[: columns.owned].reshape(-1, modes.shape[1])
    weights = scalar._replace(indices=nodes)

    def column_sums(row_weights: np.ndarray, of: CSR = weights) -> np.ndarray:
        squares = np.zeros(columns.known * width, PETSc.RealType)
        _add_column_squares(of, height, width, components, row_weights, squares)
        columns.sum_over_ranks(squares, width)
        return squares

    def column_lengths(row_weights: np.ndarray) -> np.ndarray:
        return np.sqrt(column_sums(row_weights))

    is_free = column_lengths(operator.row_sums * (~coupled & ~operator.empty)) == 0
    lengths = column_lengths(operator.row_sums * coupled) * is_free
    inverse = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 0)
    values = np.zeros(len(nodes) * height * width, PETSc.ScalarType)
    _fill_blocks(weights, height, width, components, coupled, inverse, values)
    if motions is not None:  # a high power of the weights picks the row that lies at a vertex
        peaks = weights._replace(values=weights.values**16)
        sums = np.column_stack([column_sums(motion.copy(), peaks) for motion in motions.T])
        totals = column_sums(np.ones(operator.count), peaks)[:, None]
        modes = (sums / np.where(totals > 0, totals, 1))[: columns.owned * width].astype(
            modes.dtype
        )
    elif operator.space.field_count > 1:  # a mode may span fields
        lengths = column_lengths(operator.row_sums * coupled / operator.units**2) * is_free
    prolongator = Prolongator(weights._replace(values=values), height, width, columns)
    return prolongator, modes * lengths[: columns.owned * width, None]


@kernel
def _add_column_squares(
    weights: CSR,
    height: int,
    width: int,
    components: np.ndarray,
    row_weights: np.ndarray,
    squares: np.ndarray,
) -> None:
    for node in range(len(weights.indptr) - 1):
        for row in range(node * height, (node + 1) * height):
            if row_weights[row] != 0:
                for k in range(uint64(weights.indptr[node]), uint64(weights.indptr[node + 1])):
                    column = uint64(weights.indices[k] * width + components[row])
                    squares[column] += row_weights[row] * weights.values[k].real ** 2


@kernel
def _fill_blocks(
    weights: CSR,
    height: int,
    width: int,
    components: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
    values: np.ndarray,
) -> None:
    """Write the blocks of diag(left)·interpolation·diag(right) into `values`."""
    for node in range(len(weights.indptr) - 1):
        for i in range(height):
            if left[node * height + i]:
                component = components[node * height + i]
                for k in range(weights.indptr[node], weights.indptr[node + 1]):
                    column = uint64(weights.indices[uint64(k)] * width + component)
                    at = uint64((k * height + i) * width + component)
                    values[at] = weights.values[uint64(k)] * right[column]
