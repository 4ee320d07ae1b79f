"""The coarse matrix Pᴴ·Q·P, one row of nodes at a time, so that no half product is stored.

Each rank multiplies with its own rows of Q. What it finds for another rank's coarse rows it sends
there, to be added in as that rank forms them.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from ..runtime.jit import helper, kernel
from ..sweeps.halo import Numbering
from ..system.rows import CSR, empty_part, offsets
from ..system.vectors import uint64
from .dense import add_adjoint_product, shape_of
from .level import Level, coarse_level
from .prolongator import Prolongator

_UNSEEN = -1


class _Factors(NamedTuple):
    parts: tuple[CSR, CSR]  # of Q
    floors: np.ndarray
    prolongator: CSR  # with the rows of the ghost nodes
    by_column: CSR  # of its owned rows: their nodes, and the numbers of their blocks as values


class _Received(NamedTuple):
    """Rows from other ranks: `panels` numbered order[starts[i] : starts[i + 1]] add to row i."""

    starts: np.ndarray
    order: np.ndarray
    panels: CSR


class _Sums(NamedTuple):
    """A sparse row while it is being summed."""

    slots: np.ndarray  # of each column, or _UNSEEN
    columns: np.ndarray  # of each slot
    values: np.ndarray  # a block for each slot


def galerkin_product(level: Level, prolongator: Prolongator, unit: float) -> Level:
    """Collective. See `coarse_level` for `unit`."""
    ranks, own = level.nodes.ranks, prolongator.blocks
    shape, touched = shape_of(prolongator.height, prolongator.width), prolongator.columns.known
    by_column = CSR(
        offsets(np.bincount(own.indices, minlength=touched)),
        np.empty_like(own.indices),
        np.empty_like(own.indices),
    )
    _transpose(own, by_column.indptr.copy(), by_column)
    known, columns = _with_ghost_rows(level.nodes, prolongator)
    factors = _Factors(level.rows.parts, level.rows.floors, known, by_column)
    received = _Received(np.zeros(touched + 1, PETSc.IntType), np.zeros(0, np.int64), empty_part(0))
    if ranks.size > 1:
        foreign = _rows(shape, factors, received, range(columns.owned, touched), columns)
        received, columns = _exchange(foreign, columns, prolongator.width)
    part = _rows(shape, factors, received, range(columns.owned), columns)
    if ranks.size > 1:  # some ghosts served only the rows that were sent away
        numbers = columns.global_numbers(part.indices)
        columns, part.indices[:] = Numbering(ranks, columns.ranges).including(numbers)
    return coarse_level(ranks, part, prolongator.width, columns, unit)


def _with_ghost_rows(nodes: Numbering, prolongator: Prolongator) -> tuple[CSR, Numbering]:
    own, height, width, columns = prolongator
    if nodes.ranks.size == 1:
        return own, columns
    indptr, halo = nodes.halo.of_rows(own.indptr)
    columns, indices = columns.including(halo.fetch(columns.global_numbers(own.indices)))
    values = halo.widened(height * width).fetch(own.values)
    pairs = zip(own, (indptr[1:] + own.indptr[-1], indices, values), strict=True)
    return CSR(*map(np.concatenate, pairs)), columns


def _exchange(foreign: CSR, columns: Numbering, size: int) -> tuple[_Received, Numbering]:
    """Send the rows of the first ghosts to their owners."""
    ranks, lengths = columns.ranks, np.diff(foreign.indptr)
    rows, numbers = columns.ghosts[: len(lengths)], columns.global_numbers(foreign.indices)
    bounds = np.searchsorted(rows, columns.ranges)  # these ghosts are sorted
    ends = foreign.indptr[bounds].astype(np.int64)
    pieces = (
        np.split(rows, bounds[1:-1]),
        np.split(lengths, bounds[1:-1]),
        np.split(numbers, ends[1:-1]),
        np.split(foreign.values, ends[1:-1] * size**2),
    )
    parcels = ranks.mpi.alltoall(list(zip(*pieces, strict=True)))
    rows, lengths, numbers, values = map(np.concatenate, zip(*parcels, strict=True))
    columns, indices = columns.including(numbers)
    starts = offsets(np.bincount(rows - columns.first, minlength=columns.owned))
    panels = CSR(offsets(lengths), indices, values)
    return _Received(starts, np.argsort(rows, kind="stable"), panels), columns


def _rows(
    shape: Any, factors: _Factors, received: _Received, rows: range, columns: Numbering
) -> CSR:
    """These rows of the product. Their size is not known, but untouched pages cost nothing."""
    height, width = map(len, shape)
    half = _new_sums(len(factors.prolongator.indptr) - 1, height * width)
    whole = _new_sums(columns.known, width * width)
    indptr, done = np.zeros(len(rows) + 1, PETSc.IntType), 0
    room = sum(len(part.values) for part in factors.parts) // width**2 + columns.known
    out = empty_part(0)
    while True:
        earlier = out
        out = CSR(indptr, np.empty(room, PETSc.IntType), np.empty(room * width**2, out.values.dtype))
        out.indices[: len(earlier.indices)] = earlier.indices
        out.values[: len(earlier.values)] = earlier.values
        done = _multiply(shape, factors, received, half, whole, rows.start, done, out)
        if done == len(rows):
            end = int(indptr[-1])
            return CSR(indptr, out.indices[:end], out.values[: end * width**2])
        room *= 2


def _new_sums(columns: int, area: int) -> _Sums:
    slots = np.full(columns, _UNSEEN, PETSc.IntType)
    values = np.zeros(columns * area, PETSc.ScalarType)
    return _Sums(slots, np.empty(columns + 1, PETSc.IntType), values)


@kernel
def _transpose(matrix: CSR, ends: np.ndarray, by_column: CSR) -> None:
    for node in range(len(matrix.indptr) - 1):
        for entry in range(uint64(matrix.indptr[node]), uint64(matrix.indptr[node + 1])):
            column = uint64(matrix.indices[entry])
            by_column.indices[uint64(ends[column])] = node
            by_column.values[uint64(ends[column])] = entry
            ends[column] += 1


@helper
def _slot(sums: _Sums, column: int, count: int) -> tuple[int, int]:
    """The column's slot, and the new count of slots. A branch here would be mispredicted."""
    slot = sums.slots[uint64(column)]
    is_new = slot == _UNSEEN
    slot += (count - _UNSEEN) * is_new
    sums.slots[uint64(column)], sums.columns[uint64(count)] = slot, column
    return slot, count + is_new


@kernel
def _multiply(
    shape: Any,
    factors: _Factors,
    received: _Received,
    half: _Sums,
    whole: _Sums,
    offset: int,
    done: int,
    out: CSR,
) -> int:
    """Go on from row `done` of `out`, which is the product's from `offset`, while there is room."""
    parts, floors, prolongator, by_column = factors
    height, width = len(shape[0]), len(shape[1])
    area, square = height * width, width * width
    for index in range(done, len(out.indptr) - 1):
        row, end = index + offset, out.indptr[index]
        if end + len(whole.slots) > len(out.indices):
            return index
        # The column of Q·P, which is the adjoint of the row of Pᴴ·Q.
        reached = 0
        for indptr, indices, values in parts:
            for at in range(by_column.indptr[row], by_column.indptr[row + 1] if len(values) else 0):
                node, entry = by_column.indices[uint64(at)], by_column.values[uint64(at)]
                first, last = indptr[uint64(node)], indptr[uint64(node + 1)]
                floor, of_p = floors[uint64(node)], (prolongator.values, entry * area, width)
                for k in range(first, last):
                    if height == 1 and not abs(values[uint64(k)]) > floor:
                        continue
                    slot, reached = _slot(half, indices[uint64(k)], reached)
                    of_q = values, (first * (height - 1) + k) * height, (last - first) * height
                    target = half.values, slot * area, width
                    add_adjoint_product((shape[0], shape[0], shape[1]), target, of_q, of_p)
        length = 0
        for place in range(reached):
            node, of_half = uint64(half.columns[place]), (half.values, place * area, width)
            for entry in range(prolongator.indptr[node], prolongator.indptr[node + uint64(1)]):
                slot, length = _slot(whole, prolongator.indices[uint64(entry)], length)
                target = whole.values, slot * square, width
                of_p = prolongator.values, entry * area, width
                add_adjoint_product((shape[1], shape[0], shape[1]), target, of_half, of_p)
            half.slots[node] = _UNSEEN
            for k in range(area):
                half.values[uint64(place * area + k)] = 0
        indptr, indices, values = received.panels
        for at in range(received.starts[row], received.starts[row + 1]):
            first, last = indptr[received.order[at]], indptr[received.order[at] + 1]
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
