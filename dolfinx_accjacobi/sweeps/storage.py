"""An operator in the form that the compiled kernels read."""

from __future__ import annotations

import functools

import numpy as np

from ..system.operator import AssembledOperator
from .layout import Layout
from .sliced import SlicedMatrix, Slicing, layout_for
from .sweep import DOUBLE

_WORST_PADDING, _HARMLESS_PADDING = 3, 100_000  # a factor, beyond which PETSc's product wins


class Storage:
    """Built on first use."""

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
        """The matrix scaled by `scale` on both sides."""
        if dtype not in self._sliced:
            source = self._sliced.get(DOUBLE, self.operator.pattern.blocks)
            self._sliced[dtype] = SlicedMatrix(self.slicing, source, self.operator.scale, dtype)
        return self._sliced[dtype]

    def sliced_with(self, scale: np.ndarray, dtype: np.dtype) -> SlicedMatrix:
        return SlicedMatrix(self.slicing, self.operator.pattern.blocks, scale, dtype)
