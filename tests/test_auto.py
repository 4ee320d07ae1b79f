"""Which metric `auto` takes."""

import numpy as np
import scipy.sparse as sp
import ufl

import dolfinx_accjacobi as aj
import forms
from algebra import WORLD, gathered, laplacian, to_petsc, vector


def solve(problem, **options):
    solver = aj.LinearProblem(problem.a, problem.L, problem.bcs, solver_options=options)
    solver.solve()
    return solver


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
