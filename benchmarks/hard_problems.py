"""Problems on which plain aggregation fails. All are in SI units, and solids are of steel."""

from __future__ import annotations

import itertools

from mpi4py import MPI  # noqa: F401

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dot, grad, inner, sym

from problems import (
    HEXAHEDRON,
    QUADRILATERAL,
    WORLD,
    Problem,
    box,
    cellwise,
    clamp,
    rectangle,
    space_on,
    uniform,
)

_SHEAR, _LAME, _WEIGHT = 7.5e10, 1.2e11, 7.8e4
_FACET_GHOSTS = mesh.GhostMode.shared_facet


def _stress(strain: ufl.core.expr.Expr, lame: float = _LAME) -> ufl.core.expr.Expr:
    return 2 * _SHEAR * strain + lame * ufl.tr(strain) * ufl.Identity(strain.ufl_shape[0])


def _mixed(domain: mesh.Mesh, *parts: tuple[str, int, tuple[int, ...]]) -> fem.FunctionSpace:
    elements = [basix.ufl.element(f, domain.basix_cell(), p, shape=s or None) for f, p, s in parts]
    return fem.functionspace(domain, basix.ufl.mixed_element(elements))


def _embedded(cell: str, cells: np.ndarray, points: np.ndarray) -> mesh.Mesh:
    given = slice(None if WORLD.rank == 0 else 0)
    element = basix.ufl.element("Lagrange", cell, 1, shape=(3,))
    return mesh.create_mesh(WORLD, cells[given].astype(np.int64), ufl.Mesh(element), points[given])


def _slab(cells: int, layers: int, thickness: float) -> mesh.Mesh:
    return mesh.create_box(
        WORLD, [[0, 0, 0], [1, 1, thickness]], [cells, cells, layers], HEXAHEDRON
    )


def _solid(domain: mesh.Mesh, degree: int, material: fem.Function) -> Problem:
    """Under its weight, and clamped at x = 0."""
    V = space_on(domain, degree, vector=True)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = material * inner(_stress(sym(grad(u))), sym(grad(v))) * ufl.dx(degree=2 * degree)
    return Problem(a, -_WEIGHT * v[2] * ufl.dx, clamp(V), V, material)


def shell(cells: int, thickness: float = 1e-3) -> Problem:
    """A barrel roof of flat facets, with quadratic displacements and nonconforming rotations."""
    grid = np.arange((cells + 1) ** 2).reshape(cells + 1, cells + 1)
    low, right, high, left = (
        g.ravel() for g in (grid[:-1, :-1], grid[1:, :-1], grid[1:, 1:], grid[:-1, 1:])
    )
    along, angle = (
        np.repeat(np.linspace(0, 2, cells + 1), cells + 1),
        np.tile(np.linspace(-0.7, 0.7, cells + 1), cells + 1),
    )
    triangles = np.hstack([[low, right, high], [low, high, left]]).T
    domain = _embedded(
        "triangle", triangles, np.column_stack([along, np.sin(angle), np.cos(angle)])
    )
    V, k = _mixed(domain, ("Lagrange", 2, (3,)), ("CR", 1, (3,))), cellwise(domain, uniform)
    edge, other = (ufl.Jacobian(domain)[:, side] for side in range(2))
    first, normal = (w / ufl.sqrt(dot(w, w)) for w in (edge, ufl.cross(edge, other)))
    tangents = first, ufl.cross(normal, first)

    def strains(u: ufl.Argument, rotation: ufl.Argument) -> tuple:
        slopes = [dot(grad(u), t) for t in tangents]
        tilts = [ufl.cross(normal, dot(grad(rotation), t)) for t in tangents]
        membrane, bending = (
            ufl.as_matrix([[dot(t, w) for w in ws] for t in tangents]) for ws in (slopes, tilts)
        )
        director = ufl.cross(normal, rotation)
        shear = ufl.as_vector(
            [dot(normal, w) - dot(director, t) for w, t in zip(slopes, tangents, strict=True)]
        )
        return sym(membrane), sym(bending), shear, ufl.skew(membrane)[0, 1] + dot(rotation, normal)

    trial, test = strains(*ufl.TrialFunctions(V)), strains(*ufl.TestFunctions(V))
    forces = (
        thickness * _stress(trial[0]),
        thickness**3 / 12 * _stress(trial[1]),
        8e10 * thickness * trial[2],
        2e11 * thickness**3 / ufl.CellDiameter(domain) ** 2 * trial[3],
    )
    a = k * sum(map(inner, forces, test)) * ufl.dx(degree=2)
    return Problem(a, -1e3 * ufl.TestFunction(V)[2] * ufl.dx, clamp(V), V, k)


def thin_wall(cells: int) -> Problem:
    """One layer of quadratic hexahedra, 500 times as wide as thick."""
    return _solid(domain := _slab(cells, 1, 2e-3), 2, cellwise(domain, uniform))


def frame(bays: int, radius: float = 0.01) -> Problem:
    """A cubic frame of Timoshenko beams, each of three cells, under its weight and a wind."""
    numbers: dict[tuple[int, ...], int] = {}
    cells = [
        [
            numbers.setdefault(tuple(np.roll([step + end, *line], axis)), len(numbers))
            for end in (0, 1)
        ]
        for axis, step in np.ndindex(3, 3 * bays)
        for line in itertools.product(range(0, 3 * bays + 1, 3), repeat=2)
    ]
    domain = _embedded("interval", np.array(cells), np.array(list(numbers)) / 3)
    V, k = _mixed(domain, *[("Lagrange", 1, (3,))] * 2), cellwise(domain, uniform)
    axis = ufl.Jacobian(domain)[:, 0] / ufl.CellVolume(domain)
    along, area = ufl.outer(axis, axis), np.pi * radius**2
    across = ufl.Identity(3) - along
    stiffnesses = (
        area * (2e11 * along + 8e10 * across),
        area * radius**2 / 4 * (1.6e11 * along + 2e11 * across),
    )

    def strains(u: ufl.Argument, rotation: ufl.Argument) -> tuple:
        return dot(grad(u), axis) + ufl.cross(axis, rotation), dot(grad(rotation), axis)

    trial, test = strains(*ufl.TrialFunctions(V)), strains(*ufl.TestFunctions(V))
    a = k * sum(map(inner, map(dot, stiffnesses, trial), test)) * ufl.dx(degree=1)
    v = ufl.TestFunction(V)
    return Problem(a, (v[0] - 25 * v[2]) * ufl.dx, clamp(V, axis=2), V, k)


def contact(cells: int) -> Problem:
    """A block hangs from its top, and a penalty of 2·10⁷ E holds it to a slanted floor."""
    domain = box(cells)
    floor = mesh.locate_entities_boundary(domain, 2, lambda x: np.isclose(x[2], 0))
    on_floor = ufl.ds(1, subdomain_data=mesh.meshtags(domain, 2, np.sort(floor), 1))
    x = domain.geometry.x
    x[:, 2] += (1 - x[:, 2]) * (x @ [0.3, 0.2, 0])
    block, normal = _solid(domain, 1, cellwise(domain, uniform)), ufl.FacetNormal(domain)
    v, u = block.a.arguments()
    block.a += 4e18 * dot(u, normal) * dot(v, normal) * on_floor
    block.bcs = clamp(block.space, axis=2, at=1)
    return block


def penalised_dg(cells: int, penalty: float = 1e6) -> Problem:
    """Poisson by interior penalty, on quadratic hexahedra."""
    domain = mesh.create_unit_cube(WORLD, cells, cells, cells, HEXAHEDRON, ghost_mode=_FACET_GHOSTS)
    V, k, n = space_on(domain, 2, "DG"), cellwise(domain, uniform), ufl.FacetNormal(domain)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = k * inner(grad(u), grad(v)) * ufl.dx
    for mean, jump, facets in (
        (ufl.avg, ufl.jump, ufl.dS),
        (lambda w: w, lambda w, n: w * n, ufl.ds),
    ):
        flux, test = penalty * jump(u, n) - mean(k * grad(u)), mean(k * grad(v))
        a += (inner(flux, jump(v, n)) - inner(jump(u, n), test)) * facets
    return Problem(a, v * ufl.dx, [], V, k)


def unit_cell(cells: int) -> Problem:
    """An inclusion under a mean stress. The six mean strains are unknowns, with dense rows."""
    domain = box(cells)
    V, k = (
        space_on(domain, 1, vector=True),
        cellwise(domain, lambda x: np.where((x * x).sum(0) < 0.5, 10.0, 1.0)),
    )
    R = fem.functionspace(domain, basix.ufl.real_element("tetrahedron", (6,)))

    def strains(kind: type) -> tuple:
        mean, places = kind(R), [[0, 3, 4], [3, 1, 5], [4, 5, 2]]
        return sym(grad(kind(V))), ufl.as_matrix([[mean[place] for place in row] for row in places])

    a = [
        [k * inner(_stress(trial), test) * ufl.dx(degree=1) for trial in strains(ufl.TrialFunction)]
        for test in strains(ufl.TestFunction)
    ]
    L = [ufl.TestFunction(V)[0] * ufl.dx, 1e8 * ufl.TestFunction(R)[0] * ufl.dx(domain)]
    sides = fem.locate_dofs_geometrical(V, lambda x: x.min(axis=0) < 1e-12)
    return Problem(a, L, [fem.dirichletbc(fem.Function(V), sides)], V, k, (R,))


def network(nodes: int) -> Problem:
    """A chain of equal resistors with 5% random links, grounded at one end."""
    generator, chain = np.random.default_rng(0), np.arange(nodes)
    links = generator.choice(nodes, (nodes // 20, 2), replace=False)
    links = links[np.ptp(links, axis=1) > 1]
    points = np.column_stack([chain, generator.random((nodes, 2))])
    domain = _embedded(
        "interval", np.vstack([np.column_stack([chain[:-1], chain[1:]]), links]), points
    )
    V, k, length = space_on(domain, 1), cellwise(domain, uniform), ufl.CellVolume(domain)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    a = k * length * inner(grad(u), grad(v)) * ufl.dx
    return Problem(a, (x[1] - 0.5) / length * v * ufl.dx, clamp(V), V, k)


def space_frame(x: np.ndarray) -> np.ndarray:
    """Square struts along the edges of 4³ cubes, in a void of stiffness 1e-6."""
    is_near = np.abs(4 * x - np.round(4 * x)) < 0.13
    return np.where(is_near.sum(axis=0) >= 2, 1.0, 1e-6)


def eddy_currents(domain: mesh.Mesh, has_iron: bool = True) -> Problem:
    """A time step in a uniform conductor, or with a conducting iron cube in air."""

    def by_material(iron: float, air: float) -> fem.Function:
        values = (iron, air) if has_iron else (1.0, 1.0)
        return cellwise(domain, lambda x: np.where(np.abs(x - 0.5).max(axis=0) < 0.25, *values))

    V, reluctivity = space_on(domain, 1, "N1curl"), by_material(1e-3, 1.0)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    a = reluctivity * inner(ufl.curl(u), ufl.curl(v)) + by_material(1e2, 1e-4) * inner(u, v)
    return Problem(a * ufl.dx, x[0] * x[1] * ufl.curl(v)[2] * ufl.dx, clamp(V), V, reluctivity)


def mindlin_plate(cells: int, thickness: float = 5e-3) -> Problem:
    """Bilinear deflections and rotations, with one point for the shear."""
    domain = rectangle(cells, cell=QUADRILATERAL)
    V, k = _mixed(domain, ("Lagrange", 1, ()), ("Lagrange", 1, (2,))), cellwise(domain, uniform)
    (w, turn), (v, twist) = ufl.TrialFunctions(V), ufl.TestFunctions(V)
    a = k * thickness**3 / 12 * inner(_stress(sym(grad(turn))), sym(grad(twist))) * ufl.dx(degree=2)
    a += k * 5 / 6 * _SHEAR * thickness * inner(grad(w) - turn, grad(v) - twist) * ufl.dx(degree=1)
    return Problem(a, -1e3 * v * ufl.dx, clamp(V), V, k)


def seal(cells: int) -> Problem:
    """A ring with ν = 0.4999, axisymmetric and quadratic, under a pressure on its top."""
    domain = rectangle(cells)
    V, k = space_on(domain, 2, vector=True), cellwise(domain, uniform)
    radius, normal = 5 + ufl.SpatialCoordinate(domain)[0], ufl.FacetNormal(domain)

    def strain(u: ufl.Argument) -> ufl.core.expr.Expr:
        plane = sym(grad(u))
        return ufl.as_matrix([[*plane[0, :], 0], [*plane[1, :], 0], [0, 0, u[0] / radius]])

    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = k * inner(_stress(strain(u), 4999 * _SHEAR), strain(v)) * radius * ufl.dx(degree=4)
    return Problem(
        a, -1e6 * ufl.max_value(normal[1], 0) * v[1] * radius * ufl.ds, clamp(V, axis=1), V, k
    )


def sandwich_panel(cells: int) -> Problem:
    """Two skins on four layers of a core that is 1,000 times as soft."""
    domain = _slab(cells, 6, 0.03)
    return _solid(
        domain, 1, cellwise(domain, lambda x: np.where(abs(x[2] - 0.015) < 0.01, 1e-3, 1.0))
    )


def div_div(cells: int) -> Problem:
    """Raviart and Thomas's lowest order in 3D, with a mass term."""
    V = space_on(domain := box(cells), 1, "RT")
    u, v, x, k = (
        ufl.TrialFunction(V),
        ufl.TestFunction(V),
        ufl.SpatialCoordinate(domain),
        cellwise(domain, uniform),
    )
    a = (k * ufl.div(u) * ufl.div(v) + inner(u, v)) * ufl.dx
    return Problem(a, inner(ufl.as_vector([x[1], x[0] * x[2], 1.0]), v) * ufl.dx, [], V, k)


def biharmonic(cells: int) -> Problem:
    """A Kirchhoff plate on two supports, by a penalty on the kinks of quadratic elements."""
    domain = rectangle(cells, ghosts=_FACET_GHOSTS)
    V, k, n = space_on(domain, 2), cellwise(domain, uniform), ufl.FacetNormal(domain)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    kinks = [ufl.jump(grad(w), n) for w in (u, v)]
    moments = [ufl.avg(k * dot(n, dot(grad(grad(w)), n))) for w in (u, v)]
    a = k * inner(grad(grad(u)), grad(grad(v))) * ufl.dx
    a += ((20 * cells * kinks[0] - moments[0]) * kinks[1] - kinks[0] * moments[1]) * ufl.dS
    return Problem(a, v * ufl.dx, clamp(V) + clamp(V, at=1), V, k)
