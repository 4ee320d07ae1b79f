"""Times Newton's method outside assembly, with our NonlinearProblem and with DOLFINx's.

    mpiexec -n 2 python benchmarks/newton.py

Every solver starts from zero, and takes full steps until the residual has fallen by 1e-8.
"""

from __future__ import annotations

import argparse
import gc
import itertools
import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

import dolfinx_accjacobi as aj
from tables import Ratio, boomeramg, table

WORLD = MPI.COMM_WORLD
_NEWTON = {"snes_rtol": 1e-8, "snes_stol": 0, "snes_linesearch_type": "basic"}
_AGREEMENT = 1e-6
_FAR_BEHIND = 2  # times the best peer: one run is enough
_prefixes = (f"newton{number}_" for number in itertools.count())


class Case(NamedTuple):
    residual: ufl.Form
    u: fem.Function
    bcs: list[fem.DirichletBC]
    is_symmetric: bool
    load: fem.Constant | None = None  # which rises to 1
    load_steps: int = 1


class Run(NamedTuple):
    solver_seconds: float
    total_seconds: float
    steps: int
    iterations: int
    solution: np.ndarray


def clamp(V: fem.FunctionSpace) -> list[fem.DirichletBC]:
    return [fem.dirichletbc(fem.Function(V), fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9))]


def hyperelasticity(cells: int, length: int = 3, weight: float = 0.02, steps: int = 1) -> Case:
    """A neo-Hookean cantilever under its weight, whose tip sinks by about its height."""
    corners, counts = [[0, 0, 0], [length, 1, 1]], [length * cells, cells, cells]
    V = fem.functionspace(mesh.create_box(WORLD, corners, counts), ("Lagrange", 1, (3,)))
    u = fem.Function(V)
    stretch = ufl.Identity(3) + ufl.grad(u)
    volume = ufl.ln(ufl.det(stretch))
    load = fem.Constant(V.mesh, 1.0)
    energy = ufl.inner(stretch, stretch) / 2 - volume + 0.75 * volume**2 + weight * load * u[2]
    return Case(ufl.derivative(energy * ufl.dx(degree=1), u), u, clamp(V), True, load, steps)


def bending(cells: int) -> Case:
    """A longer one, whose tip turns by over 60° in 14 steps of the load."""
    return hyperelasticity(cells, length=4, weight=0.04, steps=14)


def diffusion(cells: int) -> Case:
    """−∇·(1 + u²)∇u = 5, whose Jacobian is not symmetric."""
    V = fem.functionspace(mesh.create_unit_cube(WORLD, cells, cells, cells), ("Lagrange", 1))
    u, v = fem.Function(V), ufl.TestFunction(V)
    residual = ((1 + u**2) * ufl.inner(ufl.grad(u), ufl.grad(v)) - 5 * v) * ufl.dx
    return Case(residual, u, clamp(V), False)


CASES = {
    "hyperelasticity": (hyperelasticity, 18),
    "bending": (bending, 10),
    "diffusion": (diffusion, 44),
}


def peers(case: Case, rtol: float) -> dict[str, dict[str, Any]]:
    krylov = {"ksp_type": "cg" if case.is_symmetric else "gmres", "ksp_rtol": rtol}
    hypre = boomeramg(strong_threshold=0.5) if case.is_symmetric else boomeramg()
    factor = {"pc_type": "cholesky" if case.is_symmetric else "lu"}
    found = {"GAMG": krylov | {"pc_type": "gamg"}, "hypre": krylov | hypre}
    found["MUMPS"] = factor | {"ksp_type": "preonly", "pc_factor_mat_solver_type": "mumps"}
    if not PETSc.Sys.hasExternalPackage("hypre"):
        del found["hypre"]
    return found


def solve(kind: type, case: Case, linear: dict[str, Any]) -> Run:
    """The clock runs in `solve`, and in `attach_space` for ours."""
    case.u.x.array[:] = 0
    options = _NEWTON | linear
    problem = kind(
        case.residual,
        case.u,
        bcs=case.bcs,
        petsc_options_prefix=next(_prefixes),
        petsc_options=options,
    )
    snes, V, assembly = problem.solver, case.u.function_space, [0.0]
    if kind is not aj.NonlinearProblem and case.is_symmetric:
        problem.A.setNearNullSpace(aj.rigid_body_modes(V))
        problem.A.setOption(PETSc.Mat.Option.SPD, True)
        problem.A.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)

    def timed(assemble: Callable[..., None]) -> Callable[..., None]:
        def call(*arguments: Any, **keywords: Any) -> None:
            began = time.perf_counter()
            assemble(*arguments, **keywords)
            WORLD.barrier()
            assembly[0] += time.perf_counter() - began

        return call

    residual, (function, *arguments) = snes.getFunction()
    snes.setFunction(timed(function), residual, *arguments)
    A, P, (jacobian, *arguments) = snes.getJacobian()
    snes.setJacobian(timed(jacobian), A, P, *arguments)
    WORLD.barrier()
    began = time.perf_counter()
    if kind is aj.NonlinearProblem:
        aj.attach_space(problem.A, V, case.u)
    counts = np.zeros(2, int)
    for step in range(1, case.load_steps + 1):
        if case.load is not None:
            case.load.value = step / case.load_steps
        problem.solve()
        if snes.getConvergedReason() <= 0:
            raise SystemExit(f"Newton's method has failed with {linear}")
        counts += snes.getIterationNumber(), snes.getLinearSolveIterations()
    total = time.perf_counter() - began
    return Run(*WORLD.bcast((total - assembly[0], total)), *counts, case.u.x.array.copy())


def compare(name: str, arguments: argparse.Namespace) -> str:
    build, cells = CASES[name]
    case = build(4 if arguments.quick else cells)
    named = peers(case, arguments.rtol)
    contenders = {"ours": (aj.NonlinearProblem, named["GAMG"])}
    contenders |= {peer: (dolfinx.fem.petsc.NonlinearProblem, named[peer]) for peer in named}
    solve(
        aj.NonlinearProblem, case, named["GAMG"] | {"ksp_accjacobi_metric": "multilevel"}
    )  # loads kernels
    runs: dict[str, list[Run]] = {solver: [] for solver in contenders}

    def seconds(solver: str) -> float:
        return statistics.median(run.solver_seconds for run in runs[solver])

    for turn in range(1 if arguments.quick else arguments.repeats):
        for solver, (kind, linear) in contenders.items():
            if turn == 0 or seconds(solver) < _FAR_BEHIND * min(map(seconds, named)):
                runs[solver].append(solve(kind, case, linear))
                gc.collect()
    rows, exact = [], runs["MUMPS"][0].solution
    for solver, (first, *_) in runs.items():
        gap, size = (
            WORLD.allreduce(abs(v).max(), MPI.MAX) for v in (first.solution - exact, exact)
        )
        if gap > _AGREEMENT * size:
            raise SystemExit(f"{solver} differs from MUMPS by {gap / size:.0e} on {name}")
        total = statistics.median(run.total_seconds for run in runs[solver])
        times = f"{seconds(solver):.2f}", f"{total:.2f}", Ratio(seconds(solver) / seconds("ours"))
        rows.append([solver, first.steps, first.iterations, *times])
    header = ["solver", "steps", "iterations", "outside assembly s", "in all s", "over ours"]
    unknowns = case.u.x.petsc_vec.getSize()
    return table(f"{name}: {unknowns:,} unknowns, {WORLD.size} rank(s)", header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--cases", nargs="+", choices=CASES, default=["hyperelasticity", "diffusion"]
    )
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument(
        "--rtol", type=float, default=1e-5, help="of a linear solve; PETSc's default"
    )
    parser.add_argument("--quick", action="store_true", help="tiny meshes, to see that all runs")
    arguments = parser.parse_args()
    gc.disable()  # DOLFINx's destructors are collective, so all ranks must collect at once
    for name in arguments.cases:
        PETSc.Sys.Print(compare(name, arguments))


if __name__ == "__main__":
    main()
