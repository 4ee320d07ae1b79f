"""Our solve of a LinearProblem, which `problem.solver` answers for."""

from __future__ import annotations

import functools

from petsc4py import PETSc

from ..driver.prepared import Nullspace
from ..options import Options
from ..report import Report
from ..runtime.owner import Owner
from ..runtime.scoped_options import temporary_options
from .caller import PetscCaller
from .ksp import KSP
from .request import Request, failing_quietly

_STAND_IN_PREFIX = "dolfinx_accjacobi_stand_in_"
# The options that print, and that need nothing from a Krylov method.
_OUTPUT_OPTIONS = (
    *("ksp_monitor", "ksp_monitor_short", "ksp_monitor_true_residual", "ksp_monitor_max"),
    *("ksp_converged_reason", "ksp_view", "ksp_view_pre", "ksp_view_final_residual"),
    *("ksp_view_mat", "ksp_view_pmat", "ksp_view_rhs", "ksp_view_solution"),
)


class ProblemKSP(KSP):
    """Never a smoother, and leaves it to the problem to report a failure."""

    def __init__(self, options: Options, nullspace: Nullspace | None) -> None:
        super().__init__(options, nullspace)
        self._stopping: dict[str, bool] = {}
        self._raised: list[BaseException] | None = None

    def run(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, **stopping: bool) -> Report:
        """Solve through `ksp`, and raise only after KSPSolve has returned."""
        self._stopping, self._raised = stopping, []
        try:
            with failing_quietly(ksp):
                ksp.solve(b, x)
            if self._raised:
                raise self._raised.pop()  # a name for it would tie this frame into a cycle
        finally:
            self._stopping, self._raised = {}, None
        assert self.report is not None
        return self.report

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if self._raised is None:  # the script has called problem.solver.solve
            super().solve(ksp, b, x)
            return
        try:
            self._converge(ksp, b, x)
        except BaseException as error:
            self._raised.append(error)
            ksp.setConvergedReason(PETSc.KSP.ConvergedReason.DIVERGED_BREAKDOWN)

    def _new_caller(self, ksp: PETSc.KSP, b: PETSc.Vec) -> PetscCaller:
        return PetscCaller(ksp, b, self.options.atol, **self._stopping)

    def _failed(self, ksp: PETSc.KSP, report: Report) -> None:
        if self._raised is None:
            super()._failed(ksp, report)


class StandIn(Owner):
    """A KSP of ours that solves in the named one's place, whose PC is thus never set up."""

    def __init__(self, request: Request, context: ProblemKSP) -> None:
        self._request, self._context, named = request, context, request.solver
        self._ksp = ksp = self.own(PETSc.KSP().create(named.getComm()))
        ksp.setOperators(*named.getOperators())
        with named.visible():
            database = PETSc.Options(named.getOptionsPrefix())
            given = filter(database.hasName, _OUTPUT_OPTIONS)
            output = {name: database.getString(name, "") or None for name in given}
            ksp.setOptionsPrefix(_STAND_IN_PREFIX)
            with temporary_options(_STAND_IN_PREFIX, output | {"pc_type": "none"}):
                ksp.setFromOptions()
            ksp.setOptionsPrefix(named.getOptionsPrefix())
            ksp.setType("python")
            ksp.setPythonContext(context)
            context.setFromOptions(ksp)
            is_plain = database.getString("ksp_norm_type", "").lower() == "unpreconditioned"
        if is_plain and not request.is_direct:
            ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        ksp.setMonitor(functools.partial(_relay, named))

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> Report:
        ksp, request, named = self._ksp, self._request, self._request.solver
        ksp.setOperators(*named.getOperators())
        ksp.setTolerances(*request.tolerances)
        ksp.setInitialGuessNonzero(named.getInitialGuessNonzero())
        test = named.getConvergenceTest() if request.tests_convergence else None
        if test != ksp.getConvergenceTest():
            ksp.setConvergenceTest(*(test or [None]))
        try:
            if self._context.options.metric != "pc":
                return self._context.run(ksp, b, x, **request.stopping)
            ksp.setPC(named.getPC())
            with named.visible():
                return self._context.run(ksp, b, x, **request.stopping)
        finally:
            named.setConvergedReason(ksp.getConvergedReason())
            named.setIterationNumber(ksp.getIterationNumber())
            named.setResidualNorm(ksp.getResidualNorm())


def _relay(named: PETSc.KSP, running: PETSc.KSP, iteration: int, norm: float) -> None:
    """The monitors get the KSP that runs, since only it can build the solution."""
    named.setIterationNumber(iteration)
    named.setResidualNorm(norm)
    named.logConvergenceHistory(norm)
    for monitor, arguments, keywords in named.getMonitor() or []:
        monitor(running, iteration, norm, *arguments, **keywords)
