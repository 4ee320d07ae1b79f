"""The one storage format of the compiled kernels: sliced ELLPACK of small blocks.

A node is `block` consecutive unknowns. Nodes are sorted by row length inside windows, so that the
LANES nodes of a slice have similar lengths and stay close to their neighbours. In a vector, a slice
holds the first unknown of each of its nodes, then the second, then the third. Ghost values follow
the owned ones. A wide vector holds LANES columns, with a row of them in the place of each number.

In a matrix, a slice has as many entries as its longest row. An entry is one block for each node,
stored as LANES numbers for each place in the block, with one column for each node. Columns are
16-bit offsets from the slice's base, or 32-bit positions where those do not reach. Blocks of one
entry are dropped if they are zero.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from ..runtime.jit import kernel
from ..system.operator import AssembledOperator
from ..system.pattern import BlockRows, Extents
from ..system.rows import read_only, uint64
from .sweep import DOUBLE, SINGLE

LANES = 16  # numbers that the kernels treat as one
NARROW, WIDE = (0,), (0,) * LANES  # a vector's width is a tuple's length, which the compiler knows
CACHE_LINE = 64  # bytes
_WINDOW = 2048  # nodes: few enough that their neighbours stay in cache
_LONGEST_KEY = 1023  # longer rows are too rare to be worth sorting among themselves
_TOLERATED_PADDING = 1.5  # beyond it, sorting all nodes saves more than locality does
# Values in [−1, 1] may be kept as 16-bit integers. They are rounded towards zero, which cannot
# lift the spectrum of a scaled matrix above 1.
FIXED_POINT = np.dtype(np.int16)
FIXED_POINT_ONE = 2**15 - 1
FAR = -1  # the base of a slice with 32-bit columns
_NEAR = 2**16  # what 16-bit columns reach
_REACH_PERCENTILE = 95  # a few slices that look far ahead must not set the prefetch distance
_WORST_PADDING = 3  # stored entries for each real one, beyond which PETSc's product is faster
_HARMLESS_PADDING = 100_000  # entries, which take too little time to matter


class Layout:
    """Where each unknown lives. `lengths` and `on_interface` have one entry for each node.

    `order` holds the node at each place, and `widths` the longest row of each slice.
    """

    def __init__(self, block: int, lengths: np.ndarray, on_interface: np.ndarray) -> None:
        self.block = block
        self.slices = -(-len(lengths) // LANES)
        self.size = self.slices * LANES * block
        # Interface nodes go last in their window, so that few slices wait for the halo.
        keys = np.minimum(lengths, _LONGEST_KEY).astype(np.uint16)
        keys[on_interface] += _LONGEST_KEY + 1
        for window in (_WINDOW, max(_WINDOW, self.slices * LANES)):
            starts = range(0, len(keys) + 1, window)
            self.order = np.concatenate(
                [k + keys[k : k + window].argsort(kind="stable") for k in starts]
            )
            self.window = window
            self.widths = self.largest(lengths)
            if LANES * self.widths.sum() <= _TOLERATED_PADDING * lengths.sum():
                break  # else the lengths are as irregular as a social network's: sort them all
        self.positions = positions_of(self.order, block)

    def largest(self, per_node: np.ndarray) -> np.ndarray:
        """The largest of some numbers in each slice."""
        starts = np.arange(0, len(per_node), LANES)
        return np.maximum.reduceat(per_node.take(self.order), starts).astype(np.int64)

    def pack(self, natural: np.ndarray, scale: np.ndarray, unit: Any, packed: np.ndarray) -> None:
        """packed = natural·scale·unit. A wide one takes the rows of a table, each with its unit."""
        vectors = read_only(np.atleast_2d(natural)), scale, np.atleast_1d(unit)
        _pack(NARROW if natural.ndim == 1 else WIDE, self.positions, vectors, packed)

    def add(self, packed: np.ndarray, scale: np.ndarray, unit: Any, natural: np.ndarray) -> None:
        """natural += packed·scale·unit, likewise."""
        vectors = np.atleast_2d(natural), scale, np.atleast_1d(unit)
        _add_unpacked(NARROW if natural.ndim == 1 else WIDE, self.positions, vectors, packed)


def positions_of(order: np.ndarray, block: int) -> np.ndarray:
    """Those of the unknowns, if the nodes stand in this order."""
    places = np.empty(len(order), np.uint32)
    places[order] = np.arange(len(order), dtype=np.uint32)
    first = places + places // LANES * (LANES * (block - 1))
    return np.column_stack([first + i * LANES for i in range(block)]).ravel()


def aligned_empty(count: int, dtype: np.dtype) -> np.ndarray:
    """An array that starts on a cache line, so that no load of LANES numbers straddles two."""
    raw = np.empty(count * dtype.itemsize + CACHE_LINE, np.uint8)
    start = -raw.ctypes.data % CACHE_LINE
    return raw[start : start + count * dtype.itemsize].view(dtype)


def aligned_zeros(count: int, dtype: np.dtype) -> np.ndarray:
    zeros = aligned_empty(count, dtype)  # np.zeros gets no huge pages
    zeros.view(np.uint8).fill(0)
    return zeros


def aligned_arrays(counts: list[int], dtype: np.dtype) -> list[np.ndarray]:
    """Arrays of zeros that share one allocation, which is the likelier to get huge pages."""
    # A gap of some lines keeps them from sharing a set of the cache.
    starts = np.cumsum([0, *((count // LANES + 9) * LANES for count in counts)])
    whole = aligned_zeros(starts[-1], dtype)
    return [whole[start : start + count] for start, count in zip(starts, counts, strict=False)]


@kernel
def _pack(width: Any, positions: np.ndarray, vectors: Any, packed: np.ndarray) -> None:
    natural, scale, units = vectors
    for i in range(len(positions)):
        for k in range(len(units) if len(width) > 1 else 1):
            packed[uint64(positions[i] * len(width) + k)] = natural[k, i] * scale[i] * units[k]


@kernel
def _add_unpacked(width: Any, positions: np.ndarray, vectors: Any, packed: np.ndarray) -> None:
    natural, scale, units = vectors
    for i in range(len(positions)):
        for k in range(len(units) if len(width) > 1 else 1):
            natural[k, i] += packed[uint64(positions[i] * len(width) + k)] * scale[i] * units[k]


class Slices(NamedTuple):
    """The arrays of a sliced matrix."""

    starts: np.ndarray  # the first entry of each slice
    bases: np.ndarray  # what its 16-bit columns count from, or FAR
    column_starts: np.ndarray  # its first entry in `near` or `far`
    near: np.ndarray
    far: np.ndarray
    values: np.ndarray


class Slicing:
    """Where the entries of a matrix go, and its halo: all that its values do not change."""

    def __init__(self, rows: BlockRows, extents: Extents) -> None:
        block = rows.size
        self.layout = layout = Layout(block, extents.lengths, extents.highest >= rows.nodes.owned)
        # Numba compiles for the length of a tuple, so this makes the block size a constant.
        self.shape = (0,) * block

        self.nodes = rows.nodes
        ghost_positions = positions_of(np.arange(len(rows.nodes.ghosts)), block)
        ghost_positions += np.uint32(layout.size)
        self.vector_size = layout.size + len(ghost_positions) + LANES * block
        self.halo = self.nodes.halo.widened(block).relocated(layout.positions, ghost_positions)
        self.node_positions = np.concatenate([layout.positions[::block], ghost_positions[::block]])

        first, last = -layout.largest(-extents.lowest), layout.largest(extents.highest)
        waits = last >= rows.nodes.owned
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
        self,
        slicing: Slicing,
        source: "BlockRows | SlicedMatrix",
        scale: np.ndarray,
        dtype: np.dtype,
    ) -> None:
        self.slicing = slicing
        self.scale = scale
        self.dtype = SINGLE if dtype == FIXED_POINT else dtype
        factor = float(FIXED_POINT_ONE) if dtype == FIXED_POINT else 1.0
        layout = slicing.layout
        values = aligned_empty(slicing.entries * LANES * layout.block**2, dtype)
        self.arrays = Slices(*slicing.arrays, values)
        if isinstance(source, SlicedMatrix):
            np.multiply(source.arrays.values, factor, out=values, casting="unsafe")
        else:
            rows = source.parts, source.drop_tolerances, slicing.nodes.extended(scale, layout.block)
            _fill(slicing.shape, rows, factor, (layout.order, slicing.node_positions), self.arrays)


class Storage:
    """An operator in the forms that the compiled kernels read. Each is built on first use."""

    def __init__(self, operator: AssembledOperator) -> None:
        self.operator = operator
        self._sliced: dict[np.dtype, SlicedMatrix] = {}

    @functools.cached_property
    def slicing(self) -> Slicing:
        return Slicing(self.operator.pattern.blocks, self.operator.pattern.extents)

    def slices_well(self) -> bool:
        """False if a few very long rows, as in a star graph, would be mostly padding."""
        allowed = _WORST_PADDING * self.operator.pattern.extents.lengths.sum() + _HARMLESS_PADDING
        return not self.operator.ranks.any(LANES * self.slicing.entries > allowed)

    def sliced(self, dtype: np.dtype) -> SlicedMatrix:
        """The matrix, scaled on both sides by the operator's `scale`."""
        if dtype not in self._sliced:
            source = self._sliced.get(DOUBLE, self.operator.pattern.blocks)
            self._sliced[dtype] = SlicedMatrix(self.slicing, source, self.operator.scale, dtype)
        return self._sliced[dtype]


@kernel
def _fill(shape: Any, rows: tuple, factor: float, places: tuple, slices: Slices) -> None:
    """Slice factor·diag(scale)·parts·diag(scale). `scale` covers the ghost unknowns too."""
    parts, drop_tolerances, scale = rows
    order, positions = places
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
                                at = uint64(place + (i * size + j) * LANES)
                                right = scale[uint64(column * size + j)]
                                values[at] = source[uint64(row + j)] * left * right
                    if base == FAR:
                        far[uint64(slot)] = positions[uint64(column)]
                    else:
                        near[uint64(slot)] = positions[uint64(column)] - base
                    place, slot = place + size * size * LANES, slot + LANES
