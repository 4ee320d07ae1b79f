"""The spaces that the mesh offers as the first coarse level."""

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
    operator: AssembledOperator, coupled: np.ndarray, spaces: list[CoarseSpace], modes: list
) -> tuple[Prolongator, np.ndarray]:
    """The prolongator from these spaces, and the table of the `modes` in them. Collective."""
    pairs = (_interpolation_from(space, operator, coupled, modes) for space in spaces)
    prolongators, tables = zip(*pairs, strict=True)
    if len(spaces) == 1:
        return prolongators[0], tables[0]
    columns, places = joined([each.columns for each in prolongators])
    pieces = [
        (slice(None), each.blocks._replace(indices=place[each.blocks.indices]))
        for each, place in zip(prolongators, places, strict=True)
    ]
    whole = merged(len(prolongators[0].blocks.indptr) - 1, pieces)
    return Prolongator(whole, 1, 1, columns, prolongators), np.concatenate(tables)


def _interpolation_from(
    space: CoarseSpace, operator: AssembledOperator, coupled: np.ndarray, modes: list[np.ndarray]
) -> tuple[Prolongator, np.ndarray]:
    """P for one space, with columns of length 1 in the row sums, and its modes.

    A column that touches a row held by a penalty is zero. One that touches a unit row only loses
    that entry: the row may be the slave of a periodic constraint, which holds nothing in place.
    """
    scalar, keys, first, owned, width, _ = space
    height = operator.node_size
    unpooled, indices = Numbering(operator.ranks, owned, first=first).including(keys)
    columns, moved = unpooled.pooled(width)
    weights = scalar._replace(indices=moved[indices][scalar.indices])

    def column_sums(row_weights: np.ndarray, of: CSR = weights) -> np.ndarray:
        squares = np.zeros(columns.known * width, PETSc.RealType)
        _add_column_squares(space._replace(weights=of), height, row_weights, squares)
        columns.sum_over_ranks(squares, width)
        return squares

    is_free = operator.penalised is None or column_sums(1.0 * (operator.coupled & ~coupled)) == 0
    lengths = np.sqrt(column_sums(operator.row_sums * coupled)) * is_free
    inverse = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 0)
    values = np.zeros(len(weights.indices) * height * width, PETSc.ScalarType)
    _fill_blocks(space._replace(weights=weights), height, coupled, inverse, values)
    if width > 1 and modes:  # a high power of the weights picks the row that lies at a vertex
        peaks = weights._replace(values=weights.values**16)
        totals = column_sums(np.ones(operator.count), peaks)
        table = np.column_stack([column_sums(mode.real.copy(), peaks) for mode in modes])
        table *= (lengths / np.where(totals > 0, totals, 1))[:, None]
    else:  # a constant, which may span fields
        if operator.space.field_count > 1:
            lengths = column_sums(operator.row_sums * coupled / operator.units**2) ** 0.5 * is_free
        table = np.tile(np.eye(width), (columns.known, 1)) * lengths[:, None]
    prolongator = Prolongator(weights._replace(values=values), height, width, columns)
    return prolongator, table[: columns.owned * width].astype(PETSc.ScalarType, copy=False)


@kernel
def _add_column_squares(
    space: CoarseSpace, height: int, row_weights: np.ndarray, squares: np.ndarray
) -> None:
    weights, _, _, _, width, components = space
    for node in range(len(weights.indptr) - 1):
        for row in range(node * height, (node + 1) * height):
            if row_weights[row] != 0:
                for k in range(uint64(weights.indptr[node]), uint64(weights.indptr[node + 1])):
                    column = uint64(weights.indices[k] * width + components[row])
                    squares[column] += row_weights[row] * weights.values[k].real ** 2


@kernel
def _fill_blocks(
    space: CoarseSpace, height: int, left: np.ndarray, right: np.ndarray, values: np.ndarray
) -> None:
    """Write the blocks of diag(left)·interpolation·diag(right) into `values`."""
    weights, _, _, _, width, components = space
    for node in range(len(weights.indptr) - 1):
        for i in range(height):
            if left[node * height + i]:
                component = components[node * height + i]
                for k in range(weights.indptr[node], weights.indptr[node + 1]):
                    column = uint64(weights.indices[uint64(k)] * width + component)
                    at = uint64((k * height + i) * width + component)
                    values[at] = weights.values[uint64(k)] * right[column]
