"""The field of a cubic permanent magnet, in a box that no flux leaves.

    curl(curl A − μ₀M) = 0   in the box,
                 n × A = 0   on its walls,

where the remanence μ₀M is 1 T along z in the magnet. The flux density is B = curl A. The matrix is
singular, since a gradient may be added to A. That needs no gauge: the load is a curl too.

    mpiexec -n 2 python demos/magnetostatics.py
"""

import argparse

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

from dolfinx_accjacobi import LinearProblem

parser = argparse.ArgumentParser(description="The field of a cubic permanent magnet.")
parser.add_argument("--cells", type=int, default=32, help="along an edge; a multiple of 8")
cells, comm = parser.parse_args().cells, MPI.COMM_WORLD

box = mesh.create_box(comm, [[-4, -4, -4], [4, 4, 4]], [cells] * 3)
magnet = fem.Function(fem.functionspace(box, ("DG", 0)))
magnet.interpolate(lambda x: 1.0 * (abs(x).max(axis=0) < 1))

V = fem.functionspace(box, ("N1curl", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
a = ufl.inner(ufl.curl(u), ufl.curl(v)) * ufl.dx
L = ufl.inner(magnet, ufl.curl(v)[2]) * ufl.dx
box.topology.create_connectivity(2, 3)
walls = fem.locate_dofs_topological(V, 2, mesh.exterior_facet_indices(box.topology))

problem = LinearProblem(a, L, bcs=[fem.dirichletbc(fem.Function(V), walls)])
potential = problem.solve()
PETSc.Sys.Print(problem.report)

flux, volume = (
    comm.allreduce(fem.assemble_scalar(fem.form(magnet * f * ufl.dx)))
    for f in (ufl.curl(potential)[2], 1)
)
PETSc.Sys.Print(f"Mean flux density in the magnet: {flux / volume:.3f} T; in free space it is 2/3")
