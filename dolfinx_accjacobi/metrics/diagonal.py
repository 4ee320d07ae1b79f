"""J = diag(absolute row sums): the paper's metric, known elsewhere as ℓ1-Jacobi."""

from __future__ import annotations

import numpy as np

from ..sweeps.sliced import FIXED_POINT, SlicedMatrix
from ..sweeps.sweep import DOUBLE, SINGLE, Solve, Sweep
from ..sweeps.vecmat import division_by
from .metric import Ground, Metric, Setting


class DiagonalMetric(Metric):
    """J − Q is diagonally dominant, and so semidefinite."""

    name = "diagonal"
    best_momentum = "chebyshev"  # since a sweep is as cheap as a reduction

    def __init__(self, setting: Setting, previous: Metric | None = None) -> None:
        super().__init__(setting)
        self.entries = self._entries()
        if setting.compiled:
            self.work = self.operator.work

    def _entries(self) -> np.ndarray:
        return self.setting.assembled("metric='diagonal'").row_sums

    def _sliced(self, dtype: np.dtype) -> SlicedMatrix:
        return self.setting.stored(self.name).sliced(dtype)

    @property
    def solve(self) -> Solve:
        return division_by(self.entries)

    def _new_sweep(self, recursive: bool) -> Sweep:
        if not self.setting.compiled:
            return self._petsc_sweep(recursive)
        from ..sweeps.fused import FusedSweep  # imports Numba
        from ..sweeps.fused_recursive import FusedRecursiveSweep, Identity

        if recursive:
            matrix = self._sliced(DOUBLE)
            return FusedRecursiveSweep(matrix, Identity(matrix.slicing.layout.size))
        return FusedSweep(self._sliced(SINGLE if self.setting.in_single else DOUBLE))

    def unsynchronised_sweep(self) -> Sweep:
        if not self.setting.in_single:
            return self.sweep()
        from ..sweeps.fused import UnsynchronisedSweep

        # A few sweeps resolve no eigenvalue that four digits would blur.
        dtype = FIXED_POINT if self.ground is Ground.THEOREM else SINGLE
        return UnsynchronisedSweep(self._sliced(dtype))
