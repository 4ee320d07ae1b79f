"""Linear elasticity of a steel bracket, bolted to a wall and pressed down at its tip.

    −div σ(u) = 0,   σ(u) = 2μ ε(u) + λ tr ε(u) I,   ε(u) = (∇u + ∇uᵀ)/2,

with u = 0 on the wall (tag 1), σn = t on the tip (tag 2), and σn = 0 elsewhere.
In weak form: ∫ σ(u):ε(v) dx = ∫₂ t·v ds for all v that vanish on the wall.

    mpiexec -n 2 python demos/elasticity.py --refine 1
"""

import argparse
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, io, mesh
from dolfinx.fem.petsc import LinearProblem
from petsc4py import PETSc

import dolfinx_accjacobi as aj

FIXED, LOADED = 1, 2
YOUNG, POISSON_RATIO, TRACTION = 210e9, 0.3, (0.0, 0.0, -1e6)  # SI units
MESH = Path(__file__).resolve().parents[1] / "meshes" / "bracket.xdmf"

parser = argparse.ArgumentParser(description="Linear elasticity of a bracket.")
parser.add_argument("--refine", type=int, default=0, metavar="N", help="uniform refinements")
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
L = ufl.inner(fem.Constant(bracket, TRACTION), v) * ds(LOADED)
bcs = [fem.dirichletbc(np.zeros(3), fem.locate_dofs_topological(V, 2, tags.find(FIXED)), V)]

cg = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-8, "ksp_error_if_not_converged": True}
builders = {
    "KSPCG + Jacobi": lambda: LinearProblem(
        a, L, bcs=bcs, petsc_options_prefix="cg_", petsc_options=cg
    ),
    "per-rank block J": lambda: aj.LinearProblem(a, L, bcs=bcs, solver_options={"metric": "block"}),
    "default": lambda: aj.LinearProblem(a, L, bcs=bcs),
}

unknowns = 3 * V.dofmap.index_map.size_global
say(f"Elasticity of the bracket: {unknowns:,} unknowns, {comm.size} rank(s)")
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

uh.name = "displacement"
with io.XDMFFile(comm, arguments.output / "elasticity.xdmf", "w") as file:
    file.write_mesh(bracket)
    file.write_function(uh)
say(f"\nThe difference is relative to KSPCG. For ParaView: {arguments.output / 'elasticity.xdmf'}")
