"""Poisson's equation on a plate with three holes.

    −Δu = 1   in the plate,
      u = 0   on the left edge (tag 1),
  ∂u/∂n = 1   on the right edge (tag 2), and 0 on the rest of the boundary.

In weak form: ∫ ∇u·∇v dx = ∫ v dx + ∫₂ v ds for all v that vanish on the left edge.

    mpiexec -n 2 python demos/poisson.py --refine 4
"""

import argparse
import time
from pathlib import Path

from mpi4py import MPI

import ufl
from dolfinx import fem, io, mesh
from dolfinx.fem.petsc import LinearProblem
from petsc4py import PETSc

import dolfinx_accjacobi as aj

FIXED, LOADED = 1, 2
MESH = Path(__file__).resolve().parents[1] / "meshes" / "plate.xdmf"

parser = argparse.ArgumentParser(description="Poisson's equation on a plate with holes.")
parser.add_argument("--refine", type=int, default=3, metavar="N", help="uniform refinements")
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
L = v * ufl.dx + v * ds(LOADED)
bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, tags.find(FIXED)), V)]

cg = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-8, "ksp_error_if_not_converged": True}
builders = {
    "KSPCG + Jacobi": lambda: LinearProblem(
        a, L, bcs=bcs, petsc_options_prefix="cg_", petsc_options=cg
    ),
    "per-rank block J": lambda: aj.LinearProblem(a, L, bcs=bcs, solver_options={"metric": "block"}),
    "default": lambda: aj.LinearProblem(a, L, bcs=bcs),
}

say(f"Poisson on the plate: {V.dofmap.index_map.size_global:,} unknowns, {comm.size} rank(s)")
say("Times include assembly and set-up. A first run also compiles, which is not timed.\n")
say(f"{'solver':18}{'iterations':>10}{'seconds':>9}{'difference':>12}  kernels")
reference = None
for name, build in builders.items():
    build().solve()  # compiles the kernels, or loads them from the cache
    problem = build()
    comm.barrier()
    began = time.perf_counter()
    uh = problem.solve()
    seconds = time.perf_counter() - began

    if reference is None:
        reference = uh.x.petsc_vec.copy()
    difference = (uh.x.petsc_vec - reference).norm() / reference.norm()
    iterations = problem.solver.getIterationNumber()
    report = getattr(problem, "report", None)
    kernels = f"{report.kernels} ({report.metric} J)" if report else "petsc"
    say(f"{name:18}{iterations:10}{seconds:9.3f}{difference:12.1e}  {kernels}")

uh.name = "u"
with io.XDMFFile(comm, arguments.output / "poisson.xdmf", "w") as file:
    file.write_mesh(plate)
    file.write_function(uh)
say(f"\nThe difference is relative to KSPCG. For ParaView: {arguments.output / 'poisson.xdmf'}")
