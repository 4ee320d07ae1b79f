"""Runs the solver that the script named, and checks its answer."""

from __future__ import annotations

import math
import time
import warnings

import numpy as np
from petsc4py import PETSc

from ..driver.prepared import Nullspace
from ..report import Reason, Report
from ..runtime.ranks import Ranks
from ..system.nullspace import nullspace_complaint, orthonormal_space
from .request import Request, failing_quietly

# Relative residuals. A factorisation of a singular matrix leaves b's part in the null space.
_SMALL = float(np.finfo(PETSc.RealType).eps) ** 0.4  # enough to overrule our INCONSISTENT
_HUGE = 1e-2  # more than the gap between a preconditioned norm and the true one explains
_NULL_PIVOT_DETECTION = 24  # MUMPS's ICNTL
_SCRIPT_FRAME = 4  # for warnings: above our method, Fallback.solve and LinearProblem.solve


class Fallback:
    """Takes over a problem's solves. `cause` is our refusal, or the report of our failure."""

    def __init__(self, request: Request, cause: str | Report, nullspace: Nullspace | None) -> None:
        self._request, self._ranks = request, Ranks(request.solver)
        self._why = cause if isinstance(cause, str) else cause.failure()
        is_singular = isinstance(cause, Report) and cause.reason is Reason.INCONSISTENT
        self._seemed_singular, self._has_warned = is_singular, False
        if nullspace is not None:
            self._declare(nullspace)

    def _declare(self, nullspace: Nullspace) -> None:
        matrix = self._request.solver.getOperators()[0]
        self._ranks.refuse(nullspace_complaint(nullspace, matrix))
        if isinstance(nullspace, PETSc.NullSpace):
            matrix.setNullSpace(nullspace)
        else:
            matrix.setNullSpace(space := orthonormal_space([v.copy() for v in nullspace]))
            space.destroy()

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> Report | None:
        """None if it cannot overrule our finding that the system has no solution."""
        request, solver = self._request, self._request.solver
        times = self._run(b, x)
        residual_norm, rhs_norm, misfit = self._residual(b, x)
        converged = solver.getConvergedReason() > 0 and math.isfinite(misfit)
        is_iterative = request.tests_convergence and not request.is_direct
        asked = 10 * solver.getTolerances()[0] if is_iterative else 0.0
        is_prepared = converged and self._expects_null_space()
        if self._seemed_singular and not self._has_warned:
            is_solved = converged and misfit <= max(_SMALL, min(asked, _HUGE))
            if not (is_solved or is_prepared):
                return None
        self._announce()
        if converged and misfit > max(_HUGE, asked):
            self._doubt(misfit)
            converged = is_prepared or not (request.is_direct or self._seemed_singular)
        if not converged and solver.getConvergedReason() > 0:
            solver.setConvergedReason(PETSc.KSP.ConvergedReason.DIVERGED_BREAKDOWN)
        return Report(
            converged=converged,
            reason=Reason.CONVERGED_FALLBACK if converged else Reason.FALLBACK_FAILED,
            iterations=solver.getIterationNumber(),
            residual_norm=residual_norm,
            rhs_norm=rhs_norm,
            history=((solver.getIterationNumber(), residual_norm),),
            restarts=0,
            metric="none",
            why=self._why,
            momentum="none",
            kernels="petsc",
            precision="double",
            reductions=0,
            setup_time=times[0],
            solve_time=times[1],
            fallback=str(request),
        )

    def _run(self, b: PETSc.Vec, x: PETSc.Vec) -> list[float]:
        """The times of the set-up and of the solve."""
        solver, began = self._request.solver, time.perf_counter()
        from_guess = solver.getInitialGuessNonzero()
        solver.setInitialGuessNonzero(from_guess and not self._request.applies_once)
        try:
            with failing_quietly(solver):
                solver.getPC().setUp()  # the KSP sets up later, to make its vectors like x
                prepared = time.perf_counter()
                solver.solve(b, x)
        finally:
            solver.setInitialGuessNonzero(from_guess)
        return self._ranks.max(prepared - began, time.perf_counter() - prepared)

    def _residual(self, b: PETSc.Vec, x: PETSc.Vec) -> tuple[float, float, float]:
        """‖b − Ax‖₂, ‖b‖₂, and their ratio or, if larger, the one with all rows scaled alike."""
        matrix, probe, image = self._request.solver.getOperators()[0], x.duplicate(), b.duplicate()
        # Products with noise measure the rows of any type of matrix.
        generator, sizes = np.random.default_rng(self._ranks.rank), np.zeros(b.getLocalSize())
        for _ in range(2):
            with probe as entries:
                entries[:] = generator.random(len(entries)) - 0.5
            matrix.mult(probe, image)
            sizes += abs(image.array_r)
        sizes[sizes == 0] = np.inf
        matrix.mult(x, image)
        with np.errstate(all="ignore"):
            r, rhs = abs(b.array_r - image.array_r), abs(b.array_r)
            squares = [np.square(v).sum() for v in (r, rhs, r / sizes, rhs / sizes)]
        probe.destroy()
        image.destroy()
        norms = [math.sqrt(total) for total in self._ranks.sum(*squares)]
        ratios = [top / bottom for top, bottom in (norms[:2], norms[2:]) if bottom]
        return norms[0], norms[1], max(ratios, default=0.0) if math.isfinite(norms[0]) else math.inf

    def _expects_null_space(self) -> bool:
        solver = self._request.solver
        if self._request.factor_package == "mumps":
            factor = solver.getPC().getFactorMatrix()
            if factor.getMumpsIcntl(_NULL_PIVOT_DETECTION):
                return True
        return bool(solver.getOperators()[0].getNullSpace().handle)

    def _announce(self) -> None:
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"LinearProblem falls back on {self._request}, which the script names, for this "
                f"and later solves. {self._why}",
                RuntimeWarning,
                stacklevel=_SCRIPT_FRAME,
            )

    def _doubt(self, misfit: float) -> None:
        warnings.warn(
            f"{self._request} reports success, but leaves a relative residual of {misfit:.1e}. "
            "Check for a missing boundary condition or an unbalanced load, or tighten ksp_rtol.",
            RuntimeWarning,
            stacklevel=_SCRIPT_FRAME,
        )
