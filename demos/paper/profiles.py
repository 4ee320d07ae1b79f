"""Where the time of a fixed number of iterations goes, and what they send, from PETSc's log."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

from petsc4py import PETSc

import dolfinx_accjacobi as aj
from common.scaling import Traffic, busiest, logged_traffic
from common.solvers import cg_options, new_ksp

_REDUCTIONS = ["AccJacobiReduce", "VecDot", "VecTDot", "VecNorm"]
_OUR_EVENTS = {
    "solve J": ["AccJacobiSolveJ"],
    "products": ["AccJacobiProduct"],
    "reductions": _REDUCTIONS,
}
_CG_EVENTS = {"solve J": ["PCApply"], "products": ["MatMult"], "reductions": _REDUCTIONS}


@dataclass(frozen=True)
class Profile:
    """Seconds are means over the ranks, so that they add up. Counts leave out the set-up."""

    iterations: int
    seconds: dict[str, float]
    reductions: int
    messages: int  # sent by all ranks together
    message_bytes: int
    busiest: Traffic  # the most of any rank
    neighbours: int  # likewise

    @property
    def local_seconds(self) -> float:
        """Of the iterations, outside their reductions."""
        return sum(self.seconds[part] for part in ("solve J", "products", "other"))


def profile_ours(
    A: PETSc.Mat, b: PETSc.Vec, iterations: int, options: Mapping[str, Any]
) -> Profile:
    """So many iterations, or fewer if the options have an rtol."""
    stopping = {
        "rtol": 0,
        "max_it": iterations,
        "error_if_not_converged": False,
        "past_solutions": 0,
    }
    # Building J has products and reductions of its own, so a second solve gives the split.
    with aj.Solver(A, stopping | dict(options)) as solver:
        building = -_logged("AccJacobiSetUp", "time")
        solver.solve(b, A.createVecRight())
        building += _logged("AccJacobiSetUp", "time")
        x = A.createVecRight()
        return _profile(A, lambda: solver.solve(b, x).iterations, building, _OUR_EVENTS)


def profile_cg(A: PETSc.Mat, b: PETSc.Vec, iterations: int, pc: str = "bjacobi") -> Profile:
    # In the natural norm, CG needs no reduction beyond its two inner products.
    options = cg_options(pc, norm="natural") | {"ksp_rtol": 0, "ksp_max_it": iterations}
    began = time.perf_counter()
    ksp = new_ksp(A, options)
    building, x = time.perf_counter() - began, A.createVecRight()

    def solve() -> int:
        ksp.solve(b, x)
        return ksp.getIterationNumber()

    profile = _profile(A, solve, building, _CG_EVENTS)
    ksp.destroy()
    return profile


def _logged(event: str, quantity: str) -> float:
    return PETSc.Log.Event(event).getPerfInfo()[quantity]


def _profile(
    A: PETSc.Mat, solve: Callable[[], int], building: float, events: dict[str, list[str]]
) -> Profile:
    def totals() -> dict[str, float]:
        times = {part: sum(_logged(e, "time") for e in names) for part, names in events.items()}
        keys = ("time", "numMessages", "messageLength")
        counts = {key: _logged("ProfiledSolve", key) for key in keys}
        counts["numReductions"] = sum(_logged(event, "count") for event in _REDUCTIONS)
        return times | counts

    comm, product = A.comm.tompi4py(), -logged_traffic("MatMult")
    A.mult(*A.createVecs())
    product += logged_traffic("MatMult")
    before, traffic = totals(), -logged_traffic("ProfiledSolve")
    comm.barrier()
    with PETSc.Log.Event("ProfiledSolve"):
        iterations = solve()
    spent = {key: value - before[key] for key, value in totals().items()}

    seconds = {"build J": building} | {part: spent[part] for part in events}
    seconds["other"] = spent["time"] - sum(spent[part] for part in events)
    return Profile(
        iterations,
        {part: comm.allreduce(value) / comm.size for part, value in seconds.items()},
        reductions=round(comm.allreduce(spent["numReductions"], MPI.MAX)),
        # PETSc logs a message at both of its ends.
        messages=round(comm.allreduce(spent["numMessages"]) / 2),
        message_bytes=round(comm.allreduce(spent["messageLength"]) / 2),
        busiest=busiest(traffic + logged_traffic("ProfiledSolve"), comm),
        neighbours=round(busiest(product, comm).messages / 2),
    )
