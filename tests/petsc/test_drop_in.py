"""A script that works with DOLFINx's LinearProblem keeps its answer with ours."""

import contextlib
import warnings

import numpy as np
import pytest
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import dolfinx_accjacobi as aj
import forms
from algebra import needs_real
from launch import ROOT, launch, output_of
from named_solvers import GMRES, MUMPS, error, falls_back, ours, transport

pytestmark = [pytest.mark.parallel, pytest.mark.filterwarnings("error::RuntimeWarning")]
ONCE = {"ksp_type": "preonly"}


@pytest.fixture(scope="module")
def V():
    return forms.space(forms.square(12))


def both(system, named, **keywords):
    """Our problem, and the two solutions."""
    problem, theirs = ours(system, named, **keywords), system.dolfinx_problem(named, **keywords)
    return problem, forms.owned(problem.solve()), forms.owned(theirs.solve())


def projection(V):
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    step = ufl.conditional(ufl.lt(ufl.real(x[0]), 0.5), 1.0, 0.0)
    return forms.Forms(inner(u, v) * dx, inner(step, v) * dx, [])


@pytest.mark.parametrize(
    "named",
    [
        ONCE | {"pc_type": "jacobi", "pc_jacobi_type": "rowsum"},
        ONCE,
        {"ksp_type": "richardson", "pc_type": "sor", "ksp_norm_type": "none", "ksp_max_it": 2},
        {"ksp_type": "cg", "ksp_convergence_test": "skip", "ksp_max_it": 1},
    ],
    ids=lambda named: "-".join(map(str, named.values())),
)
def test_fixed_steps_run_as_named(V, named):
    problem, solution, expected = both(system := projection(V), named)
    assert np.allclose(solution, expected, rtol=0, atol=1e-13)
    assert error(system, problem.u) > 1e-6 and "fixed number" in problem.report.why


@forms.needs_block_forms
def test_factor_of_another_matrix_runs_as_named(V):
    lumped = inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * dx(scheme="vertex", degree=1)
    _, solution, expected = both(projection(V), MUMPS, P=lumped)
    assert np.allclose(solution, expected, rtol=0, atol=1e-13) and solution.real.max() < 1 + 1e-13


@pytest.mark.parametrize(
    "named",
    [{"ksp_type": "lsqr", "pc_type": "none", "ksp_rtol": 1e-10}, ONCE | {"pc_type": "svd"}],
    ids=["lsqr", "svd"],
)
def test_least_squares_run_as_named(V, named):
    _, solution, expected = both(transport(V, boundary=False), named)
    assert np.allclose(solution - solution.mean(), expected - expected.mean(), rtol=0, atol=1e-8)


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_nearly_singular_matrix_keeps_the_answer_of_lu(unit):
    """Only interpolation unbalances the load, and a tiny mass term takes that up."""
    V = forms.space(domain := forms.square(64))
    u, v, f = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    f.interpolate(lambda x: unit * (x[0] ** 2 - 1 / 3))
    a = forms.constant(domain, unit) * (inner(grad(u), grad(v)) + 1e-10 * inner(u, v)) * dx
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        solution = forms.owned(ours(forms.Forms(a, inner(f, v) * dx, []), MUMPS).solve())
    f.interpolate(lambda x: x[0] ** 2 / 6 - x[0] ** 4 / 12)
    assert np.ptp((solution - forms.owned(f)).real) < 1e-2 / 12


@forms.needs_block_forms
@pytest.mark.parametrize("own_load", [0.0, 1.0])
def test_one_way_coupling_in_unlike_units(V, own_load):
    c, v, k = ufl.TrialFunction(V), ufl.TestFunction(V), forms.constant(V.mesh, 1e18)
    W = V.clone()
    p, q = ufl.TrialFunction(W), ufl.TestFunction(W)
    diffusion = (inner(grad(c), grad(v)) + inner(c, v)) * dx
    a = [[diffusion, -k * inner(p, v) * dx], [None, inner(p, q) * dx]]
    L = [inner(forms.constant(V.mesh, own_load), v) * dx, inner(1.0, q) * dx]
    with falls_back():
        large, _ = aj.LinearProblem(a, L, kind="mpi", petsc_options=MUMPS).solve()
    assert np.allclose(forms.owned(large), 1e18, rtol=1e-10)


@pytest.mark.parametrize("named", [None, MUMPS], ids=["default", "lu"])
@pytest.mark.parametrize("unit", [1e-12, 1e12])
@pytest.mark.parametrize("cells", [7, 16, 45])
def test_body_that_can_slide_is_refused(cells, unit, named):
    """Only its first component is held, at a value that dwarfs the load."""
    V = forms.space(domain := forms.square(cells), vector=True)
    left = forms.mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 0))
    rows = fem.locate_dofs_topological(V.sub(0), 1, left)
    load = inner(forms.constant(domain, [0, unit]), ufl.TestFunction(V)) * dx
    roller = fem.dirichletbc(forms.constant(domain, 1.0), rows, V.sub(0))
    with pytest.raises(aj.ConvergenceError, match="boundary condition"):
        ours(forms.Forms(forms.elasticity(V, unit).a, load, [roller]), named).solve()


@pytest.mark.parametrize("terms", [{"speed": 9.0}, {"reaction": -30.0}], ids=str)
def test_petscs_default_is_the_fallback_and_runs_to_our_tolerance(V, terms):
    problem = ours(system := transport(V, **terms))
    with falls_back() as caught:
        assert error(system, problem.solve()) < 1e-6
    assert problem.report.fallback.startswith("gmres + ")
    assert len(caught) == 1 and "Check" not in str(caught[0].message)


def test_default_that_fails_too_raises_our_cause(V):
    with pytest.raises(aj.InvalidSystemError, match="matrix is not .*gmres .*failed too"):
        ours(transport(V, 9.0), {"ksp_max_it": 1}).solve()


def test_no_message_advises_what_has_failed(V):
    advice = {}
    for name, named in {"lu": MUMPS, "gmres": GMRES | {"ksp_max_it": 2}}.items():
        with pytest.raises(aj.ConvergenceError) as raised, falls_back():
            ours(transport(V, 9.0, boundary=False), named).solve()
        advice[name] = str(raised.value)
        assert advice[name].count("relative residual") == 1
    assert "such as LU" in advice["gmres"] and "such as LU" not in advice["lu"]


@needs_real
@pytest.mark.parametrize(
    ("cells", "length", "speed"), [(32, 0.02, 0), (180, 0.01, 0), (120, 0.01, 1)]
)
def test_values_far_below_the_peak_are_those_of_lu(cells, length, speed):
    """Their logarithm is the distance from the wall."""
    V = forms.space(domain := forms.square(cells))
    u, v, square = ufl.TrialFunction(V), ufl.TestFunction(V), forms.constant(domain, length**2)
    a = square * (inner(grad(u), grad(v)) + forms.constant(domain, speed) * u.dx(0) * v) * dx
    a += u * v * dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
    wall = forms.clamp(V)
    with falls_back() if speed else contextlib.nullcontext():
        problem, solution, expected = both(forms.Forms(a, 1e-300 * v * dx, [wall]), MUMPS)
    assert expected.min() < 1e-18 and np.allclose(solution, expected, rtol=1e-9, atol=0)
    assert np.allclose(forms.owned(problem.solve()), expected, rtol=1e-9, atol=0)


@needs_real
@pytest.mark.parametrize("kind", ["poisson", "elasticity", "projection"])
def test_ordinary_problems_under_lu_are_not_factorised(kind):
    V = forms.space(forms.cube(16 if kind == "elasticity" else 30), vector=kind == "elasticity")
    if kind == "projection":
        (hat := fem.Function(V)).interpolate(lambda x: np.maximum(x[0] - 0.8, 0))
        system = projection(V)._replace(L=hat * ufl.TestFunction(V) * dx)
    else:
        system = getattr(forms, kind)(V)
    (problem := ours(system, MUMPS)).solve()
    assert problem.report.metric != "direct" and problem.report.fallback is None


def test_problem_classes_may_be_generic():
    assert aj.LinearProblem[fem.Function].__origin__ is aj.LinearProblem


@pytest.mark.launches
@pytest.mark.parametrize("ranks", [1, 2])
def test_factor_that_would_pass_a_limit_on_the_address_space(ranks):
    script = """
import resource, numpy as np, dolfinx_accjacobi as aj, forms
import numba  # whose LLVM takes a part of the address space that differs from stack to stack
from algebra import WORLD

sheet = forms.mesh.create_box(WORLD, [np.zeros(3), [1, 1, 0.01]], [100, 100, 1])
problem = aj.LinearProblem(*forms.elasticity(forms.space(sheet, vector=True)))
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 250_000_000, resource.RLIM_INFINITY))
problem.solve()
assert problem.solver.buildResidual().norm() < 1e-6 * problem.b.norm()
"""
    output_of("-c", script, ranks=ranks, cwd=ROOT / "tests")


@pytest.mark.launches
def test_the_fallback_is_announced_once_for_all_ranks():
    script = """
import logging
from named_solvers import *

logging.captureWarnings(False)  # an old FFCx hands all warnings to each rank's log
ours(transport(forms.space(forms.square()), 9)).solve()
"""
    assert launch("-c", script, cwd=ROOT / "tests").stderr.count("falls back on") == 1
