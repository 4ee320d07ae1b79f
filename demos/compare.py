"""Accelerated Jacobi beside KSPCG and MUMPS, on one of our meshes or on yours.

Every solver starts from zero and runs until ‖b − Ax‖ ≤ rtol·‖b‖. The run ends with a table, a plot
of the residuals, and a picture of the solved part. docs/meshes.md has the formats.

    mpiexec -n 2 python demos/compare.py --problem elasticity --mesh bracket --degree 2
    mpiexec -n 2 python demos/compare.py --mesh part.msh --fixed clamp --solvers default cg-gamg
"""

import argparse
from pathlib import Path

import h5py  # noqa: F401  (once dolfinx.fem.petsc is loaded, it would bind to DOLFINx's HDF5)

from common import console, part, plots, systems
from common.comparison import MAX_IT, METHODS, RTOL, Run, print_runs, run_all
from common.mesh_files import READERS, WHOLE_BOUNDARY
from common.meshes import load_mesh, locate_mesh

PROBLEMS = {"poisson": systems.poisson, "elasticity": systems.elasticity}
USUAL_METHODS = [name for name in METHODS if name != "cg"]


def plot(runs: list[Run], title: str, rtol: float, path: Path) -> None:
    by_time, by_iteration = all_axes = plots.panels(2, title, width=5.5, height=4)
    floor = rtol / 30
    for run in runs:
        iterations, seconds, residuals = run.history.T
        style = {
            "color": run.method.colour,
            "linestyle": "-" if run.method.is_ours else "--",
            "linewidth": 3 if run.method is METHODS["default"] else 1.5,
            "marker": "o",
            "markevery": [-1],
            "label": f"{run.method.label}: {run.outcome}",
        }
        if run.method.is_direct:  # it has no answer until it has all of it
            by_time.plot([run.seconds] * 2, residuals.clip(min=2 * floor), **style)
        else:
            by_time.plot(seconds, residuals, **style)
            by_iteration.plot(iterations, residuals, **style)
    by_iteration.set_xscale("symlog", linthresh=1, linscale=0.3)
    by_iteration.set(xlabel="iterations", xlim=0)
    by_time.set(xlabel="seconds, set-up included", xscale="log")
    by_time.set_ylabel("relative residual ‖b − Ax‖ / ‖b‖")
    times = [run.seconds for run in runs]
    by_time.set_xlim(min(times) / 20, max(times) * 1.4)
    top = 2 * max(residual for run in runs for residual in run.history[:, 2] if residual < 1 / rtol)
    for axes in all_axes:
        axes.set(ylim=(floor, top), yscale="log")
        axes.xaxis.set_major_formatter("{x:g}")
        plots.mark_tolerance(axes, rtol)
    plots.save(all_axes, path, legend_columns=3)


def main(arguments: argparse.Namespace) -> None:
    path, rtol = locate_mesh(arguments.mesh), arguments.rtol
    if not 0 < rtol < 1:
        raise console.InputError(f"--rtol must lie between 0 and 1, and {rtol} does not.")
    mesh, fixed_facets = load_mesh(path, arguments.fixed, arguments.refine, arguments.facets)
    system = PROBLEMS[arguments.problem](mesh, fixed_facets, arguments.degree)
    kind = "surface" if mesh.topology.dim < mesh.geometry.dim else f"{mesh.topology.dim}D"
    title = (
        f"{arguments.problem.capitalize()} on the {kind} mesh “{path.stem}”: degree "
        f"{arguments.degree}, {system.rhs.getSize():,} unknowns, {console.ranks_in_words()}"
    )
    console.say(title)

    runs = run_all(system, list(dict.fromkeys(arguments.solvers)), rtol, arguments.max_it)
    print_runs(runs)
    name = f"{arguments.problem}_{path.stem}.png"
    console.on_root(plot, runs, title, rtol, arguments.output / f"compare_{name}")
    if solved := next((run for run in runs if run.converged), None):
        skin = part.gather_skin(system.space, solved.solution)
        console.on_root(part.draw, skin, runs, title, rtol, arguments.output / f"part_{name}")


if __name__ == "__main__":
    parser = console.new_parser(__doc__)
    add = parser.add_argument
    add("--problem", choices=PROBLEMS, default="poisson")
    add("--mesh", default="bracket", help=f"plate, bracket (default), or {', '.join(READERS)}")
    add("--facets", type=Path, metavar="FILE", help="the boundary's tags, if they are saved apart")
    add(
        "--fixed",
        default="1",
        metavar="TAG",
        help=f"where u = 0: a group's number (default 1) or name, or '{WHOLE_BOUNDARY}'",
    )
    add("--refine", type=console.integer_from(0), default=0, metavar="N", help="uniformly")
    add("--degree", type=console.integer_from(1), default=1, metavar="N", help="of the elements")
    add(
        "--solvers",
        nargs="+",
        choices=METHODS,
        default=USUAL_METHODS,
        metavar="NAME",
        help=f"of {', '.join(METHODS)}; default: all but cg. The error needs mumps.",
    )
    add("--rtol", type=float, default=RTOL, help=f"default: {RTOL:g}")
    add("--max-it", type=console.integer_from(1), default=MAX_IT, metavar="N")
    console.run(main, parser)
