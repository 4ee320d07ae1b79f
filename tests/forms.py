"""Finite element problems, spelt so that every supported DOLFINx takes them."""

import inspect
import itertools
from typing import Any, NamedTuple

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

from algebra import Direct, dense, gathered

HAS_PREFIX = "petsc_options_prefix" in inspect.signature(fem.petsc.LinearProblem).parameters
needs_block_forms = pytest.mark.skipif(not HAS_PREFIX, reason="needs DOLFINx 0.10")
_numbers = itertools.count()


def square(n=8, cell="triangle", comm=MPI.COMM_WORLD):
    return mesh.create_unit_square(comm, n, n, getattr(mesh.CellType, cell))


def cube(n=3, cell="tetrahedron"):
    return mesh.create_unit_cube(MPI.COMM_WORLD, n, n, n, getattr(mesh.CellType, cell))


def space(domain, degree=1, family="Lagrange", vector=False):
    if hasattr(fem, "functionspace"):
        shape = [(domain.geometry.dim,)] if vector else []
        return fem.functionspace(domain, (family, degree, *shape))
    return (fem.VectorFunctionSpace if vector else fem.FunctionSpace)(domain, (family, degree))


def mixed_space(*spaces):
    elements = [V.ufl_element() for V in spaces]
    if hasattr(fem, "functionspace"):
        import basix.ufl

        return fem.functionspace(spaces[0].mesh, basix.ufl.mixed_element(elements))
    return fem.FunctionSpace(spaces[0].mesh, ufl.MixedElement(elements))


def constant(domain, value):
    return fem.Constant(domain, np.array(value, PETSc.ScalarType))


def owned(function):
    """All of a Function's values, in the matrix's order."""
    dofmap = function.function_space.dofmap
    local = function.x.array[: dofmap.index_map.size_local * dofmap.index_map_bs]
    return np.concatenate(function.function_space.mesh.comm.allgather(local))


def integral(expression, domain):
    return domain.comm.allreduce(fem.assemble_scalar(fem.form(expression * ufl.dx(domain)))).real


def clamp(V, value=1.0):
    """A condition on x = 0 whose values vary, around `value`."""
    values = fem.Function(V)
    components = V.dofmap.index_map_bs
    values.interpolate(
        lambda x: value * np.squeeze([1 + x[1] / (k + 1) for k in range(components)])
    )
    return fem.dirichletbc(values, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0)))


class Forms(NamedTuple):
    a: Any
    L: Any
    bcs: list

    def dolfinx_problem(self, petsc_options=None, prefix=None, **keywords):
        if HAS_PREFIX:
            keywords["petsc_options_prefix"] = prefix or f"test{next(_numbers)}_"
        return dolfinx.fem.petsc.LinearProblem(
            self.a, self.L, bcs=self.bcs, petsc_options=petsc_options or {}, **keywords
        )

    def assembled(self):
        a = fem.form(self.a)
        A = fem.petsc.assemble_matrix(a, bcs=self.bcs)
        A.assemble()
        b = fem.petsc.assemble_vector(fem.form(self.L))
        fem.petsc.apply_lifting(b, [a], bcs=[self.bcs])
        b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        fem.petsc.set_bc(b, self.bcs)
        return A, b

    def direct(self):
        A, b = self.assembled()
        return Direct(dense(A), gathered(b))


def poisson(V, coefficient=1.0, load=1.0, boundary=1.0):
    """`boundary=None` leaves the problem floating."""
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    if np.isscalar(coefficient):
        coefficient = constant(V.mesh, coefficient)
    a = coefficient * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    L = ufl.inner(constant(V.mesh, load) * (x[0] - 0.5), v) * ufl.dx
    return Forms(a, L, [] if boundary is None else [clamp(V, boundary)])


def elasticity(V, modulus=1.0, boundary=0.1, compressibility=1.0):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    strain = ufl.sym(ufl.grad(u))
    mu, lam = constant(V.mesh, modulus), constant(V.mesh, modulus / compressibility)
    stress = 2 * mu * strain + lam * ufl.tr(strain) * ufl.Identity(len(u))
    a = ufl.inner(stress, ufl.sym(ufl.grad(v))) * ufl.dx
    # A pull away from the centre, which has no net force and no moment.
    pull = ufl.SpatialCoordinate(V.mesh) - ufl.as_vector([0.5] * len(u))
    bcs = [] if boundary is None else [clamp(V, boundary)]
    return Forms(a, ufl.inner(mu * pull, v) * ufl.dx, bcs)


def curl_curl(domain, mass):
    V = space(domain, 1, "N1curl")
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    a = (ufl.inner(ufl.curl(u), ufl.curl(v)) + constant(domain, mass) * ufl.inner(u, v)) * ufl.dx
    field = ufl.as_vector([x[1] ** 2, x[2], x[0] * x[1]])
    return Forms(a, ufl.inner(field, ufl.curl(v)) * ufl.dx, [])


def interior_penalty(domain):
    V = space(domain, 1, "DG")
    u, v, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(domain)
    penalty = constant(domain, 100.0)
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + penalty * ufl.inner(u, v) * ufl.ds
    a -= ufl.inner(ufl.avg(ufl.grad(u)), ufl.jump(v, n)) * ufl.dS
    a -= ufl.inner(ufl.jump(u, n), ufl.avg(ufl.grad(v))) * ufl.dS
    a += penalty * ufl.inner(ufl.jump(u), ufl.jump(v)) * ufl.dS
    return Forms(a, ufl.inner(constant(domain, 1.0), v) * ufl.dx, [])


def coupled_blocks(trials, tests):
    """Two fields that diffuse and exchange: the blocks of a, and of L."""
    (u, p), (v, q) = trials, tests

    def diffusion(trial, test):
        return (ufl.inner(ufl.grad(trial), ufl.grad(test)) + 2 * ufl.inner(trial, test)) * ufl.dx

    a = [[diffusion(u, v), -ufl.inner(p, v) * ufl.dx], [-ufl.inner(u, q) * ufl.dx, diffusion(p, q)]]
    x = ufl.SpatialCoordinate(ufl.domain.extract_unique_domain(v))
    return a, [ufl.inner(x[0], v) * ufl.dx, ufl.inner(x[1], q) * ufl.dx]


def mixed(domain, degree=2):
    W = mixed_space(space(domain, degree), space(domain, degree - 1))
    a, L = coupled_blocks(ufl.TrialFunctions(W), ufl.TestFunctions(W))
    return Forms(a[0][0] + a[0][1] + a[1][0] + a[1][1], L[0] + L[1], [])


def inclusion(domain, contrast):
    """A coefficient that jumps by `contrast` in a patch that touches no boundary."""
    coefficient = fem.Function(space(domain, 0, "DG"))
    inside = lambda x: (abs(x[0] - 0.625) < 0.25) & (abs(x[1] - 0.5) < 0.25)  # noqa: E731
    coefficient.interpolate(lambda x: np.where(inside(x), contrast, 1.0))
    return coefficient
