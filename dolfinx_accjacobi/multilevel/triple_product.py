"""The kernels that form rows of Pᴴ·A·P.

A row starts as the column of A·P, which is the adjoint of the row of Pᴴ·A. That half product is
then multiplied with P, and forgotten.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from ..runtime.jit import helper, kernel
from ..sweeps.lanes import flush_within, load, prefetch, splat, store
from ..sweeps.layout import LANES
from ..system.rows import CSR
from ..system.vectors import uint64
from .dense import add_adjoint_product

_BATCH = 1024  # terms that are listed before they are summed: few enough for the first cache
_UNSEEN = -1


class Factors(NamedTuple):
    parts: tuple[CSR, CSR]  # of A
    drop_tolerances: np.ndarray
    prolongator: CSR  # with the rows of the ghost nodes
    by_column: CSR  # of its owned rows: their nodes, and the numbers of their blocks as values


class Received(NamedTuple):
    """Rows from other ranks: `panels` numbered order[starts[i] : starts[i + 1]] add to row i."""

    starts: np.ndarray
    order: np.ndarray
    panels: CSR


class _Sums(NamedTuple):
    """A sparse row while it is being summed."""

    slots: np.ndarray  # of each column, or _UNSEEN
    columns: np.ndarray  # of each slot
    values: np.ndarray  # a block for each slot; scalars lie at their columns


class Scratch(NamedTuple):
    half: _Sums
    whole: _Sums
    chosen: np.ndarray  # the rows that `_add_rows` sums
    weights: np.ndarray  # theirs
    bounds: np.ndarray  # and where they start and end
    columns: np.ndarray  # of the terms of a batch
    terms: np.ndarray


def new_scratch(fine_nodes: int, coarse_nodes: int, height: int, width: int) -> Scratch:
    def sums(columns: int, area: int) -> _Sums:
        slots = np.full(columns, _UNSEEN, PETSc.IntType)
        values = np.zeros(columns * area, PETSc.ScalarType)
        return _Sums(slots, np.empty(columns + 1, PETSc.IntType), values)

    return Scratch(
        sums(fine_nodes, height * width),
        sums(coarse_nodes, width * width),
        np.empty(fine_nodes + 1, PETSc.IntType),
        np.empty(fine_nodes + 1, PETSc.ScalarType),
        np.empty((fine_nodes, 2), PETSc.IntType),
        np.empty(_BATCH + LANES, PETSc.IntType),
        np.empty(_BATCH + LANES, PETSc.ScalarType),
    )


@helper
def _slot(sums: _Sums, column: int, count: int) -> tuple[int, int]:
    """The column's slot, and the new count of slots. A branch here would be mispredicted."""
    slot = sums.slots[uint64(column)]
    is_new = slot == _UNSEEN
    slot += (count - _UNSEEN) * is_new
    sums.slots[uint64(column)], sums.columns[uint64(count)] = slot, column
    return slot, count + is_new


@kernel
def block_rows(
    shape: Any,
    factors: Factors,
    received: Received,
    scratch: Scratch,
    offset: int,
    done: int,
    out: CSR,
) -> int:
    """Go on from row `done` of `out`, which is the product's from `offset`, while there is room."""
    parts, drop_tolerances, prolongator, by_column = factors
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
                tolerance, of_p = (
                    drop_tolerances[uint64(node)],
                    (prolongator.values, entry * area, width),
                )
                for k in range(first, last):
                    if height == 1 and not abs(values[uint64(k)]) > tolerance:
                        continue
                    slot, reached = _slot(half, indices[uint64(k)], reached)
                    of_a = values, (first * (height - 1) + k) * height, (last - first) * height
                    target = half.values, slot * area, width
                    add_adjoint_product((shape[0], shape[0], shape[1]), target, of_a, of_p)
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


@helper
def _add_terms(scratch: Scratch, count: int, sums: _Sums, reached: int) -> int:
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
    scratch: Scratch,
    count: int,
    sums: _Sums,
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
        weight, tolerance = (
            scratch.weights[k],
            drop_tolerances[uint64(chosen[k])] if len(drop_tolerances) else 0.0,
        )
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
                reached, listed = _add_terms(scratch, listed, sums, reached), 0
    return _add_terms(scratch, listed, sums, reached)


@kernel
def scalar_rows(
    factors: Factors, received: Received, scratch: Scratch, offset: int, done: int, out: CSR
) -> int:
    """`block_rows` for real blocks of one entry."""
    parts, drop_tolerances, prolongator, by_column = factors
    half, whole, chosen, weights = scratch.half, scratch.whole, scratch.chosen, scratch.weights
    for index in range(done, len(out.indptr) - 1):
        row, end = index + offset, out.indptr[index]
        if end + len(whole.slots) > len(out.indices):
            return index
        first, reached = by_column.indptr[row], 0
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
        indptr, indices, values = received.panels
        for at in range(received.starts[row], received.starts[row + 1]):
            for k in range(indptr[received.order[at]], indptr[received.order[at] + 1]):
                _, length = _slot(whole, indices[k], length)
                whole.values[indices[k]] += values[k]
        for k in range(length):
            column = uint64(whole.columns[k])
            out.indices[end + k], out.values[end + k] = column, whole.values[column]
            whole.slots[column], whole.values[column] = _UNSEEN, 0
        out.indptr[index + 1] = end + length
    return len(out.indptr) - 1
