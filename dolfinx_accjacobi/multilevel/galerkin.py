"""The coarse matrix Pᴴ·A·P, one row of nodes at a time, so that no half product is stored.

Each rank multiplies with its own rows of A. What it finds for another rank's coarse rows it sends
there, to be added in as that rank forms them. A row starts as the column of A·P, which is the
adjoint of the row of Pᴴ·A. That half product is then multiplied with P, and forgotten.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from ..runtime import jit
from ..runtime.jit import helper, kernel
from ..sweeps.lanes import flush_within, load, prefetch, splat, store
from ..sweeps.storage import LANES
from ..system.numbering import Numbering, joined
from ..system.rows import CSR, IS_COMPLEX, empty_part, offsets, uint64
from .dense import add_adjoint_product, shape_of
from .level import Level, coarse_level
from .prolongator import Prolongator

_BATCH = 1024  # terms that are listed before they are summed: few enough for the first cache
_UNSEEN = -1


class _Operands(NamedTuple):
    """What a rank forms its rows of the product from."""

    parts: tuple[CSR, CSR]  # of A
    drop_tolerances: np.ndarray
    prolongator: CSR  # with the rows of the ghost nodes
    by_column: CSR  # P's owned rows, transposed; the values are the numbers of the blocks
    received: CSR  # rows from other ranks: order[starts[i] : starts[i + 1]] add to row i
    starts: np.ndarray
    order: np.ndarray


class _OpenRow(NamedTuple):
    """A sparse row while it is being summed."""

    slots: np.ndarray  # of each column, or _UNSEEN
    columns: np.ndarray  # of each slot
    values: np.ndarray  # a block for each slot; scalars lie at their columns


class _Scratch(NamedTuple):
    """The kernels' working memory. Only `_scalar_rows` uses more than the two rows."""

    half: _OpenRow  # of Pᴴ·A
    whole: _OpenRow  # of Pᴴ·A·P
    chosen: np.ndarray  # the rows that `_add_rows` sums
    weights: np.ndarray  # of those rows
    bounds: np.ndarray  # where those rows start and end
    columns: np.ndarray  # of the terms of a batch
    terms: np.ndarray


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
    operands = _Operands(
        level.rows.parts, level.rows.drop_tolerances, known, by_column, *none_received
    )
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
    indptr, halo = prolongator.columns.halo.reversed().of_rows(foreign.indptr)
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
    scratch = _new_scratch(len(operands.prolongator.indptr) - 1, columns.known, height, width)
    is_scalar = height == width == 1 and not IS_COMPLEX and jit.is_enabled()
    multiply = _scalar_rows if is_scalar else functools.partial(_block_rows, shape)
    indptr = np.zeros(len(rows) + 1, PETSc.IntType)
    done = 0
    room = sum(len(part.values) for part in operands.parts) // width**2 + columns.known
    out = empty_part(0)
    while True:
        earlier = out
        out = CSR(
            indptr, np.empty(room, PETSc.IntType), np.empty(room * width**2, out.values.dtype)
        )
        out.indices[: len(earlier.indices)] = earlier.indices
        out.values[: len(earlier.values)] = earlier.values
        done = multiply(operands, scratch, rows.start, done, out)
        end = int(indptr[done])
        if done == len(rows) or end * width**2 > most:
            indptr[done:] = end
            return CSR(indptr, out.indices[:end], out.values[: end * width**2])
        room *= 2


def _new_scratch(fine_nodes: int, coarse_nodes: int, height: int, width: int) -> _Scratch:
    def sums(columns: int, area: int) -> _OpenRow:
        slots = np.full(columns, _UNSEEN, PETSc.IntType)
        values = np.zeros(columns * area, PETSc.ScalarType)
        return _OpenRow(slots, np.empty(columns + 1, PETSc.IntType), values)

    return _Scratch(
        sums(fine_nodes, height * width),
        sums(coarse_nodes, width * width),
        np.empty(fine_nodes + 1, PETSc.IntType),
        np.empty(fine_nodes + 1, PETSc.ScalarType),
        np.empty((fine_nodes, 2), PETSc.IntType),
        np.empty(_BATCH + LANES, PETSc.IntType),
        np.empty(_BATCH + LANES, PETSc.ScalarType),
    )


@kernel
def _transpose(matrix: CSR, ends: np.ndarray, by_column: CSR) -> None:
    for node in range(len(matrix.indptr) - 1):
        for entry in range(uint64(matrix.indptr[node]), uint64(matrix.indptr[node + 1])):
            column = uint64(matrix.indices[entry])
            by_column.indices[uint64(ends[column])] = node
            by_column.values[uint64(ends[column])] = entry
            ends[column] += 1


@helper
def _slot(sums: _OpenRow, column: int, count: int) -> tuple[int, int]:
    """The column's slot, and the new count of slots. A branch here would be mispredicted."""
    slot = sums.slots[uint64(column)]
    is_new = slot == _UNSEEN
    slot += (count - _UNSEEN) * is_new
    sums.slots[uint64(column)], sums.columns[uint64(count)] = slot, column
    return slot, count + is_new


@kernel
def _block_rows(
    shape: Any, operands: _Operands, scratch: _Scratch, offset: int, done: int, out: CSR
) -> int:
    """Fill `out` from its row `done` while it has room, and give the number of finished rows.

    Row i of `out` is row offset + i of the product.
    """
    parts, drop_tolerances, prolongator, by_column, received, starts, order = operands
    half, whole, height, width = scratch.half, scratch.whole, len(shape[0]), len(shape[1])
    area, square = height * width, width * width
    for index in range(done, len(out.indptr) - 1):
        row, end = index + offset, out.indptr[index]
        if end + len(whole.slots) > len(out.indices):
            return index
        reached = 0
        for indptr, indices, values in parts:
            for at in range(by_column.indptr[row], by_column.indptr[row + 1] if len(values) else 0):
                node, entry = by_column.indices[uint64(at)], by_column.values[uint64(at)]
                first, last = indptr[uint64(node)], indptr[uint64(node + 1)]
                tolerance = drop_tolerances[uint64(node)]
                of_p = prolongator.values, entry * area, width
                for k in range(first, last):
                    if height == 1 and not abs(values[uint64(k)]) > tolerance:
                        continue
                    slot, reached = _slot(half, indices[uint64(k)], reached)
                    of_a = values, (first * (height - 1) + k) * height, (last - first) * height
                    target = half.values, slot * area, width
                    add_adjoint_product((shape[0], shape[0], shape[1]), target, of_a, of_p)
        length = 0
        for place in range(reached):
            node = uint64(half.columns[place])
            of_half = half.values, place * area, width
            for entry in range(prolongator.indptr[node], prolongator.indptr[node + uint64(1)]):
                slot, length = _slot(whole, prolongator.indices[uint64(entry)], length)
                target = whole.values, slot * square, width
                of_p = prolongator.values, entry * area, width
                add_adjoint_product((shape[1], shape[0], shape[1]), target, of_half, of_p)
            half.slots[node] = _UNSEEN
            for k in range(area):
                half.values[uint64(place * area + k)] = 0
        indptr, indices, values = received
        for at in range(starts[row], starts[row + 1]):
            first, last = indptr[order[at]], indptr[order[at] + 1]
            for k in range(first, last):
                slot, length = _slot(whole, indices[k], length)
                for within in range(square):
                    source = (first * (width - 1) + within // width * (last - first) + k) * width
                    whole.values[slot * square + within] += values[source + within % width]
        for place in range(length):
            out.indices[end + place] = whole.columns[place]
            whole.slots[whole.columns[place]] = _UNSEEN
            for i in range(width):
                for j in range(width):
                    within = uint64(place * square + i * width + j)
                    panel = (end * width + i * length + place) * width
                    out.values[uint64(panel + j)], whole.values[within] = whole.values[within], 0
        out.indptr[index + 1] = end + length
    return len(out.indptr) - 1


@helper
def _add_terms(scratch: _Scratch, count: int, sums: _OpenRow, reached: int) -> int:
    for k in range(count):
        column = uint64(scratch.columns[k])
        is_new = sums.slots[column] == _UNSEEN
        sums.slots[column], sums.columns[uint64(reached)] = 0, column
        sums.values[column] += scratch.terms[k]
        reached += is_new
    return reached


@helper
def _add_rows(
    matrix: CSR,
    drop_tolerances: np.ndarray,
    scratch: _Scratch,
    count: int,
    sums: _OpenRow,
    reached: int,
) -> int:
    """Add the first `count` chosen rows, and give the new number of columns reached.

    The rows are short, uneven and scattered. Listing their terms first, LANES at a time, lets
    their cache misses overlap and leaves the branches predictable.
    """
    indptr, indices, values = matrix
    chosen, bounds, columns, terms = scratch.chosen, scratch.bounds, scratch.columns, scratch.terms
    for k in range(count):
        row = uint64(chosen[k])
        bounds[k, 0], bounds[k, 1] = indptr[row], indptr[row + uint64(1)]
    for k in range(count):
        prefetch(indices, bounds[k, 0])
        prefetch(values, bounds[k, 0])
    listed = 0
    for k in range(count):
        weight = scratch.weights[k]
        tolerance = drop_tolerances[uint64(chosen[k])] if len(drop_tolerances) else 0.0
        at, end = np.int64(bounds[k, 0]), bounds[k, 1]
        while at < end:
            if at + LANES <= len(values):
                entries = flush_within(load(values, at), splat(values, tolerance))
                store(terms, listed, splat(values, weight) * entries)
                store(columns, listed, load(indices, at))
                step = min(end - at, LANES)
            else:
                terms[listed] = weight * values[at] * (abs(values[at]) > tolerance)
                columns[listed], step = indices[at], 1
            at, listed = at + step, listed + step
            if listed > _BATCH:
                reached = _add_terms(scratch, listed, sums, reached)
                listed = 0
    return _add_terms(scratch, listed, sums, reached)


@kernel
def _scalar_rows(operands: _Operands, scratch: _Scratch, offset: int, done: int, out: CSR) -> int:
    """`_block_rows` for real blocks of one entry."""
    parts, drop_tolerances, prolongator, by_column, received, starts, order = operands
    half, whole, chosen, weights = scratch.half, scratch.whole, scratch.chosen, scratch.weights
    for index in range(done, len(out.indptr) - 1):
        row, end = index + offset, out.indptr[index]
        if end + len(whole.slots) > len(out.indices):
            return index
        first = by_column.indptr[row]
        reached = 0
        count = by_column.indptr[row + 1] - first
        for k in range(count):
            chosen[k] = by_column.indices[uint64(first + k)]
            weights[k] = prolongator.values[uint64(by_column.values[uint64(first + k)])]
        for part in parts:
            if len(part.values):
                reached = _add_rows(part, drop_tolerances, scratch, count, half, reached)
        count = 0
        for k in range(reached):
            node = uint64(half.columns[k])
            chosen[uint64(count)], weights[uint64(count)] = node, half.values[node]
            count += half.values[node] != 0
            half.slots[node], half.values[node] = _UNSEEN, 0
        length = _add_rows(prolongator, drop_tolerances[:0], scratch, count, whole, 0)
        indptr, indices, values = received
        for at in range(starts[row], starts[row + 1]):
            for k in range(indptr[order[at]], indptr[order[at] + 1]):
                _, length = _slot(whole, indices[k], length)
                whole.values[indices[k]] += values[k]
        for k in range(length):
            column = uint64(whole.columns[k])
            out.indices[end + k], out.values[end + k] = column, whole.values[column]
            whole.slots[column], whole.values[column] = _UNSEEN, 0
        out.indptr[index + 1] = end + length
    return len(out.indptr) - 1
