"""The order in which the compiled kernels keep a vector.

A node is `block` consecutive unknowns. Nodes are sorted by row length inside windows, so that
the LANES nodes of a slice have similar lengths and stay close to their neighbours. A slice
holds the first unknown of each of its nodes, then the second, then the third.

A wide vector holds LANES columns, with a row of them in the place of each number.
"""

from typing import Any

import numpy as np

from ..runtime.jit import kernel
from ..system.vectors import uint64

LANES = 16  # numbers that the kernels treat as one
NARROW, WIDE = (0,), (0,) * LANES  # a vector's width is a tuple's length, which the compiler knows
CACHE_LINE = 64  # bytes
_WINDOW = 2048  # nodes: few enough that their neighbours stay in cache
_LONGEST_KEY = 1023  # longer rows are too rare to be worth sorting among themselves
_TOLERATED_PADDING = 1.5  # beyond it, sorting all nodes saves more than locality does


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
        self.order = np.empty(len(lengths), np.uint32)
        for window in (_WINDOW, max(_WINDOW, self.slices * LANES)):
            _sort_windows(keys, window, np.empty(2 * _LONGEST_KEY + 3, np.int64), self.order)
            self.window = window
            self.widths = self.largest(lengths)
            self.padded_entries = LANES * int(self.widths.sum())
            if self.padded_entries <= _TOLERATED_PADDING * lengths.sum():
                break  # else the lengths are as irregular as a social network's: sort them all
        self.positions = np.empty(len(lengths) * block, np.uint32)
        _place(self.order, block, self.positions)

    def largest(self, per_node: np.ndarray) -> np.ndarray:
        """The largest of some numbers in each slice."""
        largest = np.empty(self.slices, np.int64)
        _slice_maxima(self.order, per_node, largest)
        return largest

    def pack(self, natural: np.ndarray, scale: np.ndarray, unit: float, packed: np.ndarray) -> None:
        """packed = natural·scale·unit."""
        _pack(NARROW, self.positions, natural[None], scale, np.array([unit]), packed)

    def add(self, packed: np.ndarray, scale: np.ndarray, unit: float, natural: np.ndarray) -> None:
        """natural += packed·scale·unit."""
        _add_unpacked(NARROW, self.positions, packed, scale, np.array([unit]), natural[None])

    def pack_wide(
        self, columns: np.ndarray, scale: np.ndarray, units: np.ndarray, packed: np.ndarray
    ) -> None:
        """`pack` for up to LANES columns, which are the rows of a table. Each has its own unit."""
        packed.fill(0)
        _pack(WIDE, self.positions, columns, scale, units, packed)

    def add_wide(
        self, packed: np.ndarray, scale: np.ndarray, units: np.ndarray, columns: np.ndarray
    ) -> None:
        """`add` for the same columns."""
        _add_unpacked(WIDE, self.positions, packed, scale, units, columns)


def positions_in_order(nodes: int, block: int) -> np.ndarray:
    """The positions of the unknowns of nodes that are not sorted."""
    positions = np.empty(nodes * block, np.uint32)
    _place(np.arange(nodes, dtype=np.uint32), block, positions)
    return positions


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
def _sort_windows(keys: np.ndarray, window: int, starts: np.ndarray, order: np.ndarray) -> None:
    """A stable counting sort."""
    for first in range(0, len(keys), window):
        last = min(first + window, len(keys))
        for key in range(len(starts)):
            starts[key] = 0
        for node in range(first, last):
            starts[keys[node] + 1] += 1
        for key in range(1, len(starts)):
            starts[key] += starts[key - 1]
        for node in range(first, last):
            order[first + starts[keys[node]]] = node
            starts[keys[node]] += 1


@kernel
def _place(order: np.ndarray, block: int, positions: np.ndarray) -> None:
    for place in range(len(order)):
        for i in range(block):
            positions[order[place] * block + i] = (
                place // LANES * block + i
            ) * LANES + place % LANES


@kernel
def _slice_maxima(order: np.ndarray, per_node: np.ndarray, largest: np.ndarray) -> None:
    for index in range(len(largest)):
        most = per_node[order[index * LANES]]
        for place in range(index * LANES, min((index + 1) * LANES, len(order))):
            most = max(most, per_node[order[uint64(place)]])
        largest[index] = most


@kernel
def _pack(
    width: Any,
    positions: np.ndarray,
    natural: np.ndarray,
    scale: np.ndarray,
    units: np.ndarray,
    packed: np.ndarray,
) -> None:
    for i in range(len(positions)):
        for k in range(len(units) if len(width) > 1 else 1):
            packed[uint64(positions[i] * len(width) + k)] = natural[k, i] * scale[i] * units[k]


@kernel
def _add_unpacked(
    width: Any,
    positions: np.ndarray,
    packed: np.ndarray,
    scale: np.ndarray,
    units: np.ndarray,
    natural: np.ndarray,
) -> None:
    for i in range(len(positions)):
        for k in range(len(units) if len(width) > 1 else 1):
            natural[k, i] += packed[uint64(positions[i] * len(width) + k)] * scale[i] * units[k]
