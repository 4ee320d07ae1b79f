"""The compiled cycle's products with P and Pᵀ, from one list of P's blocks.

The rows of P are short and uneven: slices of them would be half padding, and a loop over each
row would be mispredicted. A flat list has neither fault, and serves both directions.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..runtime.jit import kernel
from ..sweeps.layout import LANES, Layout
from ..system.rows import CSR
from ..system.vectors import uint64
from .dense import add_adjoint_product, shape_of
from .prolongator import Prolongator

_ONE_ROW = (0,)


class _Blocks(NamedTuple):
    """As high as the blocks of the fine layout."""

    rows: np.ndarray  # the position of each one's first row in a fine vector
    columns: np.ndarray  # its first column, among the owned and ghost coarse unknowns
    values: np.ndarray


class _Scaling(NamedTuple):
    positions: np.ndarray  # of the fine unknowns
    fine: np.ndarray
    coarse: np.ndarray


class Transfer:
    """Between the scaled vectors of two levels. The coarse ones are in their natural order."""

    def __init__(
        self,
        prolongator: Prolongator,
        layout: Layout,
        fine_scale: np.ndarray,
        coarse_scale: np.ndarray,
        dtype: np.dtype,
    ) -> None:
        blocks, height, width, columns, _ = prolongator
        self._shape, self._halo = shape_of(layout.block, width), columns.in_place(width)
        count = len(blocks.indices) * (height // layout.block)
        rows, first_columns = np.empty((2, count), np.uint32)
        self._blocks = _Blocks(rows, first_columns, np.empty(len(blocks.values), dtype))
        scaling = _Scaling(layout.positions, fine_scale, columns.extended(coarse_scale, width))
        _list_blocks(self._shape, blocks, height, scaling, self._blocks)
        self._known = np.zeros(columns.known * width, dtype)
        self.coarse = self._known[: columns.owned * width]

    def restrict(self, fine: np.ndarray) -> None:
        """coarse = Pᵀ·fine."""
        self._known.fill(0)
        _restrict(self._shape, self._blocks, fine, self._known)
        self._halo.add_to_owners(self._known)

    def prolong(self, fine: np.ndarray) -> None:
        """fine += P·coarse."""
        self._halo.fill(self._known)
        _prolong(self._shape, self._blocks, self._known, fine)


@kernel
def _list_blocks(shape: Any, source: CSR, node_size: int, scaling: _Scaling, out: _Blocks) -> None:
    height, width, block = len(shape[0]), len(shape[1]), uint64(0)
    for node in range(len(source.indptr) - 1):
        for entry in range(uint64(source.indptr[node]), uint64(source.indptr[node + 1])):
            column = source.indices[entry] * width
            for piece in range(node_size // height):
                row = node * node_size + piece * height
                out.rows[block], out.columns[block] = scaling.positions[uint64(row)], column
                for i in range(height):
                    left = 1 / scaling.fine[uint64(row + i)]
                    for j in range(width):
                        at = block * uint64(height * width) + uint64(i * width + j)
                        out.values[at] = (
                            source.values[at] * left * scaling.coarse[uint64(column + j)]
                        )
                block += uint64(1)


@kernel
def _restrict(shape: Any, blocks: _Blocks, fine: np.ndarray, coarse: np.ndarray) -> None:
    height, width = len(shape[0]), len(shape[1])
    for k in range(len(blocks.rows)):
        add_adjoint_product(
            (_ONE_ROW, shape[0], shape[1]),
            (coarse, blocks.columns[k], 0),
            (fine, blocks.rows[k], LANES),
            (blocks.values, k * height * width, width),
        )


@kernel
def _prolong(shape: Any, blocks: _Blocks, coarse: np.ndarray, fine: np.ndarray) -> None:
    height, width = len(shape[0]), len(shape[1])
    for k in range(len(blocks.rows)):
        row, column = blocks.rows[k], blocks.columns[k]
        for i in range(height):
            total, at = fine[uint64(row + i * LANES)], (k * height + i) * width
            for j in range(width):
                total += blocks.values[uint64(at + j)] * coarse[uint64(column + j)]
            fine[uint64(row + i * LANES)] = total
