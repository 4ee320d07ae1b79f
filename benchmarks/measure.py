"""Measures cases under mpiexec, and prints a line of JSON for each run. `run.py` starts it."""

from __future__ import annotations

import faulthandler
import gc
import json
import math
import sys
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

from mpi4py import MPI  # noqa: F401

import dolfinx

import tables
from cases import CASES
from meter import WORLD, Meter, bandwidth
from ours import OPTIONS, Ours, accepts
from peers import CG, PEERS, Mumps, can_run
from systems import System

Run = dict[str, Any]

_CLOSE = 1.3  # a peer within this factor of the best may be the best, so it is repeated
_ENOUGH_SECONDS = 3.0  # of first solves: runs this long average the machine's noise by themselves
_LONGEST_REPEATED_SOLVE = 2.0  # seconds; a slower peer's time without set-up stands for it
_FIRST_PEER_PATIENCE = 5  # until a peer has finished, the best is taken as this many times ours
_WRONG, _NEAR_ROUNDING = 1e-5, 100  # an error above the first fails a run, unless it is near that
_WARM_UP_ITERATIONS = 300  # enough for a hierarchy to converge, and for `auto` to switch


def timed_solve(
    contender: Ours | CG | Mumps, system: System, is_new_matrix: bool, weighs: bool = False
) -> Run:
    exact, x = system.exact(), system.A.createVecRight()
    x.set(0)
    meter = Meter(weighs)
    outcome = contender.solve(x, meter, is_new_matrix)
    run = {"status": "solved", "total": meter.seconds()} | outcome
    if run["status"] != "skipped":
        run["memory"], run["error"] = meter.peak_bytes(), exact.error_of(x)
    if run["status"] == "solved" and not run["error"] <= max(
        _WRONG, _NEAR_ROUNDING * exact.rounding
    ):
        run |= {"status": "failed", "note": "the answer is wrong"}
    if run["status"] == "solved" and isinstance(contender, Ours):
        system.set_target(run["error"], run["metric"] == "direct")
    x.destroy()
    return run


def measure(name: str, system: System, limit: float, changes: bool) -> Run:
    """A first solve, a repeated one and, with `changes`, one after the matrix's values changed."""
    if name == "direct" and limit < math.inf and can_run("mumps", system):
        analysis = Mumps(system, limit)  # a factorisation cannot be abandoned once begun
        refusal = analysis.analyse(Meter())
        analysis.destroy()
        if refusal:
            return refusal
    is_ours = name in OPTIONS
    contender = Ours(system, limit, **OPTIONS[name]) if is_ours else PEERS[name](system, limit)
    run = timed_solve(contender, system, is_new_matrix=True, weighs=True)
    if run["status"] == "solved":
        later = {}
        if is_ours or run["solve"] < _LONGEST_REPEATED_SOLVE:
            later["again"] = timed_solve(contender, system, is_new_matrix=False)
        else:
            run["again"] = run["solve"]
        if changes:
            system.set_material(changed=True)
            later["changed"] = timed_solve(contender, system, is_new_matrix=True)
            system.set_material(changed=False)
        for kind, solve in later.items():
            if solve["status"] == "solved":
                run |= {kind: solve["total"], f"{kind}_iterations": solve["iterations"]}
            else:
                run["note"] = f"{kind}: {solve['status']} after {solve['total']:.2f} s"
            if solve.get("compile_time"):
                run["compile_time"] += solve["compile_time"]
    contender.destroy()
    return run


def warm_up(system: System, names: list[str]) -> None:
    """Loads the kernels that a large case may need, by name: `auto` spares a small one them."""
    choices = [OPTIONS[name] for name in (*tables.FIXED, "block", "default")]
    for name in filter(names.__contains__, tables.BLOCK):
        choices += [OPTIONS[name], OPTIONS[name] | {"local_solver": "multilevel"}]
    for options in filter(accepts, choices):
        contender = Ours(system, max_it=_WARM_UP_ITERATIONS, kernels="fused", **options)
        for changed in (True, False):
            system.set_material(changed)
            contender.solve(system.A.createVecRight(), Meter(), is_new_matrix=True)
        contender.destroy()
    for name in names:
        if name in PEERS:
            measure(name, system, limit=0, changes=False)


def contenders(system: System, wanted: list[str], suits_factor: bool) -> list[str]:
    """Ours, then the peers with the likely best first, for its time limits the others."""
    ours = [name for name in OPTIONS if name in wanted and accepts(OPTIONS[name])]
    if system.dim == 3 and "block-nesterov" in ours:  # it is meant for small interfaces
        ours.remove("block-nesterov")
    peers = [name for name in PEERS if name in wanted and can_run(name, system)]
    return ours + sorted(peers, key=lambda name: not (name == "mumps" and suits_factor))


def runs(system: System, names: list[str], settings: Namespace) -> Iterator[Run]:
    """The solvers take turns, so that a drift of the machine meets them all alike."""
    times: dict[str, list[float]] = {name: [] for name in names}

    def best(group: Any) -> float:
        return min((min(times[name]) for name in group if times.get(name)), default=math.inf)

    def limit(name: str) -> float:
        if name in tables.PEERS:
            return settings.patience * min(best(tables.PEERS), _FIRST_PEER_PATIENCE * best(OPTIONS))
        return settings.patience * best(["default"]) if name in tables.FIXED else math.inf

    def is_worth_repeating(name: str) -> bool:
        rivals = tables.PEERS if name in tables.PEERS and settings.patience < math.inf else []
        return 0 < sum(times[name]) < _ENOUGH_SECONDS and best([name]) <= _CLOSE * best(rivals)

    for turn in range(settings.repeats):
        for name in [name for name in names if turn == 0 or is_worth_repeating(name)]:
            faulthandler.dump_traceback_later(settings.timeout, exit=True)
            changes = settings.changed == "all" or (settings.changed == "ours" and name in OPTIONS)
            arguments = name, system, math.inf if turn else limit(name), changes
            run = measure(*arguments)
            if WORLD.allreduce(run.get("compile_time") or 0) and not settings.quick:
                run = measure(*arguments)  # the warm-up missed a kernel
            if run["status"] == "solved":
                times[name].append(run["total"])
            yield {"solver": name} | run


def emit(record: Run) -> None:
    if WORLD.rank == 0:
        print(json.dumps(record), flush=True)


def main(settings: Namespace) -> None:
    machine = {"dolfinx": dolfinx.__version__, "ranks": WORLD.size, "bandwidth": bandwidth()}
    gc.disable()  # DOLFINx's destructors are collective, so all ranks must collect at once
    warmed: set[str] = set()
    for name in settings.cases:
        faulthandler.dump_traceback_later(settings.timeout, exit=True)
        emit({"begins": name})
        case = CASES[name]
        system = System(case(quick=True))
        names = contenders(system, settings.solvers, system.is_flat or name in tables.FOR_MUMPS)
        element = str(system.problem.space.ufl_element())  # decides which kernels can run
        if element not in warmed and not (settings.quick and warmed):
            warm_up(system, names)
            warmed.add(element)
        if not settings.quick:
            system.destroy()
            system = System(case(quick=False))
        facts = {"case": name, "unknowns": system.b.getSize()} | machine
        facts["matrix_bytes"] = 12 * system.A.getInfo()["nz_used"] + 4 * facts["unknowns"]
        for run in runs(system, names, settings):
            gc.collect()
            emit(facts | run)
        system.destroy()
    faulthandler.cancel_dump_traceback_later()


if __name__ == "__main__":
    main(Namespace(**json.loads(sys.argv[1])))
