"""The paper's scaling study, beside KSPCG. Each of its two forms ends with a model.

Without --ranks it takes 100 iterations on all ranks, and splits their time by task. With --ranks it
solves on each of those numbers of ranks, and counts iterations, messages and reductions. Counts do
not need a core for each rank.

The matrix is Poisson's on a cube or a square, or a positive definite one from a Matrix Market file.

    mpiexec -n 64 python demos/paper/scaling.py --cells 200
    mpiexec -n 64 python demos/paper/scaling.py --matrix thermal2.tar.gz
    mpiexec -n 16 python demos/paper/scaling.py --ranks 1 2 4 8 16
    mpiexec -n 32 python demos/paper/scaling.py --ranks 2 8 32 --weak --cells 17
"""

import argparse
import sys
from functools import partial
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1]))  # for the package `common`

from mpi4py import MPI

import numpy as np
from matrices import distribute, read_definite
from matrix_market import matrix_name
from network_model import Network
from petsc4py import PETSc
from profiles import Profile, profile_cg, profile_ours
from rank_study import study_ranks

from common import COMM, console, plots
from common.scaling import on_box
from common.solvers import PAPER_METHOD

OUR_METHODS = {
    "paper's method, Vec/Mat": PAPER_METHOD | {"kernels": "petsc"},
    "paper's method, fused": PAPER_METHOD,
    "diagonal J, tuned": {"metric": "diagonal", "momentum": "chebyshev"},
    "block J (SGS), tuned": {"metric": "block", "local_solver": "sgs", "momentum": "chebyshev"},
}
PROJECTED_RANKS = [1, 10, 100, 1000, 10_000]


def build_system(arguments: argparse.Namespace, comm: MPI.Comm) -> tuple[PETSc.Mat, PETSc.Vec]:
    if arguments.matrix:
        A = distribute(console.on_root(read_definite, arguments.matrix, comm=comm), comm)
        b = A.createVecLeft()
        b.set(1.0)
        return A, b
    dim, growth = arguments.dimension, comm.size if arguments.weak else 1
    system = on_box(comm, "poisson", dim, round((arguments.cells + 1) * growth ** (1 / dim)) - 1)
    system.matrix.setAttr("space", system.space)  # it owns the communicators of matrix and rhs
    return system.matrix, system.rhs


def measure(A: PETSc.Mat, b: PETSc.Vec, iterations: int) -> dict[str, Profile]:
    ours = {name: profile_ours(A, b, iterations, OUR_METHODS[name]) for name in OUR_METHODS}
    return ours | {"CG + block Jacobi": profile_cg(A, b, iterations)}


def print_measurements(profiles: dict[str, Profile]) -> None:
    parts = next(iter(profiles.values())).seconds
    console.say("Measured milliseconds. A fused kernel solves with J inside its product.")
    console.print_table(
        ["method", *parts, "total"],
        [
            [name, *(f"{1e3 * s:.2f}" for s in (*p.seconds.values(), sum(p.seconds.values())))]
            for name, p in profiles.items()
        ],
    )
    console.say("Counted without the set-up. Messages are summed over the ranks.")
    console.print_table(
        ["method", "iterations", "reductions", "messages", "bytes"],
        [
            [name, p.iterations, p.reductions, p.messages, p.message_bytes]
            for name, p in profiles.items()
        ],
    )


def project(profile: Profile, rows: int, network: Network, unknowns: float) -> list[float]:
    """Modelled milliseconds for one iteration, on each of PROJECTED_RANKS."""
    iterations = max(profile.iterations, 1)
    seconds_per_row = profile.local_seconds * COMM.size / rows / iterations
    reductions = profile.reductions / iterations
    return [
        1e3 * network.iteration_seconds(seconds_per_row, reductions, unknowns, ranks)
        for ranks in PROJECTED_RANKS
    ]


def plot(
    title: str,
    profiles: dict[str, Profile],
    model_title: str,
    projections: dict[str, list[float]],
    path: Path,
) -> None:
    measured, modelled = all_axes = plots.panels(2, title, width=5.5, height=3.8)
    left = np.zeros(len(profiles))
    colours = [plots.GREY, plots.GREEN, plots.BLUE, plots.RED, "0.75"]
    for part, colour in zip(next(iter(profiles.values())).seconds, colours, strict=True):
        widths = [1e3 * profile.seconds[part] for profile in profiles.values()]
        measured.barh(list(profiles), widths, left=left, color=colour, label=part, zorder=2)
        left += widths
    measured.invert_yaxis()
    measured.set(title="Measured", xlabel="milliseconds for the whole run")
    colours = [plots.ORANGE, plots.SKY, plots.BLUE, plots.GREEN, plots.PINK]
    for (name, times), colour in zip(projections.items(), colours, strict=True):
        modelled.loglog(PROJECTED_RANKS, times, "o--", color=colour, label=name)
    modelled.set(title=model_title, xlabel="ranks", ylabel="milliseconds for one iteration")
    modelled.legend(frameon=False)
    plots.save(all_axes, path, legend_columns=5)


def main(arguments: argparse.Namespace) -> None:
    if not min(arguments.latency, arguments.bandwidth, arguments.model_unknowns) > 0:
        raise console.InputError("--latency, --bandwidth and --model-unknowns must be positive.")
    if arguments.weak and (arguments.matrix or not arguments.ranks):
        raise console.InputError("--weak needs --ranks, and the cube or the square.")
    PETSc.Log.begin()
    network = Network(arguments.latency, arguments.bandwidth)
    name = f"Poisson on a {'cube' if arguments.dimension == 3 else 'square'}"
    name = matrix_name(arguments.matrix) if arguments.matrix else name
    if arguments.ranks:
        build, picture = partial(build_system, arguments), arguments.output / "paper_ranks.png"
        study_ranks(name, build, arguments.ranks, arguments.weak, network, picture)
    else:
        split_time(name, network, arguments)


def split_time(name: str, network: Network, arguments: argparse.Namespace) -> None:
    A, b = build_system(arguments, COMM)
    nonzeros = A.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"]
    imbalance = COMM.size * COMM.allreduce(nonzeros, MPI.MAX) / COMM.allreduce(nonzeros)
    title = (
        f"{name}: {b.getSize():,} unknowns, {console.ranks_in_words()}, "
        f"{arguments.iterations} iterations, load imbalance {imbalance:.2f}"
    )
    console.say(f"{title}\n")
    measure(A, b, arguments.iterations)  # compiles the kernels
    profiles = measure(A, b, arguments.iterations)
    print_measurements(profiles)

    unknowns = arguments.model_unknowns
    projections = {name: project(p, b.getSize(), network, unknowns) for name, p in profiles.items()}
    model_title = f"MODEL, not measured: {unknowns:,.0f} unknowns,\n{network}"
    console.say(model_title.replace("\n", " ") + ". Milliseconds for one iteration.")
    console.print_table(
        ["method \\ ranks", *map(str, PROJECTED_RANKS)],
        [[name, *(f"{t:.3f}" for t in times)] for name, times in projections.items()],
    )
    picture = arguments.output / f"paper_scaling_{COMM.size}.png"
    console.on_root(plot, title, profiles, model_title, projections, picture)


if __name__ == "__main__":
    parser = console.new_parser(__doc__)
    add, positive = parser.add_argument, console.integer_from(1)
    add("--cells", type=positive, default=40, metavar="N", help="along each side; default: 40")
    add("--dimension", type=int, choices=(2, 3), default=3, help="a square or a cube; default: 3")
    add("--ranks", type=positive, nargs="+", metavar="N", help="such as 1 2 4 8 16")
    add("--weak", action="store_true", help="with --ranks: --cells is each rank's share")
    add("--matrix", type=Path, metavar="FILE", help="in place of the cube; rank 0 reads it")
    add("--iterations", type=positive, default=100, metavar="N", help="default: 100")
    add("--latency", type=float, default=2e-6, help="of the model, in seconds; default: 2e-6")
    add("--bandwidth", type=float, default=1e9, help="of the model, in bytes/s; default: 1e9")
    add("--model-unknowns", type=float, default=1e7, metavar="N", help="default: 1e7")
    console.run(main, parser)
