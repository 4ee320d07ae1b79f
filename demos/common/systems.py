"""Poisson and elasticity systems with P1 elements, a uniform load and a fixed boundary."""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from dolfinx.mesh import Mesh
from petsc4py import PETSc

import dolfinx_accjacobi as aj

from .console import InputError

POISSON_RATIO = 0.3


def poisson(mesh: Mesh, fixed_facets: np.ndarray) -> tuple[PETSc.Mat, PETSc.Vec]:
    """−Δu = 1."""
    V = fem.functionspace(mesh, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    return _assemble(V, ufl.inner(ufl.grad(u), ufl.grad(v)), v, fixed_facets)


def elasticity(mesh: Mesh, fixed_facets: np.ndarray) -> tuple[PETSc.Mat, PETSc.Vec]:
    """−div σ(u) = a unit weight along the last axis, with a shear modulus of 1."""
    dim = mesh.geometry.dim
    if dim != mesh.topology.dim:
        raise InputError("Elasticity needs a solid or a mesh in the xy-plane, not a surface in 3D.")
    V = fem.functionspace(mesh, ("Lagrange", 1, (dim,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    strain, lame = ufl.sym(ufl.grad(u)), 2 * POISSON_RATIO / (1 - 2 * POISSON_RATIO)
    stress = 2 * strain + lame * ufl.tr(strain) * ufl.Identity(dim)
    matrix, rhs = _assemble(V, ufl.inner(stress, ufl.grad(v)), -v[dim - 1], fixed_facets)
    matrix.setNearNullSpace(aj.rigid_body_modes(V))
    return matrix, rhs


def _assemble(
    V: fem.FunctionSpace,
    stiffness: ufl.core.expr.Expr,
    load: ufl.core.expr.Expr,
    fixed_facets: np.ndarray,
) -> tuple[PETSc.Mat, PETSc.Vec]:
    fixed = fem.locate_dofs_topological(V, V.mesh.topology.dim - 1, fixed_facets)
    bcs = [fem.dirichletbc(fem.Function(V), fixed)]
    matrix = petsc.assemble_matrix(fem.form(stiffness * ufl.dx), bcs=bcs)
    matrix.assemble()
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    matrix.setAttr("space", V)  # it owns the communicators that the matrix and rhs live on
    rhs = petsc.assemble_vector(fem.form(load * ufl.dx))
    rhs.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    petsc.set_bc(rhs, bcs)  # the boundary values are zero, so there is nothing to lift
    if rhs.norm() == 0:
        raise InputError("Every vertex is fixed, so there is nothing to solve. Refine the mesh.")
    return matrix, rhs
