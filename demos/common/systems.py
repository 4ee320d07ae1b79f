"""Assembled systems, and the Poisson and elasticity problems that any mesh can be given."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from dolfinx.mesh import Mesh
from petsc4py import PETSc

from .console import InputError

POISSON_RATIO = 0.3


@dataclass(frozen=True)
class System:
    matrix: PETSc.Mat
    rhs: PETSc.Vec
    space: fem.FunctionSpace  # it owns the communicators that the other two live on


def assemble(a: ufl.Form, L: ufl.Form, bcs: Sequence[fem.DirichletBC]) -> System:
    stiffness = fem.form(a)
    matrix = petsc.assemble_matrix(stiffness, bcs=bcs)
    matrix.assemble()
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    rhs = petsc.assemble_vector(fem.form(L))
    petsc.apply_lifting(rhs, [stiffness], [bcs])
    rhs.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    petsc.set_bc(rhs, bcs)
    if rhs.norm() == 0:
        raise InputError("Every node is fixed, so there is nothing to solve. Refine the mesh.")
    return System(matrix, rhs, a.arguments()[0].ufl_function_space())


def poisson(mesh: Mesh, fixed_facets: np.ndarray, degree: int = 1) -> System:
    """−Δu = 1."""
    V = fem.functionspace(mesh, ("Lagrange", degree))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    return assemble(a, ufl.conj(v) * ufl.dx, _zero_on(V, fixed_facets))


def elasticity(mesh: Mesh, fixed_facets: np.ndarray, degree: int = 1) -> System:
    """−div σ(u) = a unit weight along the last axis, with a shear modulus of 1."""
    dim = mesh.geometry.dim
    if dim != mesh.topology.dim:
        raise InputError("Elasticity needs a solid or a flat mesh, not a surface in 3D.")
    V = fem.functionspace(mesh, ("Lagrange", degree, (dim,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    strain, lame = ufl.sym(ufl.grad(u)), 2 * POISSON_RATIO / (1 - 2 * POISSON_RATIO)
    stress = 2 * strain + lame * ufl.tr(strain) * ufl.Identity(dim)
    a = ufl.inner(stress, ufl.grad(v)) * ufl.dx
    return assemble(a, -ufl.conj(v[dim - 1]) * ufl.dx, _zero_on(V, fixed_facets))


def _zero_on(V: fem.FunctionSpace, facets: np.ndarray) -> list[fem.DirichletBC]:
    fixed = fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, facets)
    return [fem.dirichletbc(fem.Function(V), fixed)]
