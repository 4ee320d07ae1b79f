"""The coarse matrix Pᴴ·A·P, one row of nodes at a time, so that no half product is stored.

Each rank multiplies with its own rows of A. What it finds for another rank's coarse rows it sends
there, to be added in as that rank forms them. A row starts as the column of A·P, which is the
adjoint of the row of Pᴴ·A. That half product is then multiplied with P, and forgotten.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from ..runtime import jit
from ..runtime.jit import helper, kernel
from ..sweeps.lanes import load, prefetch, splat, store
from ..sweeps.storage import LANES
from ..system.numbering import Numbering, joined
from ..system.rows import CSR, empty_part, offsets, uint64
from .dense import add_adjoint_product, shape_of
from .level import Level, coarse_level
from .prolongator import Prolongator

_UNSEEN = -1
_IS_COMPILED = jit.is_enabled()  # lanes exist only as machine code


class _Operands(NamedTuple):
    """What a rank forms its rows of the product from."""

    parts: tuple[CSR, CSR]  # of A
    drop_tolerances: np.ndarray  # for scalars, those of the ghost rows too
    prolongator: CSR  # with the rows of the ghost nodes
    by_column: CSR  # P's owned rows, transposed; the values are the numbers of the blocks
    received: CSR  # rows from other ranks: order[starts[i] : starts[i + 1]] add to row i
    starts: np.ndarray
    order: np.ndarray


class _OpenRow(NamedTuple):
    """A sparse row while it is being summed."""

    slots: np.ndarray  # of each column, or _UNSEEN
    columns: np.ndarray  # of each slot
    values: np.ndarray  # a block for each slot, or a scalar at each column


def galerkin_product(
    level: Level, prolongator: Prolongator, unit: float, most: float = math.inf
) -> Level:
    """The next level, without the blocks between subspaces. Collective.

    A level with more than `most` entries may be left unfinished. See `coarse_level` for `unit`.
    """
    if prolongator.subspaces:
        part, columns = _block_diagonal([_product(level, each) for each in prolongator.subspaces])
    else:
        part, columns = _product(level, prolongator, most)
    return coarse_level(part, prolongator.width, columns, unit)


def _block_diagonal(blocks: Sequence[tuple[CSR, Numbering]]) -> tuple[CSR, Numbering]:
    """One matrix with those of several scalar spaces on its diagonal. Collective."""
    parts, numberings = zip(*blocks, strict=True)
    columns, places = joined(numberings)
    indptr = offsets(np.concatenate([np.diff(part.indptr) for part in parts]))
    indices = [place[part.indices] for part, place in zip(parts, places, strict=True)]
    return CSR(indptr, np.concatenate(indices), np.concatenate([p.values for p in parts])), columns


def _product(
    level: Level, prolongator: Prolongator, most: float = math.inf
) -> tuple[CSR, Numbering]:
    ranks = level.nodes.ranks
    own, height, width, _, _ = prolongator
    shape = shape_of(height, width)
    touched = prolongator.columns.known
    starts = offsets(np.bincount(own.indices, minlength=touched))
    by_column = CSR(starts, np.empty_like(own.indices), np.empty_like(own.indices))
    _transpose(own, by_column.indptr.copy(), by_column)
    known, columns = _with_ghost_rows(level.nodes, prolongator)
    none_received = empty_part(0), np.zeros(touched + 1, PETSc.IntType), np.zeros(0, np.int64)
    tolerances = level.rows.drop_tolerances
    tolerances = level.nodes.extended(tolerances) if height == width == 1 else tolerances
    operands = _Operands(level.rows.parts, tolerances, known, by_column, *none_received)
    if ranks.size > 1:
        foreign = _rows(shape, operands, range(columns.owned, touched), columns)
        operands, columns = _exchange(foreign, prolongator, columns, operands)
    part = _rows(shape, operands, range(columns.owned), columns, most)
    if ranks.size > 1:  # some ghosts served only the rows that were sent away
        own_columns = Numbering(ranks, columns.owned, first=columns.first)
        columns, part.indices[:] = own_columns.including(columns.keys(part.indices))
    return part, columns


def _with_ghost_rows(nodes: Numbering, prolongator: Prolongator) -> tuple[CSR, Numbering]:
    own, height, width, columns, _ = prolongator
    if nodes.ranks.size == 1:
        return own, columns
    indptr, halo = nodes.halo.of_rows(own.indptr)
    columns, indices = columns.including(halo.deliver(columns.keys(own.indices[halo.sources])))
    values = halo.widened(height * width).fetch(own.values)
    pairs = zip(own, (indptr[1:] + own.indptr[-1], indices, values), strict=True)
    return CSR(*map(np.concatenate, pairs)), columns


def _exchange(
    foreign: CSR, prolongator: Prolongator, columns: Numbering, operands: _Operands
) -> tuple[_Operands, Numbering]:
    """Send the rows of the prolongator's ghost columns to their owners, as further operands."""
    rows = prolongator.columns.halo.sources
    indptr, halo = prolongator.columns.halo.reversed.of_rows(foreign.indptr)
    columns, indices = columns.including(halo.fetch(columns.keys(foreign.indices)))
    received = CSR(indptr, indices, halo.widened(prolongator.width**2).fetch(foreign.values))
    starts = offsets(np.bincount(rows, minlength=columns.owned))
    order = np.argsort(rows, kind="stable")
    return operands._replace(received=received, starts=starts, order=order), columns


def _rows(
    shape: Any, operands: _Operands, rows: range, columns: Numbering, most: float = math.inf
) -> CSR:
    """These rows of the product. Their size is not known, but untouched pages cost nothing."""
    height, width = map(len, shape)
    half = _open_row(len(operands.prolongator.indptr) - 1, height * width)
    whole = _open_row(columns.known, width * width)
    longest = max(len(each.indices) for each in (*operands.parts, operands.prolongator))
    listing = *np.empty((2, longest + LANES), PETSc.IntType), np.empty_like(half.slots)
    indptr = np.zeros(len(rows) + 1, PETSc.IntType)
    done = 0
    room = sum(len(part.values) for part in operands.parts) // width**2 + len(whole.columns)
    out = empty_part(0)
    while True:
        earlier = out
        out = CSR(
            indptr, np.empty(room, PETSc.IntType), np.empty(room * width**2, out.values.dtype)
        )
        out.indices[: len(earlier.indices)] = earlier.indices
        out.values[: len(earlier.values)] = earlier.values
        done = _multiply(shape, operands, (half, whole, listing), rows.start, done, out)
        end = int(indptr[done])
        if done == len(rows) or end * width**2 > most:
            indptr[done:] = end
            return CSR(indptr, out.indices[:end], out.values[: end * width**2])
        room *= 2


def _open_row(columns: int, area: int) -> _OpenRow:
    values = np.zeros(columns * area, PETSc.ScalarType)
    slots = np.full(columns, _UNSEEN, PETSc.IntType)
    return _OpenRow(slots, np.empty(columns + 1, PETSc.IntType), values)


@kernel
def _transpose(matrix: CSR, ends: np.ndarray, by_column: CSR) -> None:
    for node in range(len(matrix.indptr) - 1):
        for entry in range(uint64(matrix.indptr[node]), uint64(matrix.indptr[node + 1])):
            column = uint64(matrix.indices[entry])
            by_column.indices[uint64(ends[column])] = node
            by_column.values[uint64(ends[column])] = entry
            ends[column] += 1


@helper
def _slot(row: _OpenRow, column: int, count: int, area: int) -> tuple[int, int]:
    """Where the column's values start, and the new count of columns, without a branch."""
    slot = row.slots[uint64(column)]
    is_new = slot == _UNSEEN
    slot = 0 if area == 1 else slot + (count - _UNSEEN) * is_new
    row.slots[uint64(column)], row.columns[uint64(count)] = slot, column
    return column if area == 1 else slot * area, count + is_new


@helper
def _list_entries(matrix: CSR, rows: np.ndarray, listing: tuple) -> int:
    """List each entry of these rows, with its row's place among them, and give their number.

    The rows are short, uneven and scattered. Listing them first, LANES entries at a time, lets
    their cache misses overlap and leaves the branches predictable.
    """
    indptr, indices, values = matrix
    columns, places, shifts = listing  # number n in the list is the entry n + shifts[place]
    for place in range(len(rows) if _IS_COMPILED else 0):
        prefetch(indices, indptr[uint64(rows[place])])
        prefetch(values, indptr[uint64(rows[place])])
    listed = 0
    for place in range(len(rows)):
        at, end = np.int64(indptr[uint64(rows[place])]), indptr[uint64(rows[place] + 1)]
        shifts[place] = at - listed
        while at < end:
            if _IS_COMPILED and at + LANES <= len(indices):
                store(columns, listed, load(indices, at))
                store(places, listed, splat(places, place))
                step = min(end - at, LANES)
            else:
                columns[listed], places[listed], step = indices[at], place, 1
            at, listed = at + step, listed + step
    return listed


@kernel
def _multiply(shape: Any, operands: Any, scratch: Any, offset: int, done: int, out: CSR) -> int:
    """Fill `out` from its row `done` while it has room, and give the number of finished rows.

    Row i of `out` is row offset + i of the product.
    """
    parts, drop_tolerances, prolongator, by_column, received, starts, order = operands
    half, whole, listing = scratch
    columns, places, shifts = listing
    height, width = len(shape[0]), len(shape[1])
    area, square = height * width, width * width
    for index in range(done, len(out.indptr) - 1):
        row, end = index + offset, out.indptr[index]
        if end + len(whole.slots) > len(out.indices):
            return index
        nodes = by_column.indices[by_column.indptr[row] : by_column.indptr[row + 1]]
        blocks = by_column.values[by_column.indptr[row] : by_column.indptr[row + 1]]
        reached = kept = length = 0
        for part in parts:
            for at in range(_list_entries(part, nodes, listing) if len(part.values) else 0):
                place = uint64(places[at])
                node = uint64(nodes[place])
                first, last = part.indptr[node], part.indptr[node + uint64(1)]
                corner = (first * (height - 1) + at + shifts[place]) * height
                of_a = part.values, corner, (last - first) * height
                of_p = prolongator.values, blocks[place] * area, width
                slot, reached = _slot(half, columns[at], reached, area)
                target = half.values, slot, width
                add_adjoint_product((shape[0], shape[0], shape[1]), target, of_a, of_p)
        # Scalars that stand for zeros would fill the product.
        largest = 0.0
        for block in blocks[: len(blocks) if area == 1 else 0]:
            largest = max(largest, abs(prolongator.values[uint64(block)]))
        for place in range(reached):
            half.columns[uint64(kept)] = node = uint64(half.columns[place])
            half.slots[node] = _UNSEEN
            is_kept = area > 1 or abs(half.values[node]) > drop_tolerances[node] * largest
            if area == 1:
                half.values[node] *= is_kept
            kept += is_kept
        for at in range(_list_entries(prolongator, half.columns[:kept], listing)):
            place = places[at]
            of_half = half.values, half.columns[uint64(place)] if area == 1 else place * area, width
            of_p = prolongator.values, (at + shifts[uint64(place)]) * area, width
            slot, length = _slot(whole, columns[at], length, square)
            target = whole.values, slot, width
            add_adjoint_product((shape[1], shape[0], shape[1]), target, of_half, of_p)
        for at in range(kept * area):
            half.values[uint64(half.columns[at] if area == 1 else at)] = 0
        indptr, indices, values = received
        for at in range(starts[row], starts[row + 1]):
            first, last = indptr[order[at]], indptr[order[at] + 1]
            for k in range(first, last):
                slot, length = _slot(whole, indices[k], length, square)
                for within in range(square):
                    source = (first * (width - 1) + within // width * (last - first) + k) * width
                    whole.values[slot + within] += values[source + within % width]
        for place in range(length):
            out.indices[end + place] = column = whole.columns[place]
            whole.slots[uint64(column)] = _UNSEEN
            for i in range(width):
                for j in range(width):
                    within = uint64(column if square == 1 else place * square + i * width + j)
                    panel = (end * width + i * length + place) * width
                    out.values[uint64(panel + j)], whole.values[within] = whole.values[within], 0
        out.indptr[index + 1] = end + length
    return len(out.indptr) - 1
