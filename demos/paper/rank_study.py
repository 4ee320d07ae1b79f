"""A system solved on 1, 2, 4, … of the ranks, and what each solve sends."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path

from mpi4py import MPI

from crossover_model import overtakes, solve_seconds
from network_model import Network
from petsc4py import PETSc
from profiles import Profile, profile_cg, profile_ours

import dolfinx_accjacobi as aj
from common import console, plots
from common.scaling import on_first_ranks
from common.solvers import cg_options, new_ksp

RTOL, MAX_IT = 1e-8, 100_000
OUR_METHODS: dict[str, dict[str, str]] = {
    # `auto` takes this J for large systems, but would choose another on the study's few ranks.
    "multilevel J + CG": {"metric": "multilevel"},
    # With a plain factor an iteration's work is shared among the ranks, as the model assumes.
    "block J + Nesterov": {"metric": "block", "momentum": "nesterov", "local_solver": "cholesky"},
    "diagonal J + Chebyshev": {"metric": "diagonal", "momentum": "chebyshev"},
}
PEERS = {"CG + Jacobi": "jacobi", "CG + GAMG": "gamg"}
_COLOURS = [plots.RED, plots.GREEN, plots.BLUE, plots.ORANGE, plots.PINK]
_FEWEST_ROWS = 50  # on a rank in the model; with fewer, nearly every row is on the interface
_MOST_RANKS = 4096

Build = Callable[[MPI.Comm], tuple[PETSc.Mat, PETSc.Vec]]
Study = dict[str, dict[int, Profile]]  # by method and number of ranks


def study_ranks(
    name: str, build: Build, counts: Sequence[int], is_weak: bool, network: Network, picture: Path
) -> None:
    study: Study = {method: {} for method in (*OUR_METHODS, *PEERS)}
    for count in sorted(set(counts)):
        unknowns, profiles = on_first_ranks(count, functools.partial(_run, build))
        for method, profile in profiles.items():
            study[method][count] = profile

    size = f"{unknowns // count:,} unknowns on each rank" if is_weak else f"{unknowns:,} unknowns"
    title = f"{name}: {size}, to a relative residual of {RTOL:g}"
    console.say(f"{title}\nCounted without the set-up. Messages are summed over the ranks.")
    console.print_table(
        ["method", "ranks", "iterations", "reductions", "messages", "bytes"],
        [
            [method, count, p.iterations, p.reductions, p.messages, p.message_bytes]
            for method, profiles in study.items()
            for count, p in profiles.items()
        ],
    )
    model = _model(study, _MOST_RANKS if is_weak else unknowns // _FEWEST_ROWS, is_weak, network)
    console.on_root(_plot, title, study, model, network, picture)


def _run(build: Build, comm: MPI.Comm) -> tuple[int, dict[str, Profile]]:
    A, b = build(comm)
    return b.getSize(), _profiles(A, b)


def _profiles(A: PETSc.Mat, b: PETSc.Vec) -> dict[str, Profile]:
    profiles = {}
    for method, options in OUR_METHODS.items():
        stopping = {"rtol": RTOL, "norm": "unpreconditioned", "error_if_not_converged": True}
        try:
            profiles[method] = profile_ours(A, b, MAX_IT, options | stopping)
        except (aj.ConvergenceError, aj.InvalidSystemError) as error:
            raise console.InputError(f"{method} failed. {error}") from error
    for method, pc in PEERS.items():
        # The 2-norm costs CG a third reduction. It is spared that in the run that is counted.
        ksp = new_ksp(A, cg_options(pc) | {"ksp_rtol": RTOL, "ksp_max_it": MAX_IT})
        ksp.solve(b, A.createVecRight())
        iterations, reason = ksp.getIterationNumber(), ksp.getConvergedReason()
        ksp.destroy()
        if reason < 0:
            raise console.InputError(f"{method} failed, with KSPConvergedReason {reason}.")
        profiles[method] = profile_cg(A, b, iterations, pc)
    return profiles


def _model(study: Study, most: int, is_weak: bool, network: Network) -> dict[str, dict[int, float]]:
    """Print and return the modelled seconds, by method and number of ranks."""
    parallel = {
        m: {count: p for count, p in runs.items() if count > 1} for m, runs in study.items()
    }
    counts = list(next(iter(parallel.values())))
    if len(counts) < 2:
        console.say("No model: it needs two numbers of ranks above 1.")
        return {}
    ranks = [counts[-1]]
    while 2 * ranks[-1] <= min(most, _MOST_RANKS):
        ranks.append(2 * ranks[-1])

    def seconds(network: Network) -> dict[str, dict[int, float]]:
        return {
            m: {p: solve_seconds(parallel[m], network, p, is_weak) for p in ranks} for m in parallel
        }

    model = seconds(network)
    console.say(f"MODEL, not measured: {network}. Milliseconds for a solve, without the set-up.")
    console.print_table(
        ["method \\ ranks", *map(str, ranks)],
        [[method, *(f"{1e3 * t:.2f}" for t in times.values())] for method, times in model.items()],
    )
    console.say("MODEL, not measured: the ranks from which a method is sooner than both CGs.")
    latencies = [factor * network.latency for factor in (1, 10, 100)]
    models = [seconds(Network(latency, network.bandwidth)) for latency in latencies]
    best_peers = [{p: min(each[peer][p] for peer in PEERS) for p in ranks} for each in models]
    console.print_table(
        ["method \\ latency", *(f"{1e6 * latency:g} µs" for latency in latencies)],
        [
            [
                method,
                *(
                    overtakes(each[method], peer) or f"not by {ranks[-1]}"
                    for each, peer in zip(models, best_peers, strict=True)
                ),
            ]
            for method in OUR_METHODS
        ],
    )
    return model


def _plot(
    title: str, study: Study, model: dict[str, dict[int, float]], network: Network, path: Path
) -> None:
    all_axes = plots.panels(3 if model else 2, title, width=3.9, height=3.3)
    for (method, profiles), colour in zip(study.items(), _COLOURS, strict=True):
        for axes, quantity in zip(all_axes, ("iterations", "reductions"), strict=False):
            values = [getattr(profile, quantity) for profile in profiles.values()]
            axes.loglog(list(profiles), values, "o-", color=colour, label=method)
            axes.set(title="Counted", ylabel=f"{quantity} in a solve")
        if model:
            times = [1e3 * seconds for seconds in model[method].values()]
            all_axes[2].loglog(list(model[method]), times, ".--", color=colour)
            all_axes[2].set_title(f"MODEL, not measured:\n{network}", fontsize=10)
            all_axes[2].set_ylabel("milliseconds for a solve")
    for axes in all_axes:
        axes.set_xscale("log", base=2)
        axes.set_xlabel("ranks")
        axes.xaxis.set_major_formatter("{x:g}")
    plots.save(all_axes, path, legend_columns=5)
