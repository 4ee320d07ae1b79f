"""The prolongators: from the spaces that the mesh offers, and then by smoothed aggregation.

The smoothed one is P = (I − ω·D⁻¹A)·T, where T spans the near null space piecewise.
"""

from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from ..runtime.jit import kernel
from ..system.fields import CoarseSpace
from ..system.numbering import Numbering, joined
from ..system.operator import AssembledOperator
from ..system.rows import CSR, aij_from_entries, merged, offsets, runs, uint64, unknowns_of
from .aggregation import OUTSIDE, Graph, find_aggregates
from .dense import add_product, cholesky, shape_of
from .level import Level
from .tuning import Coarsening


class Prolongator(NamedTuple):
    """P, with a row of `blocks` for each owned node. Each has height × width values in a run."""

    blocks: CSR
    height: int
    width: int
    columns: Numbering
    subspaces: "tuple[Prolongator, ...]" = ()  # its groups of columns, if each is solved by itself

    def without(self, rows: np.ndarray) -> "Prolongator":
        """P with zeros in these rows."""
        if not rows.any():
            return self
        is_free = ~rows.reshape(-1, self.height)
        indptr, indices, values = self.blocks
        lengths = np.diff(indptr) * is_free.any(axis=1)
        kept = runs(indptr[:-1], lengths)
        values = values.reshape(-1, self.height, self.width).take(kept, axis=0)
        if self.height > 1:  # a node may keep some of its rows
            values *= is_free.repeat(lengths, axis=0)[:, :, None]
        return self._replace(blocks=CSR(offsets(lengths), indices.take(kept), values.ravel()))

    def to_petsc(self) -> PETSc.Mat:
        """P as a new Mat. Collective."""
        blocks, height, width, numbering, _ = self
        rows = unknowns_of(blocks.row_numbers(), height).repeat(width)
        columns = unknowns_of(numbering.global_numbers()[blocks.indices].repeat(height), width)
        sizes = (len(blocks.indptr) - 1) * height, numbering.owned * width
        return aij_from_entries(numbering.ranks.petsc, sizes, rows, columns, blocks.values)


def smoothed_aggregation(
    level: Level, modes: np.ndarray, weights: np.ndarray, tuning: Coarsening
) -> tuple[Prolongator, np.ndarray]:
    """P, and the coarse modes that it maps to `modes`. T is orthonormal in `weights`.

    The modes are columns, and are zeroed in the rows that are not coupled. Collective.
    """
    nodes, height, width = level.nodes, level.rows.size, modes.shape[1]
    modes[np.flatnonzero(~level.coupled)] = 0
    graph, columns, of_node = find_aggregates(level, tuning, width)

    grams = np.zeros((columns.known, width, width), modes.dtype)
    _add_grams(of_node, height, modes, weights, grams)
    columns.sum_over_ranks(grams.ravel(), width * width)
    factors, inverse_pivots = cholesky(grams)

    # An aggregate that lacks a mode cannot stand in for its neighbours, so it leaves none out.
    least_shares = tuning.least_share * inverse_pivots.all(axis=1)
    indptr = np.zeros_like(graph.indptr)
    indices = np.empty(graph.indptr[-1] + len(indptr), PETSc.IntType)
    pull = np.zeros(columns.known + 1, np.float32)
    _find_pattern(graph, of_node, (_heft(level, modes), least_shares, pull), indptr, indices)
    del graph  # which is as large as the matrix

    known_modes = nodes.extended(modes.ravel(), height * width)
    tentative = of_node, known_modes, factors.ravel(), inverse_pivots.ravel()
    blocks = CSR(
        indptr, indices[: indptr[-1]], np.empty(int(indptr[-1]) * height * width, modes.dtype)
    )
    damping = tuning.damping * level.aggregated / level.row_sums
    slots = np.full(columns.known + 1, -1)
    _smooth(shape_of(height, width), level.rows.parts, tentative, damping, slots, blocks)
    return Prolongator(blocks, height, width, columns), factors[: columns.owned].reshape(-1, width)


def _heft(level: Level, modes: np.ndarray) -> np.ndarray:
    """The size of the modes at each node, in the scaling of the couplings. Collective.

    A stiff node's scaled coupling to a soft neighbour is weak, and yet it drags that one along.
    """
    diagonal = level.diagonal.reshape(-1, level.rows.size)
    by_node = modes.reshape(*diagonal.shape, modes.shape[1])
    squares = abs(np.einsum("nik,nik,ni->n", by_node, by_node.conj(), diagonal))
    (largest,) = level.nodes.ranks.max(squares.max(initial=0))
    return level.nodes.extended(np.sqrt(squares / (largest or 1)).astype(np.float32))


@kernel
def _find_pattern(
    graph: Graph, of_node: np.ndarray, pulls: tuple, indptr: np.ndarray, indices: np.ndarray
) -> None:
    """The aggregates of each node: first its own, then those that pull it enough.

    `pull` is shifted by one, to have a place for OUTSIDE.
    """
    heft, least_shares, pull = pulls
    end = uint64(0)
    for node in range(len(indptr) - 1):
        home, first, last = of_node[node], graph.indptr[node], graph.indptr[node + 1]
        if home != OUTSIDE:
            indices[end], total = home, np.float32(0)
            end += uint64(1)
            for k in range(uint64(first), uint64(last)):
                other = uint64(graph.neighbours[k])
                coupling = graph.couplings[k] * heft[other]
                total += max(coupling, np.float32(0))
                pull[uint64(of_node[other] + 1)] += coupling
            pull[0] = pull[home + 1] = 0
            least = np.float32(least_shares[home] * total)
            for k in range(uint64(first), uint64(last)):
                indices[end] = aggregate = of_node[uint64(graph.neighbours[k])]
                end += uint64(abs(pull[uint64(aggregate + 1)]) > least)
                pull[uint64(aggregate + 1)] = 0
        indptr[node + 1] = end


@kernel
def _add_grams(
    of_node: np.ndarray, size: int, modes: np.ndarray, weights: np.ndarray, grams: np.ndarray
) -> None:
    """Add up the upper triangle of each aggregate's Gram matrix of the modes."""
    for node in range(len(weights) // size):
        if of_node[node] != OUTSIDE:
            aggregate = uint64(of_node[node])
            for row in range(uint64(node * size), uint64((node + 1) * size)):
                for k in range(uint64(modes.shape[1])):
                    weighted = weights[row] * modes[row, k].conjugate()
                    for later in range(k, uint64(modes.shape[1])):
                        grams[aggregate, k, later] += weighted * modes[row, later]


@kernel
def _smooth(
    shape: Any, parts: Any, tentative: tuple, damping: np.ndarray, slots: np.ndarray, blocks: CSR
) -> None:
    """Fill in the values of P. `slots` is shifted by one, to have a place for OUTSIDE.

    T = modes·R⁻¹, with a triangular factor R for each aggregate, as `cholesky` gives it.
    A neighbour whose aggregate the pattern leaves out counts for the node's own, so that P still
    reproduces the modes. That is why the factors are divided out last.
    """
    height, width = len(shape[0]), len(shape[1])
    of_node, modes, factors, inverse_pivots = tentative
    area = height * width
    out = blocks.values
    sizes = shape[0], shape[0], shape[1]
    for node in range(len(blocks.indptr) - 1):
        home, end = blocks.indptr[node], blocks.indptr[node + 1]
        if home == end:
            continue
        for entry in range(home, end):
            slots[uint64(blocks.indices[uint64(entry)] + 1)] = entry
            for at in range(area):
                out[uint64(entry * area + at)] = 0
        for indptr, indices, values in parts:
            first, length = indptr[node], indptr[node + 1] - indptr[node]
            for k in range(first, first + length):
                other = indices[uint64(k)]
                entry = max(slots[uint64(of_node[uint64(other)] + 1)], home)  # or an earlier row's
                block = values, (first * (height - 1) + k) * height, length * height
                add_product(sizes, (out, entry * area, width), block, (modes, other * area, width))
        for entry in range(home, end):
            aggregate = blocks.indices[uint64(entry)]
            for i in range(height):
                row, at = node * height + i, entry * area + i * width
                for k in range(width):
                    value = (entry == home) * modes[uint64(row * width + k)]
                    value -= damping[uint64(row)] * out[uint64(at + k)]
                    for earlier in range(k):
                        factor = factors[uint64((aggregate * width + earlier) * width + k)]
                        value -= out[uint64(at + earlier)] * factor
                    out[uint64(at + k)] = value * inverse_pivots[uint64(aggregate * width + k)]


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
    scalar, keys, first, owned, width, components = space
    height = operator.node_size
    unpooled, indices = Numbering(operator.ranks, owned, first=first).including(keys)
    columns, moved = unpooled.pooled(width)
    nodes = moved[indices][scalar.indices]
    # Each row of a block has one entry, in the column of its component.
    rows, weights = unknowns_of(scalar.row_numbers(), height), scalar.values.real.repeat(height)
    within = components.take(rows)
    unknowns = nodes.repeat(height) * width + within

    def column_sums(row_weights: np.ndarray, terms: np.ndarray = weights**2) -> np.ndarray:
        sums = np.bincount(unknowns, row_weights.take(rows) * terms, columns.known * width)
        columns.sum_over_ranks(sums := sums.astype(PETSc.RealType, copy=False), width)
        return sums

    is_free = operator.penalised is None or column_sums(operator.coupled & ~coupled) == 0
    lengths = np.sqrt(column_sums(operator.row_sums * coupled)) * is_free
    inverse = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 0)
    values = np.zeros(len(rows) * width, PETSc.ScalarType)
    entries = weights * coupled.take(rows) * inverse.take(unknowns)
    values[np.arange(0, len(values), width) + within] = entries
    if width > 1 and modes:  # a high power of the weights picks the row that lies at a vertex
        totals = column_sums(np.ones(operator.count), peaks := weights**32)
        table = np.column_stack([column_sums(mode.real, peaks) for mode in modes])
        table *= (lengths / np.where(totals > 0, totals, 1))[:, None]
    else:  # a constant, which may span fields
        if operator.space.field_count > 1:
            lengths = column_sums(operator.row_sums * coupled / operator.units**2) ** 0.5 * is_free
        table = np.tile(np.eye(width), (columns.known, 1)) * lengths[:, None]
    prolongator = Prolongator(CSR(scalar.indptr, nodes, values), height, width, columns)
    return prolongator, table[: columns.owned * width].astype(PETSc.ScalarType, copy=False)
