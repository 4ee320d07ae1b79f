"""The multilevel metric, and when `auto` takes it."""

import numpy as np
import pytest
import scipy.sparse as sp
import ufl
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


def test_auto_adds_the_coarse_correction_and_remembers_it():
    problem = forms.poisson(forms.space(forms.square(256)))
    solver = solve(problem)
    first = solver.report
    assert first.metric == "multilevel" and "diagonal would have needed" in first.why
    assert first.iterations < 200 and first.history == solve(problem).report.history
    for reassemble in (False, True):
        solver.solve(reassemble_matrix=reassemble)
        assert solver.report.metric == "multilevel"
        assert solver.report.iterations < min(first.iterations, 30)


def test_auto_builds_no_hierarchy_for_a_mass_matrix():
    V = forms.space(forms.square(128))
    mass = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
    solver = solve(forms.poisson(V)._replace(a=mass))
    for _ in range(30):
        solver.solve(reassemble_matrix=False)
        assert solver.report.metric == "diagonal"


def test_auto_factorises_when_the_coarse_correction_does_not_help():
    size = 600 * WORLD.size
    signs = sp.diags(np.random.default_rng(0).choice([-1.0, 1.0], size))
    beam = signs @ (laplacian(size) @ laplacian(size) + 1e-7 * sp.eye(size)) @ signs
    A = to_petsc(beam)
    exact = signs @ np.sin(np.arange(size) / 200)
    report = aj.Solver(A, rtol=1e-10).solve(vector(A, beam @ exact), x := vector(A))
    assert report.metric == "block" and np.allclose(gathered(x), exact, atol=1e-3)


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
