"""The multilevel metric."""

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from petsc4py import PETSc

import dolfinx_accjacobi as aj
import forms
from algebra import WORLD, gathered, laplacian, to_petsc, vector, waves


def solve(problem, **options):
    solver = aj.LinearProblem(problem.a, problem.L, problem.bcs, solver_options=options)
    solver.solve()
    return solver


def anisotropic():
    problem = forms.poisson(V := forms.space(forms.square(96)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (ufl.inner(u.dx(0), v.dx(0)) + 1e-4 * ufl.inner(u.dx(1), v.dx(1))) * ufl.dx
    return problem._replace(a=a)


def jumping():
    domain = forms.square(96)
    return forms.poisson(forms.space(domain), forms.inclusion(domain, 1e5))


SUITED = {
    "poisson": lambda: forms.poisson(forms.space(forms.square(96))),
    "poisson-3d": lambda: forms.poisson(forms.space(forms.cube(20))),
    "quadratic": lambda: forms.poisson(forms.space(forms.square(48), 2)),
    "neumann": lambda: forms.poisson(forms.space(forms.square(96)), boundary=None),
    "elasticity": lambda: forms.elasticity(forms.space(forms.square(64), vector=True)),
    "floating": lambda: forms.elasticity(forms.space(forms.cube(10), vector=True), boundary=None),
    "anisotropic": anisotropic,
    "jumping": jumping,
}


@pytest.mark.parametrize("name", SUITED)
def test_multilevel_needs_few_iterations(name):
    # A partition cuts the lines of strong coupling, which no aggregate may follow across ranks.
    limit = 90 if name == "anisotropic" and WORLD.size > 1 else 50
    assert solve(SUITED[name](), metric="multilevel").report.iterations < limit


def stiff_penalty():
    domain = mesh.create_unit_square(WORLD, 24, 24, ghost_mode=mesh.GhostMode.shared_facet)
    V, x = forms.space(domain, 1, "DG"), ufl.SpatialCoordinate(domain)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    penalty = ufl.inner(ufl.jump(u), ufl.jump(v)) * ufl.dS + ufl.inner(u, v) * ufl.ds
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + 1e8 * penalty
    return forms.Forms(a, ufl.inner(1, v) * ufl.dx + 1e8 * ufl.inner(x[1], v) * ufl.ds, [])


WITH_VERTICES = {
    "stiff-penalty": stiff_penalty,
    "cubic": lambda: forms.poisson(forms.space(forms.square(24), 3)),
    "floating": lambda: forms.poisson(forms.space(forms.square(24), 2), boundary=None),
    "elasticity": lambda: forms.elasticity(forms.space(forms.square(24), 2, vector=True)),
}


@pytest.mark.parametrize("name", WITH_VERTICES)
def test_the_first_order_level_saves_iterations(name):
    problem = WITH_VERTICES[name]()
    (A, b), V = problem.assembled(), problem.a.arguments()[0].ufl_function_space()
    solver = aj.Solver(A, metric="multilevel", max_it=60, error_if_not_converged=False)
    if V.dofmap.index_map_bs > 1:
        A.setNearNullSpace(aj.rigid_body_modes(V))
    bare = solver.solve(b, vector(A))
    aj.attach_space(A, V)
    report = solver.solve(b, vector(A))
    assert report.converged and report.iterations < min(bare.iterations, 40)


def test_new_values_reuse_the_symbolic_products():
    PETSc.Log.begin()
    matrix = laplacian(60, 60)
    A, event = to_petsc(matrix), PETSc.Log.Event("MatMatMultSym")
    solver, counts = aj.Solver(A, metric="multilevel"), [event.getPerfInfo()["count"]]
    for shift in (0, 0.01):
        A.shift(shift)
        solver.solve(vector(A, matrix @ waves(3600) + shift * waves(3600)), x := vector(A))
        assert np.allclose(gathered(x), waves(3600), atol=1e-5)
        counts.append(event.getPerfInfo()["count"])
    assert counts[0] < counts[1] == counts[2]
