"""The one storage format of the compiled kernels: sliced ELLPACK of small blocks.

A slice has LANES nodes and as many entries as its longest row. An entry is one block for each
node, stored as LANES numbers for each place in the block, with one column for each node.
Columns are 16-bit offsets from the slice's base, or 32-bit positions where those do not reach.
Ghost values follow the owned ones in the vector. Blocks of one entry are dropped if they are zero.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np

from ..runtime.jit import kernel
from ..system.operator import AssembledOperator
from ..system.pattern import BlockRows, Extents
from ..system.rows import CSR
from ..system.vectors import uint64
from .layout import LANES, Layout, aligned_empty, aligned_zeros, positions_in_order
from .sweep import DOUBLE, SINGLE

# Values in [−1, 1] may be kept as 16-bit integers. They are rounded towards zero, which cannot
# lift the spectrum of a scaled matrix above 1.
FIXED_POINT = np.dtype(np.int16)
FIXED_POINT_ONE = 2**15 - 1
FAR = -1  # the base of a slice with 32-bit columns
_NEAR = 2**16  # what 16-bit columns reach
_REACH_PERCENTILE = 95  # a few slices that look far ahead must not set the prefetch distance
_WORST_PADDING = 3  # stored entries for each real one, beyond which PETSc's product is faster
_HARMLESS_PADDING = 100_000  # entries, which take too little time to matter


class Slices(NamedTuple):
    """The arrays of a sliced matrix."""

    starts: np.ndarray  # the first entry of each slice
    bases: np.ndarray  # what its 16-bit columns count from, or FAR
    column_starts: np.ndarray  # its first entry in `near` or `far`
    near: np.ndarray
    far: np.ndarray
    values: np.ndarray


def layout_for(rows: BlockRows, extents: Extents) -> Layout:
    return Layout(rows.size, extents.lengths, extents.highest >= rows.node_count)


class Slicing:
    """Where the entries of a matrix go, and its halo: all that its values do not change."""

    def __init__(self, rows: BlockRows, extents: Extents, layout: Layout) -> None:
        self.layout = layout
        block = layout.block
        # Numba compiles for the length of a tuple, so this makes the block size a constant.
        self.shape = (0,) * block

        self.nodes = rows.nodes
        ghost_positions = positions_in_order(len(rows.nodes.ghosts), block)
        ghost_positions += np.uint32(layout.size)
        self.vector_size = layout.size + len(ghost_positions) + LANES * block
        self.halo = self.nodes.halo.widened(block).relocated(layout.positions, ghost_positions)
        self.node_positions = np.concatenate([layout.positions[::block], ghost_positions[::block]])

        first, last = -layout.largest(-extents.lowest), layout.largest(extents.highest)
        waits = last >= rows.node_count
        self.interior, self.interface = np.flatnonzero(~waits), np.flatnonzero(waits)
        # Sorting moves no node out of its window.
        span = layout.window * block
        base, top = first // layout.window * span, (last // layout.window + 1) * span
        far = waits | (top - base > _NEAR)
        ahead = np.sort((top - np.arange(layout.slices) * LANES * block)[~far][::LANES])
        self.reach = int(ahead[len(ahead) * _REACH_PERCENTILE // 100]) if len(ahead) else 0

        widths = layout.widths
        starts = np.concatenate([[0], np.cumsum(widths)])
        near_ends, far_ends = np.cumsum(widths * ~far), np.cumsum(widths * far)
        self.entries = int(starts[-1])
        self.arrays = (
            starts,
            np.where(far, FAR, base),
            np.where(far, far_ends, near_ends) - widths,
            aligned_zeros(LANES * int(widths[~far].sum()), np.dtype(np.uint16)),
            aligned_zeros(LANES * int(widths[far].sum()), np.dtype(np.uint32)),
        )


class SlicedMatrix:
    """diag(scale)·A·diag(scale), with values of one type. `dtype` is that of its vectors.

    `source` is A, or the same matrix already sliced in double precision.
    """

    def __init__(
        self, slicing: Slicing, source: BlockRows | SlicedMatrix, scale: np.ndarray, dtype: np.dtype
    ) -> None:
        self.slicing = slicing
        self.scale = scale
        self.dtype = SINGLE if dtype == FIXED_POINT else dtype
        factor = float(FIXED_POINT_ONE) if dtype == FIXED_POINT else 1.0
        layout = slicing.layout
        values = aligned_empty(slicing.entries * LANES * layout.block**2, dtype)
        self.arrays = Slices(*slicing.arrays, values)
        if isinstance(source, SlicedMatrix):
            _narrow(source.arrays.values, factor, values)
        else:
            rows = source.parts, source.drop_tolerances, slicing.nodes.extended(scale, layout.block)
            _fill(slicing.shape, *rows, factor, layout.order, slicing.node_positions, self.arrays)


class Storage:
    """An operator in the forms that the compiled kernels read. Each is built on first use."""

    def __init__(self, operator: AssembledOperator) -> None:
        self.operator = operator
        self._sliced: dict[np.dtype, SlicedMatrix] = {}

    def update(self, operator: AssembledOperator) -> None:
        """Take another operator, and keep the structure if only the values differ. Collective."""
        self._sliced = {}
        if "layout" in vars(self) and operator.ranks.any(
            operator.pattern.fingerprint != self.operator.pattern.fingerprint
        ):
            del self.layout
            vars(self).pop("slicing", None)
        self.operator = operator

    @functools.cached_property
    def layout(self) -> Layout:
        pattern = self.operator.pattern
        return layout_for(pattern.blocks, pattern.extents)

    @functools.cached_property
    def slicing(self) -> Slicing:
        pattern = self.operator.pattern
        return Slicing(pattern.blocks, pattern.extents, self.layout)

    def share_layout(self, whole: Storage) -> bool:
        """Order a rank's block as its part of the whole matrix, if their nodes are alike."""
        is_alike = self.operator.pattern.blocks.size == whole.layout.block
        # The slices must be wide enough for the block's rows.
        lengths = self.operator.pattern.extents.lengths
        if fits := is_alike and bool((lengths <= whole.operator.pattern.extents.lengths).all()):
            if vars(self).get("layout") is not whole.layout:
                vars(self).pop("slicing", None)
            self.layout = whole.layout
        return fits

    def slices_well(self) -> bool:
        """False if a few very long rows, as in a star graph, would be mostly padding."""
        allowed = _WORST_PADDING * self.operator.pattern.extents.lengths.sum() + _HARMLESS_PADDING
        return not self.operator.ranks.any(self.layout.padded_entries > allowed)

    def sliced(self, dtype: np.dtype) -> SlicedMatrix:
        """The matrix, scaled on both sides by the operator's `scale`."""
        if dtype not in self._sliced:
            source = self._sliced.get(DOUBLE, self.operator.pattern.blocks)
            self._sliced[dtype] = SlicedMatrix(self.slicing, source, self.operator.scale, dtype)
        return self._sliced[dtype]


@kernel
def _narrow(source: np.ndarray, factor: float, values: np.ndarray) -> None:
    for k in range(len(values)):
        values[k] = source[k] * factor


@kernel
def _fill(
    shape: Any,
    parts: tuple[CSR, CSR],
    drop_tolerances: np.ndarray,
    scale: np.ndarray,
    factor: float,
    order: np.ndarray,
    positions: np.ndarray,
    slices: Slices,
) -> None:
    """Slice factor·diag(scale)·parts·diag(scale). `scale` covers the ghost unknowns too."""
    size = len(shape)
    starts, bases, column_starts, near, far, values = slices
    for index in range(len(bases)):
        base = bases[index]
        first_value = starts[index] * size * size * LANES
        for at in range(uint64(first_value), uint64(starts[index + 1] * size * size * LANES)):
            values[at] = 0
        for lane in range(min(LANES, len(order) - index * LANES)):
            node = order[index * LANES + lane]
            place, slot = first_value + lane, column_starts[index] * LANES + lane
            tolerance = drop_tolerances[node]
            left = factor * scale[node]
            for indptr, indices, source in parts:
                first, length = indptr[node], indptr[node + 1] - indptr[node]
                for k in range(first, first + length):
                    column = indices[uint64(k)]
                    if size == 1:
                        if not abs(source[uint64(k)]) > tolerance:
                            continue
                        values[uint64(place)] = source[uint64(k)] * left * scale[uint64(column)]
                    else:
                        for i in range(size):
                            row = (first * (size - 1) + i * length + k) * size
                            left = factor * scale[uint64(node * size + i)]
                            for j in range(size):
                                values[uint64(place + (i * size + j) * LANES)] = (
                                    source[uint64(row + j)]
                                    * left
                                    * scale[uint64(column * size + j)]
                                )
                    if base == FAR:
                        far[uint64(slot)] = positions[uint64(column)]
                    else:
                        near[uint64(slot)] = positions[uint64(column)] - base
                    place, slot = place + size * size * LANES, slot + LANES
