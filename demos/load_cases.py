"""A cantilever under many loads, which are solved together.

    −div σ(u) = 0,   u = 0 at x = 0,   σn = (0, cos θ, sin θ) at x = 4,

for directions θ all around the axis. The section is square, so the tip gives way alike in each.

    mpiexec -n 2 python demos/load_cases.py
"""

import argparse

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix, assemble_vector, set_bc
from petsc4py import PETSc

import dolfinx_accjacobi as aj

parser = argparse.ArgumentParser(description="Many load cases at once.")
parser.add_argument("--cells", type=int, default=12, metavar="N", help="across the beam")
parser.add_argument("--cases", type=int, default=16, metavar="N")
arguments = parser.parse_args()
comm, say, n = MPI.COMM_WORLD, PETSc.Sys.Print, arguments.cells

beam = mesh.create_box(comm, [[0, 0, 0], [4, 1, 1]], [4 * n, n, n], mesh.CellType.hexahedron)
V = fem.functionspace(beam, ("Lagrange", 1, (3,)))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(beam)
bcs = [fem.dirichletbc(np.zeros(3), fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)]
a = ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) * ufl.dx(degree=2)  # E = 1, ν = 0
traction = fem.Constant(beam, np.zeros(3))
L = fem.form(ufl.conditional(x[0] > 4 - 1e-9, 1, 0) * ufl.inner(traction, v) * ufl.ds)

A = assemble_matrix(fem.form(a), bcs=bcs)
A.assemble()
aj.attach_space(A, V)

B = PETSc.Mat().createDense((A.getSizes()[0], (None, arguments.cases)), comm=comm)
B.setUp()
angles = np.linspace(0, 2 * np.pi, arguments.cases, endpoint=False)
for angle, column in zip(angles, B.getDenseArray().T, strict=True):
    traction.value = 0, np.cos(angle), np.sin(angle)
    b = assemble_vector(L)
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    set_bc(b, bcs)
    column[:] = b.array_r
B.assemble()

report = aj.Solver(A).solve(B, X := B.duplicate())  # report.columns has one for each case
say(str(report))

deflections = comm.allreduce((B.getDenseArray() * X.getDenseArray()).sum(axis=0))
say(f"Least deflection: {deflections.min():.4f}\nLargest deflection: {deflections.max():.4f}")
say(f"Timoshenko's beam: {4 * 4**3 + 4 * 2 * 6 / 5:.1f}")
