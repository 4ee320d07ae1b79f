"""Times minima between bounds, beside SNESVI and TAO with each of their preconditioners.

    mpiexec -n 2 python benchmarks/bounded.py --cases obstacle signorini

Everyone starts from zero, moved into the bounds, and must lower the projected gradient by 1e-7.
The peers aim at 1e-8. Each is stopped once it is slower than the best so far.
"""

from __future__ import annotations

import argparse
import functools
import itertools
import math
import statistics
import sys
from pathlib import Path
from typing import Any

from mpi4py import MPI  # noqa: F401

from dolfinx import fem
from dolfinx.fem.petsc import assemble_vector, set_bc
from petsc4py import PETSc

import dolfinx_accjacobi as aj
import launcher
from bounded_problems import PROBLEMS, Bounded
from problems import WORLD, assembled
from tables import Ratio, table

sys.path.append(str(launcher.HERE.parent / "demos"))
from common.bounded import METHODS, Programme

_PATIENCE = 5  # until a peer has finished, each may take this many times as long as we do


def programme_of(problem: Bounded) -> Programme:
    b = assemble_vector(fem.form(problem.L))
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    set_bc(b, problem.bcs)
    A = assembled(problem.a, problem.bcs)
    aj.attach_space(A, problem.L.arguments()[0].ufl_function_space())
    return Programme.of(A, b, problem.lower, problem.upper)


def ours(programme: Programme) -> tuple[float, aj.Report]:
    """A run that has compiled a kernel is repeated."""
    A, b, *bounds = programme
    reports = []
    seconds = programme.seconds(lambda x, _: reports.append(aj.Solver(A).solve(b, x, bounds)))
    return ours(programme) if reports[0].compile_time else (seconds, reports[0])


def compare(name: str, arguments: argparse.Namespace) -> dict[str, Any]:
    build, cells, more_cells, quick_cells = PROBLEMS[name]
    programme = programme_of(problem := build(quick_cells if arguments.quick else cells))
    ours(programme)  # which loads the kernels
    seconds, report = ours(programme)
    is_solid = programme.A.getBlockSize() > 1
    preconditioners = ["ICC", "GAMG", "hypre"] if is_solid else ["hypre", "ICC", "GAMG"]
    preconditioners += ["MUMPS"] * problem.may_factorise
    limit, best = _PATIENCE * seconds, None
    for pc, method in itertools.product(preconditioners, METHODS):
        if (taken := programme.peer_seconds(method, pc, limit)) < limit:
            limit, best = taken, (method, pc)
    our_times, peer_times = [seconds], [limit]
    for _ in range(arguments.repeats - 1):
        our_times.append(ours(programme)[0])
        peer_times += [programme.peer_seconds(*best, math.inf)] if best else []
    seconds = statistics.median(our_times)
    growth = None
    if name in arguments.growth:
        larger = programme_of(problem := build(more_cells))  # whose mesh owns the communicator
        growth = f"{statistics.median(ours(larger)[0] for _ in our_times) / seconds:.1f}"
    return {
        "job": name,
        "unknowns": f"{programme.b.size:,}",
        "active": f"{report.active_bounds:,}",
        "metric": report.metric,
        "ours": f"{seconds:.2f}",
        "peer": " + ".join(best) if best else "none finished",
        "sooner": Ratio(statistics.median(peer_times) / seconds, best is None),
        "growth": growth,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--cases", nargs="+", choices=PROBLEMS, default=list(PROBLEMS), metavar="CASE")
    add("--growth", nargs="+", choices=PROBLEMS, default=[], metavar="CASE", help="at 10 times too")
    add("--repeats", type=int, default=3, help="runs behind a median")
    add("--quick", action="store_true", help="tiny meshes, to see that all runs")
    add("--output", type=Path, help="a file of JSON lines, to which each row is added")
    arguments = parser.parse_args()
    PETSc.Options()["options_left"] = 0  # GAMG leaves some of its own behind
    measured = functools.partial(compare, arguments=arguments)
    rows = launcher.record_rows(measured, arguments.cases, arguments.output)
    header = ["case", "unknowns", "active bounds", "metric", "ours s", "best peer", "times sooner"]
    title = f"Bounds on {WORLD.size} rank(s)"
    PETSc.Sys.Print(table(title, [*header, "times as long at ten times the size"], rows))


if __name__ == "__main__":
    main()
