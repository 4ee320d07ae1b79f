"""A KSP's tolerances, convergence test and monitors, as the iteration's `Criterion`."""

from __future__ import annotations

import math
from collections.abc import Callable

from petsc4py import PETSc

from ..iteration.criterion import Criterion
from ..report import Reason

_PetscReason = PETSc.KSP.ConvergedReason


class PetscCriterion(Criterion):
    """Leaves the verdict to the KSP's convergence test, and feeds its monitors.

    PETSc's test compares with the 2-norm of b. So it is shown our norm times ‖b‖₂/‖b‖, which
    has the same relative size.
    """

    def __init__(self, ksp: PETSc.KSP, b: PETSc.Vec, own_atol: float, **_) -> None:
        rtol, self._petsc_atol, self._divtol, max_it = ksp.getTolerances()
        super().__init__(rtol, own_atol, max_it)
        self._ksp, self._b = ksp, b
        self._first_norm = math.inf
        self.export: Callable[[PETSc.Vec], None] | None = None
        self.petsc_reason = 0

    def begin(self, rhs_norm: float, export: Callable[[PETSc.Vec], None]) -> None:
        super().begin(rhs_norm, export)
        ratio = self._b.norm() / rhs_norm if rhs_norm else 1.0
        self._petsc_can_judge = 0 < ratio < math.inf  # unless ‖b‖₂ over- or underflows
        self._ratio = ratio if self._petsc_can_judge else 1.0
        self.target = max(self.target, self._petsc_atol / self._ratio)
        self.export = export

    def show(self, iteration: int, norm: float) -> float:
        self._ksp.setIterationNumber(iteration)
        self._ksp.setResidualNorm(shown := norm * self._ratio)
        return shown

    def verdict(self, iteration: int, norm: float) -> Reason | None:
        if not self._petsc_can_judge:
            return super().verdict(iteration, norm)
        self._first_norm = norm if iteration == 0 else self._first_norm
        answer = self._ksp.callConvergenceTest(iteration, self.show(iteration, norm))
        self.petsc_reason = 0
        if norm <= self.atol:
            return Reason.CONVERGED_ATOL
        # Being far from b is no divergence if the guess was as far.
        if answer == _PetscReason.DIVERGED_DTOL and norm <= self._divtol * self._first_norm:
            return None
        if answer in (0, _PetscReason.DIVERGED_MAX_IT):
            return Reason.MAX_IT if answer else None
        self.petsc_reason = answer
        if answer == _PetscReason.DIVERGED_DTOL:
            return Reason.DIVERGED
        if answer == _PetscReason.CONVERGED_RTOL:
            return (
                Reason.CONVERGED_RTOL if norm <= self.target * (1 + 1e-6) else Reason.CONVERGED_USER
            )
        if answer == _PetscReason.CONVERGED_ATOL:
            return Reason.CONVERGED_ATOL
        return Reason.CONVERGED_USER if answer > 0 else Reason.REJECTED

    def record(self, iteration: int, norm: float) -> None:
        shown = self.show(iteration, norm)
        self._ksp.logConvergenceHistory(shown)
        self._ksp.monitor(iteration, shown)
