"""J⁻¹ = one symmetric multigrid cycle of smoothed aggregation.

The smoothers contract and the coarse matrices are Galerkin products, so the cycle's error
operator I − J⁻¹Q has its spectrum in [0, 1], which is to say that J − Q is semidefinite.
"""

from __future__ import annotations

import numpy as np

from ..multilevel.cycle import CompiledCycle, Cycle, VecMatCycle
from ..multilevel.hierarchy import Hierarchy
from ..sweeps.sliced import FIXED_POINT
from ..sweeps.sweep import DOUBLE, SINGLE, Solve, Sweep
from ..sweeps.vecmat import VecMatSweep
from .costs import VECMAT_SLOWDOWN
from .metric import Metric, Setting, compiled_sweep

# The scaled matrix's least eigenvalue, down to which 16-bit smoothers cost no iterations.
_LEAST_FOR_16_BITS = 2e-7
_COMPILED_SHARE = 0.65  # of the counted work, as measured: a smoother's sweep has no momentum


class MultilevelMetric(Metric):
    name = "multilevel"

    def __init__(
        self, setting: Setting, previous: Metric | None = None, is_light: bool = False
    ) -> None:
        super().__init__(setting)
        earlier = previous.hierarchy if isinstance(previous, MultilevelMetric) else None
        self._fine = fine = setting.stored("metric='multilevel'")
        # A nest, or a matrix without its block size, has other nodes than the space.
        fits = setting.space.component_count == fine.operator.node_size
        first_order = setting.space.first_order if fits else None
        if earlier is None or earlier.operator is not fine.operator:  # else only the precision
            earlier = Hierarchy(fine.operator, setting.near_nullspace, first_order, earlier)
        self.hierarchy: Hierarchy = earlier
        self._cycle: Cycle
        if setting.compiled:
            if fine.layout.block == 1 and not is_light:
                fine.sliced(DOUBLE)  # the iteration needs it, and it is cheaply narrowed
            self._cycle = CompiledCycle(self.hierarchy, is_light, fine, self._value_type())
        else:
            self._cycle = VecMatCycle(self.hierarchy, is_light)
        self.work = self._cycle.work * (_COMPILED_SHARE if setting.compiled else VECMAT_SLOWDOWN)

    def _value_type(self) -> np.dtype:
        if not self.setting.in_single:
            return DOUBLE
        return FIXED_POINT if self.hierarchy.least_eigenvalue > _LEAST_FOR_16_BITS else SINGLE

    @property
    def packed(self) -> CompiledCycle | None:
        """The cycle, if it can work on the compiled sweeps' own vectors."""
        return self._cycle if isinstance(self._cycle, CompiledCycle) else None

    @property
    def solve(self) -> Solve:
        return self._cycle.apply

    def _new_sweep(self, recursive: bool) -> Sweep:
        if self.packed is None:
            return self._petsc_sweep(recursive)
        return compiled_sweep(self._fine, self.packed, recursive)

    def unsynchronised_sweep(self) -> Sweep:
        return VecMatSweep(self.operator, self.solve)  # `solve` finds its own unit
