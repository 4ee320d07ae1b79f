"""An ordinary FEniCSx script, which `scripts.py` times. It prints three sums of its solution.

Arguments: `ours` or `dolfinx`, `poisson` or `heat`, the dimension, the cells along a side, and
`petsc_options` as JSON. The first argument changes the import, and nothing else.
"""

import json
import sys

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem, mesh

if sys.argv[1] == "ours":
    from dolfinx_accjacobi import LinearProblem
else:
    from dolfinx.fem.petsc import LinearProblem

equation, dim, cells = sys.argv[2], int(sys.argv[3]), int(sys.argv[4])
keywords = {"petsc_options": json.loads(sys.argv[5])}
if tuple(map(int, dolfinx.__version__.split(".")[:2])) >= (0, 10):
    keywords["petsc_options_prefix"] = "script_"

create_mesh = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
domain = create_mesh(MPI.COMM_WORLD, *[cells] * dim)
V = getattr(fem, "functionspace", fem.FunctionSpace)(domain, ("Lagrange", 1))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
sides = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 1))
bcs = [fem.dirichletbc(fem.Function(V), sides)]
stiffness = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx

if equation == "poisson":
    source = 10 * ufl.exp(-((x[0] - 0.4) ** 2 + (x[1] - 0.3) ** 2) / 0.02)
    problem = LinearProblem(stiffness, ufl.inner(source, v) * ufl.dx, bcs=bcs, **keywords)
    solution = problem.solve()
else:  # a Gaussian hill spreads over the domain, by implicit Euler
    previous, step = fem.Function(V), 1e-3
    previous.interpolate(lambda x: np.exp(-80 * ((x[0] - 0.4) ** 2 + (x[1] - 0.3) ** 2)))
    a, L = ufl.inner(u, v) * ufl.dx + step * stiffness, ufl.inner(previous, v) * ufl.dx
    problem = LinearProblem(a, L, bcs=bcs, **keywords)
    for _ in range(50):
        solution = problem.solve()
        previous.x.array[:] = solution.x.array

values = np.abs(solution.x.array[: V.dofmap.index_map.size_local])
sums = [domain.comm.allreduce(float(np.sum(values**power))) for power in (1, 2, 4)]
if domain.comm.rank == 0:
    print(json.dumps({"unknowns": V.dofmap.index_map.size_global, "sums": sums}))
