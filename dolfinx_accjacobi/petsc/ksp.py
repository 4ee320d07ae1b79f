"""The solver as a PETSc KSP: -ksp_type python -ksp_python_type dolfinx_accjacobi.KSP."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

from petsc4py import PETSc

from ..errors import NumericalError, UnsuitedMatrixError, error_of
from ..options import Options
from ..report import Reason, Report
from ..runtime import native
from ..runtime.database import options_under
from ..runtime.ranks import Ranks
from ..solve.columns import Columns
from ..solve.engine import Engine, Nullspace, version
from ..solve.smoother import Smoother
from ..system.matrices import has_entries
from ..system.rows import IS_COMPLEX
from .call import Call, Embedding, conjugated, petsc_reason
from .database import read_options, view_options
from .named import Fallback, NamedSolver, ProblemSolver

_Norm, _PetscReason = PETSc.KSP.NormType, PETSc.KSP.ConvergedReason
_WAS_SET_UP = "dolfinx_accjacobi.was_set_up"
_Solve = Callable[[PETSc.Vec, PETSc.Vec, bool], object]  # of b, x, and whether it is transposed


class KSP:
    """The Python context of a KSP. `report` describes its last solve.

    A matrix that it cannot solve goes to the `named` solver, if there is one.
    With the norm type NONE, as in a multigrid smoother, it takes max_it sweeps and no reduction.
    """

    report: Report | None = None
    named: NamedSolver | None = None
    bounds: Any = None  # those of a `LinearProblem`, while it solves
    snes: PETSc.SNES | None = None  # a `NonlinearProblem`'s vinewtonrsls, while it solves
    _engine: Engine | None = None
    _fallback: Fallback | None = None
    _smoother: Smoother | None = None
    _call: Call | None = None
    _redirection: _Solve | None = None
    _has_warned = False  # of the fallback

    def __init__(self, options: Options | None = None, nullspace: Nullspace | None = None) -> None:
        self.options = options or Options()
        self.written: set[str] = set()  # the options that the script has set for this KSP
        self._nullspace = nullspace
        self._embedding = Embedding()

    def create(self, ksp: PETSc.KSP) -> None:
        self._ranks = Ranks(ksp)
        native.detach_at_exit(ksp, True)
        native.route_mat_solve(ksp, to_context=True)
        # The default stands for our norm, so that a choice of the plain one shows.
        native.support_norm(ksp, _Norm.PRECONDITIONED, priority=11)
        # Left, or building the solution would apply the PC to x.
        native.support_norm(ksp, _Norm.UNPRECONDITIONED, priority=10)
        native.support_norm(ksp, _Norm.NATURAL, priority=1)
        native.support_norm(ksp, _Norm.NONE, priority=1)

    def setFromOptions(self, ksp: PETSc.KSP) -> None:
        with self._ranks.together():
            options = read_options(ksp, "ksp", self.options)
        self.written.update(options_under(ksp.getOptionsPrefix()))
        if self._ranks.any(options != self.options):
            self.options = options
            self._engine = self._smoother = None
        if ksp.getAttr(_WAS_SET_UP):  # a context that replaces another gets no setUp
            self.setUp(ksp)
        if self.named is not None and not isinstance(self.named, ProblemSolver):
            self.named.read_options(ksp)

    def setUp(self, ksp: PETSc.KSP) -> None:
        """PETSc is about to build the PC. It is set aside, unless we use it as it is."""
        ksp.setAttr(_WAS_SET_UP, True)
        if self.named is None or not self.named.is_current(ksp):
            self.named = NamedSolver(ksp, self.written)
            self._fallback = None
        if isinstance(self.named, ProblemSolver) or not self._uses_pc(ksp):
            self.named.set_aside(ksp)

    def reset(self, ksp: PETSc.KSP) -> None:
        self._smoother = self._fallback = None
        if self.snes is None:  # which resets the KSP for each new active set
            self._engine = None
        if self.named is not None:
            self.named.ksp.reset()

    def destroy(self, ksp: PETSc.KSP) -> None:
        self._engine = self._smoother = self._fallback = None
        if self.named is not None:
            self.named.give_back(ksp)
        self.named = None
        native.route_mat_solve(ksp, to_context=False)
        native.detach_at_exit(ksp, False)

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transposed: bool = False) -> None:
        with native.recoverable(ksp, b):
            if self._redirection is not None:
                self._redirection(b, x, transposed)
            else:
                self._solve(ksp, b, x, transposed)
                self._announce(ksp)

    def solveTranspose(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.solve(ksp, b, x, transposed=True)

    @contextlib.contextmanager
    def _redirected(self, solve: _Solve) -> Iterator[None]:
        """KSPSolve passes nothing but its vectors, so a caller in Python puts its solve here."""
        self._redirection = solve
        try:
            yield
        finally:
            self._redirection = None

    def run(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> Report:
        """KSPSolve for a caller in Python, who gets refusals as errors and judges the report.

        They are raised afterwards, or PETSc would take every later solve for a nested one.
        """
        plain, errors = native.wrapped(ksp.handle, PETSc.KSP), []

        def solve(b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> None:
            try:
                self._solve(plain, b, x, transposed, plain_too=False)
            except BaseException as error:
                errors.append(error)
                ksp.setConvergedReason(_PetscReason.DIVERGED_BREAKDOWN)

        with contextlib.ExitStack() as stack:
            stack.callback(plain.destroy)
            stack.callback(ksp.setErrorIfNotConverged, ksp.getErrorIfNotConverged())
            stack.enter_context(self._redirected(solve))
            ksp.setErrorIfNotConverged(False)
            ksp.solve(b, x)
        if errors:
            raise errors.pop()  # a name for it would tie this frame into a cycle
        assert self.report is not None
        if self.report.is_refusal:
            raise error_of(self.report)
        return self.report

    def matSolve(self, ksp: PETSc.KSP, b: PETSc.Mat, x: PETSc.Mat) -> None:
        """Each column has a KSPSolve of its own, which starts from what all have found together."""
        matrix, columns = ksp.getOperators()[0], Columns(b, x)
        directions: list[bool] = []
        reports, reasons = [], []

        def solve(b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> None:
            if not transposed and ksp.getOperators()[0] != matrix:
                directions.append(True)  # PETSc has just undone an explicit transpose
                ksp.setConvergedReason(_PetscReason.CONVERGED_ITS)
                return
            self._solve(ksp, b, x, transposed, None if transposed and IS_COMPLEX else columns)
            self._announce(ksp)
            reports.append(self.report)
            reasons.append(ksp.getConvergedReason())

        with self._redirected(lambda _b, _x, transposed: directions.append(transposed)):
            native.call_solve(ksp)  # nothing else tells a KSPMatSolveTranspose
        with self._redirected(solve):
            for index, pair in enumerate(columns.pairs()):
                while len(reasons) == index:
                    (ksp.solveTranspose if directions[-1] else ksp.solve)(*pair)
        if self.report is not None:
            self.report = Report.of_columns([report for report in reports if report])
            ksp.setIterationNumber(self.report.iterations)
            ksp.setConvergedReason(next((r for r in reasons if r < 0), reasons[-1]))

    @property
    def buildSolution(self) -> None:
        """petsc4py looks this up at each KSPBuildSolution, but would not give it a Vec to fill.

        So the iterate goes into the KSP's own solution vector, where PETSc's default finds it.
        """
        if self._call is not None and self._call.export is not None:
            self._call.export(self._call.x)

    def view(self, ksp: PETSc.KSP, viewer: PETSc.Viewer) -> None:
        lines = str(self.report).splitlines() if self.report else []
        if engine := self._smoother.engine if self._smoother else self._engine:
            lines += engine.selection.describe()
        if self.named is not None and self.named.is_fallback(self.options):
            lines.append(f"fallback: {self.named}")
        view_options(self.options, viewer, *lines)
        if self.named is not None and self._fallback is not None:
            self.named.ksp.view(viewer)

    def _uses_pc(self, ksp: PETSc.KSP) -> bool:
        if self.options.metric != "auto" or not native.has_operators(ksp):
            return self.options.metric == "pc"
        return not has_entries(ksp.getOperators()[0])

    def _solve(
        self,
        ksp: PETSc.KSP,
        b: PETSc.Vec,
        x: PETSc.Vec,
        transposed: bool,
        columns: Columns | None = None,
        plain_too: bool = True,  # SNES takes its forcing term and its descent in the 2-norm
    ) -> None:
        """Sets the report and the reason, also for a refusal that is due to the values."""
        self.setUp(ksp)
        named, self.report = self.named, None
        assert named is not None
        if isinstance(named, ProblemSolver) or self._uses_pc(ksp):
            named.take_operators(ksp)
        pc = None if isinstance(self.options.metric, str) else self.options.metric
        pc = named.pc if pc is None and self._uses_pc(ksp) else pc
        try:
            if ksp.getNormType() == _Norm.NONE:
                self._smooth(ksp, pc, b, x, transposed)
                return
            self._call = call = Call(ksp, b, x, transposed, self._ranks)
            call.columns = columns
            call.bounds = self.bounds
            prints = any(name.startswith("ksp_monitor") for name in self.written)
            with call.hooks_in_step(named.shown, prints):
                self.report = self._converge(call, named, pc, plain_too)
        except NumericalError as refusal:
            self.report = Report(False, refusal.reason, why=str(refusal))
            ksp.setConvergedReason(petsc_reason(refusal.reason))
        finally:
            self._call = None

    def _converge(
        self, call: Call, named: NamedSolver, pc: PETSc.PC | None, plain_too: bool
    ) -> Report:
        """Our solver, and then the named one if need be."""
        ksp, options, ours = call.ksp, self.options, None
        request, ksp_atol = named.request(ksp, options)
        purpose = None if self.bounds else named.other_purpose(ksp, options)
        if self._fallback and (self.bounds or not self._fallback.is_for(ksp.getOperators()[0])):
            self._withdraw_fallback()
        if self._fallback is None and purpose is None:
            may_fall_back = options.fallback and named.is_fallback(options) and not self.bounds
            request = request._replace(
                plain_too=plain_too,
                keeps_metric=named.is_reused(ksp) and not self.snes,
                has_fallback=may_fall_back and not call.transposed,
                has_direct_fallback=named.is_direct,
            )
            if self.snes is not None and pc is None:
                self._embedding.take(self.snes, call.b, call.x)
                call.embedding = self._embedding
            try:
                with named.visible() if pc is not None else contextlib.nullcontext():
                    ours = call.solve(self._current_engine(ksp), request, ksp_atol, pc)
                is_limited = ours.reason is Reason.MAX_IT and "max_it" in ours.chosen
                is_final = ours.converged or is_limited or ours.reason is Reason.REJECTED
                if is_final or not may_fall_back:
                    return ours
            except (UnsuitedMatrixError, MemoryError) as refusal:
                if not may_fall_back:
                    raise
                reason = getattr(refusal, "reason", Reason.OUT_OF_MEMORY)
                ours = Report(False, reason, why=str(refusal))
            if not (call.transposed and ours.is_refusal):
                self._engine = None  # which frees our set-up
            call.restore_guess()
        if self._fallback is None:
            why = ours.cause if ours else purpose
            self._fallback = Fallback(named, call, why or "", self._nullspace)
        stands_in = named.stands_in(options)
        rtol = ksp.getTolerances()[0] if stands_in else request.rtol
        report = self._fallback.solve(call, rtol, is_checked=purpose is None)
        if purpose or not report.converged or (call.transposed and self._engine):
            self._withdraw_fallback()
        # A solver that the script has not named adds nothing to our finding, nor a singular factor.
        is_default = isinstance(named, ProblemSolver) and not stands_in
        if ours and not report.converged and (is_default or ours.reason is Reason.INCONSISTENT):
            call.restore_guess()
            ksp.setConvergedReason(petsc_reason(ours.reason))
            return dataclasses.replace(ours, fallback=report.fallback)
        if not (purpose or self._has_warned):
            self._has_warned = True
            self._ranks.warn(f"The solver falls back on {named} for this matrix. {report.why}")
        return report

    def _withdraw_fallback(self) -> None:
        if self._fallback is not None:
            self._fallback.withdraw()
        self._fallback = None

    def _current_engine(self, ksp: PETSc.KSP) -> Engine:
        norm = self.options.norm
        if ksp.getNormType() == _Norm.UNPRECONDITIONED and "ksp_accjacobi_norm" not in self.written:
            norm = "unpreconditioned"
        if self._engine is None or self._engine.options.norm != norm:
            self._engine = Engine(self._ranks, self.options.replace(norm=norm), self._nullspace)
        return self._engine

    def _announce(self, ksp: PETSc.KSP) -> None:
        """PETSc raises for the limit only once in a process, and otherwise says nothing."""
        if (report := self.report) is None or report.converged:
            return
        is_inner = ksp.getTabLevel() > 0 and "ksp_error_if_not_converged" not in self.written
        if ksp.getConvergedReason() == _PetscReason.DIVERGED_MAX_IT and is_inner:
            return  # a limit is how inner solves are meant to end; the outer solver judges
        if ksp.getErrorIfNotConverged():
            raise error_of(report)
        self._ranks.warn(report.failure())

    def _smooth(
        self, ksp: PETSc.KSP, pc: PETSc.PC | None, b: PETSc.Vec, x: PETSc.Vec, transposed: bool
    ) -> None:
        matrix, sweeps = ksp.getOperators()[0], ksp.getTolerances()[3]
        # Assembly is collective, so the ranks see a change together, with no reduction.
        if self._smoother is None or self._smoother.engine.version != version(matrix, pc):
            smoother = self._smoother or Smoother(matrix, self.options)
            self._smoother = None  # unless the update succeeds
            smoother.update(matrix, pc)
            self._smoother = smoother
        if sweeps:
            with conjugated(b, x, transposed) as load:
                self._smoother.apply(load, x, sweeps, from_guess=ksp.getInitialGuessNonzero())
        ksp.setIterationNumber(sweeps)
        ksp.setConvergedReason(_PetscReason.CONVERGED_ITS)
