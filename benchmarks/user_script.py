"""Ordinary FEniCSx scripts, which `scripts.py` times. Each prints three sums of its solution.

Arguments: `ours` or `dolfinx`, the script, the dimension, the cells along a side, and
`petsc_options` as JSON. The first argument changes the import, and nothing else.
"""

import json
import sys

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from ufl import dx, grad, inner

if sys.argv[1] == "ours":
    import dolfinx_accjacobi as classes
else:
    import dolfinx.fem.petsc as classes

WORLD = MPI.COMM_WORLD
equation, dim, cells = sys.argv[2], int(sys.argv[3]), int(sys.argv[4])
keywords = {"petsc_options": json.loads(sys.argv[5])}
if tuple(map(int, dolfinx.__version__.split(".")[:2])) >= (0, 10):
    keywords["petsc_options_prefix"] = "script_"


def scalar_problem():
    create_mesh = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    domain = create_mesh(WORLD, *[cells] * dim)
    V = getattr(fem, "functionspace", fem.FunctionSpace)(domain, ("Lagrange", 1))
    sides = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0) | np.isclose(x[0], 1))
    return V, ufl.TrialFunction(V), ufl.TestFunction(V), [fem.dirichletbc(fem.Function(V), sides)]


def poisson():
    V, u, v, bcs = scalar_problem()
    x = ufl.SpatialCoordinate(V.mesh)
    source = 10 * ufl.exp(-((x[0] - 0.4) ** 2 + (x[1] - 0.3) ** 2) / 0.02)
    a, L = inner(grad(u), grad(v)) * dx, inner(source, v) * dx
    return classes.LinearProblem(a, L, bcs=bcs, **keywords).solve()


def heat():
    """A Gaussian hill spreads over the domain, by implicit Euler."""
    V, u, v, bcs = scalar_problem()
    previous, step = fem.Function(V), 1e-3
    previous.interpolate(lambda x: np.exp(-80 * ((x[0] - 0.4) ** 2 + (x[1] - 0.3) ** 2)))
    a, L = inner(u, v) * dx + step * inner(grad(u), grad(v)) * dx, inner(previous, v) * dx
    problem = classes.LinearProblem(a, L, bcs=bcs, **keywords)
    for _ in range(50):
        previous.x.array[:] = problem.solve().x.array
    return previous


def beam(length):
    """Linear tetrahedra, clamped at x = 0."""
    domain = mesh.create_box(WORLD, [[0, 0, 0], [length, 1, 1]], [length * cells, cells, cells])
    V = fem.functionspace(domain, ("Lagrange", 1, (3,)))
    return V, [hold(V, 0, fem.Constant(domain, np.zeros(3)))]


def hold(V, place, value):
    end = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], place))
    return fem.dirichletbc(value, end, V)


def work(u, v):
    """Stress times strain."""
    return 2 * inner(ufl.sym(grad(u)), ufl.sym(grad(v))) + 1.5 * ufl.div(u) * ufl.div(v)


def describe_solid(A, V):
    """What an expert tells PETSc: the matrix is definite, and has the rigid body modes."""
    points = A.createVecRight()
    points.array[:] = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local].ravel()
    A.setNearNullSpace(PETSc.NullSpace().createRigidBody(points))
    A.setOption(PETSc.Mat.Option.SPD, True)
    A.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)


def solid_problem(V, modulus, L, bcs):
    a = modulus * work(ufl.TrialFunction(V), ufl.TestFunction(V)) * dx(degree=1)
    problem = classes.LinearProblem(a, L, bcs=bcs, **keywords)
    describe_solid(problem.A, V)
    return problem


def elasticity():
    """A cantilever under its weight."""
    V, bcs = beam(3)
    return solid_problem(V, 1, -0.01 * ufl.TestFunction(V)[2] * dx, bcs).solve()


def hyperelasticity():
    """A neo-Hookean cantilever under its weight, whose tip sinks by about its height."""
    V, bcs = beam(3)
    u = fem.Function(V)
    stretch = ufl.Identity(3) + grad(u)
    volume = ufl.ln(ufl.det(stretch))
    energy = inner(stretch, stretch) / 2 - volume + 0.75 * volume**2 + 0.02 * u[2]
    keywords["petsc_options"] |= {"snes_rtol": 1e-8, "snes_stol": 0}
    keywords["petsc_options"]["snes_linesearch_type"] = "basic"
    residual = ufl.derivative(energy * dx(degree=1), u)
    problem = classes.NonlinearProblem(residual, u, bcs=bcs, **keywords)
    describe_solid(problem.A, V)
    return problem.solve()


def by_cell(expression, Q):
    return fem.Expression(expression, Q.element.interpolation_points)


def topology():
    """Least compliance at 30% volume, by the optimality criterion with filtered sensitivities."""
    V, bcs = beam(2)
    Q, W = (fem.functionspace(V.mesh, element) for element in (("DG", 0), ("Lagrange", 1)))
    density, gain, nodal_gain = fem.Function(Q), fem.Function(Q), fem.Function(W)
    density.x.array[:] = 0.3
    x = ufl.SpatialCoordinate(V.mesh)
    load = ufl.exp(-((x[0] - 2) ** 2 + x[2] ** 2) / 0.02) * ufl.TestFunction(V)[2]
    problem = solid_problem(V, 1e-6 + density**3, -load * ufl.ds(degree=2), bcs)

    def at_nodes(form):
        vector = fem.assemble_vector(form)
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        vector.scatter_forward()
        return vector.array.copy()

    w = ufl.TestFunction(W)
    volumes = at_nodes(fem.form(w * dx))
    energies = fem.form(density**3 * work(problem.u, problem.u) * w * dx(degree=1))
    filtered = by_cell(nodal_gain / density, Q)
    owned = Q.dofmap.index_map.size_local
    for _ in range(15):
        problem.solve()
        nodal_gain.x.array[:] = at_nodes(energies) / volumes
        gain.interpolate(filtered)
        old = density.x.array
        wanted = old * np.sqrt(gain.x.array)
        least, most = np.maximum(old - 0.2, 1e-3), np.minimum(old + 0.2, 1)
        low, high = -20.0, 20.0
        for _ in range(36):
            middle = (low + high) / 2
            new = np.clip(wanted * np.exp(-middle), least, most)
            is_heavy = WORLD.allreduce((new[:owned] - 0.3).sum()) > 0
            low, high = (middle, high) if is_heavy else (low, middle)
        density.x.array[:] = new
    return problem.u


def fracture():
    """A notched bar is pulled apart: the AT2 phase field, with a history and staggered steps."""
    V, bcs = beam(2)
    Q, W = (fem.functionspace(V.mesh, element) for element in (("DG", 0), ("Lagrange", 1)))
    damage, history, energy = fem.Function(W), fem.Function(Q), fem.Function(Q)
    width = 2 / cells
    history.interpolate(lambda x: 100 / width * ((abs(x[0] - 1) < width / 2) & (x[2] < 0.3)))
    pull, no_load = (fem.Constant(V.mesh, np.zeros(3)) for _ in range(2))
    L = inner(no_load, ufl.TestFunction(V)) * ufl.ds
    solid = solid_problem(V, (1 - damage) ** 2 + 1e-6, L, [*bcs, hold(V, 2, pull)])
    d, w = ufl.TrialFunction(W), ufl.TestFunction(W)
    length = fem.Constant(V.mesh, width)
    a = ((1 / length + 2 * history) * d * w + length * inner(grad(d), grad(w))) * dx
    # The mass term makes this matrix easy, so an expert takes ICC.
    easy = {"ksp_type": "cg", "ksp_rtol": 1e-8, "pc_type": "bjacobi", "sub_pc_type": "icc"}
    easy["ksp_initial_guess_nonzero"] = True
    crack = classes.LinearProblem(
        a, 2 * history * w * dx, u=damage, petsc_options=easy, petsc_options_prefix="crack_"
    )
    stored = by_cell(work(solid.u, solid.u) / 2, Q)
    for step in range(1, 16):
        crack.solve()
        pull.value[0] = 0.1 * step / np.sqrt(width)
        solid.solve()
        energy.interpolate(stored)
        np.maximum(history.x.array, energy.x.array, out=history.x.array)
    return solid.u


SCRIPTS = poisson, heat, elasticity, hyperelasticity, topology, fracture
solution = {script.__name__: script for script in SCRIPTS}[equation]()
dofmap = solution.function_space.dofmap
values = np.abs(solution.x.array[: dofmap.index_map.size_local * dofmap.index_map_bs])
sums = [WORLD.allreduce(float(np.sum(values**power))) for power in (1, 2, 4)]
if WORLD.rank == 0:
    unknowns = dofmap.index_map.size_global * dofmap.index_map_bs
    print(json.dumps({"unknowns": unknowns, "sums": sums}))
