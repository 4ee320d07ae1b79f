"""J⁻¹ = one symmetric V-cycle of smoothed aggregation.

The smoothers contract and the coarse matrices are Galerkin products, so the cycle's error
operator I − J⁻¹Q has its spectrum in [0, 1], which is to say that J − Q is semidefinite.
"""

from __future__ import annotations

from ..multilevel.cycle import CompiledCycle, Cycle, VecMatCycle
from ..multilevel.hierarchy import Hierarchy
from ..sweeps.sweep import DOUBLE, SINGLE, Solve, Sweep
from ..sweeps.vecmat import VecMatSweep
from .costs import VECMAT_SLOWDOWN
from .metric import Metric, Setting, compiled_sweep


class MultilevelMetric(Metric):
    name = "multilevel"

    def __init__(self, setting: Setting, previous: Metric | None = None) -> None:
        super().__init__(setting)
        earlier = previous.hierarchy if isinstance(previous, MultilevelMetric) else None
        fine = setting.stored("metric='multilevel'")
        # A nest, or a matrix without its block size, has other nodes than the space.
        fits = setting.space.component_count == fine.operator.node_size
        first_order = setting.space.first_order if fits else None
        self.has_first_order = first_order is not None
        if earlier is None or earlier.levels[0] is not fine:  # else only the precision changes
            earlier = Hierarchy(fine, setting.near_nullspace, first_order, earlier)
        self.hierarchy: Hierarchy = earlier
        self._cycle: Cycle = (
            CompiledCycle(self.hierarchy, SINGLE if setting.in_single else DOUBLE)
            if setting.compiled
            else VecMatCycle(self.hierarchy)
        )
        self.work = self._cycle.work * (1 if setting.compiled else VECMAT_SLOWDOWN)

    @property
    def solve(self) -> Solve:
        return self._cycle.apply

    def _new_sweep(self, recursive: bool) -> Sweep:
        if not isinstance(self._cycle, CompiledCycle):
            return self._petsc_sweep(recursive)
        return compiled_sweep(self.hierarchy.levels[0].sliced(DOUBLE), self._cycle, recursive)

    def unsynchronised_sweep(self) -> Sweep:
        return VecMatSweep(self.operator, self.solve)  # `solve` finds its own unit
