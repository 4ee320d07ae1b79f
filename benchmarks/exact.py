"""The exact solution of an assembled system, by iterative refinement in extended precision.

The refinement's fixed point does not depend on the solver that takes its steps. Every peer confirms
it, since each must come as near to it as we do.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse
from petsc4py import PETSc

import dolfinx_accjacobi as aj
from meter import WORLD

_MOST_STEPS = 8
_SETTLED = 1e-13  # of the solution: a smaller correction is the last
_STEP_RTOL = 1e-5


class ExactSolution:
    """`rounding` is the relative error that a residual in double precision cannot show."""

    def __init__(self, A: PETSc.Mat, b: PETSc.Vec) -> None:
        self._x, self._difference = A.createVecs()
        shape = A.getLocalSize()[0], A.getSize()[1]
        rows = scipy.sparse.csr_matrix(A.getValuesCSR()[::-1], shape, np.longdouble)
        load, step = A.createVecs()

        def residual() -> np.ndarray:
            return b.array_r - rows @ np.concatenate(WORLD.allgather(self._x.array_r))

        def correction(entries: np.ndarray) -> PETSc.Vec:
            load.array[:] = entries
            step.zeroEntries()
            solver.solve(load, step)
            return step

        with aj.Solver(A, rtol=_STEP_RTOL, past_solutions=0) as solver:
            self._x.zeroEntries()
            last = np.inf
            for _ in range(_MOST_STEPS):
                self._x.axpy(1, correction(residual()))
                size = step.norm() / self._x.norm()
                if size < _SETTLED or size > last / 2:
                    break
                last = size
            A.mult(self._x, load)
            noise = correction(b.array_r - load.array_r - residual()).norm() / self._x.norm()
        self.rounding = max(noise, size)
        load.destroy()
        step.destroy()

    def error_of(self, x: PETSc.Vec) -> float:
        """In the 2-norm, relative to the solution."""
        self._difference.waxpy(-1, self._x, x)
        return self._difference.norm() / self._x.norm()

    def destroy(self) -> None:
        self._x.destroy()
        self._difference.destroy()
