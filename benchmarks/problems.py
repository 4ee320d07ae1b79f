"""The benchmark's ordinary problems, and what all are built from."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, io, mesh
from petsc4py import PETSc

import dolfinx_accjacobi as aj

Field = Callable[[np.ndarray], np.ndarray]  # from points of shape (3, n) to n values

_BRACKET = Path(__file__).resolve().parents[1] / "meshes" / "bracket.xdmf"
WORLD, _NO_GHOSTS = MPI.COMM_WORLD, mesh.GhostMode.none
QUADRILATERAL, HEXAHEDRON = mesh.CellType.quadrilateral, mesh.CellType.hexahedron


@dataclass
class Problem:
    """Boundary values are zero, or their unit rows would dominate ‖b‖ and ease the tolerance."""

    a: ufl.Form | list[list[ufl.Form]]
    L: ufl.Form | list[ufl.Form]
    bcs: list
    space: fem.FunctionSpace  # the first, if the forms are blocks
    material: fem.Function  # one value for each cell, by which `a` is weighted
    other_spaces: tuple[fem.FunctionSpace, ...] = ()

    def __post_init__(self) -> None:
        self._original = self.material.x.array.copy()
        wave = cellwise(self.space.mesh, lambda x: np.sin(7 * x[0] + 5 * x[1] + 3 * x[2]))
        self._changed = self._original * (1 + 0.3 * wave.x.array)

    def set_material(self, changed: bool) -> None:
        """The change is up to 30% and differs from place to place, as in a Newton step."""
        self.material.x.array[:] = self._changed if changed else self._original

    def assemble(self) -> tuple[PETSc.Mat, PETSc.Vec]:
        """A and b, with the rigid body modes of a vector space. They need this object alive."""
        A = dolfinx.fem.petsc.assemble_matrix(fem.form(self.a), bcs=self.bcs)
        A.assemble()
        if self.other_spaces:
            aj.attach_space(A, [self.space, *self.other_spaces])
        elif self.space.dofmap.index_map_bs > 1:
            A.setNearNullSpace(aj.rigid_body_modes(self.space))
        b = dolfinx.fem.petsc.assemble_vector(fem.form(self.L))
        b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        dolfinx.fem.petsc.set_bc(b, [self.bcs, []] if self.other_spaces else self.bcs)
        return A, b


def assembled(a: ufl.Form | fem.Form, bcs: list | None = None, diagonal: float = 1.0) -> PETSc.Mat:
    compiled = a if isinstance(a, fem.Form) else fem.form(a)
    A = dolfinx.fem.petsc.assemble_matrix(compiled, bcs=bcs or [], diag=diagonal)
    A.assemble()
    return A


def rectangle(
    cells: int,
    length: int = 1,
    cell: mesh.CellType = mesh.CellType.triangle,
    ghosts: mesh.GhostMode = _NO_GHOSTS,
) -> mesh.Mesh:
    corners = [np.zeros(2), np.array([length, 1.0])]
    return mesh.create_rectangle(WORLD, corners, [length * cells, cells], cell, ghost_mode=ghosts)


def box(cells: int, length: int = 1, cell: mesh.CellType = mesh.CellType.tetrahedron) -> mesh.Mesh:
    corners, counts = [np.zeros(3), np.array([length, 1.0, 1.0])], [length * cells, cells, cells]
    return mesh.create_box(WORLD, corners, counts, cell, ghost_mode=_NO_GHOSTS)


def plate(cells: int) -> mesh.Mesh:
    """A hundred times as wide as thick, in two layers of hexahedra."""
    corners = [np.zeros(3), np.array([1.0, 1.0, 0.01])]
    return mesh.create_box(WORLD, corners, [cells, cells, 2], HEXAHEDRON, ghost_mode=_NO_GHOSTS)


def boundary_layer(cells: int) -> mesh.Mesh:
    """Rows of cells shrink geometrically toward y = 0, where they are 370 times as wide as high."""
    domain = rectangle(cells)
    domain.geometry.x[:, 1] = np.expm1(8 * domain.geometry.x[:, 1]) / np.expm1(8)
    return domain


def bracket(refinements: int) -> mesh.Mesh:
    with io.XDMFFile(WORLD, str(_BRACKET), "r", encoding=io.XDMFFile.Encoding.ASCII) as file:
        domain = file.read_mesh(_NO_GHOSTS)
    for _ in range(refinements):
        domain.topology.create_entities(1)
        domain = mesh.refine(domain)[0]
    return domain


def uniform(x: np.ndarray) -> np.ndarray:
    return np.ones(x.shape[1])


def rough(x: np.ndarray) -> np.ndarray:
    """From 1 to 1e5, log-uniformly at random in each of 12³ cubes."""
    exponents = np.random.default_rng(0).uniform(0, 5, (12, 12, 12))
    return 10 ** exponents[tuple(np.minimum(12 * x, 11).astype(int))]


def inclusions(x: np.ndarray) -> np.ndarray:
    """Balls, 27 to a unit cube, that are 1e6 times as stiff as what surrounds them."""
    return np.where(np.linalg.norm(3 * x % 1 - 0.5, axis=0) < 0.3, 1e6, 1.0)


def struts(x: np.ndarray) -> np.ndarray:
    """A square lattice with one diagonal, and voids of stiffness 1e-6 as in topology design."""
    offsets = 6 * np.array([x[0], x[1], x[0] + x[1]])
    return np.where(np.abs(offsets - np.round(offsets)).min(axis=0) < 0.08, 1.0, 1e-6)


def space_on(
    domain: mesh.Mesh, degree: int, family: str = "Lagrange", vector: bool = False
) -> fem.FunctionSpace:
    return fem.functionspace(domain, (family, degree, *[(domain.geometry.dim,)] * vector))


def cellwise(domain: mesh.Mesh, field: Field) -> fem.Function:
    function = fem.Function(space_on(domain, 0, "DG"))
    cells = np.arange(function.x.array.size, dtype=np.int32)
    midpoints = mesh.compute_midpoints(domain, domain.topology.dim, cells)
    function.x.array[function.function_space.dofmap.list.ravel()] = field(midpoints.T)
    return function


def constant(domain: mesh.Mesh, value: float | np.ndarray) -> fem.Constant:
    """Cases that differ only in constants share one compiled form."""
    return fem.Constant(domain, np.asarray(value, dtype=PETSc.ScalarType))


def measure(domain: mesh.Mesh, degree: int) -> ufl.Measure:
    """UFL would take far more points than an undistorted quadrilateral or hexahedron needs."""
    is_tensor = domain.topology.cell_type in (QUADRILATERAL, HEXAHEDRON)
    return ufl.dx(degree=2 * degree) if is_tensor else ufl.dx


def clamp(V: fem.FunctionSpace, axis: int = 0, at: float = 0) -> list:
    topology, dim = V.mesh.topology, V.mesh.topology.dim - 1
    topology.create_connectivity(dim, dim + 1)
    side = mesh.locate_entities(V.mesh, dim, lambda x: np.isclose(x[axis], at))
    return [fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, dim, side))]


def _source(V: fem.FunctionSpace, degree: int) -> ufl.Form:
    x = ufl.SpatialCoordinate(V.mesh)
    return ufl.inner(1 + ufl.sin(5 * x[0] + 3 * x[1]), ufl.TestFunction(V)) * measure(
        V.mesh, degree
    )


def diffusion(
    domain: mesh.Mesh,
    degree: int = 1,
    material: Field = uniform,
    mass: float = 0,
    stiffness: float = 1,
) -> Problem:
    V, k = space_on(domain, degree), cellwise(domain, material)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    energy = constant(domain, stiffness) * ufl.inner(ufl.grad(u), ufl.grad(v))
    if mass:
        energy += constant(domain, mass) * ufl.inner(u, v)
    bcs = clamp(V) if stiffness else []
    return Problem(k * energy * measure(domain, degree), _source(V, degree), bcs, V, k)


def heat_step(domain: mesh.Mesh) -> Problem:
    """Implicit Euler with a step of h², for h the cube root of the volume for each vertex."""
    volume = WORLD.allreduce(fem.assemble_scalar(fem.form(1 * ufl.dx(domain))))
    vertices = domain.topology.index_map(0).size_global
    return diffusion(domain, mass=1, stiffness=(volume / vertices) ** (2 / 3))


def anisotropy(domain: mesh.Mesh) -> Problem:
    """Diffusion that is 1,000 times as strong along a direction 30° off the mesh's rows."""
    V, k = space_on(domain, 1), cellwise(domain, uniform)
    along = np.array([np.cos(np.pi / 6), np.sin(np.pi / 6)])
    tensor = constant(domain, 1e-3 * np.eye(2) + (1 - 1e-3) * np.outer(along, along))
    flux = k * tensor * ufl.grad(ufl.TrialFunction(V))
    a = ufl.inner(flux, ufl.grad(ufl.TestFunction(V))) * ufl.dx
    return Problem(a, _source(V, 1), clamp(V), V, k)


def interior_penalty(domain: mesh.Mesh) -> Problem:
    """Symmetric, of first order, and zero on the whole boundary by Nitsche's method."""
    V, k = space_on(domain, 1, "DG"), cellwise(domain, uniform)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    n, penalty = ufl.FacetNormal(domain), 10 * k / ufl.CellDiameter(domain)
    flux, test = k * ufl.grad(u), k * ufl.grad(v)
    jump_u, jump_v = ufl.jump(u, n), ufl.jump(v, n)
    inside = ufl.inner(ufl.avg(penalty) * jump_u - ufl.avg(flux), jump_v)
    inside -= ufl.inner(jump_u, ufl.avg(test))
    outside = ufl.inner(penalty * u * n - flux, v * n) - ufl.inner(u * n, test)
    a = ufl.inner(flux, ufl.grad(v)) * ufl.dx + inside * ufl.dS + outside * ufl.ds
    return Problem(a, _source(V, 1), [], V, k)


def elasticity(
    domain: mesh.Mesh, degree: int = 1, material: Field = uniform, poisson_ratio: float = 0.3
) -> Problem:
    """A cantilever under its own weight, in plane strain in 2D. Voids weigh next to nothing."""
    V, k = space_on(domain, degree, vector=True), cellwise(domain, material)
    v, dx = ufl.TestFunction(V), measure(domain, degree)
    strain, test = ufl.sym(ufl.grad(ufl.TrialFunction(V))), ufl.sym(ufl.grad(v))
    lame = constant(domain, 2 * poisson_ratio / (1 - 2 * poisson_ratio))
    a = k * (2 * ufl.inner(strain, test) + lame * ufl.inner(ufl.tr(strain), ufl.tr(test))) * dx
    density = cellwise(domain, lambda x: np.minimum(material(x), 1))
    L = ufl.inner(-density, v[domain.geometry.dim - 1]) * dx
    return Problem(a, L, clamp(V), V, k)


def curl_curl(domain: mesh.Mesh) -> Problem:
    V, k = space_on(domain, 1, "N1curl"), cellwise(domain, uniform)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    a = (k * ufl.inner(ufl.curl(u), ufl.curl(v)) + ufl.inner(u, v)) * ufl.dx
    return Problem(a, ufl.inner(ufl.as_vector([x[1], x[0] * x[2], 1.0]), v) * ufl.dx, [], V, k)
