"""Times solves that take few iterations, alone and in loops, at the same true error.

    mpiexec -n 2 python benchmarks/cheap.py --cases projection small-heat

The solutions are known: a front that moves through the body. Every solver starts from the last
one. Each peer gets the loosest tolerance at which its worst error is at most twice ours.
"""

from __future__ import annotations

import argparse
import functools
import gc
import statistics
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

import dolfinx_accjacobi as aj
import launcher
from cheap_problems import SEQUENCES, Sequence
from meter import WORLD, Meter
from tables import Ratio, table

_CG = {"ksp_type": "cg", "ksp_max_it": 3000}
_SYMMETRIC = {
    "Jacobi": _CG | {"pc_type": "jacobi"},
    "ICC": _CG | {"pc_type": "bjacobi", "sub_pc_type": "icc"},
}
if WORLD.size == 1:  # PETSc 3.25's fails on a parallel AIJ matrix
    _SYMMETRIC["Eisenstat"] = _CG | {"pc_type": "eisenstat"}
_NONSYMMETRIC = {"BiCGStab + Jacobi": {"ksp_type": "bcgs", "pc_type": "jacobi"}}
_MUMPS = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
_TIGHTENINGS = 3.0 ** np.arange(2, -12, -1)
_PREFIX = "cheap_"


class Run(NamedTuple):
    seconds: float
    error: float  # the worst relative one
    iterations: int
    has_converged: bool  # in the last solve


def fronts(sequence: Sequence) -> Iterator[np.ndarray]:
    V = sequence.space
    owned = V.dofmap.index_map.size_local
    if V.element.interpolation_ident:
        points = V.tabulate_dof_coordinates()[:owned]
        across = np.repeat(points[:, 0] + 0.3 * points[:, 1], V.dofmap.index_map_bs)
    else:  # an edge's unknown is no value at a point
        across = np.random.default_rng(WORLD.rank).random(owned)
    for step in range(sequence.solves):
        # Newton's corrections are no smooth path, so their sizes jump.
        size = np.cos(step**2) if sequence.may_factorise else 1
        yield size * np.tanh(20 * (across - 0.3 - 0.002 * step))


def run(sequence: Sequence, options: dict[str, Any]) -> Run:
    A = sequence.matrices[0].copy()
    x, b = A.createVecs()
    exact = x.duplicate()
    database = PETSc.Options(_PREFIX)
    for name, value in options.items():
        database[name] = value
    ksp = PETSc.KSP().create(WORLD)
    ksp.setOptionsPrefix(_PREFIX)
    ksp.setOperators(A)
    ksp.setFromOptions()
    seconds, error, iterations = 0.0, 0.0, 0
    for step, solution in enumerate(fronts(sequence)):
        if 0 < step < len(sequence.matrices):
            sequence.matrices[step].copy(A, PETSc.Mat.Structure.SAME)
        exact.array[:] = solution
        A.mult(exact, b)
        ksp.setInitialGuessNonzero(step > 0 and ksp.getType() != "preonly")
        meter = Meter()
        if step == 0 and ksp.getType() == "python":
            aj.attach_space(A, sequence.space)
        ksp.solve(b, x)
        seconds += meter.seconds()
        iterations += ksp.getIterationNumber()
        error = max(error, _error(A, x, exact, sequence.is_singular))
    has_converged = ksp.getConvergedReason() > 0
    for name in options:
        database.delValue(name)
    for finished in (ksp, A, x, b, exact):
        finished.destroy()
    return Run(seconds, error, iterations, has_converged)


def _error(A: PETSc.Mat, x: PETSc.Vec, exact: PETSc.Vec, is_singular: bool) -> float:
    """A singular system has many solutions, so there it is taken in the energy norm."""
    error = x - exact
    if is_singular:
        return np.sqrt(abs(error.dot(A @ error) / exact.dot(A @ exact)))
    return error.norm() / exact.norm()


def tuned_peers(sequence: Sequence, error: float) -> dict[str, dict[str, Any]]:
    """Those that reach the error, with the tolerance at which they first do."""
    if sequence.may_factorise:
        return {"MUMPS": _MUMPS}
    found = {}
    for name, options in (_SYMMETRIC if sequence.is_symmetric else _NONSYMMETRIC).items():
        for rtol in sequence.rtol * _TIGHTENINGS:
            result = run(sequence, options | {"ksp_rtol": rtol})
            if result.error <= 2 * error:
                found[name] = options | {"ksp_rtol": rtol}
                break
            if not result.has_converged:
                break
    return found


def compare(name: str, arguments: argparse.Namespace) -> dict[str, Any]:
    build, cells, quick_cells = SEQUENCES[name]
    sequence = build(quick_cells if arguments.quick else cells)
    # A nonsymmetric matrix is only taken on where the script names a solver to fall back on.
    named = {} if sequence.is_symmetric else {"pc_type": "lu"}
    solvers = {"ours": aj.petsc_options(rtol=sequence.rtol) | named}
    ours = run(sequence, solvers["ours"])
    # Nobody needs an error far below the tolerance, as a factor leaves it.
    solvers |= tuned_peers(sequence, max(ours.error, sequence.rtol / 100))
    times: dict[str, list[float]] = {solver: [] for solver in solvers}
    for _ in range(arguments.repeats):
        for solver, options in solvers.items():
            times[solver].append(run(sequence, options).seconds)
    medians = {solver: statistics.median(seconds) for solver, seconds in times.items()}
    seconds = medians.pop("ours")
    peer = min(medians, key=medians.__getitem__, default=None)
    return {
        "job": name,
        "unknowns": f"{sequence.matrices[0].size[0]:,}",
        "solves": sequence.solves,
        "iterations": ours.iterations,
        "error": f"{ours.error:.0e}",
        "ours": f"{seconds:.3f}",
        "peer": peer,
        "sooner": Ratio(medians[peer] / seconds) if peer else None,
    }


def load_kernels() -> None:
    """A small system alone would not load them, where a script's larger ones have."""
    run(SEQUENCES["filters"][0](40), aj.petsc_options())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--cases", nargs="+", choices=SEQUENCES, default=list(SEQUENCES), metavar="CASE")
    add("--repeats", type=int, default=5, help="runs behind a median")
    add("--quick", action="store_true", help="tiny meshes, to see that all runs")
    add("--output", type=Path, help="a file of JSON lines, to which each row is added")
    arguments = parser.parse_args()
    gc.disable()  # DOLFINx's destructors are collective, so all ranks must collect at once
    if not arguments.quick:
        load_kernels()
    measured = functools.partial(compare, arguments=arguments)
    rows = launcher.record_rows(measured, arguments.cases, arguments.output)
    header = ["case", "unknowns", "solves", "iterations", "error", "ours s", "best peer"]
    title = f"Cheap solves on {WORLD.size} rank(s)"
    PETSc.Sys.Print(table(title, [*header, "times sooner"], rows))


if __name__ == "__main__":
    main()
