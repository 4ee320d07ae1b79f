"""The metrics that we need not build: the paper's ℓ1-Jacobi, Jacobi's, Gauss-Seidel's, or a PC."""

import functools

import numpy as np
from petsc4py import PETSc

from ..choice.costs import GAUSS_SEIDEL_STEP
from ..errors import InvalidSystemError
from ..sweeps.gauss_seidel import EisenstatWorkspace, Triangles
from ..sweeps.storage import SlicedMatrix
from ..sweeps.sweep import DOUBLE, SINGLE, Workspace
from ..system.matrices import random_entries
from ..system.operator import Apply, Operator
from ..system.rows import local_dot
from .metric import Bound, Metric, MetricInputs, extreme_eigenvalues, upper_estimate

_ASSUMED_COST = 3  # of an iteration with an unknown PC, in products


def division_by(diagonal: np.ndarray) -> Apply:
    def solve(r: PETSc.Vec, z: PETSc.Vec) -> None:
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

    def linear_workspace(self) -> Workspace:
        return self._new_workspace(for_cg=False, has_unit=False)

    def _new_workspace(self, for_cg: bool, has_unit: bool = True) -> Workspace:
        if not self.inputs.compiled:
            return super()._new_workspace(for_cg)
        from ..sweeps.fused import FusedWorkspace  # imports Numba

        dtype = SINGLE if self.inputs.in_single and has_unit and not for_cg else DOUBLE
        storage = self.inputs.stored(self.name)
        if self.entries is self.operator.row_sums:
            return FusedWorkspace(storage.sliced(dtype), None, for_cg)
        blocks, scale = storage.operator.pattern.blocks, 1 / np.sqrt(self.entries)
        return FusedWorkspace(SlicedMatrix(storage.slicing, blocks, scale, dtype), None, for_cg)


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
        if self.inputs.held is not None:  # a step that is shortened after its clip misses the bound
            self.bound = Bound.THEOREM
            return diagonal * upper_estimate(operator, division_by(diagonal))
        if isinstance(weight, str):
            weight = 2 / sum(extreme_eigenvalues(operator, division_by(diagonal)))
        return diagonal / weight


class GaussSeidelMetric(Metric):
    """The block J with the local solver "sgs", compiled, on the matrix as it stands.

    It costs next to nothing to build, so `auto` tries it first.
    """

    name = "block"
    local_solver = "sgs"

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


class PCMetric(Metric):
    name = "pc"
    bound = Bound.ESTIMATE

    def _set_up(self, inputs: MetricInputs) -> Apply:
        if inputs.pc is None:
            raise InvalidSystemError(
                "metric='pc' takes the PC of a KSP, and there is none here. "
                "Pass the PETSc.PC itself: Solver(A, metric=pc)."
            )
        inputs.pc.setUp()
        self.work *= _ASSUMED_COST
        # A negative matrix may come with a positive PC, as a Schur complement with a mass matrix.
        if self.operator.signs is None or self._is_positive(inputs.pc.apply):
            return inputs.pc.apply
        return with_signs(inputs.pc.apply, self.operator)

    def _is_positive(self, apply: Apply) -> bool:
        """Whether the PC is positive on the rows whose signs were changed. Collective."""
        operator = self.operator
        r = random_entries(operator, seed=3) / operator.scale * (operator.signs == -1)
        return operator.ranks.sum(local_dot(r, operator.through_vectors(apply, r)))[0] > 0


def with_signs(solve: Apply, operator: Operator) -> Apply:
    """Turns a solve for the user's matrix into one for the operator, and the other way round."""
    if (signs := operator.signs) is None:
        return solve

    def signed(r: PETSc.Vec, z: PETSc.Vec) -> None:
        flipped = r.copy()
        flipped.array[:] *= signs
        solve(flipped, z)
        flipped.destroy()

    return signed


def attach(pc: PETSc.PC, matrix: PETSc.Mat) -> PETSc.Mat:
    """The matrix that the PC is built from, which becomes `matrix` if it has none yet."""
    if not pc.handle:
        raise InvalidSystemError("The PC was destroyed or never created. Pass a live PETSc.PC.")
    if not pc.getOperators()[1].getType():
        pc.setOperators(matrix)
    source = pc.getOperators()[1]
    if source.getSize() != matrix.getSize():
        raise InvalidSystemError(
            f"The PC is for a matrix of size {source.getSize()}, not {matrix.getSize()}. "
            "Call pc.setOperators(A)."
        )
    return source
