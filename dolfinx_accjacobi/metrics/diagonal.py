"""J = diag(absolute row sums): the paper's metric, known elsewhere as ℓ1-Jacobi."""

from __future__ import annotations

import numpy as np

from ..sweeps.sliced import FIXED_POINT, SlicedMatrix
from ..sweeps.sweep import DOUBLE, SINGLE, Apply, Sweep, Workspace
from ..sweeps.vecmat import division_by
from .metric import Bound, Metric, MetricInputs


class DiagonalMetric(Metric):
    """J − A is diagonally dominant, and so semidefinite."""

    name = "diagonal"
    is_cheap = True

    def _set_up(self, inputs: MetricInputs) -> Apply:
        self.entries = self._entries()
        if inputs.compiled:
            self.work = self.operator.work
        return division_by(self.entries)

    def _entries(self) -> np.ndarray:
        """Asked for by name it is the paper's J, from the matrix as it is."""
        operator = self.inputs.assembled("metric='diagonal'")
        is_named = self.inputs.options.metric == self.name
        return operator.absolute_sums if is_named else operator.row_sums

    def _sliced(self, dtype: np.dtype) -> SlicedMatrix:
        storage = self.inputs.stored(self.name)
        if self.entries is self.operator.row_sums:
            return storage.sliced(dtype)
        return storage.sliced_with(1 / np.sqrt(self.entries), dtype)

    def _new_workspace(self, for_cg: bool) -> Workspace:
        if not self.inputs.compiled:
            return self._vecmat_workspace(for_cg)
        from ..sweeps.fused import FusedSweep  # imports Numba
        from ..sweeps.fused_cg import FusedCGWorkspace, Identity

        if for_cg:
            matrix = self._sliced(DOUBLE)
            return FusedCGWorkspace(matrix, Identity(matrix.slicing.layout.size))
        return FusedSweep(self._sliced(SINGLE if self.inputs.in_single else DOUBLE))

    def unsynchronised_sweep(self) -> Sweep:
        if not self.inputs.in_single:
            return super().unsynchronised_sweep()
        from ..sweeps.fused import UnsynchronisedSweep

        # A few sweeps resolve no eigenvalue that four digits would blur.
        dtype = FIXED_POINT if self.bound is Bound.THEOREM else SINGLE
        return UnsynchronisedSweep(self._sliced(dtype))
