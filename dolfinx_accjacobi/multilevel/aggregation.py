"""Aggregates of strongly coupled nodes, formed inside each rank."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from ..runtime.jit import kernel
from ..system.operator import AssembledOperator
from ..system.rows import CSR
from ..system.vectors import uint64
from .tuning import Tuning

OUTSIDE = -1  # a node in no aggregate


class Aggregates:
    """`of_node` numbers them from 0. `graph` holds the couplings between nodes.

    A coupling is scaled by both diagonals, so it is weak across a jump, and compared with the
    strongest of both nodes, so it is weak across an anisotropy. Positive couplings are weak.
    """

    def __init__(self, operator: AssembledOperator, tuning: Tuning) -> None:
        size = operator.node_size
        with np.errstate(all="ignore"):
            scale = np.where(operator.coupled, 1 / np.sqrt(operator.diagonal), 0)
        scale[~np.isfinite(scale)] = 0
        graph = operator.rows.owned
        if size > 1:
            graph = _node_graph(graph, scale, size)
            scale = np.ones(operator.count // size, scale.dtype)
        self.graph = graph
        strong = np.empty(len(graph.values), np.bool_)
        _mark_strong(*graph, scale, tuning.threshold, np.empty_like(scale), strong)
        coupled = operator.coupled.reshape(-1, size).any(axis=1)
        self.of_node = np.full(len(coupled), OUTSIDE, np.int64)
        self.count: int = _seed(graph.indptr, graph.indices, strong, tuning.wide, self.of_node)
        self.count = _complete(
            *graph, scale, coupled, self.of_node.copy(), self.of_node, self.count
        )


def _node_graph(part: CSR, scale: np.ndarray, size: int) -> CSR:
    """Minus the Frobenius norms of the scaled blocks between different nodes."""
    nodes, room = len(scale) // size, len(part.values)
    indptr, indices = np.zeros(nodes + 1, PETSc.IntType), np.empty(room, PETSc.IntType)
    squares = np.empty(room, PETSc.RealType)
    node_of = np.repeat(np.arange(nodes, dtype=np.uint32), size)
    _condense(*part, scale, size, node_of, np.full(nodes, -1), indptr, indices, squares)
    return CSR(
        indptr, indices[: indptr[-1]], -np.sqrt(squares[: indptr[-1]]).astype(PETSc.ScalarType)
    )


@kernel
def _condense(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    scale: np.ndarray,
    size: int,
    node_of: np.ndarray,
    slot_of: np.ndarray,
    node_indptr: np.ndarray,
    neighbours: np.ndarray,
    squares: np.ndarray,
) -> None:
    end = 0
    for node in range(len(slot_of)):
        start = end
        for row in range(node * size, (node + 1) * size):
            for k in range(uint64(indptr[row]), uint64(indptr[row + 1])):
                column = uint64(indices[k])
                other, coupling = node_of[column], abs(values[k]) * scale[row] * scale[column]
                if other != node and coupling != 0:
                    if slot_of[other] < start:
                        slot_of[other], neighbours[end], squares[end] = end, other, 0.0
                        end += 1
                    squares[uint64(slot_of[other])] += coupling * coupling
        node_indptr[node + 1] = end


@kernel
def _mark_strong(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    scale: np.ndarray,
    threshold: float,
    roots: np.ndarray,
    strong: np.ndarray,
) -> None:
    for row in range(len(scale)):
        strongest = 0.0
        for k in range(uint64(indptr[row]), uint64(indptr[row + 1])):
            coupling = -values[k].real * scale[uint64(indices[k])]
            strongest = coupling if coupling > strongest else strongest
        roots[row] = np.sqrt(strongest * scale[row] * threshold)
    for row in range(len(scale)):
        for k in range(uint64(indptr[row]), uint64(indptr[row + 1])):
            column = uint64(indices[k])
            strong[k] = -values[k].real * scale[row] * scale[column] > roots[row] * roots[column]


@kernel
def _seed(
    indptr: np.ndarray, indices: np.ndarray, strong: np.ndarray, wide: bool, of_node: np.ndarray
) -> int:
    """Make an aggregate of each node whose strong neighbours are all still free."""
    count = 0
    for node in range(len(of_node)):
        if of_node[node] != OUTSIDE:
            continue
        neighbours, taken = 0, 0
        for k in range(uint64(indptr[node]), uint64(indptr[node + 1])):
            neighbours += strong[k]
            taken += strong[k] & (of_node[uint64(indices[k])] != OUTSIDE)
        if neighbours > 0 and taken == 0:
            of_node[node] = count
            for k in range(uint64(indptr[node]), uint64(indptr[node + 1])):
                if strong[k]:
                    neighbour = uint64(indices[k])
                    of_node[neighbour] = count
                    if wide:
                        for far in range(uint64(indptr[neighbour]), uint64(indptr[neighbour + 1])):
                            if strong[far] & (of_node[uint64(indices[far])] == OUTSIDE):
                                of_node[uint64(indices[far])] = count
            count += 1
    return count


@kernel
def _complete(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    scale: np.ndarray,
    coupled: np.ndarray,
    seeded: np.ndarray,
    of_node: np.ndarray,
    count: int,
) -> int:
    """Join each node that is left to the aggregate that pulls it most, or give it its own."""
    for node in range(len(of_node)):
        if seeded[node] != OUTSIDE or not coupled[node]:
            continue
        strongest, joined = 0.0, OUTSIDE
        for k in range(uint64(indptr[node]), uint64(indptr[node + 1])):
            column = uint64(indices[k])
            coupling = -values[k].real * scale[column] * (seeded[column] != OUTSIDE)
            if coupling > strongest:
                strongest, joined = coupling, seeded[column]
        if joined == OUTSIDE:
            joined = count
            count += 1
        of_node[node] = joined
    return count
