"""What the caller asks of a solve."""

from __future__ import annotations

from collections.abc import Callable

from petsc4py import PETSc

from ..options import Options
from ..report import Reason


class Criterion:
    """‖r‖ ≤ max(rtol·‖b‖, atol). The KSP's subclass asks PETSc instead.

    With `floor_suffices`, the rounding floor ends the solve well however small rtol is.
    With `to_rounding`, nothing less does.
    """

    plain_too = False  # the 2-norm must meet rtol as well
    _growth_is_allowed = False

    def __init__(
        self,
        rtol: float,
        atol: float,
        max_it: int,
        floor_suffices: bool = False,
        to_rounding: bool = False,
    ) -> None:
        self.rtol, self.atol, self.max_it, self.to_rounding = rtol, atol, max_it, to_rounding
        self.accepts_floor = floor_suffices or to_rounding or rtol >= Options.rtol
        self.absolute, self.target = atol, 0.0

    def begin(self, rhs_norm: float, export: Callable[[PETSc.Vec], None]) -> None:
        """`export` writes the iterate that is being judged into a vector."""
        self.target = max(self.rtol * rhs_norm, self.absolute)

    def allow_growth(self, is_allowed: bool) -> None:
        """Conjugate momentum lowers the error even while the residual grows."""
        self._growth_is_allowed = is_allowed

    def verdict(self, iteration: int, norm: float) -> Reason | None:
        if norm <= self.atol:
            return Reason.CONVERGED_ATOL
        return Reason.CONVERGED_RTOL if norm <= self.target else None

    def record(self, iteration: int, norm: float) -> None:
        """Called once for each entry of the history."""
