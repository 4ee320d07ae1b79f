"""What a solve did, and why it stopped."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Any

from petsc4py import PETSc

AS_REQUESTED = "as requested"


class Reason(Enum):
    """Why a solve stopped: the matching `KSPConvergedReason`, the cause, and its remedy."""

    CONVERGED_RTOL = "CONVERGED_RTOL", "The residual met the relative tolerance."
    CONVERGED_ATOL = "CONVERGED_ATOL", "The residual met the absolute tolerance."
    CONVERGED_USER = "CONVERGED_ITS", "The callback or convergence test accepted the iterate."
    MAX_IT = "DIVERGED_MAX_IT", "The iteration limit was reached."
    INDEFINITE = (
        "DIVERGED_INDEFINITE_MAT",
        "The matrix is indefinite.",
        "Check the signs in the form, any penalty parameter, and any PC given as the metric. For "
        "a saddle point or Helmholtz's equation, name a solver, such as LU with MUMPS.",
    )
    INCONSISTENT = (
        "DIVERGED_NULL",
        "The matrix is singular to working precision and b is not in its range.",
        "A boundary condition or a null space may be missing: add the condition, or pass "
        "nullspace=.",
    )
    STAGNATED = "DIVERGED_BREAKDOWN", "The residual has stopped falling, above the tolerance."
    DIVERGED = (
        "DIVERGED_DTOL",
        "The iteration diverges, as classical Jacobi does unless the diagonal dominates.",
        "Lower the weight, or take a metric with a guarantee such as 'diagonal'.",
    )
    NOT_FINITE = (
        "DIVERGED_NANORINF",
        "The operator or the PC returned NaN or Inf.",
        "Check them, or take another metric.",
    )
    REJECTED = (
        "DIVERGED_BREAKDOWN",
        "The KSP's convergence test gave up.",
        "See that test, or raise -ksp_divtol.",
    )
    CONVERGED_ROUNDING = (
        "CONVERGED_HAPPY_BREAKDOWN",
        "The residual is as small as rounding allows, for a direct solver too.",
    )
    CONVERGED_FALLBACK = "CONVERGED_ITS", "The solver that the script named has converged."
    FALLBACK_FAILED = "DIVERGED_BREAKDOWN", "The solver that the script named has failed."
    NONSYMMETRIC = (
        "DIVERGED_NONSYMMETRIC",
        f"The matrix is not {'symmetric' if PETSc.ScalarType == PETSc.RealType else 'Hermitian'}.",
        "Apply Dirichlet conditions to rows and columns alike. For convection or a complex "
        "symmetric matrix, name a solver, such as LU with MUMPS. check_symmetry=False skips the "
        "probe.",
    )
    OUT_OF_MEMORY = "DIVERGED_BREAKDOWN", "Our set-up does not fit into the memory."

    def __init__(self, petsc_name: str, cause: str, remedy: str = "") -> None:
        self.petsc_name = petsc_name
        self.cause = cause
        self.explanation = f"{cause} {remedy}".strip()

    def __repr__(self) -> str:
        return f"Reason.{self.name}"

    @property
    def converged(self) -> bool:
        return self.name.startswith("CONVERGED")

    @property
    def leaves_iterate(self) -> bool:
        """Whether x gets the last iterate. After the other failures it keeps the guess."""
        return self.converged or self in (Reason.MAX_IT, Reason.STAGNATED, Reason.REJECTED)


_LIMITS = {
    Reason.MAX_IT: ("max_it", "Raise max_it."),
    Reason.STAGNATED: ("rtol", "Rounding allows no less: raise rtol above what was reached."),
}
_NEARLY_SINGULAR = (
    "The matrix may be nearly singular: check the boundary conditions, penalties and contrasts."
)


@dataclass(frozen=True)
class Report:
    """The outcome of one solve, equal on all ranks. Norms are in the solve's `norm`."""

    converged: bool
    reason: Reason
    iterations: int = 0
    residual_norm: float = math.inf
    rhs_norm: float = 0.0
    history: tuple[tuple[int, float], ...] = field(default=(), repr=False)
    restarts: int = 0
    metric: str = "none"  # if the system was refused, or the fallback has solved it
    why: str = ""
    momentum: str = "none"
    kernels: str = "petsc"
    precision: str = "double"
    reductions: int = 0
    setup_time: float = 0.0
    solve_time: float = 0.0
    local_solver: str | None = None
    fallback: str | None = None
    estimated_error: float | None = None
    compile_time: float = 0.0
    active_bounds: int | None = None  # the unknowns that lie on one of two different bounds
    chosen: tuple[str, ...] = field(default=(), repr=False)  # limits that the user has tightened
    columns: "tuple[Report, ...]" = field(default=(), repr=False)  # of a solve with a dense Mat

    @classmethod
    def of_columns(cls, columns: "Sequence[Report]") -> "Report":
        """That of the first which failed, or else of the largest residual, with the totals."""
        failed = (each for each in columns if not each.converged)
        worst = next(failed, None) or max(columns, key=lambda each: each.relative_residual)
        totals: dict[str, Any] = {
            name: sum(getattr(each, name) for each in columns)
            for name in ("restarts", "reductions", "setup_time", "solve_time", "compile_time")
        }
        errors = [each.estimated_error for each in columns if each.estimated_error is not None]
        if worst.converged:
            totals["iterations"] = max(each.iterations for each in columns)
            totals["estimated_error"] = max(errors, default=None)
        return replace(worst, columns=tuple(columns), **totals)

    @property
    def relative_residual(self) -> float:
        """`residual_norm` over the same norm of b."""
        return self.residual_norm / self.rhs_norm if self.rhs_norm else self.residual_norm

    @property
    def is_refusal(self) -> bool:
        """Whether the values of the system were refused before any iteration."""
        return self.metric == "none" and "FALLBACK" not in self.reason.name

    @property
    def cause(self) -> str:
        """Why our solver has failed, in a sentence without advice."""
        if self.momentum in ("gmres", "bicgstab"):
            return f"{Reason.NONSYMMETRIC.cause} Our try for such a matrix did not serve."
        return self.reason.cause

    def failure(self) -> str:
        """The message of a solve that did not converge."""
        message = self.why if self.is_refusal else f"{self._outcome()}. {self.reason.explanation}"
        if self.reason is Reason.FALLBACK_FAILED:
            message = f"{self._outcome()}. The script's {self.fallback} has failed. {self.why}"
        elif self.fallback:
            message += f" The fallback, {self.fallback}, has failed too."
        if failed := [str(k) for k, each in enumerate(self.columns) if not each.converged]:
            message = f"Column {', '.join(failed)} of {len(self.columns)}: {message}"
        if self.reason is Reason.INCONSISTENT and self.active_bounds is not None:
            message += " No bound holds the load either."
        if self.reason in _LIMITS:
            option, remedy = _LIMITS[self.reason]
            message += f" {remedy if option in self.chosen else _NEARLY_SINGULAR}"
        if self.reason is Reason.MAX_IT and self.why.startswith(AS_REQUESTED):
            return f"{message} Or let metric='auto' look for a stronger metric."
        return message

    def _outcome(self) -> str:
        return (
            f"{'Converged' if self.converged else 'Not converged'} ({self.reason.name}) after "
            f"{self.iterations} iterations, relative residual {self.relative_residual:.2e}"
        )

    def __str__(self) -> str:
        outcome = self._outcome() if self.converged else self.failure()
        if self.estimated_error is not None:
            outcome += f", estimated error {self.estimated_error:.0e}"
        if self.active_bounds is not None:
            outcome += f", {self.active_bounds:,} active bounds"
        times = f"  set-up {self.setup_time:.3g} s, solve {self.solve_time:.3g} s"
        if self.reason is Reason.CONVERGED_FALLBACK:
            outcome += f"\n  fallback {self.fallback}: {self.why}"
        if self.metric == "none":
            return f"{outcome}\n{times}"
        if self.compile_time:
            times += f", compiling {self.compile_time:.3g} s"
        metric = f"{self.metric} ({self.local_solver})" if self.local_solver else self.metric
        return (
            f"{outcome}\n"
            f"  metric {metric}: {self.why}\n"
            f"  momentum {self.momentum}, {self.restarts} restarts; "
            f"{self.kernels} kernels, {self.precision} precision\n"
            f"{times}, {self.reductions} reductions"
        )
