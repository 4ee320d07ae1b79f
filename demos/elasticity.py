"""Linear elasticity of a steel bracket, bolted to a wall and pressed down at its tip.

    −div σ(u) = 0,   σ(u) = 2μ ε(u) + λ tr ε(u) I,   ε(u) = (∇u + ∇uᵀ)/2,

with u = 0 on the wall (tag 1), σn = t on the tip (tag 2), and σn = 0 elsewhere.
In weak form: ∫ σ(u):ε(v) dx = ∫₂ t·v ds for all v that vanish on the wall.

    mpiexec -n 2 python demos/elasticity.py
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, io, mesh
from petsc4py import PETSc

import dolfinx_accjacobi as aj
from common.comparison import side_by_side

FIXED, LOADED = 1, 2
YOUNG, POISSON_RATIO, TRACTION = 210e9, 0.3, (0.0, 0.0, -1e6)  # SI units
MESH = Path(__file__).resolve().parents[1] / "meshes" / "bracket.xdmf"

parser = argparse.ArgumentParser(description="Linear elasticity of a bracket.")
parser.add_argument("--refine", type=int, default=2, metavar="N", help="uniform refinements")
parser.add_argument("--output", type=Path, default=Path("output"), metavar="FOLDER")
arguments = parser.parse_args()
comm, say = MPI.COMM_WORLD, PETSc.Sys.Print

with io.XDMFFile(comm, MESH, "r", encoding=io.XDMFFile.Encoding.ASCII) as file:
    bracket = file.read_mesh(mesh.GhostMode.none)
    bracket.topology.create_connectivity(2, 3)
    tags = file.read_meshtags(bracket, "facets")
for _ in range(arguments.refine):
    bracket.topology.create_entities(1)
    bracket, *parents = mesh.refine(
        bracket, partitioner=None, option=mesh.RefinementOption.parent_cell_and_facet
    )
    bracket.topology.create_connectivity(2, 3)
    tags = mesh.transfer_meshtag(tags, bracket, *parents)

V = fem.functionspace(bracket, ("Lagrange", 1, (3,)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
ds = ufl.Measure("ds", bracket, subdomain_data=tags)
mu = YOUNG / (2 * (1 + POISSON_RATIO))
lame = 2 * mu * POISSON_RATIO / (1 - 2 * POISSON_RATIO)
strain = ufl.sym(ufl.grad(u))
stress = 2 * mu * strain + lame * ufl.tr(strain) * ufl.Identity(3)
a = ufl.inner(stress, ufl.sym(ufl.grad(v))) * ufl.dx
L = ufl.inner(fem.Constant(bracket, np.array(TRACTION, PETSc.ScalarType)), v) * ds(LOADED)
wall = fem.locate_dofs_topological(V, 2, tags.find(FIXED))
bcs = [fem.dirichletbc(np.zeros(3, PETSc.ScalarType), wall, V)]

say("Elasticity on the bracket. The first run on a machine compiles the kernels.")
# For the paper's block J, add solver_options={"metric": "block", "momentum": "nesterov"}.
problem = aj.LinearProblem(a, L, bcs=bcs)
uh = problem.solve()
say(str(problem.report))

uh.name = "displacement"
with io.XDMFFile(comm, arguments.output / "elasticity.xdmf", "w") as file:
    file.write_mesh(bracket)
    file.write_function(uh)
say(f"For ParaView: {arguments.output / 'elasticity.xdmf'}")

# The same problem with other solvers. A copy of this script can do without it.
side_by_side(a, L, bcs, ["block-nesterov", "block", "default", "cg-jacobi", "cg-gamg", "mumps"])
