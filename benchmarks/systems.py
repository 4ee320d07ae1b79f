"""A problem's assembled system: what the peers solve, and what judges every answer."""

from __future__ import annotations

from mpi4py import MPI

from petsc4py import PETSc

import dolfinx_accjacobi as aj
from exact import ExactSolution
from problems import Problem

_FLAT = 0.02  # a height up to which the fill of a factorisation is that of two dimensions
_USUAL_ERROR = 1e-8  # asked of the peers where we factorise, or do not run
_LEAST_ERROR = 1e-10  # further digits earn us nothing
_CLEAR_OF_ROUNDING = 10  # times: nearer than that, CG may stall


class System:
    def __init__(self, problem: Problem) -> None:
        self.problem, self._is_changed = problem, False
        self.A, self.b = problem.assemble()
        self.dim, self.is_elastic = problem.space.mesh.geometry.dim, self.A.getBlockSize() > 1
        self.has_edges = problem.space.ufl_element().family_name == "N1E"
        domain = problem.space.mesh
        self.is_flat = (
            domain.comm.allreduce(domain.geometry.x[:, 2].max(initial=0), MPI.MAX) < _FLAT
        )
        self.A.setOption(PETSc.Mat.Option.SPD, True)  # saves MUMPS its pivoting, GAMG a transpose
        self._matrices: dict[bool, PETSc.Mat] = {}
        self._exact: dict[bool, ExactSolution] = {}
        self._our_errors: dict[bool, float] = {}

    def set_material(self, changed: bool) -> None:
        """Changes the form's coefficient, and the values of A to match."""
        self.problem.set_material(changed)
        self._is_changed = changed
        if not self._matrices:
            self._matrices[False] = self.A.copy()
        if changed not in self._matrices:
            self._matrices[changed], b = self.problem.assemble()
            b.destroy()
        self._matrices[changed].copy(self.A, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self.A.setOption(PETSc.Mat.Option.SPD, True)

    def exact(self) -> ExactSolution:
        """For the present values."""
        if self._is_changed not in self._exact:
            A, problem = self.A.copy(), self.problem  # the peers' matrix must not know the space
            aj.attach_space(A, [problem.space, *problem.other_spaces])
            self._exact[self._is_changed] = ExactSolution(A, self.b)
            A.destroy()
        return self._exact[self._is_changed]

    def set_target(self, error: float, is_direct: bool) -> None:
        """The peers are to reach this error of ours, or the largest if several of ours run."""
        earlier = self._our_errors.get(self._is_changed, 0.0)
        self._our_errors[self._is_changed] = max(error, earlier, _USUAL_ERROR * is_direct)

    def target(self) -> float:
        ours = self._our_errors.get(self._is_changed, _USUAL_ERROR)
        return max(ours, _LEAST_ERROR, _CLEAR_OF_ROUNDING * self.exact().rounding)

    def destroy(self) -> None:
        for created in (self.A, self.b, *self._matrices.values(), *self._exact.values()):
            created.destroy()
