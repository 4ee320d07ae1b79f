"""Times whole jobs inside the solver: time loops, load cases, designs and eigenmodes.

    mpiexec -n 2 python benchmarks/jobs.py --jobs heat loads

Ours is the KSP with default options, or the PC under LOBPCG. Each peer runs with every guess that
may suit it, and keeps its set-up while the matrix stays. It stops where ours promises to: at 1e-8
of ‖b‖₂ or of the last solution's residual, whichever is less.
"""

from __future__ import annotations

import argparse
import contextlib
import gc
import itertools
import math
import re
import statistics
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

import dolfinx_accjacobi as aj
import launcher
from job_problems import JOBS, Job
from meter import WORLD, Meter
from tables import FENICS_GAMG, FENICS_HYPRE, Ratio, boomeramg, table

_RTOL, _EIGEN_TOLERANCE = 1e-8, 1e-6
_AGREEMENT = 1e-5
_CLOSE = 1.2  # a peer within this factor of the best may be the best, so it is repeated
_CALLS_FOR_A_PACE = 13  # by then a guess has all its past solutions
_ENOUGH_SECONDS = 4.0  # runs this long average the machine's noise by themselves
_PRECONDITIONERS = {
    "ICC": {"pc_type": "bjacobi", "sub_pc_type": "icc"},
    "Jacobi": {"pc_type": "jacobi"},
    "hypre": boomeramg(),
    "GAMG": {"pc_type": "gamg", "pc_gamg_reuse_interpolation": True},
    "hypre as FEniCS": FENICS_HYPRE,
    "GAMG as FEniCS": FENICS_GAMG | {"pc_gamg_reuse_interpolation": True},
}
_FACTORS = {
    "MUMPS": {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
    "CHOLMOD": {"pc_type": "cholesky", "pc_factor_mat_solver_type": "cholmod"},
}
_LAST = {"ksp_initial_guess_nonzero": True}
_GUESSES = {
    "Fischer 3": {"ksp_guess_type": "fischer", "ksp_guess_fischer_model": "3,12"},
    "Fischer 2": {"ksp_guess_type": "fischer", "ksp_guess_fischer_model": "2,16"},
    "last": _LAST,
}
_OURS = "ours"
_COLUMNS = "job", "unknowns", "ours", "peer", "sooner", "first_sooner"
_prefixes = (f"job{number}_" for number in itertools.count())


class Abandoned(Exception):
    pass


class Contender:
    """One solver on one job. Its clock runs only inside the solver."""

    def __init__(
        self, job: Job, options: dict[str, Any] | None, limit: float, calls: int = 0
    ) -> None:
        """Given the job's number of `calls`, it gives up once its best pace is too slow."""
        self._space, self._options, self._limit, self._calls = job.space, options, limit, calls
        self.times: list[float] = []
        self.iterations, self._seconds, self._prefix = 0, 0.0, next(_prefixes)
        self._ksp: PETSc.KSP | None = None
        self._x: PETSc.Vec | None = None

    @contextlib.contextmanager
    def _timed(self) -> Iterator[Meter]:
        yield (meter := Meter())
        self.times.append(meter.seconds())
        left = max(self._calls - len(self.times), 0) * (len(self.times) >= _CALLS_FOR_A_PACE)
        if sum(self.times) + left * min(self.times) / _CLOSE > self._limit:
            raise Abandoned

    def _write(self, options: dict[str, Any], stem: str = "") -> None:
        for name, value in options.items():
            PETSc.Options(self._prefix + stem).setValue(name, value)

    def _describe(self, A: PETSc.Mat) -> None:
        """Tell the solver what the space knows. For a peer that is free."""
        if self._options is None:
            A.setNearNullSpace(PETSc.NullSpace())
            aj.attach_space(A, self._space)
        elif A.getBlockSize() > 1:
            A.setNearNullSpace(aj.rigid_body_modes(self._space))

    def _solver(self, A: PETSc.Mat, meter: Meter) -> PETSc.KSP:
        if self._ksp is None:
            with meter.paused() if self._options else contextlib.nullcontext():
                self._describe(A)
                self._write(self._options or aj.petsc_options(rtol=_RTOL))
                self._ksp = PETSc.KSP().create(WORLD)
                self._ksp.setOptionsPrefix(self._prefix)
                self._ksp.setOperators(A)
                self._ksp.setFromOptions()
        if self._options:
            A.setOption(PETSc.Mat.Option.SPD, True)
        return self._ksp

    def _count(self, ksp: PETSc.KSP) -> None:
        self.iterations += ksp.getIterationNumber()
        if ksp.getConvergedReason() < 0:
            raise Abandoned

    def solve(self, A: PETSc.Mat, b: PETSc.Vec) -> PETSc.Vec:
        x = self._x = self._x or A.createVecRight()
        A.mult(x, rest := b.duplicate())
        rest.axpy(-1, b)
        with self._timed() as meter:
            ksp = self._solver(A, meter)
            if self._options:
                with meter.paused():
                    ksp.setTolerances(rtol=_RTOL * min(rest.norm() / b.norm(), 1))
            ksp.solve(b, x)
        rest.destroy()
        self._count(ksp)
        return x.copy()

    def solve_columns(self, A: PETSc.Mat, B: PETSc.Mat) -> PETSc.Mat:
        X = B.duplicate()
        with self._timed() as meter:
            ksp = self._solver(A, meter)
            if ksp.getType() != "cg":
                ksp.matSolve(B, X)
            else:  # as PETSc would, but with a look at the clock
                b, x = A.createVecs()
                for b.array[:], column in zip(
                    B.getDenseArray().T, X.getDenseArray().T, strict=True
                ):
                    ksp.solve(b, x)
                    column[:] = x.array_r
                    if meter.seconds() > self._limit:
                        break
        self._count(ksp)
        return X

    def lowest_modes(self, K: PETSc.Mat, M: PETSc.Mat, count: int) -> np.ndarray:
        """By LOBPCG, and with a factor by shift and invert. All of SLEPc's time counts."""
        from slepc4py import SLEPc

        options = self._options or {"pc_type": "python", "pc_python_type": "dolfinx_accjacobi.PC"}
        # PCMatApply fails for these in PETSc 3.25, so a composite applies them column by column.
        if (pc := options["pc_type"]) == "hypre" or (pc == "gamg" and WORLD.size > 1):
            options = {f"sub_0_{name}": value for name, value in options.items() if pc in name}
            options |= {"pc_type": "composite", "pc_composite_pcs": pc}
        is_factor = options.get("ksp_type") == "preonly"
        self._write(options | {"ksp_type": "preonly", "ksp_norm_type": "none"}, "st_")
        self._write(
            {"st_type": "sinvert", "eps_target": 0}
            if is_factor
            else {"eps_type": "lobpcg", "eps_smallest_real": None}
        )
        self._write({"eps_gen_hermitian": None, "eps_nev": count, "eps_tol": _EIGEN_TOLERANCE})
        K.setOption(PETSc.Mat.Option.SPD, True)
        eps = SLEPc.EPS().create(WORLD)
        with contextlib.ExitStack() as stack, self._timed() as meter:
            stack.callback(eps.destroy)
            with meter.paused() if self._options else contextlib.nullcontext():
                self._describe(K)
            eps.setOptionsPrefix(self._prefix)
            eps.setOperators(K, M)
            eps.getST().setPreconditionerMat(K)
            eps.setFromOptions()

            def stops(_: Any, its: int, max_it: int, converged: int, wanted: int) -> int:
                is_late = meter.seconds() > self._limit
                return 1 if converged >= wanted else -1 if is_late else 0

            eps.setStoppingTest(stops)
            eps.solve()
            self.iterations = eps.getIterationNumber()
            values = [eps.getEigenvalue(k).real for k in range(eps.getConverged())]
        return np.sort(values)[:count]

    def destroy(self) -> None:
        if self._ksp is not None:
            self._ksp.destroy()
        for name in PETSc.Options(self._prefix).getAll():
            PETSc.Options(self._prefix).delValue(name)


def peers_for(name: str, job: Job) -> dict[str, dict[str, Any]]:
    cg = {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned", "ksp_rtol": _RTOL}
    guesses = _GUESSES if job.has_history else {"last": _LAST} if "simp" in name else {"": {}}
    found = {}
    for pc, options in _PRECONDITIONERS.items():
        if pc == "hypre" and job.space.dofmap.index_map_bs == 3:
            options = options | {"pc_hypre_boomeramg_strong_threshold": 0.5}
        if "hypre" not in pc or PETSc.Sys.hasExternalPackage("hypre"):
            found |= {f"{pc}, {key}".strip(", "): cg | options | guesses[key] for key in guesses}
    for package, options in _FACTORS.items():
        if PETSc.Sys.hasExternalPackage(package.lower()) and (
            package == "MUMPS" or WORLD.size == 1
        ):
            found[package] = options | {"ksp_type": "preonly"}
    # The likely best goes first, since its time limits the others.
    is_small = name.endswith(("2d", "20k")) and not name.startswith(("wave", "filter"))
    return dict(sorted(found.items(), key=lambda peer: (peer[0] in _FACTORS) != is_small))


def compare(name: str, arguments: argparse.Namespace) -> list[object]:
    build, dim, cells, quick_cells = JOBS[name]
    job = build(dim, quick_cells if arguments.quick else cells)
    peers = {k: v for k, v in peers_for(name, job).items() if re.search(arguments.peers, k)}
    runs: dict[str, list[list[float]]] = {solver: [] for solver in (_OURS, *peers)}
    finished: set[str] = set()

    def seconds(solver: str, solves: slice = slice(None)) -> float:
        return statistics.median(sum(times[solves]) for times in runs[solver])

    def best() -> float:
        return min(map(seconds, finished - {_OURS}), default=arguments.patience * seconds(_OURS))

    answer = job.run(first := Contender(job, None, math.inf))  # which also loads the kernels
    first.destroy()
    for turn, solver in itertools.product(range(arguments.repeats), runs):
        is_rival = solver == _OURS or (solver in finished and seconds(solver) <= _CLOSE * best())
        if turn and not (is_rival and turn * seconds(solver) < _ENOUGH_SECONDS):
            continue
        is_limited = not (turn or solver == _OURS or arguments.patience == math.inf)
        calls = len(first.times) if finished - {_OURS} else 0
        contender = Contender(job, peers.get(solver), best() if is_limited else math.inf, calls)
        with contextlib.suppress(Abandoned):
            found = job.run(contender)
            gap, size = (WORLD.allreduce(abs(v).max(), MPI.MAX) for v in (found - answer, answer))
            if gap > _AGREEMENT * size:
                raise SystemExit(f"On {name}, {solver} differs from ours by {gap / size:.0e}")
            finished.add(solver)
        runs[solver].append(contender.times)
        contender.destroy()
        gc.collect()
        PETSc.garbage_cleanup(PETSc.COMM_WORLD)
        outcome = f"{'' if solver in finished else '> '}{sum(contender.times):.2f} s"
        counts = f"{len(contender.times)} calls, {contender.iterations} iterations"
        PETSc.Sys.Print(f"{name}: {solver} {outcome} in {counts}", flush=True)
    unknowns = job.space.dofmap.index_map.size_global * job.space.dofmap.index_map_bs
    row: list[object] = [name, f"{unknowns:,}", f"{seconds(_OURS):.2f}"]
    if not peers:
        return row + [None] * 3
    rival = min(finished - {_OURS} or peers, key=seconds)
    first_solve = min(seconds(peer, slice(1)) for peer in peers) / seconds(_OURS, slice(1))
    is_bound = rival not in finished
    sooner = Ratio(seconds(rival) / seconds(_OURS), is_bound)
    return [
        *row,
        "none finished" if is_bound else rival,
        sooner,
        Ratio(first_solve) if len(first.times) > 1 else None,
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--jobs", nargs="+", choices=JOBS, default=list(JOBS), metavar="JOB", help=", ".join(JOBS))
    add("--peers", default="", metavar="REGEX", help="only those whose names match")
    add("--repeats", type=int, default=3, help="most runs behind a median")
    add("--patience", type=float, default=5, help="abandon a peer at this many times ours; or inf")
    add("--quick", action="store_true", help="tiny meshes, to see that all runs")
    add("--output", type=Path, help="a file of JSON lines, to which each row is added")
    arguments = parser.parse_args()
    gc.disable()  # DOLFINx's destructors are collective, so all ranks must collect at once
    rows = []
    for name in arguments.jobs:
        rows.append(compare(name, arguments))
        if arguments.output and WORLD.rank == 0:
            record = dict(zip(_COLUMNS, rows[-1], strict=True))
            launcher.save(arguments.output, record | {"ranks": WORLD.size})
    header = ["job", "unknowns", "ours s", "best peer", "times sooner", "first solve, times sooner"]
    PETSc.Sys.Print(table(f"\nWhole jobs on {WORLD.size} rank(s)", header, rows))


if __name__ == "__main__":
    main()
