"""The benchmark's systems, spelt so that DOLFINx 0.5 and 0.11 both build them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem, io, mesh
from petsc4py import PETSc

import dolfinx_accjacobi as aj

_BRACKET = Path(__file__).resolve().parents[1] / "meshes" / "bracket.xdmf"
_WORLD, _NO_GHOSTS = MPI.COMM_WORLD, mesh.GhostMode.none


@dataclass
class System:
    A: PETSc.Mat
    b: PETSc.Vec
    space: Any  # keeps the mesh, and so the matrix's communicator, alive


def square(cells: int) -> Any:
    return mesh.create_unit_square(_WORLD, cells, cells, ghost_mode=_NO_GHOSTS)


def box(cells: int, length: int = 1) -> Any:
    corners = [np.zeros(3), np.array([length, 1.0, 1.0])]
    return mesh.create_box(_WORLD, corners, [length * cells, cells, cells], ghost_mode=_NO_GHOSTS)


def bracket(refinements: int) -> Any:
    with io.XDMFFile(_WORLD, str(_BRACKET), "r", encoding=io.XDMFFile.Encoding.ASCII) as file:
        domain = file.read_mesh(_NO_GHOSTS)
    for _ in range(refinements):
        domain.topology.create_entities(1)
        refined = mesh.refine(domain)
        domain = refined[0] if isinstance(refined, tuple) else refined
    return domain


def _space(domain: Any, degree: int, vector: bool = False, family: str = "Lagrange") -> Any:
    if hasattr(fem, "functionspace"):
        return fem.functionspace(domain, (family, degree, *[(3,)] * vector))
    return (fem.VectorFunctionSpace if vector else fem.FunctionSpace)(domain, (family, degree))


def _assemble(V: Any, a: Any, load: Any, clamped: bool) -> System:
    """Boundary values are zero, or their unit rows would dominate ‖b‖ and ease the tolerance."""
    bcs = []
    if clamped:
        side = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
        bcs.append(fem.dirichletbc(fem.Function(V), side))
    A = dolfinx.fem.petsc.assemble_matrix(fem.form(a), bcs=bcs)
    A.assemble()
    b = dolfinx.fem.petsc.assemble_vector(fem.form(ufl.inner(load, ufl.TestFunction(V)) * ufl.dx))
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    dolfinx.fem.petsc.set_bc(b, bcs)
    return System(A, b, V)


def diffusion(domain: Any, degree: int = 1, mass: float = 0, stiffness: float = 1) -> System:
    V = _space(domain, degree)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    m, k = (fem.Constant(domain, PETSc.ScalarType(value)) for value in (mass, stiffness))
    a = (m * ufl.inner(u, v) + k * ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
    return _assemble(V, a, 1 + ufl.sin(5 * x[0] + 3 * x[1]), clamped=stiffness > 0)


def heat_step(domain: Any) -> System:
    """Implicit Euler with a step of h², for h the cube root of the volume for each vertex."""
    volume = _WORLD.allreduce(fem.assemble_scalar(fem.form(1 * ufl.dx(domain))))
    vertices = domain.topology.index_map(0).size_global
    return diffusion(domain, mass=1, stiffness=(volume / vertices) ** (2 / 3))


def elasticity(domain: Any, poisson_ratio: float = 0.3) -> System:
    """A cantilever under its own weight."""
    V = _space(domain, 1, vector=True)
    strain, test = (ufl.sym(ufl.grad(w)) for w in (ufl.TrialFunction(V), ufl.TestFunction(V)))
    lame = fem.Constant(domain, PETSc.ScalarType(2 * poisson_ratio / (1 - 2 * poisson_ratio)))
    a = (2 * ufl.inner(strain, test) + lame * ufl.inner(ufl.tr(strain), ufl.tr(test))) * ufl.dx
    system = _assemble(V, a, ufl.as_vector([0.0, 0.0, -1.0]), clamped=True)
    system.A.setNearNullSpace(aj.rigid_body_modes(V))
    return system


def curl_curl(domain: Any) -> System:
    V = _space(domain, 1, family="N1curl")
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    a = (ufl.inner(ufl.curl(u), ufl.curl(v)) + ufl.inner(u, v)) * ufl.dx
    return _assemble(V, a, ufl.as_vector([x[1], x[0] * x[2], 1.0]), clamped=False)


# Each takes whether to be small, for the quick mode.
CASES: dict[str, Callable[[bool], System]] = {
    "square": lambda small: diffusion(square(60 if small else 700)),
    "cube": lambda small: diffusion(box(12 if small else 75)),
    "cube-p2": lambda small: diffusion(box(6 if small else 37), 2),
    "bracket": lambda small: diffusion(bracket(1 if small else 3)),
    "bracket-p2": lambda small: diffusion(bracket(0 if small else 2), 2),
    "elasticity": lambda small: elasticity(box(6 if small else 37, 2)),
    "heat": lambda small: heat_step(bracket(1 if small else 3)),
    "mass": lambda small: diffusion(bracket(1 if small else 3), mass=1, stiffness=0),
    "cube-300k": lambda small: diffusion(box(10 if small else 66)),
    "cube-3m": lambda small: diffusion(box(20 if small else 144)),
    "small": lambda small: diffusion(bracket(0 if small else 1)),
    "curl": lambda small: curl_curl(box(4 if small else 24)),
    "rubber": lambda small: elasticity(box(4 if small else 20, 2), poisson_ratio=0.499),
}
