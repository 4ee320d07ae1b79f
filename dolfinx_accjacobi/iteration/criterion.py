"""What the caller asks of a solve."""

from __future__ import annotations

from collections.abc import Callable

from petsc4py import PETSc

from ..report import Reason


class Criterion:
    """‖r‖ ≤ max(rtol·‖b‖, atol). The KSP's subclass asks PETSc instead.

    With `floor_suffices`, the rounding floor ends the solve well however small rtol is.
    """

    def __init__(self, rtol: float, atol: float, max_it: int, floor_suffices: bool = False) -> None:
        self.floor_suffices = floor_suffices
        self.rtol, self.atol, self.max_it = rtol, atol, max_it
        self.target = 0.0

    def begin(self, rhs_norm: float, export: Callable[[PETSc.Vec], None]) -> None:
        """`export` writes the iterate that is being judged into a vector."""
        self.target = max(self.rtol * rhs_norm, self.atol)

    def verdict(self, iteration: int, norm: float) -> Reason | None:
        if norm <= self.atol:
            return Reason.CONVERGED_ATOL
        return Reason.CONVERGED_RTOL if norm <= self.target else None

    def record(self, iteration: int, norm: float) -> None:
        """Called once for each entry of the history."""
