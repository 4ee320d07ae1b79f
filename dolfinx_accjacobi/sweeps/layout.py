"""The order in which the compiled kernels keep a vector.

A node is `block` consecutive unknowns. Nodes are sorted by row length inside windows, so that
the LANES nodes of a slice have similar lengths and stay close to their neighbours. A slice
holds the first unknown of each of its nodes, then the second, then the third.
"""

from __future__ import annotations

import numpy as np

from ..runtime.jit import kernel
from ..system.vectors import uint64

LANES = 16  # numbers that the kernels treat as one
CACHE_LINE = 64  # bytes
_WINDOW = 2048  # nodes: few enough that their neighbours stay in cache
_TOLERATED_PADDING = 1.5  # beyond it, sorting all nodes saves more than locality does


class Layout:
    """Where each unknown lives. `lengths` and `on_interface` have one entry for each node."""

    def __init__(self, block: int, lengths: np.ndarray, on_interface: np.ndarray) -> None:
        self.block = block
        self.slices = -(-len(lengths) // LANES)
        self.size = self.slices * LANES * block
        # Interface nodes go last in their window, so that few slices wait for the halo.
        keys = np.minimum(lengths, 2**15 - 2).astype(np.uint16)
        keys[on_interface] |= 2**15
        for window in (_WINDOW, max(_WINDOW, self.slices * LANES)):
            self.window, self.places = window, _sorted_places(keys, window)
            self.padded_entries = LANES * int(self.widest(lengths).sum())
            if self.padded_entries <= _TOLERATED_PADDING * lengths.sum():
                break  # else the lengths are as irregular as a social network's: sort them all
        self.positions = positions_of(self.places, block)

    def widest(self, per_node: np.ndarray) -> np.ndarray:
        """The largest of some non-negative numbers in each slice."""
        largest = np.zeros(self.slices, np.int64)
        _slice_maxima(self.places, per_node.astype(np.int64, copy=False), largest)
        return largest

    def pack(self, natural: np.ndarray, scale: np.ndarray, unit: float, packed: np.ndarray) -> None:
        """packed = natural·scale·unit."""
        _pack(self.positions, natural, scale, unit, packed)

    def add(self, packed: np.ndarray, scale: np.ndarray, unit: float, natural: np.ndarray) -> None:
        """natural += packed·scale·unit."""
        _add_unpacked(self.positions, packed, scale, unit, natural)


def positions_of(places: np.ndarray, block: int) -> np.ndarray:
    """The positions of the unknowns of the nodes at these places in the sorted order."""
    if block == 1:
        return places
    first = places // LANES * (LANES * block) + places % LANES
    return (first[:, None] + LANES * np.arange(block, dtype=places.dtype)).ravel()


def aligned_zeros(count: int, dtype: np.dtype) -> np.ndarray:
    """Zeros that start on a cache line, so that no load of LANES numbers straddles two."""
    raw = np.empty(count * dtype.itemsize + CACHE_LINE, np.uint8)  # np.zeros gets no huge pages
    raw.fill(0)
    start = -raw.ctypes.data % CACHE_LINE
    return raw[start : start + count * dtype.itemsize].view(dtype)


def _sorted_places(keys: np.ndarray, window: int) -> np.ndarray:
    padded = np.full(-(-len(keys) // window) * window, 2**16 - 1, np.uint16)
    padded[: len(keys)] = keys
    order = np.argsort(padded.reshape(-1, window), axis=1, kind="stable")
    order += np.arange(0, len(padded), window)[:, None]
    places = np.empty(len(padded), np.uint32)
    places[order.ravel()] = np.arange(len(padded), dtype=np.uint32)
    return places[: len(keys)]


@kernel
def _slice_maxima(places: np.ndarray, per_node: np.ndarray, largest: np.ndarray) -> None:
    for node in range(len(places)):
        index = places[node] // uint64(LANES)
        largest[index] = max(largest[index], per_node[node])


@kernel
def _pack(
    positions: np.ndarray, natural: np.ndarray, scale: np.ndarray, unit: float, packed: np.ndarray
) -> None:
    for i in range(len(positions)):
        packed[positions[i]] = natural[i] * scale[i] * unit


@kernel
def _add_unpacked(
    positions: np.ndarray, packed: np.ndarray, scale: np.ndarray, unit: float, natural: np.ndarray
) -> None:
    for i in range(len(positions)):
        natural[i] += packed[positions[i]] * scale[i] * unit
