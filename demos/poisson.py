"""Poisson's equation on a plate with three holes.

    −Δu = 1   in the plate,
      u = 0   on the left edge (tag 1),
  ∂u/∂n = 1   on the right edge (tag 2), and 0 on the rest of the boundary.

In weak form: ∫ ∇u·∇v dx = ∫ v dx + ∫₂ v ds for all v that vanish on the left edge.

    mpiexec -n 2 python demos/poisson.py
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import ufl
from dolfinx import fem, io, mesh
from petsc4py import PETSc

import dolfinx_accjacobi as aj
from common.comparison import side_by_side

FIXED, LOADED = 1, 2
MESH = Path(__file__).resolve().parents[1] / "meshes" / "plate.xdmf"

parser = argparse.ArgumentParser(description="Poisson's equation on a plate with holes.")
parser.add_argument("--refine", type=int, default=4, metavar="N", help="uniform refinements")
parser.add_argument("--output", type=Path, default=Path("output"), metavar="FOLDER")
arguments = parser.parse_args()
comm, say = MPI.COMM_WORLD, PETSc.Sys.Print

with io.XDMFFile(comm, MESH, "r", encoding=io.XDMFFile.Encoding.ASCII) as file:
    plate = file.read_mesh(mesh.GhostMode.none)
    plate.topology.create_connectivity(1, 2)
    tags = file.read_meshtags(plate, "facets")
for _ in range(arguments.refine):
    plate, *parents = mesh.refine(
        plate, partitioner=None, option=mesh.RefinementOption.parent_cell_and_facet
    )
    plate.topology.create_connectivity(1, 2)
    tags = mesh.transfer_meshtag(tags, plate, *parents)

V = fem.functionspace(plate, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
ds = ufl.Measure("ds", plate, subdomain_data=tags)
a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
one = fem.Constant(plate, PETSc.ScalarType(1))
L = ufl.inner(one, v) * ufl.dx + ufl.inner(one, v) * ds(LOADED)
left = fem.locate_dofs_topological(V, 1, tags.find(FIXED))
bcs = [fem.dirichletbc(PETSc.ScalarType(0), left, V)]

say("Poisson on the plate. The first run on a machine compiles the kernels.")
# For the paper's block J, add solver_options={"metric": "block", "momentum": "nesterov"}.
problem = aj.LinearProblem(a, L, bcs=bcs)
uh = problem.solve()
say(str(problem.report))

uh.name = "u"
with io.XDMFFile(comm, arguments.output / "poisson.xdmf", "w") as file:
    file.write_mesh(plate)
    file.write_function(uh)
say(f"For ParaView: {arguments.output / 'poisson.xdmf'}")

# The same problem with other solvers. A copy of this script can do without it.
side_by_side(
    a, L, bcs, ["block-nesterov", "default", "cg-jacobi", "cg-bjacobi", "cg-gamg", "mumps"]
)
