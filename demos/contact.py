"""Hertz's contact: a rigid sphere of radius R is pressed into an elastic block, without friction.

The displacement minimises ½ ∫ σ(u):ε(u) dx, with u = 0 at the base, and on the top face

    u_z ≤ r²/(2R) − depth.

Under a force F, Hertz's pressure is p₀·√(1 − r²/a²), where a³ = 3FR(1 − ν²)/(4E) and
p₀ = 3F/(2πa²). A quarter of the block is meshed, with small cells near the axis.

    mpiexec -n 2 python demos/contact.py
"""

import argparse
import itertools
import math

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

import dolfinx_accjacobi as aj
from common.bounded import METHODS, Programme

YOUNG, POISSON_RATIO, RADIUS, DEPTH = 210e9, 0.3, 2.0, 5e-3  # SI units

parser = argparse.ArgumentParser(description="A rigid sphere on an elastic block.")
parser.add_argument("--cells", type=int, default=24, metavar="N", help="along an edge")
cells, comm, say = parser.parse_args().cells, MPI.COMM_WORLD, PETSc.Sys.Print

block = mesh.create_unit_cube(comm, cells, cells, cells, mesh.CellType.hexahedron)
block.geometry.x[:] = np.sinh(3 * block.geometry.x) / np.sinh(3) * [1, 1, -1]  # the top is z = 0
V = fem.functionspace(block, ("Lagrange", 1, (3,)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
mu = YOUNG / (2 * (1 + POISSON_RATIO))
lame = 2 * mu * POISSON_RATIO / (1 - 2 * POISSON_RATIO)
strain = ufl.sym(ufl.grad(u))
stress = 2 * mu * strain + lame * ufl.tr(strain) * ufl.Identity(3)
a = ufl.inner(stress, ufl.sym(ufl.grad(v))) * ufl.dx(degree=2)
L = ufl.inner(fem.Constant(block, np.zeros(3)), v) * ufl.dx


def face(axis: int, at: float) -> np.ndarray:
    return mesh.locate_entities_boundary(block, 2, lambda x: np.isclose(x[axis], at))


bcs = [fem.dirichletbc(np.zeros(3), fem.locate_dofs_topological(V, 2, face(2, -1)), V)]
for axis in (0, 1):  # the planes of symmetry
    dofs = fem.locate_dofs_topological(V.sub(axis), 2, face(axis, 0))
    bcs.append(fem.dirichletbc(0.0, dofs, V.sub(axis)))

x, y, z = V.tabulate_dof_coordinates().T
upper = fem.Function(V)
upper.x.array[:] = np.inf
upper.x.array[2::3] = np.where(z > -1e-9, (x**2 + y**2) / (2 * RADIUS) - DEPTH, np.inf)

say("Hertz's contact. The first run on a machine compiles the kernels.")
problem = aj.LinearProblem(a, L, bcs=bcs, bounds=(None, upper))
uh = problem.solve()
say(str(problem.report))

# The reactions are A·u − b. Over each node's share of the face, they give the pressure.
forces = -(problem.A @ uh.x.petsc_vec - problem.b).array_r[2::3]
shares = dolfinx.fem.petsc.assemble_vector(fem.form(v[2] * ufl.FacetNormal(block)[2] * ufl.ds))
shares.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
top = np.flatnonzero(z[: len(forces)] > -1e-9)
areas, squares = np.abs(shares.array_r[2::3][top]), (x**2 + y**2)[top]
force = 4 * comm.allreduce(forces[top].sum())
reach = (3 * force * RADIUS * (1 - POISSON_RATIO**2) / (4 * YOUNG)) ** (1 / 3)
peak = 3 * force / (2 * math.pi * reach**2)
hertz = peak * np.sqrt(np.maximum(1 - squares / reach**2, 0))
pressure = forces[top] / areas
gap, size = comm.allreduce(np.array([areas @ (pressure - hertz) ** 2, areas @ hertz**2]))
highest = comm.allreduce(pressure.max(initial=0), MPI.MAX)
say(f"Force {force:.3g} N. Peak pressure {highest:.3g} Pa, and by Hertz {peak:.3g} Pa.")
say(f"Relative difference from Hertz's pressure, in the L2 norm: {math.sqrt(gap / size):.3f}")

# The same programme with PETSc's solvers. A copy of this script can do without it.
programme = Programme.of(problem.A, problem.b, -np.inf, upper.x.petsc_vec.array_r)
bounds = programme.lower, programme.upper
ours = programme.seconds(lambda x, _: aj.Solver(problem.A).solve(problem.b, x, bounds))
say(f"{'ours':<22}{ours:.2f} s")
limit = 5 * ours
for method, pc in itertools.product(METHODS, ("ICC", "GAMG")):
    seconds = programme.peer_seconds(method, pc, limit)
    outcome = f"{seconds:.2f} s" if seconds < math.inf else f"not solved in {limit:.2f} s"
    say(f"{method + ' + ' + pc:<22}{outcome}")
