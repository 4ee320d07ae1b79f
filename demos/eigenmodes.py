"""The lowest modes of a box, by SLEPc's LOBPCG with our preconditioner.

    −Δu = λu   in the unit cube,   u = 0 on its boundary.

The exact eigenvalues are π²(i² + j² + k²) for positive integers i, j and k.

    mpiexec -n 2 python demos/eigenmodes.py
"""

import argparse

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc
from slepc4py import SLEPc

import dolfinx_accjacobi as aj

parser = argparse.ArgumentParser(description="Eigenmodes by LOBPCG.")
parser.add_argument("--cells", type=int, default=32, metavar="N", help="along each side")
parser.add_argument("--modes", type=int, default=10, metavar="N")
arguments = parser.parse_args()
comm, say, n = MPI.COMM_WORLD, PETSc.Sys.Print, arguments.cells

cube = mesh.create_unit_cube(comm, n, n, n, mesh.CellType.hexahedron)
cube.topology.create_connectivity(2, 3)
V = fem.functionspace(cube, ("Lagrange", 1))
boundary = fem.locate_dofs_topological(V, 2, mesh.exterior_facet_indices(cube.topology))
bcs = [fem.dirichletbc(0.0, boundary, V)]
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
K = assemble_matrix(fem.form(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx), bcs=bcs)
# Without mass, the Dirichlet rows have no eigenvalues among the lowest.
M = assemble_matrix(fem.form(u * v * ufl.dx), bcs=bcs, diag=0.0)
K.assemble()
M.assemble()
aj.attach_space(K, V)

eps = SLEPc.EPS().create(comm)
eps.setOperators(K, M)
eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
eps.setType("lobpcg")
eps.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
eps.setDimensions(arguments.modes)
eps.setTolerances(1e-6)
(transform := eps.getST()).setPreconditionerMat(K)
transform.getKSP().setType("preonly")  # one cycle for each block of vectors
transform.getKSP().getPC().setType("python")
transform.getKSP().getPC().setPythonContext(aj.PC())
eps.solve()

values = sorted(eps.getEigenvalue(k).real / np.pi**2 for k in range(eps.getConverged()))
say(f"Iterations: {eps.getIterationNumber()}")
say("λ/π²:", *(f"{value:.3f}" for value in values[: arguments.modes]))
