"""J⁻¹ = one symmetric multigrid cycle of smoothed aggregation.

The smoothers contract and the coarse matrices are Galerkin products, so the cycle's error
operator I − J⁻¹A has its spectrum in [0, 1], which is to say that J − A is semidefinite.
Auxiliary spaces overlap, so with them the spectrum is estimated.
"""

from __future__ import annotations

import numpy as np

from ..choice.costs import FEWEST_COLUMNS, VECMAT_SLOWDOWN
from ..multilevel.cycle import CompiledCycle, Cycle, VecMatCycle
from ..multilevel.hierarchy import Hierarchy
from ..multilevel.scaling import ScaledOperator, scaled_by_nodes
from ..sweeps.layout import LANES
from ..sweeps.sliced import FIXED_POINT
from ..sweeps.storage import Storage
from ..sweeps.sweep import DOUBLE, SINGLE, Apply, Sweep, Workspace
from ..sweeps.vecmat import VecMatSweep
from ..system.operator import Operator
from .metric import Bound, Metric, MetricInputs, compiled_workspace

# The scaled matrix's least eigenvalue, down to which 16-bit smoothers cost no iterations.
_LEAST_FOR_16_BITS = 2e-7
# Of the counted work, as measured: a smoother's sweep has no momentum. It falls as the root of the
# block size, since the entries of a block share one index.
_COMPILED_SHARE = 0.7


class MultilevelMetric(Metric):
    name = "multilevel"
    _source: Operator | None = None
    _scaled: ScaledOperator | None = None

    def __init__(self, inputs: MetricInputs, is_light: bool = False) -> None:
        self.hierarchy, self._is_light = Hierarchy(inputs.options), is_light
        super().__init__(inputs)

    def _set_up(self, inputs: MetricInputs) -> Apply:
        fine, is_light = inputs.stored("metric='multilevel'"), self._is_light
        vars(self).pop("_cycle", None)  # which frees its memory first
        if self._source is not fine.operator:  # else only the precision has changed
            self._source, self._scaled = fine.operator, None
            self._scaled = scaled_by_nodes(fine.operator)
            self.hierarchy.update(self._scaled or fine.operator, inputs.near_nullspace)
        fine = Storage(self._scaled) if self._scaled else fine
        self.least_eigenvalue = self.hierarchy.least_eigenvalue or 1.0
        self.bound = Bound.ESTIMATE if self.hierarchy.is_additive else Bound.THEOREM
        self._cycle: Cycle
        if inputs.compiled:
            if fine.layout.block == 1 and not (is_light or self._scaled):
                fine.sliced(DOUBLE)  # the iteration needs it, and it is cheaply narrowed
            self._cycle = CompiledCycle(self.hierarchy, is_light, fine, self._value_type())
        else:
            self._cycle = VecMatCycle(self.hierarchy, is_light)
        share = _COMPILED_SHARE / fine.layout.block**0.5 if inputs.compiled else VECMAT_SLOWDOWN
        self.work = share * self._cycle.work
        self.is_single = self._scaled is not None and inputs.in_single
        return self._scaled.around(self._cycle.apply) if self._scaled else self._cycle.apply

    def describe(self) -> list[str]:
        return self._cycle.describe()

    def _value_type(self) -> np.dtype:
        # Rounding would leak from the huge gradients of H(curl) into the rest.
        if not self.inputs.in_single or self.hierarchy.is_additive:
            return DOUBLE
        return FIXED_POINT if self.hierarchy.least_eigenvalue > _LEAST_FOR_16_BITS else SINGLE

    @property
    def packed(self) -> CompiledCycle | None:
        """The cycle, if it can work on the compiled sweeps' own vectors."""
        return self._cycle if isinstance(self._cycle, CompiledCycle) and not self._scaled else None

    @property
    def wide(self) -> CompiledCycle | None:
        return self.packed and self.packed.wide

    def apply_to_columns(self, loads: np.ndarray, out: np.ndarray) -> None:
        for first in range(0, len(loads), LANES):
            batch = loads[first : first + LANES], out[first : first + LANES]
            if self.packed and len(batch[0]) >= FEWEST_COLUMNS:
                self.packed.apply_wide(*batch)
            else:
                super().apply_to_columns(*batch)

    def _new_workspace(self, for_cg: bool) -> Workspace:
        if self.packed is None:
            return super()._new_workspace(for_cg)
        return compiled_workspace(self.inputs.stored(self.name), self.packed, for_cg)

    def unsynchronised_sweep(self) -> Sweep:
        return VecMatSweep(self.operator, self.apply)  # `apply` finds its own unit
