"""Runs the solver that the script named, and checks its answer."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Iterator

import numpy as np
from petsc4py import PETSc

from ..driver.prepared import Nullspace
from ..report import Reason, Report
from ..runtime import native
from ..runtime.owner import Owner
from ..runtime.ranks import Ranks
from ..runtime.warn import warn
from ..system.fields import OUR_MODES
from ..system.matrices import version_of
from ..system.nullspace import nullspace_complaint, orthonormal_space
from .hooks import Hooks
from .named import NamedSolver
from .vectors import Vectors

# Relative residuals. A factorisation of a singular matrix leaves b's part in the null space.
_SMALL = float(np.finfo(PETSc.RealType).eps) ** 0.4  # enough to overrule our INCONSISTENT
_HUGE = 1e-2  # more than the gap between a preconditioned norm and the true one explains
_NULL_PIVOT_DETECTION = 24  # MUMPS's ICNTL


class Fallback(Owner):
    """Takes over the solves with the present values of a matrix, which we cannot solve `why`."""

    def __init__(
        self, named: NamedSolver, matrix: PETSc.Mat, ranks: Ranks, why: str, seems_singular: bool
    ) -> None:
        self._named, self._matrix, self._ranks = named, self.own(matrix), ranks
        self.why, self._seems_singular, self._is_trusted = why, seems_singular, not seems_singular
        self._modes = self.own(matrix.getNearNullSpace())
        if named.is_scripted and self._modes.handle and self._modes.getAttr(OUR_MODES):
            matrix.setNearNullSpace(PETSc.NullSpace())  # GAMG would take them, unlike under DOLFINx

    def declare(self, nullspace: Nullspace) -> None:
        self._ranks.refuse(nullspace_complaint(nullspace, self._matrix))
        if not isinstance(nullspace, PETSc.NullSpace):
            nullspace = self.own(orthonormal_space([vector.copy() for vector in nullspace]))
        self._matrix.setNullSpace(nullspace)

    def is_for(self, matrix: PETSc.Mat) -> bool:
        return not self._ranks.any(version_of(matrix) != self._version)

    def withdraw(self) -> None:
        if not self._matrix.getNearNullSpace().handle:
            self._matrix.setNearNullSpace(self._modes)

    def solve(self, hooks: Hooks, vectors: Vectors) -> Report | None:
        """None, and the guess stays, if it cannot overrule our finding of no solution."""
        named, b, x, transposed = self._named, vectors.b, vectors.work, vectors.transposed
        solver, vectors.export = named.ksp, named.ksp.buildSolution
        self._version: object = None
        times = self._run(hooks, b, x, transposed)
        self._version = version_of(
            self._matrix
        )  # a fieldsplit raises the states of a nest's blocks
        residual_norm, rhs_norm, misfit = self._residual(b, x, transposed)
        converged = solver.getConvergedReason() > 0 and math.isfinite(misfit)
        is_iterative = named.tests_convergence and not named.is_direct
        asked = 10 * solver.getTolerances()[0] if is_iterative else 0.0
        is_prepared = converged and self._expects_null_space()
        is_solved = converged and misfit <= max(_SMALL, min(asked, _HUGE))
        if not (self._is_trusted or is_solved or is_prepared):
            vectors.restore_guess()
            return None
        self._is_trusted = True
        if converged and misfit > max(_HUGE, asked):
            warn(
                f"{named} reports success, but leaves a relative residual of {misfit:.1e}. Check "
                "for a missing boundary condition or an unbalanced load, or tighten ksp_rtol."
            )
            converged = is_prepared or not (named.is_direct or self._seems_singular)
        return Report.without_iteration(
            Reason.CONVERGED_FALLBACK if converged else Reason.FALLBACK_FAILED,
            self.why,
            iterations=solver.getIterationNumber(),
            residual_norm=residual_norm,
            rhs_norm=rhs_norm,
            history=((solver.getIterationNumber(), residual_norm),),
            setup_time=times[0],
            solve_time=times[1],
            fallback=str(named),
        )

    def _run(self, hooks: Hooks, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> list[float]:
        """The times of the set-up and of the solve."""
        named, began = self._named, time.perf_counter()
        with named.visible(), self._relayed(hooks):
            PETSc.PC.setUp(named.pc)  # the KSP sets up later, to make its vectors like x
            prepared = time.perf_counter()
            (named.ksp.solveTranspose if transposed else named.ksp.solve)(b, x)
        return self._ranks.max(prepared - began, time.perf_counter() - prepared)

    @contextlib.contextmanager
    def _relayed(self, hooks: Hooks) -> Iterator[None]:
        """The named solver runs with our KSP's settings and hooks."""
        named, solver, outer = self._named, self._named.ksp, hooks.ksp
        solver.setTolerances(*outer.getTolerances())
        solver.setInitialGuessNonzero(outer.getInitialGuessNonzero() and not named.applies_once)
        scratch = Owner()
        with contextlib.ExitStack() as stack:
            stack.callback(named.pc.setReusePreconditioner, native.is_reused(named.pc))
            named.pc.setReusePreconditioner(named.is_reused(outer))
            if hooks.listen:
                solver.setMonitor(lambda _, iteration, norm: hooks.record(iteration, norm))
                stack.callback(solver.getMonitor().pop)
            if hooks.has_test and named.tests_convergence:
                solver.setConvergenceTest(lambda _, iteration, norm: hooks.test(iteration, norm))
                stack.callback(solver.setConvergenceTest, None)
                # An added test keeps PETSc's, which takes its reference in the named solver's norm.
                stack.callback(outer.setPC, scratch.own(outer.getPC()))
                outer.setPC(named.pc)
                stack.callback(outer.setNormType, outer.getNormType())
                outer.setNormType(solver.getNormType())
            yield

    def _residual(self, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> tuple[float, float, float]:
        """‖b − Ax‖₂, ‖b‖₂, and their ratio or, if larger, the one with all rows scaled alike."""
        multiply = self._matrix.multTranspose if transposed else self._matrix.mult
        probe, image = x.duplicate(), b.duplicate()
        # Products with noise measure the rows of any type of matrix.
        generator, sizes = np.random.default_rng(self._ranks.rank), np.zeros(b.getLocalSize())
        for _ in range(2):
            with probe as entries:
                entries[:] = generator.random(len(entries)) - 0.5
            multiply(probe, image)
            sizes += abs(image.array_r)
        sizes[sizes == 0] = np.inf
        multiply(x, image)
        with np.errstate(all="ignore"):
            r, rhs = abs(b.array_r - image.array_r), abs(b.array_r)
            squares = [np.square(v).sum() for v in (r, rhs, r / sizes, rhs / sizes)]
        probe.destroy()
        image.destroy()
        norms = [math.sqrt(total) for total in self._ranks.sum(*squares)]
        ratios = [top / bottom for top, bottom in (norms[:2], norms[2:]) if bottom]
        return norms[0], norms[1], max(ratios, default=0.0) if math.isfinite(norms[0]) else math.inf

    def _expects_null_space(self) -> bool:
        if self._named.factor_package == "mumps":
            factor = PETSc.PC.getFactorMatrix(self._named.pc)
            if factor.getMumpsIcntl(_NULL_PIVOT_DETECTION):
                return True
        return bool(self._matrix.getNullSpace().handle)
