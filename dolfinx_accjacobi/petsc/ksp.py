"""The solver as a PETSc KSP: -ksp_type python -ksp_python_type dolfinx_accjacobi.KSP."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator

from petsc4py import PETSc

from ..driver.prepared import Nullspace, version
from ..driver.smoother import Smoother
from ..errors import ConvergenceError
from ..options import Options
from ..report import Reason, Report
from ..runtime import native
from ..runtime.ranks import Ranks
from ..solver import Engine
from ..system.fields import SPACE_ATTRIBUTE, attached_space
from ..system.matrices import has_entries
from . import context
from .caller import PetscCaller
from .database import read_options, view_options
from .reuse import ALWAYS_REBUILT, ReusedMetric

_Norm, _PetscReason = PETSc.KSP.NormType, PETSc.KSP.ConvergedReason


class KSP:
    """The Python context of a KSP. `report` describes its last solve.

    With the norm type NONE, as in a multigrid smoother, it takes max_it sweeps and no reduction.
    """

    def __init__(self, options: Options | None = None, nullspace: Nullspace | None = None) -> None:
        self.options, self._nullspace = options or Options(), nullspace
        self.report: Report | None = None
        self._engine: Engine | None = None
        self._reused: ReusedMetric | None = None
        self._smoother: Smoother | None = None
        self._caller: PetscCaller | None = None
        self._limit_is_error = self._pc_was_named = self._norm_was_named = False
        self._norm = self.options.norm  # the engine's

    def create(self, ksp: PETSc.KSP) -> None:
        context.remember(ksp)
        # The default stands for our norm, so that a choice of the plain one shows.
        native.support_norm(ksp, _Norm.PRECONDITIONED, priority=11)
        # Left, or buildSolution would apply the PC to x.
        native.support_norm(ksp, _Norm.UNPRECONDITIONED, priority=10)
        native.support_norm(ksp, _Norm.NATURAL, priority=1)
        native.support_norm(ksp, _Norm.NONE, priority=1)

    def setFromOptions(self, ksp: PETSc.KSP) -> None:
        database = PETSc.Options(ksp.getOptionsPrefix())
        with Ranks(ksp).together():
            self.options = read_options(ksp, "ksp", self.options)
        self._norm_was_named |= database.hasName("ksp_accjacobi_norm")
        self._limit_is_error = database.hasName("ksp_error_if_not_converged")
        self._pc_was_named |= database.hasName("pc_type")
        self.reset(ksp)

    def setUp(self, ksp: PETSc.KSP) -> None:
        """PETSc is about to set up the PC: its default would be factorised for nothing."""
        pc = ksp.getPC()
        is_default = pc.getType() in (None, "ilu", "icc", "bjacobi") and not self._pc_was_named
        is_needed = self.options.metric == "auto" and not has_entries(ksp.getOperators()[0])
        if is_default and not is_needed and self.options.metric != "pc":
            pc.setType("none")

    def reset(self, ksp: PETSc.KSP) -> None:
        self._engine = self._reused = self._smoother = None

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
        if self._caller is not None and self._caller.export is not None:
            self._caller.export(x)
        else:
            ksp.getSolution().copy(x)

    def view(self, ksp: PETSc.KSP, viewer: PETSc.Viewer) -> None:
        last = str(self.report).splitlines() if self.report else []
        owner = self._smoother or self._engine
        levels = owner.system.selection.describe() if owner and owner.system else []
        view_options(self.options, viewer, *last, *levels)

    def _solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if ksp.getNormType() == _Norm.NONE:
            self._smooth(ksp, ksp.getOperators()[0], self._metric_pc(ksp), b, x)
        else:
            self._converge(ksp, b, x)

    def _current_engine(self, ksp: PETSc.KSP) -> Engine:
        is_plain = ksp.getNormType() == _Norm.UNPRECONDITIONED and not self._norm_was_named
        norm = "unpreconditioned" if is_plain else self.options.norm
        if self._engine is None or norm != self._norm:
            self._engine = Engine(Ranks(ksp), self.options.replace(norm=norm), self._nullspace)
            self._norm, self._reused = norm, None
        return self._engine

    def _new_caller(self, ksp: PETSc.KSP, b: PETSc.Vec) -> PetscCaller:
        """SNES takes its forcing term, and its line search the descent, in the 2-norm."""
        return PetscCaller(ksp, b, self.options.atol, plain_too=True)

    def _reused_metric(self, ksp: PETSc.KSP, engine: Engine) -> ReusedMetric | None:
        """The last solve's J, if the matrix has changed and PETSc's flag says to keep it."""
        system, last, ranks = engine.system, self.report, Ranks(ksp)
        if system is None or not native.is_reused(ksp.getPC()):
            return None
        if self._reused is None and last and last.iterations and last.metric not in ALWAYS_REBUILT:
            matrix, options = ksp.getOperators()[0], self.options.replace(norm=self._norm)
            if ranks.any(system.version != version(matrix, None)):
                return ReusedMetric(system.selection.metric(), ranks, options, self._nullspace)
        return self._reused

    def _run(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> tuple[Report, PetscCaller]:
        engine, matrix = self._current_engine(ksp), ksp.getOperators()[0]
        self._reused, self.report = self._reused_metric(ksp, engine), None
        if self._reused is not None:
            with self._judging(ksp, b) as caller:
                report = self._reused.solve(matrix, b, x, caller)
            if report.converged or report.reason is Reason.MAX_IT:
                return report, caller
            self._reused = None  # it no longer fits the matrix
        with self._judging(ksp, b) as caller:
            return engine.solve(matrix, self._metric_pc(ksp), b, x, caller), caller

    @contextlib.contextmanager
    def _judging(self, ksp: PETSc.KSP, b: PETSc.Vec) -> Iterator[PetscCaller]:
        chosen = ksp.getNormType()
        self._caller = caller = self._new_caller(ksp, b)
        ksp.setNormType(_Norm.UNPRECONDITIONED)  # makes PETSc's test refer to ‖b‖₂
        try:
            yield caller
        finally:
            self._caller = caller.export = None  # which closes a reference cycle
            ksp.setNormType(_Norm.DEFAULT if chosen == _Norm.PRECONDITIONED else chosen)

    def _converge(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        with _borrowing(*ksp.getOperators()):
            report, caller = self._run(ksp, b, x)
        self.report = report
        caller.show(report.iterations, report.residual_norm)
        from_test = report.reason in (Reason.CONVERGED_USER, Reason.REJECTED)
        own = getattr(_PetscReason, report.reason.petsc_name)
        ksp.setConvergedReason((from_test and caller.petsc_reason) or own)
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
            smoother, self._smoother = self._smoother or Smoother(matrix, self.options), None
            smoother.update(matrix, pc)
            self._smoother = smoother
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


@contextlib.contextmanager
def _borrowing(matrix: PETSc.Mat, source: PETSc.Mat) -> Iterator[None]:
    """PETSc's own PCs take the modes from the preconditioning matrix, so users put them there."""
    with contextlib.ExitStack() as stack:
        if matrix != source:
            if not matrix.getNearNullSpace().handle:
                matrix.setNearNullSpace(source.getNearNullSpace())
                stack.callback(matrix.setNearNullSpace, PETSc.NullSpace())
            if attached_space(matrix) is None:
                matrix.setAttr(SPACE_ATTRIBUTE, attached_space(source))
                stack.callback(matrix.setAttr, SPACE_ATTRIBUTE, None)
        yield
