"""Our own solve of a KSP's system."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Iterator

from petsc4py import PETSc

from ..driver.prepared import Nullspace, version
from ..errors import NonsymmetricError
from ..options import Options
from ..report import Reason, Report
from ..runtime.ranks import Ranks
from ..solver import Engine
from ..stopping.convergence import Tolerances
from ..system.fields import SPACE_ATTRIBUTE, attached_space
from . import context
from .caller import PetscCaller
from .hooks import Hooks
from .named import NamedSolver, Request
from .reuse import ALWAYS_REBUILT, ReusedMetric
from .vectors import Vectors

_Norm = PETSc.KSP.NormType


class Attempt:
    """Keeps an `Engine` between the solves."""

    def __init__(self, ranks: Ranks, options: Options, nullspace: Nullspace | None) -> None:
        self._ranks, self._options, self._nullspace = ranks, options, nullspace
        self._engine, self.norm = Engine(ranks, options, nullspace), options.norm
        self._reused: ReusedMetric | None = None
        self._has_metric = False  # that is worth reusing

    def describe(self) -> list[str]:
        return self._engine.system.selection.describe() if self._engine.system else []

    def solve(
        self,
        hooks: Hooks,
        named: NamedSolver,
        request: Request,
        pc: PETSc.PC | None,
        vectors: Vectors,
        plain_too: bool,
        may_fall_back: bool,
    ) -> Report:
        """Leaves the outcome on the KSP too."""
        ksp, (matrix, source) = hooks.ksp, hooks.ksp.getOperators()
        self._ranks.require_same(
            {f"ksp_{name}": value for name, value in request._asdict().items()}
        )
        flags = request.floor_suffices, request.to_rounding, plain_too
        tolerances = Tolerances(request.rtol, self._options.atol, request.max_it, *flags)

        def new_caller(b: PETSc.Vec) -> PetscCaller:
            caller = PetscCaller(hooks, b, tolerances, request.asks_test)
            caller.has_fallback = may_fall_back and not vectors.transposed
            caller.has_direct_fallback = named.is_direct
            caller.columns = vectors.columns
            vectors.export = functools.partial(_export, caller, vectors.transposed)
            return caller

        with contextlib.ExitStack() as stack:
            stack.enter_context(_judging(ksp, request))
            stack.enter_context(_borrowing(matrix, source))
            stack.enter_context(named.visible() if pc is not None else contextlib.nullcontext())
            b = stack.enter_context(context.conjugated(vectors.b, vectors.work, vectors.transposed))
            stack.callback(lambda: setattr(caller, "export", None))  # which closes a cycle
            caller, report = new_caller(b), None
            self._reused = self._reused_metric(matrix) if named.is_reused(ksp) else None
            if self._reused is not None:
                with contextlib.suppress(NonsymmetricError):
                    report = self._reused.solve(matrix, b, vectors.work, caller)
            if report is None or not (report.converged or report.reason is Reason.MAX_IT):
                caller.export, self._reused = None, None  # it no longer fits the matrix
                caller, self._has_metric = new_caller(b), False
                report = self._engine.solve(matrix, pc, b, vectors.work, caller)
                self._has_metric = report.iterations > 0 and report.metric not in ALWAYS_REBUILT
        hooks.show(report.iterations, report.residual_norm * caller.ratio)
        from_test = report.reason in (Reason.CONVERGED_USER, Reason.REJECTED)
        own = getattr(PETSc.KSP.ConvergedReason, report.reason.petsc_name)
        ksp.setConvergedReason((from_test and caller.petsc_reason) or own)
        return report

    def _reused_metric(self, matrix: PETSc.Mat) -> ReusedMetric | None:
        """The last solve's J, if the matrix has changed."""
        system = self._engine.system
        if self._reused or system is None or not self._has_metric:
            return self._reused
        if not self._ranks.any(system.version != version(matrix, None)):
            return None
        return ReusedMetric(system.selection.metric(), self._ranks, self._options, self._nullspace)


def _export(caller: PetscCaller, transposed: bool, x: PETSc.Vec) -> None:
    if caller.export is not None:
        caller.export(x)
        if transposed:
            x.conjugate()


@contextlib.contextmanager
def _judging(ksp: PETSc.KSP, request: Request) -> Iterator[None]:
    """PETSc's test takes the request's tolerances, and refers to ‖b‖₂."""
    tolerances, norm, side = ksp.getTolerances(), ksp.getNormType(), ksp.getPCSide()
    ksp.setTolerances(*request[:4])
    ksp.setNormType(_Norm.UNPRECONDITIONED)
    ksp.setPCSide(PETSc.PC.Side.LEFT)
    try:
        yield
    finally:
        ksp.setTolerances(*tolerances)
        ksp.setNormType(_Norm.DEFAULT if norm == _Norm.PRECONDITIONED else norm)
        ksp.setPCSide(side)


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
