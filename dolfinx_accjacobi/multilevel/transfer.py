"""The compiled cycle's products with P and Pᵀ, from one list of P's blocks.

The rows of P are short and uneven: slices of them would be half padding, and a loop over each
row would be mispredicted. A flat list has neither fault, and serves both directions.
"""

from typing import Any, NamedTuple

import numpy as np

from ..runtime.jit import kernel
from ..sweeps.storage import LANES, SlicedMatrix
from ..system.rows import CSR, uint64
from .dense import add_adjoint_product, add_product, shape_of
from .prolongator import Prolongator


class _Blocks(NamedTuple):
    """P as a list of blocks, which are as high as those of the fine layout."""

    rows: np.ndarray  # the position of each one's first row in a fine vector
    columns: np.ndarray  # its first column, among the owned and ghost coarse unknowns
    values: np.ndarray


class Transfer:
    """P and Pᵀ between the scaled vectors of two levels. `coarse` is in its natural order."""

    def __init__(
        self, prolongator: Prolongator, fine: SlicedMatrix, coarse_scale: np.ndarray, lanes: tuple
    ) -> None:
        """`lanes` is NARROW or WIDE."""
        layout = fine.slicing.layout
        blocks, height, width, columns, _ = prolongator
        self._shape = shape_of(layout.block, width)
        self._width = lanes
        self._halo = columns.in_place(width * len(lanes))
        count = len(blocks.indices) * (height // layout.block)
        rows, first_columns = np.empty((2, count), np.uint32)
        self._blocks = _Blocks(rows, first_columns, np.empty(len(blocks.values), fine.dtype))
        scales = fine.scale, columns.extended(coarse_scale, width)
        _list_blocks(self._shape, blocks, height, layout.positions, scales, self._blocks)
        self._known = np.zeros(columns.known * width * len(lanes), fine.dtype)
        self.coarse = self._known[: columns.owned * width * len(lanes)]

    def restrict(self, fine: np.ndarray) -> None:
        """coarse = Pᵀ·fine."""
        self._known.fill(0)
        _restrict(self._shape, self._width, self._blocks, fine, self._known)
        self._halo.add_to_owners(self._known)

    def prolong(self, fine: np.ndarray) -> None:
        """fine += P·coarse."""
        self._halo.fill(self._known)
        _prolong(self._shape, self._width, self._blocks, self._known, fine)


@kernel
def _list_blocks(
    shape: Any, source: CSR, node_size: int, positions: np.ndarray, scales: Any, out: _Blocks
) -> None:
    height, width = len(shape[0]), len(shape[1])
    fine_scale, coarse_scale = scales
    block = uint64(0)
    for node in range(len(source.indptr) - 1):
        for entry in range(uint64(source.indptr[node]), uint64(source.indptr[node + 1])):
            column = source.indices[entry] * width
            for piece in range(node_size // height):
                row = node * node_size + piece * height
                out.rows[block], out.columns[block] = positions[uint64(row)], column
                for i in range(height):
                    left = 1 / fine_scale[uint64(row + i)]
                    for j in range(width):
                        at = block * uint64(height * width) + uint64(i * width + j)
                        out.values[at] = source.values[at] * left * coarse_scale[uint64(column + j)]
                block += uint64(1)


@kernel
def _restrict(
    shape: Any, width: Any, blocks: _Blocks, fine: np.ndarray, coarse: np.ndarray
) -> None:
    modes, count = len(shape[1]), len(width)
    for k in range(len(blocks.rows)):
        add_adjoint_product(
            (shape[1], shape[0], width),
            (coarse, blocks.columns[k] * count, count),
            (blocks.values, k * len(shape[0]) * modes, modes),
            (fine, blocks.rows[k] * count, LANES * count),
        )


@kernel
def _prolong(shape: Any, width: Any, blocks: _Blocks, coarse: np.ndarray, fine: np.ndarray) -> None:
    modes, count = len(shape[1]), len(width)
    for k in range(len(blocks.rows)):
        add_product(
            (shape[0], shape[1], width),
            (fine, blocks.rows[k] * count, LANES * count),
            (blocks.values, k * len(shape[0]) * modes, modes),
            (coarse, blocks.columns[k] * count, count),
        )
