"""Which metric `auto` takes."""

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.csgraph
import scipy.sparse.linalg
import ufl

import dolfinx_accjacobi as aj
import forms
from algebra import IS_COMPLEX, gathered, laplacian, needs_real, to_petsc, vector, waves
from dolfinx_accjacobi.runtime.machine import machine_of
from dolfinx_accjacobi.runtime.ranks import Ranks
from dolfinx_accjacobi.solve import engine
from dolfinx_accjacobi.system.matrices import make_operator
from launch import ROOT, output_of
from named_solvers import MUMPS, transport

TRIAL = "jacobi" if IS_COMPLEX else "block"


def solve(problem, **options):
    solver = aj.LinearProblem(problem.a, problem.L, problem.bcs, solver_options=options)
    solver.solve()
    return solver


@pytest.fixture(scope="module", autouse=True)
def numba_has_started():
    A = to_petsc(laplacian(20, 20))
    aj.Solver(A, metric="multilevel").solve(vector(A, 1.0), vector(A))


def test_auto_takes_the_hierarchy_at_once_and_repeats_itself():
    problem = forms.poisson(forms.space(forms.cube(40) if IS_COMPLEX else forms.square(400)))
    solver = solve(problem)
    first = solver.report
    assert first.metric == "multilevel" or IS_COMPLEX and first.metric == TRIAL
    # From three ranks on, DOLFINx adds the terms of an entry in the order of their arrival.
    rounding = 0 if forms.MPI.COMM_WORLD.size < 3 else 1e-2
    np.testing.assert_allclose(solve(problem).report.history, first.history, rtol=rounding)
    assert first.iterations < (30 if first.metric == "multilevel" else 1000)


def test_auto_builds_no_hierarchy_for_a_mass_matrix():
    V = forms.space(forms.cube(24))
    load = forms.constant(V.mesh, [1.0, 0.0])
    mass = ufl.inner(ufl.TrialFunction(V), v := ufl.TestFunction(V)) * ufl.dx
    x = ufl.SpatialCoordinate(V.mesh)
    solver = solve(
        forms.Forms(mass, ufl.inner(load[0] * x[0] + load[1] * x[1], v) * ufl.dx, []),
        past_solutions=0,
    )
    for angle in range(1, 30):
        load.value = np.cos(angle), np.sin(angle)
        solver.solve()
        assert solver.report.metric == TRIAL and solver.report.iterations > 0


def test_auto_survives_a_solve_that_leaves_the_total_residual_as_it_was():
    """The large field is right from the start, and its rounding hides the small one's progress."""
    V = forms.space(forms.cube(20))
    W, x, large = forms.mixed_space(V, V), ufl.SpatialCoordinate(V.mesh), 1e40
    wanted = ufl.as_vector([forms.constant(V.mesh, large) * x[1], 1 + x[0]])
    a, L = (ufl.inner(f, ufl.TestFunction(W)) * ufl.dx for f in (ufl.TrialFunction(W), wanted))
    problem = aj.LinearProblem(a, L, warm_start=True)
    problem.u.sub(0).interpolate(lambda x: large * x[1])
    small = problem.solve().sub(1).collapse()
    assert problem.report.metric == TRIAL
    points = small.function_space.tabulate_dof_coordinates()
    np.testing.assert_allclose(small.x.array, 1 + points[:, 0], rtol=1e-6)


@pytest.mark.parametrize(
    "sides", [(6, 6, 6), (30_000,), (3, 3, 3000)], ids=["small", "1d", "slender"]
)
def test_auto_factorises_where_that_is_cheap(sides):
    matrix = laplacian(*sides, neumann=True) + 1e-7 * sp.eye(size := int(np.prod(sides)))
    A = to_petsc(matrix)
    report = aj.Solver(A).solve(vector(A, matrix @ waves(size)), x := vector(A))
    assert report.metric == "direct" and np.allclose(gathered(x), waves(size), atol=1e-6)


def test_auto_sees_through_a_random_numbering():
    order = np.random.default_rng(0).permutation(30_000)
    matrix = (laplacian(30_000) + 1e-7 * sp.eye(30_000))[order][:, order]
    A = to_petsc(matrix, comm=forms.MPI.COMM_SELF)
    report = aj.Solver(A).solve(vector(A, 1.0), vector(A))
    assert (report.metric, report.iterations) == ("direct", 1)


def test_auto_factorises_when_the_iteration_goes_badly_and_remembers_it():
    """Random signs make the rows look dominant, and hide the smooth modes from the hierarchy."""
    signs = sp.diags(np.random.default_rng(0).choice([-1.0, 1.0], size := 150**2))
    plate = signs @ laplacian(150, 150) @ laplacian(150, 150) @ signs
    A, exact = to_petsc(plate), signs @ np.sin(np.arange(size) / 2000)
    solver = aj.Solver(A)
    report = solver.solve(vector(A, plate @ exact), x := vector(A))
    assert report.metric == "direct" and "would have needed" in report.why
    assert np.allclose(gathered(x), exact, atol=1e-5)
    assert solver.solve(vector(A, plate @ exact[::-1]), vector(A)).why == report.why
    A.scale(2)
    again = solver.solve(vector(A, plate @ np.roll(exact, 1)), vector(A))
    assert (again.metric, again.why) == ("direct", report.why) and again.iterations <= 2


def test_advice_at_the_limit_suggests_auto_only_if_it_did_not_run():
    A = to_petsc(laplacian(12, 12))
    for metric in ("auto", "diagonal"):
        solver = aj.Solver(A, metric=metric, max_it=0, error_if_not_converged=False)
        assert ("auto" in solver.solve(vector(A, 1.0), vector(A)).failure()) == (metric != "auto")


@pytest.mark.launches
@pytest.mark.parametrize("ranks", [1, 2])
def test_numba_starts_only_when_repeated_solves_have_paid_for_it(ranks):
    script = """
import sys, dolfinx_accjacobi as aj
from algebra import *

def solves(matrix, count, **options):
    solver = aj.Solver(A := to_petsc(matrix), **options)
    for number in range(count):
        load = np.sin(np.arange(matrix.shape[0]) * (1 + number))
        solver.solve(vector(A, load), vector(A))

solves(laplacian(9, 9), 1)
solves(laplacian(30, 30, neumann=True) + sp.eye(900), 3, metric="direct")
solves(laplacian(100, 100), 1)
solves(mass := laplacian(30, 30, 30) + 4 * sp.eye(27_000), 1)
assert "numba" not in sys.modules
solves(mass, 100)
assert ("numba" in sys.modules) != IS_COMPLEX
"""
    output_of("-c", script, ranks=ranks, cwd=ROOT / "tests")


def test_auto_does_not_take_a_network_for_a_chain():
    size, generator = 100_000, np.random.default_rng(0)
    links = sp.coo_matrix((np.ones(5000), generator.integers(size, size=(2, 5000))), (size, size))
    matrix = laplacian(size) + scipy.sparse.csgraph.laplacian(links + links.T)
    A = to_petsc(matrix)
    report = aj.Solver(A).solve(vector(A, matrix @ waves(size)), x := vector(A))
    assert report.metric != "direct" and np.allclose(gathered(x), waves(size), atol=1e-5)


def test_auto_does_not_take_a_plates_shear_for_a_mass_term():
    plane = forms.square(60, "quadrilateral")
    W = forms.mixed_space(forms.space(plane), forms.space(plane, vector=True))
    (w, turn), (v, twist) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = ufl.inner(ufl.grad(turn), ufl.grad(twist)) * ufl.dx + 1e9 * ufl.inner(w, v) * ufl.ds
    a += 1e5 * ufl.inner(ufl.grad(w) - turn, ufl.grad(v) - twist) * ufl.dx(degree=1)
    report = solve(forms.Forms(a, ufl.inner(1.0, v) * ufl.dx, [])).report
    assert report.metric == "direct" and report.iterations <= 2 + 2  # the trial's, and the factor's


def test_a_global_unknown_is_not_taken_for_a_mass_term():
    grid, column = laplacian(100, 100), np.full((10_000, 1), 0.1)
    corner = 2 * column.T @ sp.linalg.spsolve(grid.tocsc(), column)
    A = to_petsc(matrix := sp.bmat([[grid, column], [column.T, corner[:, None]]]))
    assert make_operator(A, Ranks(A), None).mass_share < 1e-12  # an inner row's sum is zero
    aj.Solver(A).solve(vector(A, matrix @ waves(10_001)), x := vector(A))
    assert np.allclose(gathered(x), waves(10_001), atol=1e-5)


@needs_real
def test_a_loop_on_a_solid_keeps_the_cycle_while_a_factor_has_not_paid():
    beam = forms.mesh.create_box(forms.MPI.COMM_WORLD, [np.zeros(3), [2, 1, 1]], [36, 18, 18])
    problem = forms.elasticity(V := forms.space(beam, vector=True))
    load, v = forms.fem.Function(V), ufl.TestFunction(V)
    solver = solve(problem._replace(L=ufl.inner(load, v) * ufl.dx))
    for step in range(1, 20):  # a factor takes about as long as these solves together
        load.interpolate(lambda x, step=step: np.cos(step * x[::-1]))
        solver.solve(reassemble_matrix=False)
        assert solver.report.metric == "multilevel"


def test_auto_factorises_a_thin_wall_at_once():
    cells, corners = [30, 30, 1], [np.zeros(3), np.array([1, 1, 0.01])]
    wall = forms.mesh.create_box(forms.MPI.COMM_WORLD, corners, cells)
    report = solve(forms.elasticity(forms.space(wall, 2, vector=True))).report
    assert report.metric == "direct" and report.iterations <= 2


@needs_real
@pytest.mark.parametrize(("mass", "expected"), [(1e9, "block"), (1, "multilevel")])
def test_auto_tells_a_mass_matrix_of_edge_elements_from_curl_curl(mass, expected):
    report = solve(forms.curl_curl(forms.cube(18), mass)).report
    assert report.metric == expected


@pytest.mark.parametrize("package", ["petsc", "cholmod", "mumps"])
def test_every_package_solves_and_knows_a_singular_or_indefinite_matrix(
    package, monkeypatch, capfd
):
    floating, exact = laplacian(20, 20, neumann=True), waves(400)
    A = to_petsc(floating + sp.eye(400))
    if package not in (machine := machine_of(Ranks(A))).packages:
        pytest.skip(f"PETSc has no {package}")
    monkeypatch.setattr(engine, "machine_of", lambda _: machine._replace(packages=(package,)))
    solver = aj.Solver(A, metric="direct", error_if_not_converged=False)
    for shift in (1, 0, -0.1, 2):
        exact = np.roll(exact, 7)
        to_petsc(matrix := floating + shift * sp.eye(400)).copy(A)
        report = solver.solve(vector(A, matrix @ exact), x := vector(A))
        if shift >= 0:
            assert report.converged and np.ptp(abs(gathered(x) - exact)) < 1e-6
        elif not IS_COMPLEX:  # where MUMPS counts no pivots
            assert report.reason is aj.Reason.INDEFINITE
    assert capfd.readouterr() == ("", "")


@pytest.mark.parallel
def test_every_fresh_solver_makes_the_same_choice():
    A = to_petsc(laplacian(120, 120))
    reports = [aj.Solver(A).solve(vector(A, 1.0), vector(A)) for _ in range(8)]
    assert len({(report.metric, report.why, report.iterations) for report in reports}) == 1


@pytest.mark.parallel
def test_a_trial_that_is_too_slow_hands_on_its_iterate_and_is_not_tried_for_new_values():
    """Without Dirichlet rows or a mass term, the constants tell nothing in advance."""
    matrix = laplacian(40, 40, 40, neumann=True)
    smooth = np.cos(np.pi * (np.arange(64_000) // 1600 + 0.5) / 40)
    solver = aj.Solver(A := to_petsc(matrix))
    first = solver.solve(vector(A, matrix @ smooth), x := vector(A))
    assert first.metric == "multilevel" and "would have needed" in first.why
    assert np.ptp((gathered(x) - smooth).real) < 1e-6
    A.scale(2.0)
    again = solver.solve(vector(A, matrix @ smooth[::-1]), vector(A))
    assert again.metric == "multilevel" and again.iterations < first.iterations


@pytest.mark.parallel
def test_nonsymmetric_mass_matrix_takes_no_hierarchy():
    V = forms.space(forms.square(150))
    system = transport(V, speed=1e4, reaction=1e7)
    (problem := aj.LinearProblem(*system)).solve()
    assert (problem.report.momentum, problem.report.fallback) == ("bicgstab", None)
    exact = forms.owned(system.dolfinx_problem(MUMPS).solve())
    assert np.allclose(forms.owned(problem.u), exact, rtol=0, atol=1e-7)


@needs_real
def test_a_sequence_of_tangents_soon_takes_a_factor():
    V = forms.space(domain := forms.square(50), 2, vector=True)
    system, softening = forms.elasticity(V), forms.constant(domain, 0.0)
    u, v = (ufl.sym(ufl.grad(f))[0, 1] for f in (ufl.TrialFunction(V), ufl.TestFunction(V)))
    zone = ufl.conditional(ufl.SpatialCoordinate(domain)[0] < 0.3, softening, 0)
    problem = aj.LinearProblem(system.a - zone * u * v * ufl.dx, system.L, system.bcs)
    for softening.value in np.linspace(3.96, 3.97, 5):
        problem.solve()
    assert problem.report.metric == "direct"


@needs_real
def test_report_says_when_the_space_would_have_spared_iterations():
    problem = forms.elasticity(V := forms.space(forms.square(40), 2, vector=True))
    A, b = problem.assembled()
    bare = aj.Solver(A, metric="multilevel").solve(b, vector(A))
    aj.attach_space(A, V)
    helped = aj.Solver(A, metric="multilevel").solve(b, vector(A))
    assert "attach_space" in bare.why and "attach_space" not in helped.why
    assert helped.iterations < bare.iterations
    A = to_petsc(laplacian(60, 60))
    assert aj.Solver(A, metric="multilevel").solve(vector(A, 1.0), vector(A)).why == "as requested"
