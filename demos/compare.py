"""Accelerated Jacobi beside KSPCG, on one of our meshes or on yours.

Every solver starts from zero and runs until ‖b − Ax‖ ≤ rtol·‖b‖. Times include the set-up, and
leave out assembly and compilation.

    mpiexec -n 2 python demos/compare.py --problem elasticity --mesh bracket --refine 1
    mpiexec -n 2 python demos/compare.py --mesh part.msh --fixed clamp --solvers default cg-gamg
"""

import argparse
import time
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

import dolfinx_accjacobi as aj
from common import COMM, console, plots, systems
from common.meshes import load_mesh, locate_mesh
from common.solvers import PAPER_METHOD, cg_options, new_ksp
from common.tags import WHOLE_BOUNDARY

WARM_UP_ITERATIONS = 200  # enough for the default to reach the metric that it ends with
REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}
PROBLEMS = {"poisson": systems.poisson, "elasticity": systems.elasticity}


@dataclass(frozen=True)
class Method:
    label: str
    colour: str
    options: dict[str, Any]

    @property
    def is_ours(self) -> bool:
        return self.options["ksp_type"] != "cg"


@dataclass(frozen=True)
class Run:
    method: Method
    history: np.ndarray  # rows of iteration, seconds and relative residual
    iterations: int
    seconds: float
    true_residual: float
    reason: int
    detail: str

    @property
    def converged(self) -> bool:
        return self.reason > 0


def ours(**options: Any) -> dict[str, Any]:
    return aj.petsc_options(norm="unpreconditioned", **options)


METHODS = {
    "paper": Method("AccJacobi, paper's method", plots.SKY, ours(**PAPER_METHOD)),
    "block": Method("AccJacobi, per-rank block J", plots.GREEN, ours(metric="block")),
    "default": Method("AccJacobi, default", plots.BLUE, ours()),
    "cg-jacobi": Method("CG + Jacobi", plots.ORANGE, cg_options("jacobi")),
    "cg-bjacobi": Method("CG + block Jacobi (ICC)", plots.PINK, cg_options("bjacobi")),
    "cg-gamg": Method("CG + GAMG", plots.RED, cg_options("gamg")),
    "cg": Method("CG, no preconditioner", plots.GREY, cg_options("none")),
}
USUAL_METHODS = [name for name in METHODS if name != "cg"]


def solve(method: Method, A: PETSc.Mat, b: PETSc.Vec, rtol: float, max_it: int) -> Run:
    x, history, rhs_norm = A.createVecRight(), [(0, 0.0, 1.0)], b.norm()

    def record(_ksp: PETSc.KSP, iteration: int, norm: float) -> None:
        history.append((iteration, time.perf_counter() - began, norm / rhs_norm))

    COMM.barrier()
    began = time.perf_counter()
    ksp = new_ksp(A, method.options | {"ksp_rtol": rtol, "ksp_max_it": max_it})
    ksp.setMonitor(record)
    ksp.solve(b, x)
    seconds = COMM.allreduce(time.perf_counter() - began, MPI.MAX)

    detail = "-"
    if method.is_ours:
        report = ksp.getPythonContext().report
        detail = f"{report.metric} J, {report.momentum}, {report.kernels}"
    iterations, code = ksp.getIterationNumber(), ksp.getConvergedReason()
    ksp.destroy()
    true_residual = (b - A @ x).norm() / rhs_norm
    return Run(method, np.array(history), iterations, seconds, true_residual, code, detail)


def plot(runs: list[Run], title: str, rtol: float, path: Path) -> None:
    by_iteration, by_time = all_axes = plots.panels(2, title, width=5.5, height=4)
    for run in runs:
        iterations, seconds, residuals = run.history.T
        outcome = f"{run.seconds:.3g} s" if run.converged else "not converged"
        style = {
            "color": run.method.colour,
            "linestyle": "-" if run.method.is_ours else "--",
            "linewidth": 3 if run.method is METHODS["default"] else 1.5,
            "marker": "o",
            "markevery": [-1],
            "label": f"{run.method.label}: {outcome}",
        }
        by_iteration.plot(iterations, residuals, **style)
        by_time.plot(seconds, residuals, **style)
    by_iteration.set_xscale("symlog", linthresh=1, linscale=0.3)
    by_iteration.set(xlabel="iterations", ylabel="relative residual ‖b − Ax‖ / ‖b‖", xlim=0)
    by_time.set(xlabel="seconds, set-up included", xscale="log")
    times = [run.seconds for run in runs]
    by_time.set_xlim(min(times) / 20, max(times) * 1.4)
    for axes in all_axes:
        axes.set_yscale("log")
        axes.set_ylim(bottom=rtol / 30)
        axes.xaxis.set_major_formatter("{x:g}")
        plots.mark_tolerance(axes, rtol)
    plots.save(all_axes, path, legend_columns=2)


def main(arguments: argparse.Namespace) -> None:
    path, rtol = locate_mesh(arguments.mesh), arguments.rtol
    if not 0 < rtol < 1:
        raise console.InputError(f"--rtol must lie between 0 and 1, and {rtol} does not.")
    mesh, fixed_facets = load_mesh(path, arguments.fixed, arguments.refine)
    A, b = PROBLEMS[arguments.problem](mesh, fixed_facets)
    title = (
        f"{arguments.problem.capitalize()} on the {mesh.topology.dim}D mesh “{path.stem}”: "
        f"{b.getSize():,} unknowns, {console.ranks_in_words()}"
    )
    console.say(title)

    warnings.filterwarnings(
        "ignore", "Not converged"
    )  # warm-ups stop early; the table says the rest
    runs = []
    for method in map(METHODS.get, arguments.solvers):
        solve(method, A, b, rtol, WARM_UP_ITERATIONS if method.is_ours else 1)
        runs.append(solve(method, A, b, rtol, arguments.max_it))
    console.print_table(
        ["solver", "iterations", "seconds", "true residual", "converged", "what ran"],
        [
            [
                run.method.label,
                run.iterations,
                f"{run.seconds:.3f}",
                f"{run.true_residual:.1e}",
                "yes" if run.converged else f"no: {REASONS[run.reason]}",
                run.detail,
            ]
            for run in runs
        ],
    )
    picture = arguments.output / f"compare_{arguments.problem}_{path.stem}.png"
    console.on_root(plot, runs, title, rtol, picture)


if __name__ == "__main__":
    parser = console.new_parser(__doc__)
    add = parser.add_argument
    add("--problem", choices=PROBLEMS, default="poisson")
    add("--mesh", default="bracket", help="plate, bracket (default), or an .xdmf or .msh file")
    add("--refine", type=console.integer_from(0), default=0, metavar="N", help="uniformly")
    add(
        "--fixed",
        default="1",
        metavar="TAG",
        help=f"where u = 0: a facet tag (default 1), a Gmsh group's name, or '{WHOLE_BOUNDARY}'",
    )
    add("--solvers", nargs="+", choices=METHODS, default=USUAL_METHODS, help="default: all but cg")
    add("--rtol", type=float, default=1e-8, help="default: 1e-8")
    add("--max-it", type=console.integer_from(1), default=100_000, metavar="N")
    console.run(main, parser)
