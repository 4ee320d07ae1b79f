"""The paper's scaling study: 100 iterations, split by task, beside KSPCG with block Jacobi.

Run it once for each number of ranks. The matrix is Poisson's on a cube of hexahedra, or a
positive definite one from a Matrix Market file. The last table is a model, not a measurement.

    mpiexec -n 64 python demos/paper/scaling.py --cells 200
    mpiexec -n 64 python demos/paper/scaling.py --matrix thermal2.tar.gz
"""

import argparse
import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1]))  # for the package `common`

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from matrices import distribute, read_definite
from matrix_market import matrix_name
from network_model import Network
from petsc4py import PETSc
from profiles import Profile, profile_cg, profile_ours

from common import COMM, console, plots, systems
from common.solvers import PAPER_METHOD

OUR_METHODS = {
    "paper's method, Vec/Mat": PAPER_METHOD | {"kernels": "petsc"},
    "paper's method, fused": PAPER_METHOD,
    "diagonal J, tuned": {"metric": "diagonal"},
    "block J (SGS), tuned": {"metric": "block", "local_solver": "sgs"},
}
PROJECTED_RANKS = [1, 10, 100, 1000, 10_000]


def build_system(arguments: argparse.Namespace) -> tuple[str, PETSc.Mat, PETSc.Vec]:
    if arguments.matrix:
        A = distribute(console.on_root(read_definite, arguments.matrix))
        b = A.createVecLeft()
        b.set(1.0)
        return matrix_name(arguments.matrix), A, b
    cube = mesh.create_unit_cube(COMM, *[arguments.cells] * 3, mesh.CellType.hexahedron)
    cube.topology.create_connectivity(2, 3)
    # With one face fixed, no method runs out of residual before its iterations are over.
    face = mesh.locate_entities_boundary(cube, 2, lambda x: np.isclose(x[0], 0))
    return "Poisson on a cube", *systems.poisson(cube, face)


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
    local_seconds = sum(profile.seconds[part] for part in ("solve J", "products", "other"))
    seconds_per_row = local_seconds * COMM.size / rows / iterations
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
    PETSc.Log.begin()
    name, A, b = build_system(arguments)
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

    network, unknowns = Network(arguments.latency, arguments.bandwidth), arguments.model_unknowns
    projections = {name: project(p, b.getSize(), network, unknowns) for name, p in profiles.items()}
    model_title = (
        f"MODEL, not measured: {unknowns:,.0f} unknowns,\n"
        f"latency {1e6 * network.latency:g} µs, {network.bandwidth / 1e9:g} GB/s for each rank"
    )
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
    add("--matrix", type=Path, metavar="FILE", help="in place of the cube; rank 0 reads it")
    add("--iterations", type=positive, default=100, metavar="N", help="default: 100")
    add("--latency", type=float, default=2e-6, help="of the model, in seconds; default: 2e-6")
    add("--bandwidth", type=float, default=1e9, help="of the model, in bytes/s; default: 1e9")
    add("--model-unknowns", type=float, default=1e7, metavar="N", help="default: 1e7")
    console.run(main, parser)
