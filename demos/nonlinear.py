"""Newton's method: an ordinary DOLFINx script, in which only the import has changed.

    −Δu + u³ = f   in the unit square,   u = 0 on its boundary,

with f chosen so that u = 4 sin πx sin πy. The equation minimises a convex energy, so each
Jacobian ∫ ∇w·∇v + 3u²wv dx is symmetric positive definite, and the LU that the options
name is never built.

    mpiexec -n 2 python demos/nonlinear.py
"""

import argparse

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

from dolfinx_accjacobi import NonlinearProblem  # in place of dolfinx.fem.petsc

parser = argparse.ArgumentParser(description="Accelerated Jacobi inside Newton's method.")
parser.add_argument("--cells", type=int, default=64, metavar="N", help="along each side")
arguments = parser.parse_args()
comm, say = MPI.COMM_WORLD, PETSc.Sys.Print

square = mesh.create_unit_square(comm, arguments.cells, arguments.cells)
square.topology.create_connectivity(1, 2)
V = fem.functionspace(square, ("Lagrange", 1))
boundary = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(square.topology))

x = ufl.SpatialCoordinate(square)
exact = 4 * ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])
f = 2 * np.pi**2 * exact + exact**3
uh, v = fem.Function(V), ufl.TestFunction(V)
F = (ufl.inner(ufl.grad(uh), ufl.grad(v)) + (uh**3 - f) * v) * ufl.dx

newton = {"snes_rtol": 1e-9, "snes_monitor": None, "snes_error_if_not_converged": True}
linear = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
problem = NonlinearProblem(
    F,
    uh,
    bcs=[fem.dirichletbc(0.0, boundary, V)],
    petsc_options_prefix="nonlinear_",
    petsc_options=newton | linear,
)
problem.solve()

snes = problem.solver
say(f"Newton steps: {snes.getIterationNumber()}")
say(f"Linear iterations: {snes.getLinearSolveIterations()}")
squared_error = comm.allreduce(fem.assemble_scalar(fem.form((uh - exact) ** 2 * ufl.dx)))
say(f"L2 error: {np.sqrt(squared_error):.3e}")
