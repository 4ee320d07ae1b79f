"""The solver as a PETSc KSP: -ksp_type python -ksp_python_type dolfinx_accjacobi.KSP."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable

from petsc4py import PETSc

from ..errors import ConvergenceError
from ..matrices import has_entries
from ..options import Options
from ..report import Reason, Report
from ..runtime import native
from ..runtime.ranks import Ranks
from ..smoothing import Smoother
from ..solver import Engine
from ..stopping import Criterion
from ..system import Nullspace, version
from . import context
from .database import read_options, view_options

_Norm, _PetscReason = PETSc.KSP.NormType, PETSc.KSP.ConvergedReason


class _PetscCriterion(Criterion):
    """Leaves the verdict to the KSP's convergence test, and feeds its monitors.

    PETSc's test compares with the 2-norm of b. So it is shown our norm times ‖b‖₂/‖b‖, which
    has the same relative size.
    """

    def __init__(self, ksp: PETSc.KSP, b: PETSc.Vec, own_atol: float) -> None:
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


class KSP:
    """The Python context of a KSP. `report` describes its last solve.

    With the norm type NONE, as in a multigrid smoother, it takes max_it sweeps and no reduction.
    """

    def __init__(self, options: Options | None = None, nullspace: Nullspace | None = None) -> None:
        self.options, self._nullspace = options or Options(), nullspace
        self.report: Report | None = None
        self._engine: Engine | None = None
        self._smoother: Smoother | None = None
        self._criterion: _PetscCriterion | None = None
        self._limit_is_error = self._pc_was_named = False

    def create(self, ksp: PETSc.KSP) -> None:
        context.remember(ksp)
        # Left, or buildSolution would apply the PC to x.
        native.support_norm(ksp, _Norm.UNPRECONDITIONED, priority=10)
        native.support_norm(ksp, _Norm.NATURAL, priority=1)
        native.support_norm(ksp, _Norm.NONE, priority=1)

    def setFromOptions(self, ksp: PETSc.KSP) -> None:
        database = PETSc.Options(ksp.getOptionsPrefix())
        with Ranks(ksp).together():
            options = self.options
            if database.getString("ksp_norm_type", "").lower() == "unpreconditioned":
                options = options.replace(norm="unpreconditioned")
            self.options = read_options(ksp, "ksp", options)
        self._limit_is_error = database.hasName("ksp_error_if_not_converged")
        self._pc_was_named |= database.hasName("pc_type")
        self.reset(ksp)

    def setUp(self, ksp: PETSc.KSP) -> None:
        """PETSc is about to set up the PC: its default would be factorised for nothing."""
        pc = ksp.getPC()
        is_default = pc.getType() in (None, "ilu", "icc", "bjacobi") and not self._pc_was_named
        if is_default and self.options.metric != "pc":
            pc.setType("none")

    def reset(self, ksp: PETSc.KSP) -> None:
        self._engine = self._smoother = None

    def destroy(self, ksp: PETSc.KSP) -> None:
        self.reset(ksp)
        context.forget(ksp)

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        with context.recoverable(ksp, b):
            self._solve(ksp, b, x)

    def solveTranspose(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """Aᵀx = b is A·conj(x) = conj(b)."""
        conjugated = b.copy()
        conjugated.conjugate()
        x.conjugate()
        try:
            with context.recoverable(ksp, b):
                self._solve(ksp, conjugated, x)
        finally:
            x.conjugate()
            conjugated.destroy()

    def buildSolution(self, ksp: PETSc.KSP, x: PETSc.Vec) -> None:
        if self._criterion is not None and self._criterion.export is not None:
            self._criterion.export(x)
        else:
            ksp.getSolution().copy(x)

    def view(self, ksp: PETSc.KSP, viewer: PETSc.Viewer) -> None:
        last = str(self.report).splitlines() if self.report else []
        view_options(self.options, viewer, *last)

    def _solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        matrix, pc = ksp.getOperators()[0], self._metric_pc(ksp)
        if ksp.getNormType() == _Norm.NONE:
            self._smooth(ksp, matrix, pc, b, x)
            return
        ksp.setNormType(_Norm.UNPRECONDITIONED)  # makes PETSc's test refer to ‖b‖₂
        if self._engine is None:
            self._engine = Engine(Ranks(ksp), self.options, self._nullspace)
        self.report = None
        self._criterion = criterion = _PetscCriterion(ksp, b, self.options.atol)
        try:
            self.report = report = self._engine.solve(matrix, pc, b, x, criterion)
        finally:
            self._criterion = criterion.export = None
        criterion.show(report.iterations, report.residual_norm)
        from_test = report.reason in (Reason.CONVERGED_USER, Reason.REJECTED)
        own = getattr(_PetscReason, report.reason.petsc_name)
        ksp.setConvergedReason((from_test and criterion.petsc_reason) or own)
        if not report.converged:
            self._failed(ksp, report)

    def _failed(self, ksp: PETSc.KSP, report: Report) -> None:
        """PETSc raises for the limit only once in a process, and otherwise says nothing."""
        is_inner = ksp.getTabLevel() > 0 and not self._limit_is_error
        if report.reason is Reason.MAX_IT and is_inner:
            return  # a limit is how inner solves are meant to end; the outer solver judges
        if ksp.getErrorIfNotConverged():
            raise ConvergenceError(report)
        warnings.warn(report.failure(), RuntimeWarning, stacklevel=1)

    def _smooth(
        self, ksp: PETSc.KSP, matrix: PETSc.Mat, pc: PETSc.PC | None, b: PETSc.Vec, x: PETSc.Vec
    ) -> None:
        # Assembly is collective, so the ranks see a change together, with no reduction.
        if self._smoother is None or self._smoother.system.version != version(matrix, pc):
            earlier, self._smoother = self._smoother, None
            self._smoother = Smoother(matrix, self.options, pc, earlier)
        sweeps = ksp.getTolerances()[3]
        if sweeps:
            self._smoother.apply(b, x, sweeps, from_guess=ksp.getInitialGuessNonzero())
        ksp.setIterationNumber(sweeps)
        ksp.setConvergedReason(_PetscReason.CONVERGED_ITS)

    def _metric_pc(self, ksp: PETSc.KSP) -> PETSc.PC | None:
        metric = self.options.metric
        if not isinstance(metric, str):
            return metric
        if metric == "pc" or not has_entries(ksp.getOperators()[0]):
            return ksp.getPC()
        return None
