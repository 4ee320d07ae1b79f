"""A matrix as blocks between nodes, and the places of its nonzeros, found by compiled passes."""

import functools
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..runtime.jit import kernel
from .numbering import Numbering, keys_of, parts_of
from .rows import CSR, Rows, offsets, runs, uint64, unknowns_of

_SPARSEST_BLOCKS = 1.9  # places for each nonzero, beyond which blocks cost more than they save


class BlockRows(NamedTuple):
    """A rank's rows as dense blocks between nodes of `size` unknowns.

    The index arrays of the two `parts` count blocks and nodes; the owned nodes come first, and
    then the ghosts. The values of a node's blocks lie side by side, as one dense panel. That is
    how AIJ holds a matrix with full blocks, so its values serve without a copy.
    """

    size: int
    parts: tuple[CSR, CSR]
    drop_tolerances: np.ndarray  # of each row: a single entry this small counts as zero
    nodes: Numbering

    def split(self, size: int) -> "BlockRows":
        """The same values as smaller blocks. `size` divides the present one. Collective."""
        pieces = self.size // size
        if pieces == 1:
            return self
        first, second = (_split_part(part, pieces) for part in self.parts)
        return BlockRows(size, (first, second), self.drop_tolerances, self.nodes.split(pieces))


def _split_part(part: CSR, pieces: int) -> CSR:
    lengths = np.repeat(np.diff(part.indptr) * pieces, pieces)
    sources = runs(np.repeat(part.indptr[:-1] * pieces, pieces), lengths)
    return CSR(offsets(lengths), unknowns_of(part.indices, pieces)[sources], part.values)


class Extents(NamedTuple):
    """How long each row of blocks is, and which columns it spans."""

    lengths: np.ndarray  # without the entries that count as zero
    lowest: np.ndarray
    highest: np.ndarray


class Pattern:
    """A matrix in the `blocks` that the sweeps take, with their `extents`. Collective."""

    def __init__(self, rows: Rows, unknowns: Numbering, node_size: int) -> None:
        ranks = unknowns.ranks
        self._completed = functools.partial(_completed_to_blocks, rows, unknowns, node_size)
        self._nodes = _viewed_as_blocks(rows, unknowns, node_size)
        broken, stored, nonzeros = ranks.sum(
            self._nodes is None, rows.stored, rows.estimated_nonzeros()
        )
        # Blocks of a vector Laplacian or mass matrix are mostly zeros.
        if self._nodes is None or broken or stored > _SPARSEST_BLOCKS * nonzeros:
            self.blocks = _with_parts(rows, 1, rows.owned, rows.ghost, unknowns)
        else:
            self.blocks = sweepable(self._nodes)
        self.extents = extents_of(self.blocks)
        self.entries = ranks.sum(int(self.extents.lengths.sum()) * self.blocks.size**2)[0]

    def nodes(self) -> BlockRows:
        """The matrix in blocks of the node size: a view, or a copy if some blocks lack entries."""
        return self._nodes or self._completed()


def sweepable(rows: BlockRows) -> BlockRows:
    """The same matrix in the largest blocks that the sweeps are compiled for."""
    return rows.split(next(size for size in (3, 2, 1) if rows.size % size == 0))


def extents_of(rows: BlockRows) -> Extents:
    extents = Extents(*(np.empty(rows.nodes.owned, PETSc.IntType) for _ in Extents._fields))
    _find_extents(rows.parts, rows.size == 1, rows.drop_tolerances, extents)
    return extents


def _with_parts(rows: Rows, size: int, owned: CSR, ghost: CSR, nodes: Numbering) -> BlockRows:
    ghost = ghost._replace(indices=ghost.indices + PETSc.IntType(nodes.owned))
    return BlockRows(size, (owned, ghost), rows.drop_tolerances, nodes)


def _nodes_of(unknowns: Numbering, size: int) -> tuple[Numbering, np.ndarray]:
    """The numbering of nodes of `size` unknowns, and the ghost node of each ghost unknown."""
    owners, numbers = parts_of(unknowns.ghosts)
    ghosts, places = np.unique(keys_of(owners, numbers // size), return_inverse=True)
    return Numbering(unknowns.ranks, unknowns.owned // size, ghosts, unknowns.first // size), places


def _viewed_as_blocks(rows: Rows, unknowns: Numbering, size: int) -> BlockRows | None:
    if size == 1:
        return _with_parts(rows, 1, rows.owned, rows.ghost, unknowns)
    nodes, _ = _nodes_of(unknowns, size)
    parts = []
    if len(nodes.ghosts) * size != len(rows.ghosts):
        return None
    for part in (rows.owned, rows.ghost):
        columns = np.empty(len(part.indices) // size**2, PETSc.IntType)
        if not _read_node_columns(part, size, columns):
            return None
        parts.append(CSR(part.indptr[::size] // size**2, columns, part.values))
    return _with_parts(rows, size, parts[0], parts[1], nodes)


def _completed_to_blocks(rows: Rows, unknowns: Numbering, size: int) -> BlockRows:
    nodes, ghost_node = _nodes_of(unknowns, size)
    ghost_columns = (ghost_node * size + rows.ghosts % size)[rows.ghost.indices]
    parts = []
    width = max(nodes.known, 1)
    for part, column in ((rows.owned, rows.owned.indices), (rows.ghost, ghost_columns)):
        node, within = np.divmod(part.row_numbers(), size)
        keys, block = np.unique(node * width + column // size, return_inverse=True)
        lengths = np.bincount(keys // width, minlength=nodes.owned)
        indptr = offsets(lengths)
        values = np.zeros(len(keys) * size**2, part.values.dtype)
        before = indptr[node].astype(np.int64) * (size - 1) + within * lengths[node] + block
        values[before * size + column % size] = part.values
        parts.append(CSR(indptr, (keys % width).astype(PETSc.IntType), values))
    return _with_parts(rows, size, parts[0], parts[1], nodes)


@kernel
def _read_node_columns(part: CSR, size: int, columns: np.ndarray) -> bool:
    """List the node of each block, from sorted rows. False unless every block is full."""
    indptr, indices, _ = part
    end = 0
    for row in range(0, len(indptr) - 1, size):
        first, length, faults = indptr[row], indptr[row + 1] - indptr[row], 0
        for other in range(row + 1, row + size):
            if indptr[other + 1] - indptr[other] != length or length % size:
                return False
            shift = uint64(indptr[other] - first)
            for k in range(uint64(first), uint64(first + length)):
                faults |= indices[k] ^ indices[k + shift]
        for at in range(first, first + length, size):
            node = np.int64(uint64(indices[at]) // uint64(size))
            faults |= indices[at] - node * size
            faults |= indices[at + size - 1] - indices[at] - size + 1
            columns[end] = node
            end += 1
        if faults:
            return False
    return True


@kernel
def _find_extents(
    parts: tuple[CSR, CSR], drops_zeros: bool, drop_tolerances: np.ndarray, extents: Extents
) -> None:
    for node in range(len(extents.lengths)):
        length, lowest, highest = 0, node, node
        for indptr, indices, values in parts:
            for k in range(uint64(indptr[node]), uint64(indptr[node + 1])):
                length += not drops_zeros or abs(values[k]) > drop_tolerances[node]
                lowest, highest = min(lowest, indices[k]), max(highest, indices[k])
        extents.lengths[node], extents.lowest[node], extents.highest[node] = length, lowest, highest
