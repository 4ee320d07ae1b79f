"""Aggregates of strongly coupled nodes. Those on an interface may span ranks."""

from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from ..runtime.jit import kernel
from ..system.numbering import Numbering
from ..system.rows import uint64
from .dense import shape_of
from .level import Level
from .tuning import Coarsening

OUTSIDE = -1  # a node in no aggregate
# A flat cell spreads its stiff direction over all its corners, as couplings of both signs that
# cancel. So a strong one must also outweigh the positive ones, or be nearly the strongest.
_OUTWEIGHS, _NEARLY = 1.3, 0.6


class Graph(NamedTuple):
    """The couplings between nodes. One is strong if it exceeds the product of its nodes' `bars`."""

    indptr: np.ndarray
    neighbours: np.ndarray
    couplings: np.ndarray
    bars: np.ndarray  # of owned and ghost nodes


def find_aggregates(
    level: Level, tuning: Coarsening, width: int
) -> tuple[Graph, Numbering, np.ndarray]:
    """The couplings, the aggregates, and the aggregate of each owned and ghost node. Collective.

    A coupling is scaled by both diagonals, so it is weak across a jump, and compared with the
    strongest of both nodes, so it is weak across an anisotropy. Positive couplings are weak.
    """
    nodes, ranks = level.nodes, level.nodes.ranks
    graph = _graph_of(level, tuning.threshold)
    halo = nodes.in_place()
    coupled = level.coupled.reshape(-1, level.rows.size).any(axis=1)

    first = Numbering(ranks, 0).first_key  # until all are counted, they go by their keys
    of_node = np.full(nodes.known, OUTSIDE, np.int64)
    end = _seed(graph, nodes.owned, tuning.wide, of_node, first)
    if ranks.size > 1:
        halo.fill(of_node)
        _join(graph, coupled, of_node.copy(), of_node, OUTSIDE)
        halo.fill(of_node)
        # Where free nodes are tied only to each other across ranks, the lower rank seeds.
        of_node[nodes.owned :][nodes.ghosts < first] = 0
        end = _seed(graph, nodes.known, False, of_node, end)
        halo.fill(of_node)
    end = _join(graph, coupled, of_node.copy(), of_node, end)

    numbering = Numbering(ranks, end - first)
    if ranks.size > 1:
        halo.fill(of_node)
        inside = of_node != OUTSIDE
        founded, indices = numbering.including(of_node[inside])
        numbering, moved = founded.pooled(width)
        of_node[inside] = moved[indices]
    return graph, numbering, of_node.astype(PETSc.IntType)


def _graph_of(level: Level, threshold: float) -> Graph:
    rows, nodes = level.rows, level.nodes
    with np.errstate(all="ignore"):
        scale = level.aggregated / np.sqrt(level.diagonal)
    scale[~np.isfinite(scale)] = 0
    room = sum(len(part.indices) for part in rows.parts) + 1  # untouched pages cost nothing
    graph = Graph(
        np.zeros(nodes.owned + 1, PETSc.IntType),
        np.empty(room, PETSc.IntType),
        np.empty(room, np.float32),
        np.empty(nodes.known, np.float32),
    )
    shape = shape_of(rows.size, rows.size)[0]
    scale = nodes.extended(scale, rows.size)
    _couple(shape, (rows.parts, rows.drop_tolerances), scale, threshold, graph)
    nodes.in_place().fill(graph.bars)
    return graph


@kernel
def _couple(shape: Any, rows: Any, scale: np.ndarray, threshold: float, graph: Graph) -> None:
    """Fill the graph. A coupling is minus the scaled entry, or a scaled block's Frobenius norm."""
    parts, drop_tolerances = rows
    size = len(shape)
    end = uint64(0)
    for node in range(len(graph.indptr) - 1):
        strongest = positive = 0.0
        tolerance = drop_tolerances[node]
        left = -scale[node]
        for indptr, indices, values in parts:
            first, length = indptr[node], indptr[node + 1] - indptr[node]
            for k in range(first, first + length):
                other = indices[uint64(k)]
                coupling = 0.0
                if size == 1:
                    coupling = values[uint64(k)].real * left * scale[uint64(other)]
                    counts = abs(values[uint64(k)]) > tolerance
                    positive = max(positive, -coupling * (other != node))
                else:
                    for i in range(size):
                        row = (first * (size - 1) + i * length + k) * size
                        squares = 0.0
                        for j in range(size):
                            entry = abs(values[uint64(row + j)]) * scale[uint64(other * size + j)]
                            squares += entry * entry
                        coupling += squares * scale[uint64(node * size + i)] ** 2
                    coupling = np.sqrt(coupling) * (other != node)
                    counts = True
                strongest = coupling if coupling > strongest else strongest
                graph.neighbours[end], graph.couplings[end] = other, coupling
                end += uint64(counts & (other != node))
        cancelled = min(_OUTWEIGHS * positive, _NEARLY * strongest)
        graph.indptr[node + 1] = end
        graph.bars[node] = np.sqrt(max(threshold * strongest, cancelled))


@kernel
def _seed(graph: Graph, limit: int, wide: bool, of_node: np.ndarray, end: int) -> int:
    """Found aggregate `end` and on, at nodes whose strong neighbours below `limit` are all free.

    A node with most of them beyond `limit` would get a sliver, and waits to join their aggregate.
    """
    indptr, neighbours, couplings, bars = graph
    for node in range(len(indptr) - 1):
        if of_node[node] != OUTSIDE:
            continue
        strong_ones, within, taken = 0, 0, 0
        for k in range(uint64(indptr[node]), uint64(indptr[node + 1])):
            other = neighbours[k]
            strong = couplings[k] > bars[node] * bars[uint64(other)]
            strong_ones += strong
            within += strong & (other < limit)
            taken += strong & (other < limit) & (of_node[uint64(other)] != OUTSIDE)
        if strong_ones == 0 or taken > 0 or 2 * within < strong_ones:
            continue
        of_node[node] = end
        for k in range(uint64(indptr[node]), uint64(indptr[node + 1])):
            other = neighbours[k]
            if couplings[k] > bars[node] * bars[other] and other < limit:
                of_node[other] = end
                if wide:
                    for far in range(uint64(indptr[other]), uint64(indptr[other + 1])):
                        outer = uint64(neighbours[far])
                        joins = couplings[far] > bars[other] * bars[outer]
                        joins &= of_node[outer] == OUTSIDE
                        of_node[outer] = end if joins else of_node[outer]
        end += 1
    return end


@kernel
def _join(
    graph: Graph, coupled: np.ndarray, before: np.ndarray, of_node: np.ndarray, end: int
) -> int:
    """Join each free node to the aggregate that pulls it most, or found aggregate `end` and on.

    Weak couplings pull only a node that has no others. With `end` OUTSIDE, that one stays free.
    """
    indptr, neighbours, couplings, bars = graph
    for node in range(len(coupled)):
        if before[node] != OUTSIDE or not coupled[node]:
            continue
        strongest = 0.0
        joined = OUTSIDE
        bar = bars[node] * (end == OUTSIDE)
        for k in range(uint64(indptr[node]), uint64(indptr[node + 1])):
            bar = bars[node] if couplings[k] > bars[node] * bars[uint64(neighbours[k])] else bar
        for k in range(uint64(indptr[node]), uint64(indptr[node + 1])):
            other = uint64(neighbours[k])
            pulls = (before[other] != OUTSIDE) & (couplings[k] > bar * bars[other])
            if pulls & (couplings[k] > strongest):
                strongest, joined = couplings[k], before[other]
        if joined == OUTSIDE and end != OUTSIDE:
            joined = end
            end += 1
        of_node[node] = joined
    return end
