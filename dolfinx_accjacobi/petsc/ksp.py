"""The solver as a PETSc KSP: -ksp_type python -ksp_python_type dolfinx_accjacobi.KSP."""

from __future__ import annotations

from petsc4py import PETSc

from ..driver.columns import Columns
from ..driver.prepared import Nullspace, version
from ..driver.smoother import Smoother
from ..errors import ConvergenceError, NumericalError, UnsuitedMatrixError
from ..options import Options
from ..report import Reason, Report
from ..runtime import native
from ..runtime.ranks import Ranks
from ..runtime.scoped_options import options_under
from ..runtime.warn import warn
from ..system.matrices import has_entries
from ..system.vectors import IS_COMPLEX
from . import context, mat_solve
from .attempt import Attempt
from .database import read_options, view_options
from .fallback import Fallback
from .hooks import Hooks
from .named import NamedSolver
from .vectors import Vectors

_Norm, _PetscReason = PETSc.KSP.NormType, PETSc.KSP.ConvergedReason
_DEFAULT_PCS = None, "ilu", "icc", "bjacobi"
_WAS_SET_UP = "dolfinx_accjacobi.was_set_up"


class KSP:
    """The Python context of a KSP. `report` describes its last solve.

    A matrix that it cannot solve goes to the `named` solver, if there is one.
    With the norm type NONE, as in a multigrid smoother, it takes max_it sweeps and no reduction.
    """

    def __init__(self, options: Options | None = None, nullspace: Nullspace | None = None) -> None:
        self.options, self._nullspace = options or Options(), nullspace
        self.report: Report | None = None
        self.named: NamedSolver | None = None
        self._attempt: Attempt | None = None
        self._fallback: Fallback | None = None
        self._smoother: Smoother | None = None
        self._vectors: Vectors | None = None
        self._held: list[BaseException] | None = None
        self._written: set[str] = set()  # the options that the database has had for this KSP
        self._has_warned = False
        self._columns: Columns | None = None
        self._directions: list[bool] | None = None  # a solve only notes whether it is transposed

    def create(self, ksp: PETSc.KSP) -> None:
        context.remember(ksp)
        self._ranks = Ranks(ksp)
        mat_solve.install(ksp)
        # The default stands for our norm, so that a choice of the plain one shows.
        native.support_norm(ksp, _Norm.PRECONDITIONED, priority=11)
        # Left, or building the solution would apply the PC to x.
        native.support_norm(ksp, _Norm.UNPRECONDITIONED, priority=10)
        native.support_norm(ksp, _Norm.NATURAL, priority=1)
        native.support_norm(ksp, _Norm.NONE, priority=1)

    def setFromOptions(self, ksp: PETSc.KSP) -> None:
        with Ranks(ksp).together():
            options = read_options(ksp, "ksp", self.options)
        self._written |= options_under(ksp.getOptionsPrefix() or "").keys()
        self.options, self._attempt, self._smoother = options, None, None
        if ksp.getAttr(_WAS_SET_UP):  # a context that replaces another gets no setUp
            self.setUp(ksp)
        if self.named is not None and not self.named.is_scripted:
            self.named.read_options(ksp, options)

    def setUp(self, ksp: PETSc.KSP) -> None:
        """PETSc is about to build the PC, so one that we do not use is set aside."""
        ksp.setAttr(_WAS_SET_UP, True)
        if self.named is None or not self.named.is_current(ksp):
            is_chosen = "pc_type" in self._written or ksp.getPC().getType() not in _DEFAULT_PCS
            self.named, self._fallback = NamedSolver(ksp, is_chosen), None
            if not self._uses_pc(ksp):
                self.named.set_aside(ksp)

    def reset(self, ksp: PETSc.KSP) -> None:
        self._attempt = self._smoother = self._fallback = None
        if self.named is not None:
            self.named.ksp.reset()

    def destroy(self, ksp: PETSc.KSP) -> None:
        self._attempt = self._smoother = self._fallback = None
        if self.named is not None:
            self.named.give_back(ksp)
        self.named = None
        mat_solve.remove(ksp)
        context.forget(ksp)

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transposed: bool = False) -> None:
        if self._directions is not None:
            self._directions.append(transposed)
            return
        if self._held is None:
            with context.recoverable(ksp, b):
                self._announce(ksp, self._solve(ksp, b, x, transposed))
            return
        try:
            if refusal := self._solve(ksp, b, x, transposed):
                self._held.append(refusal)
        except BaseException as error:
            self._held.append(error)
            ksp.setConvergedReason(_PetscReason.DIVERGED_BREAKDOWN)

    def solveTranspose(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.solve(ksp, b, x, transposed=True)

    def matSolve(self, ksp: PETSc.KSP, b: PETSc.Mat, x: PETSc.Mat) -> None:
        """Each column has a KSPSolve of its own, which starts from what all have found together."""
        directions = self._directions = list[bool]()
        try:
            mat_solve.call_solve(ksp)  # nothing else tells a KSPMatSolveTranspose
        finally:
            self._directions = None
        (transposed,), reports, reasons = directions, [], []
        columns = Columns(b, x, self.options)
        self._columns = None if transposed and IS_COMPLEX else columns
        try:
            for pair in columns.pairs():
                (ksp.solveTranspose if transposed else ksp.solve)(*pair)
                reports += [self.report] if self.report else []
                reasons.append(ksp.getConvergedReason())
        finally:
            self._columns = None
        if reports:
            self.report = Report.of_columns(reports)
            ksp.setIterationNumber(self.report.iterations)
            ksp.setConvergedReason(next((r for r in reasons if r < 0), reasons[-1]))

    def run(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> Report:
        """KSPSolve for a caller in Python, who gets refusals as errors and judges the report.

        They are raised afterwards, or PETSc would take every later solve for a nested one.
        """
        raises, self._held = ksp.getErrorIfNotConverged(), []
        ksp.setErrorIfNotConverged(False)
        try:
            ksp.solve(b, x)
            if self._held:
                raise self._held.pop()  # a name for it would tie this frame into a cycle
        finally:
            self._held = None
            ksp.setErrorIfNotConverged(raises)
        assert self.report is not None
        return self.report

    @property
    def buildSolution(self) -> None:
        """petsc4py looks this up at each KSPBuildSolution, but would not give it a Vec to fill.

        So the iterate goes into the KSP's own solution vector, where PETSc's default finds it.
        """
        if self._vectors is not None:
            self._vectors.build_solution()

    def view(self, ksp: PETSc.KSP, viewer: PETSc.Viewer) -> None:
        lines = str(self.report).splitlines() if self.report else []
        if self._smoother is not None:
            lines += self._smoother.metric.describe()
        elif self._attempt is not None:
            lines += self._attempt.describe()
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
        self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transposed: bool
    ) -> NumericalError | None:
        """Sets the report and the reason. A refusal that is due to the values is only returned."""
        self.setUp(ksp)
        named, self.report = self.named, None
        assert named is not None
        if named.is_scripted or self._uses_pc(ksp):
            named.take_operators(ksp)
        pc = None if isinstance(self.options.metric, str) else self.options.metric
        pc = named.pc if pc is None and self._uses_pc(ksp) else pc
        try:
            if ksp.getNormType() == _Norm.NONE:
                self._smooth(ksp, pc, b, x, transposed)
                return None
            prints = any(name.startswith("ksp_monitor") for name in self._written)
            hooks = Hooks(ksp, named.shown(ksp), self._ranks, prints)
            with hooks.guarded(), Vectors(b, x, transposed, self._columns) as self._vectors:
                self._converge(hooks, named, pc, self._vectors)
        except NumericalError as refusal:
            self.report = Report.without_iteration(refusal.reason, str(refusal))
            ksp.setConvergedReason(getattr(_PetscReason, refusal.reason.petsc_name))
            return refusal.with_traceback(None)
        finally:
            self._vectors = None
        return None

    def _converge(
        self, hooks: Hooks, named: NamedSolver, pc: PETSc.PC | None, vectors: Vectors
    ) -> None:
        ksp, matrix = hooks.ksp, hooks.ksp.getOperators()[0]
        if self._fallback is not None and not self._fallback.is_for(matrix):
            self._fallback.withdraw()
            self._fallback = None
        if (fallback := self._fallback) is None:
            if (why := self._try(hooks, named, pc, vectors)) is None:
                return
            is_singular = self.report is not None and self.report.reason is Reason.INCONSISTENT
            self._fallback = fallback = Fallback(named, matrix, self._ranks, why, is_singular)
            if self._nullspace is not None:
                fallback.declare(self._nullspace)
        named.take_operators(ksp)
        report = fallback.solve(hooks, vectors)
        if report is None or (vectors.transposed and self._attempt):
            fallback.withdraw()
            self._fallback = None
        if report is None:  # our finding stands
            return
        self.report, reason = report, named.ksp.getConvergedReason()
        hooks.show(report.iterations, named.ksp.getResidualNorm())
        ksp.setConvergedReason(
            reason if report.converged or reason < 0 else _PetscReason.DIVERGED_BREAKDOWN
        )
        if not self._has_warned:
            self._has_warned = True
            warn(f"The solver falls back on {named} for this matrix. {fallback.why}")

    def _try(
        self, hooks: Hooks, named: NamedSolver, pc: PETSc.PC | None, vectors: Vectors
    ) -> str | None:
        """Our own solve. Text says why the named solver must take over."""
        ksp, options = hooks.ksp, self.options
        may_fall_back = options.fallback and named.is_fallback(options)
        if may_fall_back and named.wants_its_run:
            return "The script asks for its estimates of the spectrum."
        if (
            ksp.getNormType() == _Norm.UNPRECONDITIONED
            and "ksp_accjacobi_norm" not in self._written
        ):
            options = options.replace(norm="unpreconditioned")
        if self._attempt is None or self._attempt.norm != options.norm:
            self._attempt = Attempt(self._ranks, options, self._nullspace)
        request = named.request(ksp, options)
        # SNES takes its forcing term, and its line search the descent, in the 2-norm.
        how = {"plain_too": self._held is None, "may_fall_back": may_fall_back}
        try:
            self.report = report = self._attempt.solve(hooks, named, request, pc, vectors, **how)
        except UnsuitedMatrixError as refusal:
            if not may_fall_back:
                raise
            self._attempt = self._attempt if vectors.transposed else None  # which frees our set-up
            return str(refusal)
        is_final = report.converged or (report.reason is Reason.MAX_IT and request.sets_limit)
        if is_final or report.reason is Reason.REJECTED or not may_fall_back:
            return None
        self._attempt = None
        vectors.restore_guess()
        if report.momentum == "gmres":
            return "The matrix is not symmetric, and GMRES over our cycle did not solve it quickly."
        return report.failure()

    def _announce(self, ksp: PETSc.KSP, refusal: NumericalError | None) -> None:
        """PETSc raises for the limit only once in a process, and otherwise says nothing."""
        if (report := self.report) is None or report.converged:
            return
        is_inner = ksp.getTabLevel() > 0 and "ksp_error_if_not_converged" not in self._written
        if ksp.getConvergedReason() == _PetscReason.DIVERGED_MAX_IT and is_inner:
            return  # a limit is how inner solves are meant to end; the outer solver judges
        if ksp.getErrorIfNotConverged():
            raise type(refusal)(*refusal.args) if refusal else ConvergenceError(report)
        warn(str(refusal) if refusal else report.failure())

    def _smooth(
        self, ksp: PETSc.KSP, pc: PETSc.PC | None, b: PETSc.Vec, x: PETSc.Vec, transposed: bool
    ) -> None:
        matrix, sweeps = ksp.getOperators()[0], ksp.getTolerances()[3]
        # Assembly is collective, so the ranks see a change together, with no reduction.
        if self._smoother is None or self._smoother.system.version != version(matrix, pc):
            smoother, self._smoother = self._smoother or Smoother(matrix, self.options), None
            smoother.update(matrix, pc)
            self._smoother = smoother
        if sweeps:
            with context.conjugated(b, x, transposed) as load:
                self._smoother.apply(load, x, sweeps, from_guess=ksp.getInitialGuessNonzero())
        ksp.setIterationNumber(sweeps)
        ksp.setConvergedReason(_PetscReason.CONVERGED_ITS)
