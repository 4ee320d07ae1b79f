"""Time loops: the guess from past solutions, and matrices that are assembled again."""

import gc
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc
from scipy.sparse.linalg import splu

import dolfinx_accjacobi as aj
import forms
from algebra import gathered, laplacian, to_petsc, vector
from configurations import every_entry

SIDE = 40
X, Y = np.indices((SIDE, SIDE)).reshape(2, -1) / SIDE
STEP = (laplacian(SIDE, SIDE, neumann=True) + 0.05 * sp.eye(SIDE**2)).tocsc()


def heat(solve, steps, offset=0.0):
    """Under a source that circles. The end state, and each step's report."""
    u, reports = np.full(SIDE**2, offset), []
    for angle in 0.05 * np.arange(steps):
        source = np.exp(
            -20 * ((X - 0.5 - np.cos(angle) / 4) ** 2 + (Y - 0.5 - np.sin(angle) / 4) ** 2)
        )
        u, report = solve(0.05 * u + 1e-3 * source)
        reports.append(report)
    return u - offset, reports


def by(solver, A):
    def solve(load):
        report = solver.solve(vector(A, load), x := vector(A))
        return gathered(x), report

    return solve


def exact_heat(steps):
    factor = splu(STEP)
    return heat(lambda load: (factor.solve(load), None), steps)[0]


def iterations(reports):
    return sum(report.iterations for report in reports)


@every_entry
@pytest.mark.parametrize(
    ("metric", "offset"), [("multilevel", 0.0), ("multilevel", 293.0), ("diagonal", 0.0)]
)
def test_past_solutions_save_iterations_and_cost_no_accuracy(entry, metric, offset):
    A, counts, exact = to_petsc(STEP), [], exact_heat(40)
    for kept in (0, 12):
        u, reports = heat(by(entry(A, metric=metric, past_solutions=kept), A), 40, offset)
        assert abs(u - exact).max() < 1e-6 * np.ptp(exact)
        counts.append(iterations(reports))
    assert counts[1] < 0.8 * counts[0]


def test_the_tolerance_refers_to_the_last_solution_and_not_to_the_guess():
    A, history = to_petsc(STEP), []
    solver, sums = aj.Solver(A, metric="multilevel"), np.ravel(abs(STEP).sum(axis=1))

    def solve(load):
        history.append((load, *by(solver, A)(load)))
        return history[-1][1:]

    heat(solve, 25)
    for (_, last, _), (load, u, _) in zip(history, history[1:], strict=False):
        before, after = (np.linalg.norm((load - STEP @ v) / sums) for v in (last, u))
        assert after <= 1.01e-8 * before


@pytest.mark.parametrize("norm", ["scaled", "unpreconditioned"])
def test_a_combination_of_past_loads_needs_next_to_no_iteration(norm):
    A, loads = to_petsc(STEP), np.random.default_rng(0).random((4, SIDE**2)) - 0.5
    solve = by(aj.Solver(A, metric="multilevel", norm=norm), A)
    first, *_ = [solve(load)[1] for load in loads]
    u, report = solve(load := [2, -1, 0.5, 3] @ loads)
    assert report.iterations <= 2 < first.iterations / 2
    np.testing.assert_allclose(u, splu(STEP).solve(load), atol=1e-6 * abs(u).max())


def test_a_named_momentum_starts_from_the_guess():
    A = to_petsc(STEP)
    settings = {"metric": "diagonal", "momentum": "nesterov"}
    first, second = (heat(by(aj.Solver(A, past_solutions=n, **settings), A), 4)[1] for n in (0, 12))
    assert [report.history for report in first] == [report.history for report in second]


def test_a_guess_that_gains_nothing_drops_out():
    """It then costs no reductions, which unrelated loads have as many of as without it."""
    A, loads = to_petsc(STEP), np.random.default_rng(0).random((12, SIDE**2)) - 0.5
    solvers = [by(aj.Solver(A, metric="multilevel", past_solutions=n), A) for n in (0, 4)]
    extra = [np.diff([solve(load)[1].reductions for solve in solvers])[0] for load in loads]
    assert extra[2] > 0 and not any(extra[6:])


@pytest.mark.slow
def test_a_thousand_steps_keep_their_memory_and_their_accuracy():
    A, sizes = to_petsc(STEP), []
    solve = by(aj.Solver(A, metric="multilevel"), A)

    def weighed(load):
        if len(sizes) % 50 == 0:
            gc.collect()  # which empties Python's free lists; they take thousands of steps to fill
        sizes.append(tracemalloc.get_traced_memory()[0])
        return solve(load)[0], None

    solve(X)
    tracemalloc.start()
    try:
        u, _ = heat(weighed, 1000)
    finally:
        tracemalloc.stop()
    exact = exact_heat(1000)
    assert abs(u - exact).max() < 1e-5 * np.ptp(exact)
    assert max(sizes[500:]) - max(sizes[:500]) < 20 * u.nbytes


@pytest.mark.parametrize("metric", ["multilevel", "direct"])
def test_the_same_values_assembled_again_keep_the_set_up(metric):
    problem = forms.elasticity(forms.space(forms.square(16), vector=True))
    theirs = problem.dolfinx_problem(aj.petsc_options(metric=metric, rtol=1e-8))
    theirs.solve()
    engine = theirs.solver.getPythonContext()._engine
    operator = engine.operator
    solution = forms.owned(theirs.solve())
    assert engine.operator is operator
    assert problem.direct().error(solution) < 1e-6


@pytest.mark.parametrize("metric", ["multilevel", "direct"])
@pytest.mark.parametrize("change", [0.3, 1e-9])
def test_a_change_beside_the_diagonal_is_seen(metric, change):
    A = to_petsc(matrix := sp.kron(laplacian(20, 20), [[1, 0.2], [0.2, 1]], format="lil"), block=2)
    solver = aj.Solver(A, metric=metric)
    solver.solve(vector(A, 1.0), vector(A))
    operator = solver._engine.operator
    matrix[0, 1] = matrix[1, 0] = 0.8 + change
    to_petsc(matrix, block=2).copy(A, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    solver.solve(vector(A, 1.0), x := vector(A))
    assert solver._engine.operator is not operator
    np.testing.assert_allclose(gathered(x), splu(matrix.tocsc()).solve(np.ones(800)), rtol=1e-6)


def test_a_factor_leaves_the_users_matrix_as_it_is():
    """Singular values are shifted, on a copy."""
    floating = sp.kron(laplacian(12, 12, neumann=True), [[1, 0.2], [0.2, 1]], format="csr")
    A, exact = to_petsc(floating + sp.eye(288), block=2), np.sin(np.arange(288.0))
    solver = aj.Solver(A, metric="direct")
    for shift in (1, 0, 2, 3):
        (B := to_petsc(matrix := floating + shift * sp.eye(288), block=2)).copy(A)
        solver.solve(vector(A, matrix @ exact), x := vector(A))
        assert A.equal(B) and abs(matrix @ (gathered(x) - exact)).max() < 1e-7
        assert A.isSymmetricKnown() == B.isSymmetricKnown()


@pytest.mark.filterwarnings("error")
def test_a_filter_of_a_uniform_design_gives_no_warning():
    """Quadrature leaves more rounding in the load than a product with the matrix would."""
    A, noise = to_petsc(STEP), np.random.default_rng(0).random(SIDE**2) - 0.5
    aj.Solver(A).solve(vector(A, 0.015 + 5e-14 * noise), x := vector(A))
    np.testing.assert_allclose(gathered(x), 0.3, rtol=1e-12)
