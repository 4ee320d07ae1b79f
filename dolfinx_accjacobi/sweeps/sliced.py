"""The one storage format of the compiled kernels: sliced ELLPACK of small blocks.

A slice has LANES nodes and as many entries as its longest row. An entry is one block for each
node, stored as LANES numbers for each place in the block, with one column for each node.
Columns are 16-bit offsets from the slice's base, or 32-bit positions where those do not reach.
Ghost values follow the owned ones in the vector. Stored zeros are dropped.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..runtime.jit import kernel
from ..runtime.ranks import Ranks
from ..system.rows import CSR, Rows
from ..system.vectors import uint64
from .halo import Halo
from .layout import LANES, Layout, aligned_zeros, positions_of

# Values in [−1, 1] may be kept as 16-bit integers. They are rounded towards zero, which cannot
# lift the spectrum of a scaled matrix above 1.
FIXED_POINT, FIXED_POINT_ONE = np.dtype(np.int16), 2**15 - 1
WIDE = -1  # the base of a slice with 32-bit columns


class Slices(NamedTuple):
    """The arrays of a sliced matrix."""

    starts: np.ndarray  # the first entry of each slice
    bases: np.ndarray  # what its 16-bit columns count from, or WIDE
    column_starts: np.ndarray  # its first entry in `near` or `far`
    near: np.ndarray
    far: np.ndarray
    values: np.ndarray


class _Source(NamedTuple):
    """Rows to be sliced, as diag(left)·part·diag(right)."""

    part: CSR
    floors: np.ndarray
    left: np.ndarray
    right: np.ndarray


class _Placement(NamedTuple):
    positions: np.ndarray  # of each column in a vector
    places: np.ndarray  # of each node in the sorted order
    filled: np.ndarray  # each node's entries so far


def _whole_ghost_nodes(rows: Rows, block: int) -> tuple[np.ndarray, CSR]:
    """The ghosts completed to whole nodes, and the ghost part in that numbering."""
    nodes, node_of = np.unique(rows.ghosts // block, return_inverse=True)
    renumbered = (node_of * block + rows.ghosts % block).astype(rows.ghost.indices.dtype)
    ghosts = (nodes[:, None] * block + np.arange(block)).ravel()
    return ghosts, rows.ghost._replace(indices=renumbered[rows.ghost.indices])


def _node_numbers(unknowns: int, block: int) -> np.ndarray:
    return np.repeat(np.arange(unknowns // block, dtype=np.uint32), block)


def block_lengths(rows: Rows, height: int, width: int) -> np.ndarray:
    """The number of nonzero height × width blocks in each row of nodes."""
    lengths = np.zeros(rows.count // height, np.int64)
    ghosts, ghost_part = _whole_ghost_nodes(rows, width)
    for part, columns in ((rows.owned, rows.column_count), (ghost_part, len(ghosts))):
        if columns:
            seen_by = np.full(columns // width, -1, np.int64)
            _count_blocks(
                *part, rows.floors, height, _node_numbers(columns, width), seen_by, lengths
            )
    return lengths


class Slicing:
    """Where the entries of a matrix go, and its halo: all that its values do not change."""

    def __init__(
        self, ranks: Ranks, rows: Rows, lengths: np.ndarray, layout: Layout, columns: Layout
    ) -> None:
        self.layout, self.columns = layout, columns
        # Numba compiles for the length of a tuple, so these make the block size a constant.
        self.shape = (0,) * layout.block, (0,) * columns.block

        ghosts, _ = _whole_ghost_nodes(rows, columns.block)
        ghost_places = np.arange(len(ghosts) // columns.block, dtype=np.uint32)
        self.ghost_positions = positions_of(ghost_places, columns.block) + np.uint32(columns.size)
        self.vector_size = columns.size + len(ghosts) + LANES * columns.block
        self.natural_halo = Halo.of_numbers(ranks, rows.column_ranges, ghosts)
        self.halo = self.natural_halo.relocated(
            columns.size, columns.positions, self.ghost_positions
        )

        first, last = np.full(layout.slices, rows.column_count), np.zeros(layout.slices, np.int64)
        waits = np.zeros(layout.slices, np.bool_)
        _survey(*rows.owned[:2], rows.ghost.indptr, layout.block, layout.places, first, last, waits)
        self.interior, self.interface = np.flatnonzero(~waits), np.flatnonzero(waits)
        # Sorting moves no unknown out of its window.
        window = columns.window * columns.block
        base, top = np.minimum(first, last) // window * window, (last // window + 1) * window
        wide = waits | (top - base > 2**16)
        ahead = (top - np.arange(layout.slices) * LANES * layout.block)[~wide]
        self.reach = int(np.percentile(ahead[::16], 95)) if len(ahead) else 0

        widths = layout.widest(lengths)
        starts = np.concatenate([[0], np.cumsum(widths)])
        near_ends, far_ends = np.cumsum(widths * ~wide), np.cumsum(widths * wide)
        self.entries = int(starts[-1])
        self.arrays = (
            starts,
            np.where(wide, WIDE, base),
            np.where(wide, far_ends, near_ends) - widths,
            aligned_zeros(LANES * int(widths[~wide].sum()), np.dtype(np.uint16)),
            aligned_zeros(LANES * int(widths[wide].sum()), np.dtype(np.uint32)),
        )


class SlicedMatrix:
    """diag(left)·A·diag(right), with values of one type. `dtype` is that of its vectors."""

    def __init__(
        self, slicing: Slicing, rows: Rows, left: np.ndarray, right: np.ndarray, dtype: np.dtype
    ) -> None:
        self.slicing, self.left, self.dtype = slicing, left, dtype
        if dtype == FIXED_POINT:
            left, self.dtype = FIXED_POINT_ONE * left, np.dtype(np.float32)
        layout, columns = slicing.layout, slicing.columns
        values = aligned_zeros(slicing.entries * LANES * layout.block * columns.block, dtype)
        self.arrays = Slices(*slicing.arrays, values)

        filled = np.zeros(len(layout.places), np.int32)
        ghost_part = _whole_ghost_nodes(rows, columns.block)[1]
        for part, positions, scale in (
            (rows.owned, columns.positions, right),
            (ghost_part, slicing.ghost_positions, slicing.natural_halo.fetch(right)),
        ):
            if len(positions) == 0:
                continue
            source = _Source(part, rows.floors, left, scale)
            common = source, _Placement(positions, layout.places, filled), self.arrays
            if layout.block == columns.block == 1:
                _fill_scalars(*common)
            else:
                node_of = _node_numbers(len(positions), columns.block)
                seen = np.full((len(positions) // columns.block, 2), -1, np.int64)
                _fill_blocks(*common, layout.block, columns.block, node_of, seen)


@kernel
def _count_blocks(
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    floors: np.ndarray,
    height: int,
    node_of: np.ndarray,
    seen_by: np.ndarray,
    lengths: np.ndarray,
) -> None:
    for node in range(len(lengths)):
        count = 0
        for row in range(node * height, (node + 1) * height):
            for k in range(uint64(indptr[row]), uint64(indptr[row + 1])):
                if abs(values[k]) > floors[row]:
                    other = node_of[uint64(indices[k])]
                    count += seen_by[other] != node
                    seen_by[other] = node
        lengths[node] += count


@kernel
def _survey(
    indptr: np.ndarray,
    indices: np.ndarray,
    ghost_indptr: np.ndarray,
    height: int,
    places: np.ndarray,
    first: np.ndarray,
    last: np.ndarray,
    waits: np.ndarray,
) -> None:
    """Each slice's first and last owned column, and whether it waits for ghosts."""
    for node in range(len(places)):
        index = places[node] // uint64(LANES)
        for row in range(node * height, (node + 1) * height):
            if indptr[row + 1] > indptr[row]:
                first[index] = min(first[index], indices[indptr[row]])
                last[index] = max(last[index], indices[indptr[row + 1] - 1])
            if ghost_indptr[row + 1] > ghost_indptr[row]:
                waits[index] = True


@kernel
def _fill_scalars(rows: _Source, placement: _Placement, slices: Slices) -> None:
    (indptr, indices, source), floors, left, right = rows
    positions, places, filled = placement
    starts, bases, column_starts, near, far, values = slices
    for row in range(len(places)):
        index, lane = places[row] // LANES, places[row] % LANES
        base, count, factor = bases[index], filled[row] + 0, left[row]
        first_value, first_column = starts[index] * LANES, column_starts[index] * LANES
        for k in range(uint64(indptr[row]), uint64(indptr[row + 1])):
            if abs(source[k]) > floors[row]:
                column, slot = uint64(indices[k]), count * LANES + lane
                values[uint64(first_value + slot)] = source[k] * factor * right[column]
                if base == WIDE:
                    far[uint64(first_column + slot)] = positions[column]
                else:
                    near[uint64(first_column + slot)] = positions[column] - base
                count += 1
        filled[row] = count


@kernel
def _fill_blocks(
    rows: _Source,
    placement: _Placement,
    slices: Slices,
    height: int,
    width: int,
    node_of: np.ndarray,
    seen: np.ndarray,
) -> None:
    """`seen` holds, for each column node, the last row node that met it and its first value."""
    (indptr, indices, source), floors, left, right = rows
    positions, places, filled = placement
    starts, bases, column_starts, near, far, values = slices
    for node in range(len(places)):
        index, lane = places[node] // LANES, places[node] % LANES
        for i in range(height):
            row = node * height + i
            for k in range(uint64(indptr[row]), uint64(indptr[row + 1])):
                if not abs(source[k]) > floors[row]:
                    continue
                column = indices[k]
                other = node_of[uint64(column)]
                if seen[other, 0] != node:
                    seen[other, 0] = node
                    seen[other, 1] = (starts[index] + filled[node]) * height * width
                    slot = (column_starts[index] + filled[node]) * LANES + lane
                    if bases[index] == WIDE:
                        far[slot] = positions[other * width]
                    else:
                        near[slot] = positions[other * width] - bases[index]
                    filled[node] += 1
                place = seen[other, 1] + i * width + column - other * width
                values[uint64(place * LANES + lane)] = source[k] * left[row] * right[uint64(column)]
