"""A KSP's tolerances, convergence test and monitors, as the iteration's `Caller`."""

from __future__ import annotations

import math
from collections.abc import Callable

from petsc4py import PETSc

from ..driver.monitors import Caller
from ..report import Reason
from ..stopping.convergence import Tolerances

_PetscReason = PETSc.KSP.ConvergedReason
_SAME_TARGET = 1 + 1e-6  # beyond rounding: PETSc's test has accepted what ours would not


class PetscCaller(Caller):
    """Leaves the verdict to the KSP's convergence test, and feeds its monitors.

    PETSc's test compares with the 2-norm of b. So it is shown our norm times ‖b‖₂/‖b‖, which
    has the same relative size.
    """

    def __init__(
        self,
        ksp: PETSc.KSP,
        b: PETSc.Vec,
        own_atol: float,
        plain_too: bool = False,
        floor_suffices: bool = False,
        to_rounding: bool = False,
    ) -> None:
        rtol, self._petsc_atol, self._divtol, max_it = ksp.getTolerances()
        super().__init__(Tolerances(rtol, own_atol, max_it, floor_suffices, to_rounding, plain_too))
        self._own_atol = own_atol
        self._ksp, self._b = ksp, b
        self._first_norm: float | None = None
        self.export: Callable[[PETSc.Vec], None] | None = None
        self.petsc_reason = 0

    def begin(self, rhs_norm: float, export: Callable[[PETSc.Vec], None]) -> None:
        super().begin(rhs_norm, export)
        ratio = self._b.norm() / rhs_norm if rhs_norm else 1.0
        self._petsc_can_judge = 0 < ratio < math.inf  # unless ‖b‖₂ over- or underflows
        self._ratio = ratio if self._petsc_can_judge else 1.0
        absolute = max(self._own_atol, self._petsc_atol / self._ratio)
        self.tolerances = self.tolerances._replace(atol=absolute)
        self.export = export

    def show(self, iteration: int, norm: float) -> float:
        self._ksp.setIterationNumber(iteration)
        self._ksp.setResidualNorm(shown := norm * self._ratio)
        return shown

    def test(self, iteration: int, norm: float, may_grow: bool) -> Reason | None:
        if not self._petsc_can_judge:
            return super().test(iteration, norm, may_grow)
        # A call for iteration 0 sets the reference of PETSc's test, so there is only one.
        number = iteration if self._first_norm is None else max(iteration, 1)
        self._first_norm = norm if self._first_norm is None else self._first_norm
        answer = self._ksp.callConvergenceTest(number, self.show(iteration, norm))
        self.petsc_reason = 0
        if norm <= self._own_atol:
            return Reason.CONVERGED_ATOL
        # Being far from b is no divergence if the guess was as far.
        is_harmless = may_grow or norm <= self._divtol * self._first_norm
        if answer == _PetscReason.DIVERGED_DTOL and is_harmless:
            return None
        if answer in (0, _PetscReason.DIVERGED_MAX_IT):
            return Reason.MAX_IT if answer else None
        self.petsc_reason = answer
        if answer == _PetscReason.DIVERGED_DTOL:
            return Reason.DIVERGED
        if answer == _PetscReason.CONVERGED_RTOL:
            return (
                Reason.CONVERGED_RTOL
                if norm <= self.tolerances.target(self.rhs_norm) * _SAME_TARGET
                else Reason.CONVERGED_USER
            )
        if answer == _PetscReason.CONVERGED_ATOL:
            return Reason.CONVERGED_ATOL
        return Reason.CONVERGED_USER if answer > 0 else Reason.REJECTED

    def record(self, iteration: int, norm: float) -> None:
        shown = self.show(iteration, norm)
        self._ksp.logConvergenceHistory(shown)
        self._ksp.monitor(iteration, shown)
