"""The heat equation in a time loop that keeps the matrix, the set-up and the last solution.

    ∂u/∂t = Δu   in the unit square,   u = 0 on its boundary.

A Crank-Nicolson step from u₀ solves ∫ uv + ½Δt ∇u·∇v dx = ∫ u₀v − ½Δt ∇u₀·∇v dx.
The exact solution is exp(−2π²t) sin πx sin πy.

    mpiexec -n 2 python demos/heat.py
"""

import argparse

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

import dolfinx_accjacobi as aj

END_TIME = 0.02

parser = argparse.ArgumentParser(description="The heat equation in a time loop.")
parser.add_argument("--cells", type=int, default=64, metavar="N", help="along each side")
parser.add_argument("--steps", type=int, default=10, metavar="N")
arguments = parser.parse_args()
comm, say = MPI.COMM_WORLD, PETSc.Sys.Print

square = mesh.create_unit_square(comm, arguments.cells, arguments.cells)
square.topology.create_connectivity(1, 2)
V = fem.functionspace(square, ("Lagrange", 1))
boundary = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(square.topology))

uh = fem.Function(V)  # the last step's solution on entry to a solve, and the new one on exit
uh.interpolate(lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
dt = fem.Constant(square, END_TIME / arguments.steps)
a = (u * v + dt / 2 * ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
L = (uh * v - dt / 2 * ufl.inner(ufl.grad(uh), ufl.grad(v))) * ufl.dx
problem = aj.LinearProblem(a, L, bcs=[fem.dirichletbc(0.0, boundary, V)], u=uh, warm_start=True)

say("step  iterations  set-up (s)  solve (s)")
for step in range(1, arguments.steps + 1):
    problem.solve()  # sees that nothing in `a` has changed
    report = problem.report
    say(f"{step:4}{report.iterations:12}{report.setup_time:12.4f}{report.solve_time:11.4f}")

x = ufl.SpatialCoordinate(square)
exact = np.exp(-2 * np.pi**2 * END_TIME) * ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])
squared_error = comm.allreduce(fem.assemble_scalar(fem.form((uh - exact) ** 2 * ufl.dx)))
say(f"L2 error at t = {END_TIME}: {np.sqrt(squared_error):.3e}")
