"""An operator in the form that the compiled kernels read."""

from __future__ import annotations

import functools

import numpy as np

from ..system.operator import AssembledOperator
from .layout import Layout
from .sliced import SlicedMatrix, Slicing, block_lengths

_SPARSEST_BLOCKS = 1.9  # places for each entry, beyond which blocks cost more than they save
_WORST_PADDING, _HARMLESS_PADDING = 3, 100_000  # a factor, beyond which PETSc's product wins


class Storage:
    """Built on first use. Takes over the `previous` structure if only the values differ."""

    def __init__(self, operator: AssembledOperator, previous: Storage | None = None) -> None:
        self.operator = operator
        self._sliced: dict[np.dtype, SlicedMatrix] = {}
        built = vars(previous) if previous else {}
        if "_nodes" in built and operator.same_pattern:
            vars(self).update({k: built[k] for k in ("_nodes", "slicing") if k in built})

    @functools.cached_property
    def _nodes(self) -> tuple[np.ndarray, Layout]:
        operator = self.operator
        lengths, block = (
            operator.pattern.nonzeros,
            next(b for b in (3, 2, 1) if operator.node_size % b == 0),
        )
        if block > 1:
            lengths = block_lengths(operator.rows, block, block)
            # Blocks of a vector Laplacian or mass matrix would be mostly zeros.
            if (
                operator.ranks.sum(lengths.sum())[0] * block**2
                > _SPARSEST_BLOCKS * operator.pattern.entries
            ):
                lengths, block = operator.pattern.nonzeros, 1
        on_interface = operator.rows.on_interface().reshape(-1, block).any(axis=1)
        return lengths, Layout(block, lengths, on_interface)

    @property
    def layout(self) -> Layout:
        return self._nodes[1]

    @functools.cached_property
    def slicing(self) -> Slicing:
        lengths, layout = self._nodes
        return Slicing(self.operator.ranks, self.operator.rows, lengths, layout, layout)

    def slices_well(self) -> bool:
        """False if a few very long rows, as in a star graph, would be mostly padding."""
        lengths, layout = self._nodes
        allowed = _WORST_PADDING * lengths.sum() + _HARMLESS_PADDING
        return not self.operator.ranks.any(layout.padded_entries > allowed)

    def sliced(self, dtype: np.dtype) -> SlicedMatrix:
        """The matrix scaled by `scale` on both sides."""
        if dtype not in self._sliced:
            self._sliced[dtype] = self.sliced_with(self.operator.scale, dtype)
        return self._sliced[dtype]

    def sliced_with(self, scale: np.ndarray, dtype: np.dtype) -> SlicedMatrix:
        return SlicedMatrix(self.slicing, self.operator.rows, scale, scale, dtype)
