"""The tolerance applies to what varies, in each field, and rounding is no failure."""

import numpy as np
import pytest
import scipy.sparse as sp
import ufl
from dolfinx import fem, mesh

import dolfinx_accjacobi as aj
import forms
from algebra import WORLD, Direct, dense, gathered, laplacian, to_petsc, vector, waves
from configurations import (
    ThroughSolver,
    every_configuration,
    every_entry,
    new_ksp,
    preconditioned_cg,
)

WAYS = {
    "auto": {},
    "multilevel": {"metric": "multilevel"},
    "diagonal": {"metric": "diagonal"},
    "block": {"metric": "block"},
    "nesterov": {"metric": "multilevel", "momentum": "nesterov"},
}
every_way = pytest.mark.parametrize("options", WAYS.values(), ids=WAYS.keys())
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
dx, ds, inner, grad = ufl.dx, ufl.ds, ufl.inner, ufl.grad


def ours(problem, options, **keywords):
    return aj.LinearProblem(*problem, solver_options=options, **keywords)


def exact(problem):
    A, b = problem.assembled()
    return np.linalg.solve(dense(A), gathered(b))


def error_in_what_varies(values, expected):
    return np.abs(values - expected).max() / np.ptp(expected.real)


def held(V, value):
    values = fem.Function(V)
    values.x.array[:] = np.resize(value, len(values.x.array))
    return [fem.dirichletbc(values, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-12))]


def drawdown():
    V = forms.space(forms.square(24))
    return forms.poisson(V, 1e-10, 2e-7)._replace(bcs=held(V, 2e7))


def robin():
    V = forms.space(forms.square(24))
    u, v, problem = ufl.TrialFunction(V), ufl.TestFunction(V), forms.poisson(V, load=0.1)
    return forms.Forms(problem.a + 50 * inner(u, v) * ds, problem.L + 50 * inner(293, v) * ds, [])


def displaced_body():
    V = forms.space(forms.square(16), vector=True)
    return forms.elasticity(V, 2e11)._replace(bcs=held(V, [3e4, -1e4]))


@every_way
@pytest.mark.parametrize("build", [drawdown, robin, displaced_body])
def test_offset_does_not_hide_what_varies(build, options):
    problem = build()
    size = problem.a.arguments()[0].ufl_function_space().dofmap.index_map_bs
    values, expected = forms.owned(ours(problem, options).solve()), exact(problem)
    for k in range(size):
        assert error_in_what_varies(values[k::size], expected[k::size]) < 1e-5


@every_way
@pytest.mark.parametrize("warm_start", [False, True])
def test_slow_change_of_initial_data(warm_start, options):
    V = forms.space(domain := forms.square(16))
    u, v, old = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    a = (4e6 * inner(u, v) + 0.05 * inner(grad(u), grad(v))) * dx
    heat = forms.Forms(a, inner(4e6 * old + 20 * ufl.SpatialCoordinate(domain)[1], v) * dx, [])
    problem = ours(heat, options, warm_start=warm_start)
    old.interpolate(lambda x: 293 + 50 * np.sin(3 * x[0]))
    for number in range(5):
        before, expected = forms.owned(old), exact(heat)
        old.x.array[:] = problem.solve().x.array
        if number > 0:  # the first solve cannot know what the step starts from
            assert error_in_what_varies(forms.owned(old) - before, expected - before) < 1e-5


def two_fields(kind, large, coupling):
    """A field of the size `large` beside one near 1, and the rows of each."""
    spaces = [forms.space(domain := forms.square(12)), forms.space(domain)]
    if kind == "mixed":
        W = forms.mixed_space(*spaces)
        (c, T), (d, S) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    else:
        (c, T), (d, S) = map(ufl.TrialFunction, spaces), map(ufl.TestFunction, spaces)
    x, tie = ufl.SpatialCoordinate(domain), forms.constant(domain, coupling)
    a = [
        [inner(c, d) * dx, tie * inner(T, d) * dx],
        [tie * inner(c, S) * dx, inner(grad(T), grad(S)) * dx + inner(T, S) * ds],
    ]
    L = [inner(forms.constant(domain, large) * x[1], d) * dx, inner(1 + x[0], S) * dx]
    if kind == "mixed":
        return forms.Forms(a[0][0] + a[0][1] + a[1][0] + a[1][1], L[0] + L[1], [])
    return forms.Forms(a, L, [])


def fields(solution):
    parts = solution if isinstance(solution, list | tuple) else map(solution.sub, range(2))
    return [forms.owned(u if isinstance(solution, list | tuple) else u.collapse()) for u in parts]


@every_way
@pytest.mark.parametrize(("large", "coupling"), [(1e20, 0), (1e-20, 0), (1e9, 1e-9), (0, 0)])
@pytest.mark.parametrize(
    "kind", ["mixed", *(pytest.param(k, marks=forms.needs_block_forms) for k in ("mpi", "nest"))]
)
def test_each_field_is_judged_apart(kind, large, coupling, options):
    problem = two_fields(kind, large, coupling)
    of_kind = [{} if kind == "mixed" else {"kind": name} for name in (kind, "mpi")]
    factorised = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    # Kept alive: DOLFINx 0.5 files options under its id, which one rank might use again.
    reference = problem.dolfinx_problem(factorised, **of_kind[1])
    expected = fields(reference.solve())
    solver = ours(problem, options, **of_kind[0])
    for values, direct in zip(fields(solver.solve()), expected, strict=True):
        assert np.abs(values - direct).max() <= 1e-5 * np.ptp(direct.real)
    assert solver.report.iterations < 1000


@pytest.mark.parametrize("metric", ["auto", "multilevel", "block"])
@pytest.mark.parametrize("knows_the_space", [False, True])
def test_stiff_penalty(knows_the_space, metric):
    domain = mesh.create_unit_square(WORLD, 8, 8, ghost_mode=mesh.GhostMode.shared_facet)
    V, x = forms.space(domain, 1, "DG"), ufl.SpatialCoordinate(domain)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    penalty = inner(ufl.jump(u), ufl.jump(v)) * ufl.dS + inner(u, v) * ds
    a = inner(grad(u), grad(v)) * dx + 1e8 * penalty
    problem = forms.Forms(a, inner(1, v) * dx + 1e8 * inner(x[1], v) * ds, [])
    A, b = problem.assembled()
    if knows_the_space:
        aj.attach_space(A, V)
    aj.Solver(A, metric=metric).solve(b, solution := vector(A))
    assert error_in_what_varies(gathered(solution), exact(problem)) < 1e-5


@every_entry
@pytest.mark.parametrize("metric", ["auto", "direct", "multilevel", "block"])
def test_rounding_floor_is_convergence_unless_the_user_asks_for_less(metric, entry):
    size = 40_000
    A, points = to_petsc(laplacian(size) * np.pi), np.arange(1, size + 1)
    b, x = vector(A, 1.0), vector(A)
    report = entry(A, metric=metric).solve(b, x)
    assert report.reason is aj.Reason.CONVERGED_ROUNDING and report.relative_residual > 1e-8
    error = error_in_what_varies(gathered(x), points * (size + 1 - points) / (2 * np.pi))
    assert error < 1e-6 and error < 10 * report.estimated_error < 1e-4
    with pytest.raises(aj.ConvergenceError, match="STAGNATED"):
        entry(A, metric=metric, rtol=1e-10).solve(b, x)


@every_configuration
@pytest.mark.parametrize("rtol", [1e-4, 1e-8])
def test_estimated_error_is_near_the_true_one(rtol, options, recwarn):
    matrix, rhs = laplacian(30, 30), 1 + np.cos(np.arange(900) / 200)
    A = to_petsc(matrix)
    report = ThroughSolver(A, rtol=rtol, **options).solve(vector(A, rhs), x := vector(A))
    expected = np.linalg.solve(matrix.toarray(), rhs)
    error = np.linalg.norm(gathered(x) - expected) / np.linalg.norm(expected)
    assert error / 10 < report.estimated_error <= 100 * rtol
    assert "estimated error" in str(report)
    warned = any("estimated error" in str(warning.message) for warning in recwarn)
    assert warned == (report.estimated_error > 1e-3)


def test_unpreconditioned_norm_is_petscs_plain_rule():
    A, b = drawdown().assembled()
    solver = aj.Solver(A, metric="diagonal", norm="unpreconditioned", check_every=1)
    with pytest.warns(RuntimeWarning, match="estimated error"):  # the offset hides what varies
        report = solver.solve(b, vector(A))
    assert report.history[-1][1] <= 1e-8 * b.norm() < report.history[-2][1]


@every_entry
@every_configuration
def test_negative_definite_matrix(options, entry):
    """DOLFINx puts +1 in Dirichlet rows whatever the sign of the form."""
    matrix = sp.block_diag([sp.eye(4), -laplacian(9, 9)])
    A, before = to_petsc(matrix), matrix.toarray()
    entry(A, **options).solve(vector(A, matrix @ waves(85)), x := vector(A))
    assert np.allclose(gathered(x), waves(85), atol=1e-6) and np.array_equal(dense(A), before)


def test_pc_of_a_negative_definite_matrix():
    A = to_petsc(-laplacian(9, 9))
    ksp = new_ksp(A, preconditioned_cg() | {"ksp_rtol": 1e-10})
    ksp.solve(vector(A, -waves(81)), x := vector(A))
    assert Direct(laplacian(9, 9).toarray(), waves(81)).error(x) < 1e-7


@every_configuration
def test_zero_diagonal_block_shows_at_set_up(options):
    constraint = sp.eye(10, 64, 20)
    A = to_petsc(sp.bmat([[laplacian(8, 8), constraint.T], [constraint, None]]))
    with pytest.raises(aj.ConvergenceError, match=r"\(INDEFINITE\) after 0 iterations"):
        ThroughSolver(A, **options).solve(vector(A, 1.0), vector(A))
