"""A KSP's tolerances and hooks, as the caller of a solve."""

from __future__ import annotations

import math
from collections.abc import Callable

from petsc4py import PETSc

from ..driver.monitors import Caller
from ..report import Reason
from ..stopping.convergence import Tolerances
from .hooks import Hooks

_PetscReason = PETSc.KSP.ConvergedReason
_SAME_TARGET = 1 + 1e-6  # beyond rounding: PETSc's test has accepted what ours would not


class PetscCaller(Caller):
    """Asks the KSP's convergence test, unless `asks` is false, and feeds its monitors.

    PETSc's test compares with the 2-norm of b. So it is shown our norm times ‖b‖₂/‖b‖, which
    has the same relative size.
    """

    def __init__(self, hooks: Hooks, b: PETSc.Vec, tolerances: Tolerances, asks: bool) -> None:
        super().__init__(tolerances)
        _, self._ksp_atol, self._divtol, _ = hooks.ksp.getTolerances()
        self._hooks, self._b, self._asks, self._own_atol = hooks, b, asks, tolerances.atol
        self._first_norm: float | None = None
        self.export: Callable[[PETSc.Vec], None] | None = None
        self.is_watching, self.petsc_reason, self.ratio = hooks.listen, 0, 1.0

    def begin(self, rhs_norm: float, export: Callable[[PETSc.Vec], None]) -> None:
        super().begin(rhs_norm, export)
        ratio = self._b.norm() / rhs_norm if rhs_norm else 1.0
        if 0 < ratio < math.inf:
            self.ratio = ratio
        else:  # ‖b‖₂ over- or underflows
            self._asks = False
        self._aim_at(self._ksp_atol / self.ratio)
        self.export = export

    def _aim_at(self, absolute: float) -> None:
        self.tolerances = self.tolerances._replace(atol=max(self._own_atol, absolute))

    def test(self, iteration: int, norm: float, may_grow: bool, plain: float = 0) -> Reason | None:
        if not self._asks:
            return super().test(iteration, norm, may_grow)
        # A call for iteration 0 sets the reference of PETSc's test, so there is only one.
        is_second_start = iteration == 0 and self._first_norm is not None
        if is_second_start and self._hooks.has_test:  # which must not see a count that is false
            return None
        self._first_norm = norm if self._first_norm is None else self._first_norm
        self._hooks.show(iteration, shown := norm * self.ratio)
        answer, self.petsc_reason = self._hooks.test(iteration + is_second_start, shown), 0
        if norm <= self._own_atol:
            return Reason.CONVERGED_ATOL
        # Being far from b is no divergence if the guess was as far.
        is_harmless = may_grow or norm <= self._divtol * self._first_norm
        if answer == 0 or (answer == _PetscReason.DIVERGED_DTOL and is_harmless):
            return None
        relative = self.tolerances.rtol * self.rhs_norm * _SAME_TARGET
        is_absolute = answer in (_PetscReason.CONVERGED_RTOL, _PetscReason.CONVERGED_ATOL)
        if is_absolute and shown <= self._ksp_atol:
            if plain <= self._ksp_atol:
                return Reason.CONVERGED_ATOL
            self._aim_at(norm * self._ksp_atol / plain)  # it holds for the true 2-norm as well
            return Reason.CONVERGED_RTOL if norm <= relative else None
        self.petsc_reason = answer
        if answer == _PetscReason.CONVERGED_RTOL and norm <= relative:
            return Reason.CONVERGED_RTOL
        known = {
            _PetscReason.CONVERGED_ATOL: Reason.CONVERGED_ATOL,
            _PetscReason.DIVERGED_DTOL: Reason.DIVERGED,
            _PetscReason.DIVERGED_MAX_IT: Reason.MAX_IT,
        }
        return known.get(answer, Reason.CONVERGED_USER if answer > 0 else Reason.REJECTED)

    def record(self, iteration: int, norm: float) -> None:
        self._hooks.record(iteration, norm * self.ratio)
