"""The solvers that are compared. All stop at the same relative 2-norm of the residual."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from petsc4py import PETSc

import dolfinx_accjacobi as aj

RTOL = 1e-8


class Solve(NamedTuple):
    setup: float
    solve: float
    iterations: int
    reductions: int
    metric: str = ""


class Ours:
    def __init__(self, A: PETSc.Mat, **options: Any) -> None:
        self._solver = aj.Solver(A, rtol=RTOL, norm="unpreconditioned", **options)
        self.destroy = self._solver.destroy

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> Solve:
        began = time.perf_counter()
        report = self._solver.solve(b, x)
        rest = time.perf_counter() - began - report.setup_time
        return Solve(report.setup_time, rest, report.iterations, report.reductions, report.metric)


class CG:
    def __init__(self, A: PETSc.Mat, **pc_options: Any) -> None:
        self._options = pc_options
        self._ksp = ksp = PETSc.KSP().create(A.getComm())
        ksp.setOperators(A)
        ksp.setType("cg")
        ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        ksp.setTolerances(rtol=RTOL, atol=0, max_it=100_000)
        for name, value in pc_options.items():
            PETSc.Options().setValue(name, value)
        ksp.setFromOptions()

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> Solve:
        began = time.perf_counter()
        self._ksp.setUp()
        self._ksp.setUpOnBlocks()
        prepared, reductions = time.perf_counter(), _petsc_reductions()
        self._ksp.solve(b, x)
        solved, reductions = time.perf_counter(), _petsc_reductions() - reductions
        return Solve(
            prepared - began, solved - prepared, self._ksp.getIterationNumber(), reductions
        )

    def destroy(self) -> None:
        self._ksp.destroy()
        for name in self._options:
            PETSc.Options().delValue(name)


def _petsc_reductions() -> int:
    events = (PETSc.Log.Event(name) for name in ("VecNorm", "VecDot", "VecTDot"))
    return sum(event.getPerfInfo()["count"] for event in events)


_HYPRE = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4, "agg_nl": 1}
CONTENDERS: dict[str, Callable[[PETSc.Mat], Ours | CG]] = {
    "default": Ours,
    "multilevel": partial(Ours, metric="multilevel"),
    "diagonal": partial(Ours, metric="diagonal"),
    "cg+ours": partial(CG, pc_type="python", pc_python_type="dolfinx_accjacobi.PC"),
    "cg+jacobi": partial(CG, pc_type="jacobi"),
    "cg+icc": partial(CG, pc_type="bjacobi", sub_pc_type="icc"),
    "cg+gamg": partial(CG, pc_type="gamg"),
}
if PETSc.Sys.hasExternalPackage("hypre"):
    CONTENDERS["cg+hypre"] = partial(
        CG, pc_type="hypre", **{f"pc_hypre_boomeramg_{k}": value for k, value in _HYPRE.items()}
    )
