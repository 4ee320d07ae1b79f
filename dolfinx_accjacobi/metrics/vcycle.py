"""J⁻¹ = one symmetric V-cycle of smoothed aggregation.

The smoothers contract and the coarse matrices are Galerkin products, so the cycle's error
operator I − J⁻¹Q has its spectrum in [0, 1], which is to say that J − Q is semidefinite.
"""

from __future__ import annotations

import functools

from ..multilevel.cycle import CompiledCycle, Cycle, VecMatCycle
from ..multilevel.hierarchy import Hierarchy
from ..sweeps.fused import SplitSweep
from ..sweeps.sweep import Sweep
from ..sweeps.vecmat import VecMatSweep
from ..system.operator import DOUBLE, SINGLE
from .metric import VECMAT_SLOWDOWN, Metric, Setting, Solve


class MultilevelMetric(Metric):
    name = "multilevel"

    def __init__(self, setting: Setting, previous: Metric | None = None) -> None:
        super().__init__(setting)
        earlier = previous.hierarchy if isinstance(previous, MultilevelMetric) else None
        operator = setting.assembled("metric='multilevel'")
        self.hierarchy: Hierarchy = Hierarchy(operator, setting.near_nullspace, earlier)
        self.single = setting.compiled and setting.options.precision == "mixed"
        self.work = self._cycle.work * (1 if setting.compiled else VECMAT_SLOWDOWN)

    @functools.cached_property
    def _cycle(self) -> Cycle:
        if not self.setting.compiled:
            return VecMatCycle(self.hierarchy)
        return CompiledCycle(self.hierarchy, SINGLE if self.single else DOUBLE)

    @property
    def solve(self) -> Solve:
        return self._cycle.apply

    def _make_sweep(self) -> Sweep:
        if not isinstance(self._cycle, CompiledCycle):
            return super()._make_sweep()
        # Single precision would blur the smooth errors that the cycle is there to remove.
        return SplitSweep(self.hierarchy.operators[0].sliced(DOUBLE), self._cycle)

    def unsynchronised_sweep(self) -> Sweep:
        return VecMatSweep(self.operator, self.solve)  # `solve` finds its own unit

    def leave_single_precision(self) -> None:
        super().leave_single_precision()
        vars(self).pop("_cycle", None)
