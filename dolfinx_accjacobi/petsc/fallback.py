"""Runs the solver that the script named, and checks that its answer is a solution at all."""

import contextlib
import math
import time
from collections.abc import Iterator

import numpy as np
from petsc4py import PETSc

from ..report import Reason, Report
from ..runtime import native
from ..runtime.owner import Owner
from ..solve.engine import Nullspace
from ..system.fields import OUR_MODES
from ..system.matrices import version_of
from ..system.nullspace import nullspace_complaint, orthonormal_space
from .call import Call
from .named import NamedSolver, ProblemSolver

_PetscReason = PETSc.KSP.ConvergedReason
_NO_SOLUTION = 0.01  # of the load: a residual above it may be that of a singular matrix
_NULL_PIVOT_DETECTION = 24  # MUMPS's ICNTL
_OF_A_TOLERANCE = _PetscReason.CONVERGED_RTOL, _PetscReason.CONVERGED_ATOL


class Fallback(Owner):
    """Takes over the solves with the present values of a matrix, for a cause `why`."""

    def __init__(
        self, named: NamedSolver, call: Call, why: str, nullspace: Nullspace | None
    ) -> None:
        self.why = why
        self._named = named
        self._ranks = call.ranks
        self._matrix = matrix = self.own(call.ksp.getOperators()[0])
        self._version: object = None
        self._modes = self.own(matrix.getNearNullSpace())
        is_unseen = isinstance(named, ProblemSolver) and self._modes.handle
        if is_unseen and self._modes.getAttr(OUR_MODES):
            matrix.setNearNullSpace(PETSc.NullSpace())  # GAMG would take them, unlike under DOLFINx
        if nullspace is not None:
            self._ranks.refuse(nullspace_complaint(nullspace, matrix))
            if not isinstance(nullspace, PETSc.NullSpace):
                nullspace = self.own(orthonormal_space([vector.copy() for vector in nullspace]))
            matrix.setNullSpace(nullspace)

    def is_for(self, matrix: PETSc.Mat) -> bool:
        return not self._ranks.any(version_of(matrix) != self._version)

    def withdraw(self) -> None:
        if not self._matrix.getNearNullSpace().handle:
            self._matrix.setNearNullSpace(self._modes)

    def solve(self, call: Call, rtol: float, is_checked: bool) -> Report:
        """Leaves its iterate in x, and its outcome on our KSP."""
        named, solver, scratch = self._named, self._named.ksp, Owner()
        x = scratch.own(call.x.copy())  # monitors build their iterates in the KSP's own
        call.export = solver.buildSolution
        named.take_operators(call.ksp)
        began = time.perf_counter()
        with named.visible(), self._settings(call, rtol):
            named.pc.setUp()  # the KSP sets up later, to make its vectors like x
            prepared = time.perf_counter()
            with self._hooks(call):
                (solver.solveTranspose if call.transposed else solver.solve)(call.b, x)
            times = self._ranks.max(prepared - began, time.perf_counter() - prepared)
            reason, iterations = solver.getConvergedReason(), solver.getIterationNumber()
            call.show(iterations, solver.getResidualNorm())
            r = scratch.own(call.b.duplicate())
            (self._matrix.multTranspose if call.transposed else self._matrix.mult)(x, r)
            r.aypx(-1.0, call.b)
            norm, why = r.norm(), self.why
            # A trust region, or a test of the script's own, may accept any iterate.
            is_checked &= reason in _OF_A_TOLERANCE or named.applies_once
            converged = reason > 0 and math.isfinite(norm)
            if converged and is_checked and not self._is_solution(call, x, r):
                converged = self._expects_null_space()
                why += " Its answer leaves a large residual: the load is not balanced."
        x.copy(call.x)
        self._version = version_of(self._matrix)  # a fieldsplit raises its blocks' states
        has_failed_unnoticed = reason > 0 and not converged
        call.ksp.setConvergedReason(
            _PetscReason.DIVERGED_BREAKDOWN if has_failed_unnoticed else reason
        )
        if not converged:
            is_singular = has_failed_unnoticed or named.is_direct
            remedy = "Check for a missing boundary condition or null space."
            why += f" {remedy if is_singular else 'Name a stronger solver, such as LU with MUMPS.'}"
        return Report.without_iteration(
            Reason.CONVERGED_FALLBACK if converged else Reason.FALLBACK_FAILED,
            why,
            iterations=iterations,
            residual_norm=norm,
            rhs_norm=call.b.norm(),
            history=((iterations, norm),),
            setup_time=times[0],
            solve_time=times[1],
            fallback=str(named),
        )

    def _is_solution(self, call: Call, x: PETSc.Vec, r: PETSc.Vec) -> bool:
        """False if the residual rivals the load, and a load of its size would change x itself.

        So it is where a factorisation has met a singular matrix. Each row is weighed by its
        unknown, which makes works of the loads, and the second ratio is free of any unit.
        """
        solver, scratch = self._named.ksp, Owner()
        share = _NO_SOLUTION
        if not (self._named.is_direct or self._named.applies_once):
            share = max(share, 10 * solver.getTolerances()[0])
        sizes, residuals = np.abs(x.array_r), np.abs(r.array_r)
        of_load, of_residual = self._ranks.sum(sizes @ np.abs(call.b.array_r), sizes @ residuals)
        if of_residual <= share * of_load:
            return True
        with r as load:
            load[:] = residuals * x.array_r / np.where(sizes > 0, sizes, 1)  # the worst signs
        (change := scratch.own(x.duplicate())).zeroEntries()
        (solver.solveTranspose if call.transposed else solver.solve)(r, change)
        (of_change,) = self._ranks.sum(np.abs(change.array_r) @ residuals)
        return solver.getConvergedReason() > 0 and of_change <= share * of_residual

    def _expects_null_space(self) -> bool:
        factor = self._named.pc.getFactorMatrix() if self._named.factor_package == "mumps" else None
        detects_it = factor is not None and factor.getMumpsIcntl(_NULL_PIVOT_DETECTION)
        return bool(detects_it or self._matrix.getNullSpace().handle)

    @contextlib.contextmanager
    def _settings(self, call: Call, rtol: float) -> Iterator[None]:
        """The named solver runs with those of our KSP."""
        named, outer = self._named, call.ksp
        named.ksp.setTolerances(rtol, *outer.getTolerances()[1:])
        named.ksp.setInitialGuessNonzero(outer.getInitialGuessNonzero() and not named.applies_once)
        was_reused = native.is_reused(named.pc)
        named.pc.setReusePreconditioner(named.is_reused(outer))
        try:
            yield
        finally:
            named.pc.setReusePreconditioner(was_reused)

    @contextlib.contextmanager
    def _hooks(self, call: Call) -> Iterator[None]:
        """The named solver feeds our KSP's monitors, and asks its test."""
        solver, outer, scratch = self._named.ksp, call.ksp, Owner()
        with contextlib.ExitStack() as stack:
            if call.is_watching:
                solver.setMonitor(lambda _, iteration, norm: call.tell_monitors(iteration, norm))
                stack.callback(solver.getMonitor().pop)
            if call.has_test and not self._named.applies_once:
                solver.setConvergenceTest(lambda _, iteration, norm: call.ask_test(iteration, norm))
                stack.callback(solver.setConvergenceTest, None)
                # An added test keeps PETSc's, which takes its reference in the named solver's norm.
                stack.callback(outer.setPC, scratch.own(outer.getPC()))
                outer.setPC(self._named.pc)
                stack.callback(outer.setNormType, outer.getNormType())
                outer.setNormType(solver.getNormType())
                stack.callback(outer.setTolerances, *outer.getTolerances())
                outer.setTolerances(*solver.getTolerances())
            yield
