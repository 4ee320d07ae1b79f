"""The metrics that take no building: the paper's ℓ1-Jacobi, Jacobi's own, and Gauss-Seidel's."""

import functools

import numpy as np
from petsc4py import PETSc

from ..choice.costs import GAUSS_SEIDEL_STEP
from ..errors import InvalidSystemError
from ..sweeps.gauss_seidel import EisenstatWorkspace, Triangles
from ..sweeps.storage import FIXED_POINT, SlicedMatrix
from ..sweeps.sweep import DOUBLE, SINGLE, Workspace
from ..system.operator import Apply
from .metric import Bound, Metric, MetricInputs
from .spectrum import extreme_eigenvalues


def division_by(diagonal: np.ndarray) -> Apply:
    def solve(r: PETSc.Vec, z: PETSc.Vec) -> None:
        with np.errstate(all="ignore"):  # the iteration deals with an overflow
            np.divide(r.array_r, diagonal, out=z.array)

    return solve


class DiagonalMetric(Metric):
    """J = diag(absolute row sums). J − A is diagonally dominant, and so semidefinite."""

    name = "diagonal"
    is_cheap = True

    def _set_up(self, inputs: MetricInputs) -> Apply:
        self.entries = self._entries()
        if inputs.compiled:
            self.work = self.operator.work
        return division_by(self.entries)

    def _entries(self) -> np.ndarray:
        """J's diagonal. Asked for by name it is the paper's, and so never equilibrated."""
        operator = self.inputs.assembled("metric='diagonal'")
        is_named = self.inputs.options.metric == self.name
        return operator.absolute_sums if is_named else operator.row_sums

    def _sliced(self, dtype: np.dtype) -> SlicedMatrix:
        storage = self.inputs.stored(self.name)
        if self.entries is self.operator.row_sums:
            return storage.sliced(dtype)
        blocks = storage.operator.pattern.blocks
        return SlicedMatrix(storage.slicing, blocks, 1 / np.sqrt(self.entries), dtype)

    def _new_workspace(self, for_cg: bool) -> Workspace:
        if not self.inputs.compiled:
            return super()._new_workspace(for_cg)
        from ..sweeps.fused import FusedWorkspace  # imports Numba

        dtype = SINGLE if self.inputs.in_single and not for_cg else DOUBLE
        return FusedWorkspace(self._sliced(dtype), None, for_cg)

    def unsynchronised_sweep(self) -> Workspace:
        if not self.inputs.in_single:
            return super().unsynchronised_sweep()
        from ..sweeps.fused import UnsynchronisedSweeps

        # A few sweeps resolve no eigenvalue that four digits would blur.
        dtype = FIXED_POINT if self.bound is Bound.THEOREM else SINGLE
        return UnsynchronisedSweeps(self._sliced(dtype))


class JacobiMetric(DiagonalMetric):
    """J = diag(A)/weight: classical and weighted Jacobi, which may diverge.

    Momentum tolerates no eigenvalue above 1, so with it J is scaled up as far as needed.
    """

    name = "jacobi"

    def _set_up(self, inputs: MetricInputs) -> Apply:
        self.bound = Bound.NONE if inputs.options.momentum == "none" else Bound.ESTIMATE
        return super()._set_up(inputs)

    @functools.cached_property
    def upper(self) -> float:
        return max(1.0, super().upper)

    def _entries(self) -> np.ndarray:
        operator = self.operator
        weight = self.inputs.options.weight
        if operator.diagonal is None:
            raise InvalidSystemError(
                "metric='jacobi' needs the diagonal, which this matrix-free operator does not "
                "supply. Give it a getDiagonal, or use metric='pc'."
            )
        diagonal = np.where(operator.diagonal > 0, operator.diagonal, operator.row_sums)
        if isinstance(weight, str):
            weight = 2 / sum(extreme_eigenvalues(operator, division_by(diagonal)))
        return diagonal / weight


class GaussSeidelMetric(Metric):
    """The block J with the local solver "sgs", compiled, on the matrix as it stands.

    It costs next to nothing to build, so `auto` tries it first.
    """

    name = "block"
    local_solver = "sgs"
    is_worth_compiling = False  # any other momentum takes the Vec and Mat operations

    def _set_up(self, inputs: MetricInputs) -> Apply:
        operator = inputs.assembled(self.name)
        pivots = np.where(operator.empty, operator.row_sums, operator.diagonal)
        if operator.ranks.size > 1:
            pivots += operator.ghost_sums()
        self._triangles = Triangles.of(operator, pivots)
        self.work = GAUSS_SEIDEL_STEP * operator.work
        return self._triangles.apply

    def _new_workspace(self, for_cg: bool) -> Workspace:
        if not for_cg:
            return super()._new_workspace(for_cg)
        return EisenstatWorkspace(self.inputs.assembled(self.name), self._triangles)
