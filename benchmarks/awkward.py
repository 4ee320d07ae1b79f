"""Plain diffusion and elasticity, on meshes and materials as people have them.

The hierarchy was developed on the first seven. The other ten were written afterwards.
"""

from __future__ import annotations

from collections.abc import Callable

from mpi4py import MPI  # noqa: F401

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dot, grad, inner, sym
from ufl.core.expr import Expr

from problems import (
    HEXAHEDRON,
    QUADRILATERAL,
    WORLD,
    Field,
    Problem,
    box,
    cellwise,
    clamp,
    constant,
    diffusion,
    elasticity,
    measure,
    rectangle,
    space_on,
    uniform,
)

_TETRAHEDRON = mesh.CellType.tetrahedron


def _brick(counts: list[int], cell: mesh.CellType = HEXAHEDRON) -> mesh.Mesh:
    return mesh.create_unit_cube(WORLD, *counts, cell)


def _part(domain: mesh.Mesh, is_kept: Field) -> mesh.Mesh:
    """The cells whose midpoints pass the test."""
    dim = domain.topology.dim
    domain.topology.create_connectivity(dim, dim)
    cells = np.arange(domain.topology.index_map(dim).size_local, dtype=np.int32)
    kept = cells[is_kept(mesh.compute_midpoints(domain, dim, cells).T)]
    return mesh.create_submesh(domain, dim, kept)[0]


def _hills(x: np.ndarray, frequency: float) -> np.ndarray:
    """A smooth random field of unit variance."""
    random = np.random.default_rng(1)
    phases = frequency * random.normal(size=(50, len(x))) @ x + random.uniform(0, 7, (50, 1))
    return np.sin(phases).sum(axis=0) / 5


def _held(V: fem.FunctionSpace, where: Field, component: int | None = None) -> fem.DirichletBC:
    dim = V.mesh.topology.dim - 1
    facets = mesh.locate_entities_boundary(V.mesh, dim, where)
    if component is None:
        return fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, dim, facets))
    part = V.sub(component)
    return fem.dirichletbc(0.0, fem.locate_dofs_topological(part, dim, facets), part)


def _hooke(strain: Expr, test: Expr) -> Expr:
    """For a Poisson ratio of 0.3, in units of twice the shear modulus."""
    return inner(strain, test) + 0.75 * ufl.tr(strain) * ufl.tr(test)


def _solid(V: fem.FunctionSpace, law: Callable[[Expr, Expr], Expr], degree: int = 1) -> Problem:
    """Clamped at x = 0, under a slanted weight. The law takes two displacement gradients."""
    u, v, k = ufl.TrialFunction(V), ufl.TestFunction(V), cellwise(V.mesh, uniform)
    dx = measure(V.mesh, degree)
    bcs = [_held(V, lambda x: np.isclose(x[0], 0), axis) for axis in range(len(u))]
    return Problem(k * law(grad(u), grad(v)) * dx, sum(v) * dx, bcs, V, k)


def _linear(du: Expr, dv: Expr) -> Expr:
    return _hooke(sym(du), sym(dv))


def ocean(cells: int) -> Problem:
    """The pressure in a basin of 100 km by 600 m with a rough floor, fixed in one corner."""
    domain = _brick([cells, cells, 3 * cells // 8])
    domain = _part(domain, lambda x: x[2] < np.maximum(0.7 + 0.2 * _hills(x[:2], 12), 0.1))
    flow = cellwise(domain, lambda x: _hills(x, 6))
    x = domain.geometry.x
    x[:, :2] *= 1e5
    x[:, 2] = 600 * np.sinh(3 * x[:, 2]) / np.sinh(3)
    problem = diffusion(domain)
    V = problem.space
    problem.L = flow * ufl.TestFunction(V).dx(0) * measure(domain, 1)
    corner = fem.locate_dofs_geometrical(V, lambda x: abs(x).sum(axis=0) < 1e-3)
    problem.bcs = [fem.dirichletbc(0.0, corner, V)]
    return problem


def casing(cells: int) -> Problem:
    """Direct current of second order around a steel pipe, with cells that grow outwards."""
    domain, width = _brick([cells] * 3, _TETRAHEDRON), 2.01 / cells
    x = domain.geometry.x
    x[:, :2] = 2 * x[:, :2] - 1
    k = cellwise(domain, lambda x: 1 + 1e8 * ((abs(x[:2]).max(axis=0) < width) & (x[2] < 0.7)))
    source = cellwise(domain, lambda x: 1.0 * (abs(x - [[0.45], [0], [0]]).max(axis=0) < width))
    x[:] = 500 * np.sinh(7 * x) / np.sinh(7)
    V, r = space_on(domain, 2), ufl.SpatialCoordinate(domain)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    decay = dot(r, ufl.FacetNormal(domain)) / (1 + dot(r, r))
    a = k * dot(grad(u), grad(v)) * ufl.dx + decay * u * v * ufl.ds(degree=4)
    return Problem(a, source * v * ufl.dx, [], V, k)


def cut_cells(cells: int) -> Problem:
    """A perforated block whose holes cut through the cells, as in a level set method."""
    domain = _brick([3 * cells // 2, cells, 3 * cells // 5])
    domain.geometry.x[:] *= [1.5, 1, 0.6]
    x = ufl.SpatialCoordinate(domain)
    is_hole = ufl.cos(17 * x[0] + 3 * x[2]) + ufl.cos(19 * x[1]) > 0.2
    stiffness = ufl.conditional(is_hole, 1e-6, 1.0)
    return _solid(space_on(domain, 1, vector=True), lambda *both: stiffness * _linear(*both))


def slip_shell(cells: int) -> Problem:
    """Viscous flow in a mantle: it sticks to the core, and a penalty lets it slip outside."""
    domain = _part(_brick([cells] * 3), lambda x: abs(x - 0.5).max(axis=0) > 0.25)
    x = domain.geometry.x
    x[:] = 2 * x - 1
    x *= (abs(x).max(axis=1) / np.linalg.norm(x, axis=1))[:, None]
    V, k, r = (
        space_on(domain, 2, vector=True),
        cellwise(domain, uniform),
        ufl.SpatialCoordinate(domain),
    )
    u, v, up, dx = (
        ufl.TrialFunction(V),
        ufl.TestFunction(V),
        r / dot(r, r) ** 0.5,
        measure(domain, 2),
    )
    a = 2 * k * inner(sym(grad(u)), sym(grad(v))) * dx
    a += 1e7 * dot(u, up) * dot(v, up) * ufl.ds(degree=4)
    core = _held(V, lambda x: np.linalg.norm(x, axis=0) < 0.55)
    return Problem(a, r[0] * r[2] * dot(up, v) * dx, [core], V, k)


def _bar(cells: int) -> fem.FunctionSpace:
    return space_on(box(cells, 6, HEXAHEDRON), 1, vector=True)


def turned(cells: int) -> Problem:
    """The tangent of a bar that has turned by a right angle."""
    V = _bar(cells)
    back = constant(V.mesh, [[0, 1, 0], [-1, 0, 0], [0, 0, 1]])
    return _solid(V, lambda du, dv: _linear(back * du, back * dv))


def _yielding(flow: Expr, hardening: float) -> Callable[[Expr, Expr], Expr]:
    """The tangent of von Mises plasticity, for a flow of unit size."""
    return lambda du, dv: _linear(du, dv) - (1 - hardening) * inner(flow, du) * inner(flow, dv)


def plastic(cells: int) -> Problem:
    """The tangent of a bar that yields in tension all over."""
    V = _bar(cells)
    return _solid(V, _yielding(constant(V.mesh, np.diag([2, -1, -1]) / 6**0.5), 1e-4))


def components(cells: int) -> Problem:
    """A bar whose displacement is a mixed element of three scalars."""
    domain = box(cells, 6, HEXAHEDRON)
    scalar = basix.ufl.element("Lagrange", "hexahedron", 1)
    return _solid(fem.functionspace(domain, basix.ufl.mixed_element([scalar] * 3)), _linear)


def aquifer(cells: int) -> Problem:
    """Groundwater in folded beds, 5 km by 100 m, whose permeabilities span five decades."""
    domain = _brick([cells, cells, cells // 2])
    beds = 10 ** np.random.default_rng(2).uniform(-5, 0, 10)
    problem = diffusion(domain, material=lambda x: beds[(10 * x[2]).astype(int)])
    x = domain.geometry.x
    x[:, 2] += 0.3 * _hills(x.T[:2], 4)
    x *= [5000, 5000, 100]
    problem.L = ufl.TestFunction(problem.space) * measure(domain, 1)
    return problem


def wall_layer(cells: int) -> Problem:
    """A pressure of second order in a channel, on hexahedra that flatten towards both walls."""
    domain = box(cells, 2, HEXAHEDRON)
    domain.geometry.x[:, 1] = np.tanh(8 * domain.geometry.x[:, 1] - 4)
    return diffusion(domain, 2)


def slivers(cells: int) -> Problem:
    """Diffusion of second order on tetrahedra whose vertices have been shaken."""
    domain = box(cells)
    x = domain.geometry.x
    shifts = [np.sin(1e4 * (x @ row)) for row in np.sqrt([[2, 3, 5], [7, 11, 13], [17, 19, 23]])]
    x += 0.4 / cells * np.transpose(shifts) * ((x > 1e-9) & (x < 1 - 1e-9))
    return diffusion(domain, 2)


def immersed(cells: int) -> Problem:
    """Heat in a gyroid, which a regular grid holds by a coefficient of 10⁻⁸ outside it."""
    domain = _brick([cells] * 3)
    problem, x = diffusion(domain), 14 * ufl.SpatialCoordinate(domain)
    is_inside = abs(sum(ufl.sin(x[k]) * ufl.cos(x[(k + 1) % 3]) for k in range(3))) < 0.5
    weight, (v, u) = ufl.conditional(is_inside, 1.0, 1e-8), problem.a.arguments()
    problem.a = problem.material * weight * dot(grad(u), grad(v)) * measure(domain, 1)
    problem.L = weight * v * measure(domain, 1)
    return problem


def coating(cells: int) -> Problem:
    """A block under four layers of flat cells, which are 20 times as stiff."""
    domain = _brick([cells] * 3)
    x, joint = domain.geometry.x, 1 - 4 / cells
    x[:, 2] = np.interp(x[:, 2], [0, joint, 1], [0, 1, 1.002])
    return elasticity(domain, material=lambda x: np.where(x[2] > 1, 20.0, 1.0))


def footing(cells: int) -> Problem:
    """Undrained soil that stiffens with depth, between rollers, on cells graded to a corner."""
    domain = box(cells)
    domain.geometry.x[:] = np.expm1(4 * domain.geometry.x) / np.expm1(4)
    problem = elasticity(domain, 2, lambda x: 1 + 30 * x[2], poisson_ratio=0.45)
    V = problem.space
    sides = [_held(V, lambda x, k=k: abs(x[k] - 0.5) > 0.5 - 1e-9, k) for k in range(2)]
    problem.bcs = sides + clamp(V, axis=2, at=1)
    return problem


def fibres(cells: int) -> Problem:
    """A laminate whose plies are 100 times as stiff along their fibres, at ±45°."""
    V = space_on(box(cells, 3, HEXAHEDRON), 1, vector=True)
    sign = cellwise(V.mesh, lambda x: np.sign(np.sin(4 * np.pi * x[2])))
    along = ufl.outer(*[ufl.as_vector([1, sign, 0])] * 2) / 2
    return _solid(V, lambda du, dv: _linear(du, dv) + 100 * inner(along, du) * inner(along, dv))


def torsion(cells: int) -> Problem:
    """The tangent of a twisted bar that yields outside its core, in a shear that turns with it."""
    V = space_on(box(cells, 4, HEXAHEDRON), 1, vector=True)
    _, y, z = ufl.SpatialCoordinate(V.mesh) - ufl.as_vector([0.5] * 3)
    radius = (y**2 + z**2) ** 0.5
    shear = sym(ufl.outer(ufl.as_vector([1, 0, 0]), ufl.as_vector([0, -z, y]))) * 2**0.5 / radius
    return _solid(V, _yielding(ufl.conditional(radius > 0.2, 1, 0) * shear, 1e-3))


def crack(cells: int) -> Problem:
    """A plate of second order whose phase field leaves 10⁻⁸ of the stiffness in a slanted crack."""
    domain = rectangle(cells, cell=QUADRILATERAL)
    x, y = ufl.SpatialCoordinate(domain)
    distance = (ufl.max_value(y - 0.6, 0) ** 2 + (x - 0.3 - 0.4 * y) ** 2) ** 0.5
    intact = 1 - ufl.exp(-ufl.max_value(distance * cells - 0.5, 0) / 2)
    V = space_on(domain, 2, vector=True)
    return _solid(V, lambda *both: (intact**2 + 1e-8) * _linear(*both), degree=2)


def bearing(cells: int) -> Problem:
    """A half ring on tetrahedra, whose bore a penalty lets slide on a shaft."""
    domain = _brick([6 * cells, cells, 2 * cells], _TETRAHEDRON)
    problem = elasticity(domain)
    bore = mesh.locate_entities_boundary(domain, 2, lambda x: np.isclose(x[1], 0))
    on_bore = ufl.ds(1, subdomain_data=mesh.meshtags(domain, 2, np.sort(bore), 1))
    x = domain.geometry.x
    x[:, :2] = (
        (2 + x[:, 1:2]) / 2 * np.transpose([np.cos(np.pi * x[:, 0]), np.sin(np.pi * x[:, 0])])
    )
    (v, u), normal = problem.a.arguments(), ufl.FacetNormal(domain)
    problem.a += 1e6 * dot(u, normal) * dot(v, normal) * on_bore
    return problem
