"""Measures one case under mpiexec and prints the medians as JSON. `run.py` starts it."""

from __future__ import annotations

import argparse
import ctypes
import json
import re
import statistics
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from cases import CASES, System
from contenders import CONTENDERS, RTOL
from dolfinx_accjacobi.matrices import make_operator
from dolfinx_accjacobi.runtime.ranks import Ranks
from dolfinx_accjacobi.sweeps.operator import SINGLE, AssembledOperator

WORLD = MPI.COMM_WORLD
_LONGEST_REPEATED_SOLVE = 5.0  # seconds; a slower solver is not solved with a second time


def resident_bytes(field: str) -> int:
    kilobytes = re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())
    assert kilobytes
    return WORLD.allreduce(1024 * int(kilobytes[1]))


def reset_peak_memory() -> int:
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    return resident_bytes("VmRSS")


def bandwidth() -> float:
    """Bytes per second that all ranks together read from memory."""
    array, times = np.ones(40_000_000 // WORLD.size), []
    for _ in range(7):
        WORLD.barrier()
        began = time.perf_counter()
        array @ array
        times.append(WORLD.allreduce(time.perf_counter() - began, MPI.MAX))
    return WORLD.size * array.nbytes / statistics.median(times)


def sweep_bytes(A: PETSc.Mat) -> int:
    """The sliced matrix, three vectors that are read and two that are written."""
    operator = make_operator(A, Ranks(A), None, None)
    assert isinstance(operator, AssembledOperator)
    return WORLD.allreduce(operator.sliced(SINGLE).nbytes + 5 * SINGLE.itemsize * operator.count)


def measure_once(name: str, system: System) -> dict:
    x, residual = system.A.createVecs()
    x.set(0)
    baseline = reset_peak_memory()
    contender = CONTENDERS[name](system.A)
    result = contender.solve(system.b, x)._asdict()
    result["total"] = WORLD.allreduce(result["setup"] + result["solve"], MPI.MAX)
    result["memory"] = resident_bytes("VmHWM") - baseline
    system.A.mult(x, residual)
    residual.aypx(-1, system.b)
    result["residual"] = residual.norm() / system.b.norm()
    if not result["residual"] < 2 * RTOL:  # CG's own residual drifts a little from the true one
        raise SystemExit(f"{name} stopped at a true residual of {result['residual']:.1e}")
    result["again"] = WORLD.allreduce(result["solve"], MPI.MAX)
    if result["again"] < _LONGEST_REPEATED_SOLVE:
        x.set(0)
        again = contender.solve(system.b, x)
        result["again"] = WORLD.allreduce(again.setup + again.solve, MPI.MAX)
    for finished in (contender, x, residual):
        finished.destroy()
    return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=CASES)
    parser.add_argument("solvers", nargs="+")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--quick", action="store_true")
    arguments = parser.parse_args()
    names = [name for name in arguments.solvers if name in CONTENDERS]
    PETSc.Log.begin()

    small = CASES[arguments.case](True)
    for name in ["multilevel", *names]:  # loads the kernels
        measure_once(name, small)
    system = small if arguments.quick else CASES[arguments.case](False)
    # The solvers take turns, so that a drift of the machine meets them all alike.
    rounds = [[measure_once(name, system) for name in names] for _ in range(arguments.repeats)]
    solvers = {
        name: {key: statistics.median_low(run[key] for run in runs) for key in runs[0]}
        for name, runs in zip(names, zip(*rounds, strict=True), strict=True)
    }
    unknowns, entries = system.b.getSize(), system.A.getInfo()["nz_used"]
    facts = {"case": arguments.case, "ranks": WORLD.size, "unknowns": unknowns}
    facts |= {"matrix_bytes": 12 * entries + 4 * unknowns, "sweep_bytes": sweep_bytes(system.A)}
    PETSc.Sys.Print(json.dumps(facts | {"bandwidth": bandwidth(), "solvers": solvers}))


if __name__ == "__main__":
    main()
