"""J = diag(absolute row sums): the paper's metric, known elsewhere as ℓ1-Jacobi."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from ..sweeps.fused import FusedSweep, UnsynchronisedSweep
from ..sweeps.sliced import FIXED_POINT, SlicedMatrix
from ..sweeps.sweep import Sweep
from ..sweeps.vecmat import VecMatSweep
from ..system.operator import DOUBLE, SINGLE
from .metric import Metric, Setting, Solve


def division_by(diagonal: np.ndarray) -> Solve:
    def solve(r: PETSc.Vec, z: PETSc.Vec) -> None:
        with np.errstate(all="ignore"):  # the iteration deals with an overflow
            np.divide(r.array_r, diagonal, out=z.array)

    return solve


class DiagonalMetric(Metric):
    """J − Q is diagonally dominant, and so semidefinite."""

    name = "diagonal"

    def __init__(self, setting: Setting, previous: Metric | None = None) -> None:
        super().__init__(setting)
        self.entries = self._entries()
        if setting.compiled:
            self.single = setting.options.precision == "mixed"
            self.work = self.operator.work

    def _entries(self) -> np.ndarray:
        return self.setting.assembled("metric='diagonal'").row_sums

    def _sliced(self, dtype: np.dtype) -> SlicedMatrix:
        return self.setting.assembled(self.name).sliced(dtype)

    @property
    def solve(self) -> Solve:
        return division_by(self.entries)

    def _make_sweep(self) -> Sweep:
        if not self.setting.compiled:
            return VecMatSweep(self.operator, self.solve)
        return FusedSweep(self._sliced(SINGLE if self.single else DOUBLE))

    def unsynchronised_sweep(self) -> Sweep:
        if not self.single:
            return self.sweep
        # A few sweeps resolve no eigenvalue that four digits would blur.
        return UnsynchronisedSweep(self._sliced(FIXED_POINT if self.guaranteed else SINGLE))
