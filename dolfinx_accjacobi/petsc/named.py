"""The solver that a script has named. It waits inside our KSP, unbuilt, until it must take over."""

import contextlib
import math
import time
from collections.abc import Iterator

import numpy as np
from petsc4py import PETSc

from ..options import Options
from ..report import Reason, Report
from ..runtime import native
from ..runtime.ranks import Owner, Ranks, shared_owner
from ..solve.engine import Nullspace
from ..solve.stopping import Request
from ..system.fields import OUR_MODES
from ..system.matrices import version_of
from ..system.nullspace import nullspace_complaint, orthonormal_space
from .call import Call
from .database import Scope

_Norm = PETSc.KSP.NormType
_FACTORISATIONS = "lu", "cholesky", "qr", "svd"
_LEAST_SQUARES = "lsqr", "cgls", "qr", "svd"
_DEFAULT_PCS = None, "ilu", "icc", "bjacobi"
_PLACEHOLDER = "dolfinx_accjacobi.placeholder"
_TOLERANCES = "ksp_rtol", "ksp_atol", "ksp_divtol", "ksp_max_it"
_PetscReason = PETSc.KSP.ConvergedReason
_NO_SOLUTION = 0.01  # of the load: a residual above it may be that of a singular matrix
_NULL_PIVOT_DETECTION = 24  # MUMPS's ICNTL
_OF_A_TOLERANCE = _PetscReason.CONVERGED_RTOL, _PetscReason.CONVERGED_ATOL


class NamedSolver(Owner):
    """The PC that came with our KSP, under GMRES or, if it factorises, alone.

    KSPSetUp builds a KSP's PC whether or not it is used, so `set_aside` gives ours a placeholder.
    `written` holds the names of the options that the script has set.
    """

    shown: type = PETSc.KSP  # our KSP's class, as the script knows it

    def __init__(self, outer: PETSc.KSP, written: set[str]) -> None:
        self.ksp = self.own(PETSc.KSP().create(outer.getComm()))
        self.ksp.setOptionsPrefix(outer.getOptionsPrefix())
        self.adopt(outer.getPC())
        self.ksp.setType("preonly" if self.is_direct else "gmres")
        self._written = written
        if self.pc.getAttr(_PLACEHOLDER):
            self.pc.setOptionsPrefix(outer.getOptionsPrefix())

    def adopt(self, pc: PETSc.PC) -> None:
        self.pc = self.own(native.wrapped(pc.handle, PETSc.PC))
        self.ksp.setPC(pc)
        self._reused_at_first = native.is_reused(pc)

    def read_options(self, outer: PETSc.KSP) -> None:
        """`outer` has read its own, and those of the PC that it holds."""
        if PETSc.KSP.getPC(outer) != self.pc:
            self.pc.setFromOptions()
        self._read_method(outer)

    def _read_method(self, outer: PETSc.KSP) -> None:
        self.ksp.setType("preonly" if self.is_direct else "gmres")

    def set_aside(self, outer: PETSc.KSP) -> None:
        if PETSc.KSP.getPC(outer) == self.pc:
            self._reused_at_first = native.is_reused(self.pc)
            placeholder = self.own(PETSc.PC().create(outer.getComm()))
            placeholder.setType("none")
            placeholder.setAttr(_PLACEHOLDER, True)
            placeholder.setOptionsPrefix("accjacobi_placeholder_")  # or -pc_type would reach it
            placeholder.setReusePreconditioner(self._reused_at_first)
            _swap_in(placeholder, outer)

    def is_current(self, outer: PETSc.KSP) -> bool:
        """False if the script has since given `outer` a PC, or a type to the placeholder."""
        pc = outer.getPC()
        return pc == self.pc or (bool(pc.getAttr(_PLACEHOLDER)) and pc.getType() == "none")

    def give_back(self, outer: PETSc.KSP) -> None:
        if self.is_current(outer):
            _swap_in(self.pc, outer)
        self.release()

    def is_fallback(self, options: Options) -> bool:
        is_chosen = "pc_type" in self._written or self.pc.getType() not in _DEFAULT_PCS
        return is_chosen and options.metric != "pc" and self.pc.getType() not in (None, "none")

    def stands_in(self, options: Options) -> bool:
        """Whether we run in the place of a solver that the script believes to be running."""
        return False

    def other_purpose(self, outer: PETSc.KSP, options: Options) -> str | None:
        """What the script wants of it, if that is not the solution of Ax = b."""
        return None

    def request(self, outer: PETSc.KSP, options: Options) -> tuple[Request, float | None]:
        """What we are asked, and PETSc's absolute tolerance, or None if no test is to be asked."""
        rtol, atol, _, max_it = outer.getTolerances()
        return Request(rtol, options.atol, max_it), atol

    def visible(self) -> contextlib.AbstractContextManager[None]:
        """A time in which the named solver may read its options."""
        return contextlib.nullcontext()

    def take_operators(self, outer: PETSc.KSP) -> None:
        self.ksp.setOperators(*outer.getOperators())

    def is_reused(self, outer: PETSc.KSP) -> bool:
        """The script may hold either PC."""
        is_set_later = native.is_reused(self.pc) and not self._reused_at_first
        return is_set_later or native.is_reused(outer.getPC())

    def __str__(self) -> str:
        package = f" ({self.factor_package})" if self.factor_package else ""
        return f"{self.ksp.getType()} + {self.pc.getType()}{package}"

    @property
    def is_direct(self) -> bool:
        return self.pc.getType() in _FACTORISATIONS

    @property
    def factor_package(self) -> str | None:
        return self.pc.getFactorSolverType() if self.is_direct else None

    @property
    def applies_once(self) -> bool:
        return self.ksp.getType() in ("preonly", "none")


class ProblemSolver(NamedSolver):
    """That of a DOLFINx problem: what `petsc_options` and `problem.solver` name, or the default.

    With `keeps_defaults`, as in Newton's method, PETSc's defaults count as the script's choice.
    Otherwise we supply the tolerances that the script does not set.
    """

    def __init__(
        self, outer: PETSc.KSP, scope: Scope, has_own_rtol: bool, keeps_defaults: bool
    ) -> None:
        self.shown = type(outer)
        self.scope = scope
        self.names_ours = False  # the script has asked for our KSP by name
        self._written = scope.written
        self._has_own_rtol = has_own_rtol
        self._keeps_defaults = keeps_defaults
        self._initial = outer.getTolerances()
        self._owner = shared_owner(self, Ranks(outer))
        self.ksp = self._owner.own(PETSc.KSP().create(outer.getComm()))
        self.ksp.incrementTabLevel(outer.getTabLevel())
        native.skip_pc_options(self.ksp)
        self.adopt(PETSc.KSP.getPC(outer))

    def _read_method(self, outer: PETSc.KSP) -> None:
        self.ksp.setOptionsPrefix(outer.getOptionsPrefix())
        self.ksp.setFromOptions()
        if "ksp_type" in self.scope.entries:
            self.names_ours = self.scope.names_ours

    def is_fallback(self, options: Options) -> bool:
        return not self.names_ours or super().is_fallback(options)

    def stands_in(self, options: Options) -> bool:
        names_pc = "pc_type" in self._written and options.metric != "pc"
        is_named = "ksp_type" in self._written or names_pc or self._keeps_defaults
        return is_named and not self.names_ours

    def other_purpose(self, outer: PETSc.KSP, options: Options) -> str | None:
        if options.metric == "pc" or not self.stands_in(options):
            return None
        if self.ksp.getType() in _LEAST_SQUARES or self.pc.getType() in _LEAST_SQUARES:
            return "The script asks for least squares."
        if self.ksp.getType() == "python":
            return "The script has a method of its own."
        if self.ksp.getComputeEigenvalues():
            return "The script asks for its estimates of the spectrum."
        matrix, source = outer.getOperators()
        if matrix.getType() == "mffd":  # which calls the script's residual on the solver's vectors
            return "The script asks for a Jacobian of finite differences."
        if self._tests_convergence or (self.is_direct and matrix == source):
            return None
        return "The script asks for a fixed number of steps with its own PC, as in mass lumping."

    @property
    def _tests_convergence(self) -> bool:
        """Otherwise its tolerances mean nothing, and its max_it is no limit."""
        skips = self.scope.entries.get("ksp_convergence_test") == "skip"
        return not (self.applies_once or skips or self.ksp.getNormType() == _Norm.NONE)

    def request(self, outer: PETSc.KSP, options: Options) -> tuple[Request, float | None]:
        rtol, atol, _, max_it = now = outer.getTolerances()
        pairs = zip(_TOLERANCES, now, self._initial, strict=True)  # C code changes them unasked
        chosen = self._written | {name for name, value, at_first in pairs if value != at_first}
        if self._keeps_defaults and not self._has_own_rtol:
            chosen.add("ksp_rtol")
        stands_in = self.stands_in(options)
        asks_test = self._tests_convergence or not stands_in
        if stands_in:
            # Its limit counts other iterations, and in a preconditioned norm atol has other units.
            is_plain = self.ksp.getNormType() == _Norm.UNPRECONDITIONED
            chosen &= {"ksp_rtol", "ksp_atol" * is_plain} if asks_test else set()
        request = Request(
            rtol if "ksp_rtol" in chosen else options.rtol,
            options.atol,
            max_it if "ksp_max_it" in chosen else options.max_it,
            # A Krylov method's recurrence never meets the floor, so scripts ask for less.
            floor_suffices=stands_in and ("ksp_rtol" in chosen or not self._has_own_rtol),
            to_rounding=stands_in and self.is_direct and not self._has_own_rtol,
        )
        return request, atol * ("ksp_atol" in chosen) if asks_test else None

    def is_current(self, outer: PETSc.KSP) -> bool:
        return True

    def give_back(self, outer: PETSc.KSP) -> None:
        """Ranks may get here at different moments, so a factor waits for `release_shared`."""
        self.release()
        is_ours_alone = self.ksp.getPC().getRefCount() <= 2 + (outer.getPC() == self.ksp.getPC())
        if is_ours_alone and self.ksp.getComm().size > 1:
            self.ksp.setOperators(None, None)  # the matrices need not wait
        del self._owner

    def visible(self) -> contextlib.AbstractContextManager[None]:
        return self.scope.for_named()

    def take_operators(self, outer: PETSc.KSP) -> None:
        super().take_operators(outer)
        self.scope.has_operators = True


def _swap_in(pc: PETSc.PC, ksp: PETSc.KSP) -> None:
    """A KSP's operators are those of its PC."""
    if native.has_operators(ksp):
        pc.setOperators(*ksp.getOperators())
    PETSc.KSP.setPC(ksp, pc)  # that of `problem.solver` would reach the named solver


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
        return Report(
            converged,
            Reason.CONVERGED_FALLBACK if converged else Reason.FALLBACK_FAILED,
            why=why,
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
