"""Strong and weak scaling on your own machine: our default beside KSPCG.

It solves on 1, 2, 4, … of the ranks, and on all, while the others sleep. Times include the set-up.
Each peer runs to the true residual that ours has reached.

    mpiexec -n 256 python demos/scaling.py --problem elasticity --ranks 4 16 64 256
"""

import argparse
import functools
import gc
import statistics
import time
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

import dolfinx_accjacobi as aj
from common import COMM, console
from common.scaling import busiest, logged_traffic, on_box, on_first_ranks
from common.solvers import cg_options, new_ksp
from common.systems import System

PEERS = {"gamg": "GAMG", "hypre": "hypre", "jacobi": "Jacobi"}
HYPRE = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4, "agg_nl": 1}
TIGHTEST = 1e-10  # for a peer: a factorisation leaves less than was asked


def median_seconds(solve: Callable[[], Any], comm: MPI.Comm, repeats: int) -> tuple[float, Any]:
    times = []
    for _ in range(repeats):
        comm.barrier()
        began, outcome = time.perf_counter(), solve()
        times.append(comm.allreduce(time.perf_counter() - began, MPI.MAX))
    return statistics.median(times), outcome


def solve_ours(
    system: System, x: PETSc.Vec, metric: str
) -> tuple[aj.Report, np.ndarray, np.ndarray]:
    """The report, and this rank's traffic in the set-up and in the rest."""
    before = [logged_traffic(event) for event in ("AccJacobiSetUp", "OurSolve")]
    x.zeroEntries()
    aj.attach_space(system.matrix, system.space)
    with PETSc.Log.Event("OurSolve"), aj.Solver(system.matrix, metric=metric) as solver:
        report = solver.solve(system.rhs, x)
    setting_up = logged_traffic("AccJacobiSetUp") - before[0]
    return report, setting_up, logged_traffic("OurSolve") - before[1] - setting_up


def solve_peer(system: System, pc: str, rtol: float) -> int:
    options = cg_options(pc) | {"ksp_rtol": rtol, "ksp_max_it": 100_000}
    if pc == "hypre":
        options |= {f"pc_hypre_boomeramg_{name}": value for name, value in HYPRE.items()}
    ksp = new_ksp(system.matrix, options)
    ksp.solve(system.rhs, system.matrix.createVecRight())
    iterations, reason = ksp.getIterationNumber(), ksp.getConvergedReason()
    ksp.destroy()
    if reason < 0:
        raise console.InputError(f"CG + {PEERS[pc]} failed, with KSPConvergedReason {reason}.")
    return iterations


def measure(arguments: argparse.Namespace, unknowns: int, comm: MPI.Comm) -> tuple[list, list]:
    """A row of times, and one of traffic."""
    dim = arguments.dimension
    nodes = unknowns / (dim if arguments.problem == "elasticity" else 1)
    system = on_box(comm, arguments.problem, dim, max(round(nodes ** (1 / dim)) - 1, 2))
    A, b, x = system.matrix, system.rhs, system.matrix.createVecRight()
    ours = functools.partial(solve_ours, system, x, arguments.metric)
    seconds, (report, setting_up, solving) = median_seconds(ours, comm, arguments.repeats)
    product = -logged_traffic("MatMult")
    rtol = max((A * x - b).norm() / b.norm(), TIGHTEST)
    halo = busiest(product + logged_traffic("MatMult"), comm)[:2]
    label = [comm.size, f"{b.getSize():,}"]
    row, times = [*label, report.metric, report.iterations, f"{seconds:.3f}"], []
    for pc in arguments.peers:
        peer = functools.partial(solve_peer, system, pc, rtol)
        peers_seconds, iterations = median_seconds(peer, comm, arguments.repeats)
        row, times = [*row, iterations, f"{peers_seconds:.3f}"], [*times, peers_seconds]
    counts = *halo, *busiest(setting_up, comm), *busiest(solving / max(report.iterations, 1), comm)
    row += [f"{min(times) / seconds:.2f}"] if times else []
    return row, [*label, *(f"{count:,.0f}" for count in counts)]


def main(arguments: argparse.Namespace) -> None:
    PETSc.Log.begin()
    gc.disable()  # DOLFINx's destructors are collective, so all ranks must collect at once
    counts = sorted(arguments.ranks or {COMM.size, *(2**k for k in range(COMM.size.bit_length()))})
    small = on_box(COMM, arguments.problem, arguments.dimension, 2 * arguments.dimension**2)
    aj.attach_space(small.matrix, small.space)
    with aj.Solver(small.matrix, metric="multilevel") as solver:  # loads the kernels
        solver.solve(small.rhs, small.matrix.createVecRight())
    header = ["ranks", "unknowns", "our metric", "our iterations", "our seconds"]
    header += [
        f"{PEERS[pc]} {what}" for pc in arguments.peers for what in ("iterations", "seconds")
    ]
    header += ["times sooner"] * bool(arguments.peers)
    kinds = [
        f"{what} in {part}"
        for part in ("set-up", "an iteration")
        for what in ("messages", "bytes", "collectives")
    ]
    for study in arguments.studies:
        sizes = [
            arguments.unknowns_per_rank * (n if study == "weak" else counts[-1]) for n in counts
        ]
        runs = (functools.partial(measure, arguments, size) for size in sizes)
        rows, traffic = zip(*map(on_first_ranks, counts, runs), strict=True)
        console.say(f"{study.capitalize()} scaling: {arguments.problem} in {arguments.dimension}D")
        console.print_table(header, rows)
        console.say("Our busiest rank. Messages and bytes are those sent and those received.")
        console.print_table(
            [*header[:2], "messages in MatMult", "bytes in MatMult", *kinds], traffic
        )


if __name__ == "__main__":
    parser = console.new_parser(__doc__)
    add, positive = parser.add_argument, console.integer_from(1)
    available = [pc for pc in PEERS if pc != "hypre" or PETSc.Sys.hasExternalPackage(pc)]
    add("--problem", choices=("poisson", "elasticity"), default="poisson")
    add("--metric", choices=("auto", "multilevel"), default="auto", help="auto's count has a trial")
    add("--dimension", type=int, choices=(2, 3), default=3)
    add("--ranks", type=positive, nargs="+", metavar="N", help="default: powers of 2, and all")
    add(
        "--unknowns-per-rank", type=positive, default=20_000, metavar="N", help="in the largest run"
    )
    add("--studies", choices=("strong", "weak"), nargs="+", default=["strong", "weak"])
    add("--peers", choices=available, nargs="*", default=available, help="CG's preconditioners")
    add("--repeats", type=positive, default=3, metavar="N", help="runs behind a median")
    console.run(main, parser)
