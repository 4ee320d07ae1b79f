"""PETSc's solvers for the minimum of ½xᵀAx − bᵀx between bounds, and what judges an answer."""

import itertools
import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from .solvers import direct_options

_BOOMERAMG = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4, "agg_nl": 1}
PRECONDITIONERS: dict[str, dict[str, Any]] = {
    "ICC": {"pc_type": "bjacobi", "sub_pc_type": "icc"},
    "hypre": {"pc_type": "hypre"} | {f"pc_hypre_boomeramg_{k}": v for k, v in _BOOMERAMG.items()},
    "GAMG": {"pc_type": "gamg"},
    "MUMPS": direct_options(),
}
METHODS = "vinewtonrsls", "tron", "gpcg"
_GOAL, _ACCEPTED = 1e-8, 1e-7  # of the first projected gradient
_PREFIXES = (f"bounded{number}_" for number in itertools.count())


class Programme(NamedTuple):
    """Its bounds are finite for PETSc's sake: PETSc.INFINITY stands for none."""

    A: PETSc.Mat
    b: PETSc.Vec
    lower: PETSc.Vec
    upper: PETSc.Vec

    @classmethod
    def of(cls, A: PETSc.Mat, b: PETSc.Vec, lower: Any, upper: Any) -> "Programme":
        bounds = A.createVecs()
        for vector, entries in zip(bounds, (lower, upper), strict=True):
            vector.array[:] = np.clip(entries, PETSc.NINFINITY, PETSc.INFINITY)
        return cls(A, b, *bounds)

    def start(self) -> PETSc.Vec:
        x = self.A.createVecRight()
        x.array[:] = np.clip(0, self.lower.array_r, self.upper.array_r)
        return x

    def gradient(self, x: PETSc.Vec) -> float:
        """The norm of the projected gradient, or infinity outside the bounds."""
        gradient = self.A @ x - self.b
        below, above = self.lower.array_r - x.array_r, x.array_r - self.upper.array_r
        slack, g = 1e-14, gradient.array
        g[(below >= -slack) & (g > 0) | (above >= -slack) & (g < 0)] = 0
        g[(below > slack) | (above > slack)] = math.inf
        return gradient.norm()

    def seconds(self, solve: Callable[[PETSc.Vec, Callable[[], float]], Any]) -> float:
        """The time that `solve(x, clock)` takes, or infinity if its answer is not good enough."""
        x, comm = self.start(), self.A.getComm().tompi4py()
        first = self.gradient(x)
        comm.barrier()
        began = time.perf_counter()

        def clock() -> float:
            return comm.allreduce(time.perf_counter() - began, MPI.MAX)

        solve(x, clock)
        seconds = clock()
        return seconds if self.gradient(x) <= _ACCEPTED * first else math.inf

    def peer_seconds(self, method: str, preconditioner: str, limit: float) -> float:
        """A peer is stopped after `limit` seconds."""
        goal = _GOAL * self.gradient(self.start())
        solve = self._by_snes if method == "vinewtonrsls" else self._by_tao
        options = PRECONDITIONERS[preconditioner]
        return self.seconds(
            lambda x, clock: solve(x, method, options, goal, lambda: clock() > limit)
        )

    def _by_snes(
        self, x: PETSc.Vec, method: str, pc: dict, goal: float, is_late: Callable[[], bool]
    ) -> None:
        def residual(_: PETSc.SNES, x: PETSc.Vec, out: PETSc.Vec) -> None:
            self.A.mult(x, out)
            out.axpy(-1, self.b)

        def verdict(snes: PETSc.SNES, _: int, norms: tuple[float, ...]) -> int:
            if norms[2] < goal:
                return snes.ConvergedReason.CONVERGED_FNORM_ABS
            return snes.ConvergedReason.DIVERGED_MAX_IT * is_late()

        snes = PETSc.SNES().create(self.A.getComm())
        snes.setFunction(residual, self.b.duplicate())
        snes.setJacobian(lambda *_: None, self.A)
        snes.setVariableBounds(self.lower, self.upper)
        options = {"snes_type": method, "snes_linesearch_type": "basic", "snes_max_it": 500}
        with _configured(snes, options | {"ksp_type": "cg", "ksp_rtol": 1e-4} | pc):
            snes.setConvergenceTest(verdict)
            snes.solve(None, x)

    def _by_tao(
        self, x: PETSc.Vec, method: str, pc: dict, goal: float, is_late: Callable[[], bool]
    ) -> None:
        def energy(_: PETSc.TAO, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
            self.A.mult(x, gradient)
            value = x.dot(gradient) / 2 - x.dot(self.b)
            gradient.axpy(-1, self.b)
            return value

        def stop_if_late(tao: PETSc.TAO) -> None:
            if is_late():
                tao.setConvergedReason(tao.ConvergedReason.DIVERGED_USER)

        tao = PETSc.TAO().create(self.A.getComm())
        tao.setObjectiveGradient(energy, self.b.duplicate())
        tao.setHessian(lambda *_: None, self.A)
        tao.setVariableBounds(self.lower, self.upper)
        tao.setTolerances(gatol=goal, grtol=0, gttol=0)
        only_pc = {name: value for name, value in pc.items() if name != "ksp_type"}
        with _configured(tao, {"tao_type": method} | only_pc):
            tao.setMonitor(stop_if_late)
            tao.solve(x)


@contextmanager
def _configured(solver: PETSc.SNES | PETSc.TAO, options: Mapping[str, Any]) -> Iterator[None]:
    """Inner solvers read their options only as they are set up. The solver ends with the block."""
    database = PETSc.Options(prefix := next(_PREFIXES))
    for name, value in options.items():
        database[name] = value
    solver.setOptionsPrefix(prefix)
    solver.setFromOptions()
    yield
    for name in options:
        del database[name]
    solver.destroy()
