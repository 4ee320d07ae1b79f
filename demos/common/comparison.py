"""Several solvers on one system: each from zero, to the same ‖b − Ax‖ / ‖b‖, set-up included."""

import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

import dolfinx_accjacobi as aj

from . import COMM, console, plots
from .solvers import PAPER_METHOD, cg_options, direct_options, new_ksp
from .systems import System, assemble

RTOL, MAX_IT = 1e-8, 100_000
_WARM_UP_ITERATIONS = 200  # enough for the default to reach the metric that it ends with
_REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}
_CG_REDUCTIONS = ("VecDot", "VecTDot", "VecNorm")


@dataclass(frozen=True)
class Method:
    label: str
    colour: str
    options: dict[str, Any]

    @property
    def is_ours(self) -> bool:
        return self.options["ksp_type"] == "python"

    @property
    def is_direct(self) -> bool:
        return self.options["ksp_type"] == "preonly"


@dataclass(frozen=True)
class Run:
    method: Method
    solution: PETSc.Vec
    history: np.ndarray  # rows of iteration, seconds and relative residual
    iterations: int
    reductions: int  # without the set-up's
    seconds: float
    true_residual: float
    reason: int
    report: aj.Report | None  # of our solver

    @property
    def converged(self) -> bool:
        return self.reason > 0

    @property
    def detail(self) -> str:
        if (report := self.report) is None:
            return "-"
        block = f" ({report.local_solver})" if report.local_solver else ""
        return f"{report.metric} J{block}, {report.momentum}"

    @property
    def outcome(self) -> str:
        return f"{self.seconds:.3g} s" if self.converged else "not converged"


def _ours(label: str, colour: str, **options: Any) -> Method:
    options = aj.petsc_options(norm="unpreconditioned", **options)
    return Method(f"AccJacobi, {label}", colour, options)


_DIRECT = "MUMPS" if PETSc.Sys.hasExternalPackage("mumps") else "PETSc's LU"
METHODS = {
    "paper": _ours("paper's method", plots.SKY, **PAPER_METHOD),
    "block-nesterov": _ours("block J + Nesterov", plots.GREEN, metric="block", momentum="nesterov"),
    "block": _ours("block J", plots.DARK_GREEN, metric="block"),
    "default": _ours("default", plots.BLUE),
    "cg": Method("CG, no preconditioner", plots.GREY, cg_options("none")),
    "cg-jacobi": Method("CG + Jacobi", plots.ORANGE, cg_options("jacobi")),
    "cg-bjacobi": Method("CG + block Jacobi (ICC)", plots.PINK, cg_options("bjacobi")),
    "cg-gamg": Method("CG + GAMG", plots.RED, cg_options("gamg")),
    "mumps": Method(f"{_DIRECT}, direct", "black", direct_options()),
}


def side_by_side(
    a: ufl.Form, L: ufl.Form, bcs: Sequence[fem.DirichletBC], solvers: Sequence[str]
) -> None:
    """Print the table of these METHODS on a variational problem."""
    system = assemble(a, L, bcs)
    console.say(f"\n{system.rhs.getSize():,} unknowns, {console.ranks_in_words()}")
    print_runs(run_all(system, solvers))


def run_all(
    system: System, solvers: Sequence[str], rtol: float = RTOL, max_it: int = MAX_IT
) -> list[Run]:
    PETSc.Log.begin()  # counts KSPCG's reductions
    runs = []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Not converged")  # the table says so
        for method in map(METHODS.get, solvers):
            console.say(f"  running {method.label}")
            if not method.is_direct:  # compiles or loads what the method needs
                _run(method, system, rtol, _WARM_UP_ITERATIONS if method.is_ours else 1)
            run = _run(method, system, rtol, max_it)
            if run.report and run.report.compile_time:  # for a kernel that the warm-up missed
                run = _run(method, system, rtol, max_it)
            runs.append(run)
    return runs


def print_runs(runs: Sequence[Run]) -> None:
    direct = next((run for run in runs if run.method.is_direct and run.converged), None)

    def error(run: Run) -> str:
        if direct is None or run is direct:
            return "-"
        return f"{(run.solution - direct.solution).norm() / direct.solution.norm():.1e}"

    console.say("\nSeconds include the set-up, and leave out assembly and compilation.")
    console.say("The residual is relative to b, and the error to the direct solve, in the 2-norm.")
    header = "solver, seconds, iterations, reductions, true residual, error, converged, what ran"
    console.print_table(
        header.split(", "),
        [
            [
                run.method.label,
                f"{run.seconds:.3f}",
                *(["-", "-"] if run.method.is_direct else [run.iterations, run.reductions]),
                f"{run.true_residual:.1e}",
                error(run),
                "yes" if run.converged else f"no: {_REASONS[run.reason]}",
                run.detail,
            ]
            for run in runs
        ],
    )


def _run(method: Method, system: System, rtol: float, max_it: int) -> Run:
    A, b = system.matrix.copy(), system.rhs  # a copy, so that no run finds another's work on it
    A.setOption(PETSc.Mat.Option.SPD, True)
    if not method.is_ours and system.space.dofmap.bs == system.space.mesh.geometry.dim:
        A.setNearNullSpace(aj.rigid_body_modes(system.space))
    x, history, rhs_norm = A.createVecRight(), [(0, 0.0, 1.0)], b.norm()

    def record(_ksp: PETSc.KSP, iteration: int, norm: float) -> None:
        history.append((iteration, time.perf_counter() - began, norm / rhs_norm))

    COMM.barrier()
    began = time.perf_counter()
    if method.is_ours:
        aj.attach_space(A, system.space)
    ksp = new_ksp(A, method.options | {"ksp_rtol": rtol, "ksp_max_it": max_it})
    if not (method.is_direct or method.is_ours):  # ours would then check at every iteration
        ksp.setMonitor(record)
    earlier = _logged_reductions()
    ksp.solve(b, x)
    seconds = COMM.allreduce(time.perf_counter() - began, MPI.MAX)

    report = ksp.getPythonContext().report if method.is_ours else None
    reductions = report.reductions if report else _logged_reductions() - earlier
    iterations, reason = ksp.getIterationNumber(), ksp.getConvergedReason()
    ksp.destroy()
    residual = (b - A @ x).norm() / rhs_norm
    A.destroy()
    if report:  # the iterations take equal shares of the time after the set-up
        for count, norm in report.history:
            remaining = report.solve_time * (1 - count / max(iterations, 1))
            history.append((count, seconds - remaining, norm / report.rhs_norm))
    elif method.is_direct:
        history.append((1, seconds, residual))
    return Run(
        method, x, np.array(history), iterations, reductions, seconds, residual, reason, report
    )


def _logged_reductions() -> int:
    return sum(PETSc.Log.Event(event).getPerfInfo()["count"] for event in _CG_REDUCTIONS)
