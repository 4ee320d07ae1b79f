"""J⁻¹ = one symmetric multigrid cycle of smoothed aggregation.

The smoothers contract and the coarse matrices are Galerkin products, so the cycle's error
operator I − J⁻¹A has its spectrum in [0, 1], which is to say that J − A is semidefinite.
Auxiliary spaces overlap, so with them the spectrum is estimated.
"""

import functools

import numpy as np

from ..choice.costs import FEWEST_COLUMNS, VECMAT_SLOWDOWN
from ..multilevel.cycle import CompiledCycle, VecMatCycle
from ..multilevel.hierarchy import Hierarchy
from ..sweeps.fused import FusedWorkspace, UnslicedMatrix
from ..sweeps.storage import FIXED_POINT, LANES, NARROW, WIDE
from ..sweeps.sweep import DOUBLE, SINGLE, Workspace
from ..system.operator import Apply, Operator
from .metric import Bound, Metric, MetricInputs, NotSemidefinite

# The scaled matrix's least eigenvalue, down to which 16-bit smoothers cost no iterations.
_LEAST_FOR_16_BITS = 2e-7
# A compiled cycle takes this share of its counted work, since its sweeps have no momentum. The
# share falls as the root of the block size, since the entries of a block share one index.
_COMPILED_SHARE = 0.7


class MultilevelMetric(Metric):
    name = "multilevel"
    _source: Operator | None = None

    def __init__(self, inputs: MetricInputs) -> None:
        self.hierarchy = Hierarchy(inputs.options)
        super().__init__(inputs)

    def _set_up(self, inputs: MetricInputs) -> Apply:
        fine = inputs.stored("metric='multilevel'")
        for outdated in ("_cycle", "wide"):  # which frees their memory first
            vars(self).pop(outdated, None)
        if self._source is not fine.operator or inputs.held is not None:  # else only the precision
            self._source = fine.operator
            self.hierarchy.update(fine.operator, inputs.near_nullspace, inputs.held)
        # Under bounds, a run may end in a local minimum, blind to what the coarsest level shows.
        direct = self.hierarchy.direct
        if inputs.held is not None and fine.operator.ranks.any(direct and direct.is_indefinite):
            raise NotSemidefinite
        self.least_eigenvalue = self.hierarchy.least_eigenvalue or 1.0
        self.bound = Bound.ESTIMATE if self.hierarchy.is_additive else Bound.THEOREM
        self._cycle: CompiledCycle | VecMatCycle
        share: float = VECMAT_SLOWDOWN
        if inputs.compiled:
            if (block := fine.slicing.layout.block) == 1:
                fine.sliced(DOUBLE)  # the iteration needs it, and it is cheaply narrowed
            self._cycle = self._compiled(NARROW)
            share = _COMPILED_SHARE / block**0.5
        else:
            self._cycle = VecMatCycle(self.hierarchy)
        self.work = share * self._cycle.work
        return self._cycle.apply

    def _compiled(self, width: tuple[int, ...]) -> CompiledCycle:
        dtype = FIXED_POINT if self.hierarchy.least_eigenvalue > _LEAST_FOR_16_BITS else SINGLE
        # Rounding would leak from the huge gradients of H(curl) into the rest.
        if not self.inputs.in_single or self.hierarchy.is_additive:
            dtype = DOUBLE
        return CompiledCycle(self.hierarchy, self.inputs.stored(self.name), dtype, width)

    def _new_workspace(self, for_cg: bool) -> Workspace:
        """A stays in double precision, since J⁻¹ may amplify its rounding."""
        if isinstance(self._cycle, VecMatCycle):
            return super()._new_workspace(for_cg)
        storage = self.inputs.stored(self.name)
        in_place = for_cg and storage.slicing.layout.block > 1
        matrix = UnslicedMatrix(storage) if in_place else storage.sliced(DOUBLE)
        return FusedWorkspace(matrix, self._cycle, for_cg)

    def describe(self) -> list[str]:
        return self._cycle.describe()

    @property
    def aggregates(self) -> list[np.ndarray]:
        return self.hierarchy.aggregates

    @functools.cached_property
    def wide(self) -> CompiledCycle | None:
        return self._compiled(WIDE) if self.inputs.compiled else None

    def apply_to_columns(self, loads: np.ndarray, out: np.ndarray) -> None:
        for first in range(0, len(loads), LANES):
            table = np.array(loads[first : first + LANES], order="C")  # a dense Mat may be padded
            wide = len(table) >= FEWEST_COLUMNS and self.wide
            (wide.solve_into if wide else super().apply_to_columns)(table, table)
            out[first : first + LANES] = table
