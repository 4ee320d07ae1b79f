"""A problem's assembled system: what the peers solve, and what judges every answer."""

from __future__ import annotations

from mpi4py import MPI

from petsc4py import PETSc

from problems import Problem

_FLAT = 0.02  # a height up to which the fill of a factorisation is that of two dimensions


class System:
    def __init__(self, problem: Problem, rtol: float) -> None:
        self.problem, self.rtol = problem, rtol
        self.A, self.b = problem.assemble()
        self.dim, self.is_elastic = problem.space.mesh.geometry.dim, self.A.getBlockSize() > 1
        self.has_edges = problem.space.ufl_element().family_name == "N1E"
        domain = problem.space.mesh
        self.is_flat = (
            domain.comm.allreduce(domain.geometry.x[:, 2].max(initial=0), MPI.MAX) < _FLAT
        )
        self.A.setOption(PETSc.Mat.Option.SPD, True)  # saves MUMPS its pivoting, GAMG a transpose
        self._matrices: dict[bool, PETSc.Mat] = {}

    def set_material(self, changed: bool) -> None:
        """Changes the form's coefficient, and the values of A to match."""
        self.problem.set_material(changed)
        if not self._matrices:
            self._matrices[False] = self.A.copy()
        if changed not in self._matrices:
            self._matrices[changed], b = self.problem.assemble()
            b.destroy()
        self._matrices[changed].copy(self.A, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self.A.setOption(PETSc.Mat.Option.SPD, True)

    def residual(self, x: PETSc.Vec) -> float:
        """‖b − Ax‖₂ / ‖b‖₂."""
        residual = self.A.createVecLeft()
        self.A.mult(x, residual)
        residual.aypx(-1, self.b)
        norm = residual.norm()
        residual.destroy()
        return norm / self.b.norm()

    def destroy(self) -> None:
        for created in (self.A, self.b, *self._matrices.values()):
            created.destroy()
