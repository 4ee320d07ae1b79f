"""A pure Neumann problem, whose matrix is singular.

    −Δu = 2π² cos πx cos πy   in the unit square,   ∂u/∂n = 0 on its boundary.

The solutions are cos πx cos πy plus any constant. No point is pinned: the constants are declared
as the null space, and the solver returns the solution whose nodal values sum to zero.

    mpiexec -n 2 python demos/neumann.py
"""

import argparse

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

import dolfinx_accjacobi as aj

parser = argparse.ArgumentParser(description="A pure Neumann problem.")
parser.add_argument("--cells", type=int, default=64, metavar="N", help="along each side")
arguments = parser.parse_args()
comm, say = MPI.COMM_WORLD, PETSc.Sys.Print


def integral(integrand: ufl.core.expr.Expr) -> float:
    return comm.allreduce(fem.assemble_scalar(fem.form(integrand * ufl.dx))).real


square = mesh.create_unit_square(comm, arguments.cells, arguments.cells)
V = fem.functionspace(square, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
x = ufl.SpatialCoordinate(square)
exact = ufl.cos(np.pi * x[0]) * ufl.cos(np.pi * x[1])
a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
L = ufl.inner(2 * np.pi**2 * exact, v) * ufl.dx

constants = PETSc.NullSpace().create(constant=True, comm=comm)
problem = aj.LinearProblem(a, L, nullspace=constants)
uh = problem.solve()
say(str(problem.report))

uh.x.array[:] -= integral(uh)  # the exact solution has zero mean, and the square has area 1
say(f"L2 error: {np.sqrt(integral((uh - exact) ** 2)):.3e}")
