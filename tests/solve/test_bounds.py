"""Minima between bounds, against SciPy's exact active-set method and against theorems."""

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse as sp
from petsc4py import PETSc

import dolfinx_accjacobi as aj
from algebra import (
    WORLD,
    ShellWithDiagonal,
    gathered,
    graph_laplacian,
    laplacian,
    needs_complex,
    needs_real,
    to_petsc,
    vector,
    waves,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
WAYS = {
    "auto": {},
    "paper": vars(aj.Options.paper()),
    "diagonal": {"metric": "diagonal"},
    "jacobi": {"metric": "jacobi", "kernels": "petsc"},
    "direct": {"metric": "direct"},
    "multilevel": {"metric": "multilevel", "coarsest_size": 10},
    "multilevel-petsc": {"metric": "multilevel", "coarsest_size": 10, "kernels": "petsc"},
}
every_way = pytest.mark.parametrize("way", WAYS.values(), ids=WAYS.keys())


def minimum(matrix, b, lower, upper):
    """With A = RᵀR, the programme is a problem of least squares."""
    root = scipy.linalg.cholesky(matrix.toarray())
    target = scipy.linalg.solve_triangular(root, b, trans="T")
    return scipy.optimize.lsq_linear(root, target, (lower, upper), "bvls", tol=1e-15).x


def solved(matrix, b, lower, upper, cuts=None, **options):
    A = to_petsc(matrix, cuts)
    bounds = [vector(A, each) if np.ndim(each) else each for each in (lower, upper)]
    report = aj.Solver(A, **options).solve(vector(A, b), x := vector(A), bounds=bounds)
    return gathered(x), report


def random_programme(seed, size=90):
    generator = np.random.default_rng(seed)
    factor = sp.random(size, size, 0.04, random_state=seed) + sp.eye(size)
    matrix = [
        laplacian(9, 10),
        graph_laplacian(size, 200, seed) + 0.01 * sp.eye(size),
        factor.T @ factor + 0.1 * sp.eye(size),
    ][seed % 3]
    lower = np.where(generator.random(size) < 0.3, -np.inf, generator.normal(-0.3, 0.3, size))
    upper = np.where(generator.random(size) < 0.3, np.inf, np.maximum(lower, 0) + 0.4)
    return matrix.tocsr(), generator.normal(size=size), lower, upper


@needs_real
@pytest.mark.parallel
@every_way
@pytest.mark.parametrize("seed", range(3))
def test_random_programmes_agree_with_an_active_set_method(seed, way):
    matrix, b, lower, upper = random_programme(seed)
    x, report = solved(matrix, b, lower, upper, **way)
    expected = minimum(matrix, b, lower, upper)
    assert np.abs(x - expected).max() < 1e-6
    assert (lower <= x).all() and (x <= upper).all()
    at_bounds = np.isclose(expected, lower, 0, 1e-12) | np.isclose(expected, upper, 0, 1e-12)
    assert report.active_bounds == at_bounds.sum() > 0


@needs_real
@pytest.mark.parallel
@every_way
@pytest.mark.parametrize("seed", range(3, 6))
def test_degenerate_programmes_give_the_planted_minimum(seed, way):
    """Half of the active bounds carry no reaction, and some rows have equal bounds."""
    matrix, expected, _, _ = random_programme(seed)
    kind = np.random.default_rng(seed).integers(6, size=len(expected))
    lower = np.where(np.isin(kind, (0, 1, 4)), expected, expected - 1)
    upper = np.where(np.isin(kind, (2, 3, 4)), expected, np.inf)
    reactions = np.select([kind == 0, kind == 2, kind == 4], [1, -1, waves(len(kind))])
    x, _ = solved(matrix, matrix @ expected - reactions, lower, upper, **way)
    assert np.abs(x - expected).max() < 1e-5
    assert (lower <= x).all() and (x <= upper).all()


@needs_real
@pytest.mark.parametrize("kernels", ["fused", "petsc"])
def test_the_papers_loop_keeps_its_iterates_and_its_bound_with_the_clip(kernels):
    matrix, b, lower, upper = random_programme(0)
    points, steps = [], 40
    options = vars(aj.Options.paper(restart=False, rtol=0, max_it=steps, kernels=kernels))
    options |= {"callback": lambda _, x: points.append(gathered(x))}
    solved(matrix, b, lower, upper, **options | {"error_if_not_converged": False})
    assert len(points) == steps

    def energy(x):
        return x @ (matrix @ x) / 2 - b @ x

    best, sums = minimum(matrix, b, lower, upper), np.ravel(abs(matrix).sum(axis=1))
    y = old = start = np.clip(0, lower, upper)
    alpha, radius = 1, (start - best) @ (sums * (start - best))
    for t, point in enumerate(points, 1):
        x = np.clip(y + (b - matrix @ y) / sums, lower, upper)
        following = (1 + (1 + 4 * alpha**2) ** 0.5) / 2
        y, old, alpha = x + (alpha - 1) / following * (x - old), x, following
        assert np.abs(point - x).max() < 1e-12
        assert energy(point) - energy(best) <= 2 * radius / (t + 1) ** 2


@needs_real
@pytest.mark.parametrize("way", ["diagonal", "multilevel", "direct"])
@pytest.mark.parametrize("stiffness, unit", [(1e12, 1e-9), (1e-9, 1e8), (1, 1e-120), (1, 1e120)])
def test_units_change_nothing(stiffness, unit, way):
    matrix, b, lower, upper = random_programme(0)
    x, _ = solved(stiffness * matrix, stiffness * unit * b, unit * lower, unit * upper, **WAYS[way])
    assert np.abs(x / unit - minimum(matrix, b, lower, upper)).max() < 1e-6
    assert (unit * lower <= x).all() and (x <= unit * upper).all()


@needs_real
@every_way
def test_an_obstacle_alone_is_a_load(way):
    matrix, peak = laplacian(10, 9), np.where(np.arange(90) == 44, 1.0, -np.inf)
    x, report = solved(matrix, 0.0, peak, None, **way)
    assert np.abs(x - minimum(matrix, np.zeros(90), peak, np.inf)).max() < 1e-6
    assert report.active_bounds == 1


@needs_real
@pytest.mark.parallel
@every_way
@pytest.mark.parametrize("gap", [0, 1, 100])
def test_a_body_that_only_its_contact_holds(gap, way):
    matrix, weight = laplacian(10, 9, neumann=True), -0.01 * (1 + waves(90) ** 2)
    floor = np.where(np.arange(90) < 10, 0.1 * waves(90), -np.inf)
    x, _ = solved(matrix, weight, floor - gap, None, **way)
    expected = minimum(matrix + 1e-11 * sp.eye(90), weight, floor, np.inf)
    assert np.abs(x + gap - expected).max() < 1e-5


@needs_real
@pytest.mark.parallel
@every_way
def test_a_load_that_nothing_holds_is_an_error(way):
    floor = np.where(np.arange(90) < 10, 0, -np.inf)
    with pytest.raises(aj.ConvergenceError, match="No bound holds the load") as failure:
        solved(laplacian(10, 9, neumann=True), 1 + waves(90), floor, None, **way)
    assert failure.value.report.iterations < 2000


@needs_real
@every_way
@pytest.mark.parametrize("upper", [None, 1.0])
def test_an_indefinite_matrix_is_an_error(upper, way):
    with pytest.raises(aj.ConvergenceError, match="indefinite"):
        solved(laplacian(10, 9) - 0.5 * sp.eye(90), 0.01, 0.0, upper, **way)


def with_dirichlet_row():
    return sp.block_diag([laplacian(20), sp.eye(1)])


BAD = {
    "No value lies between": (laplacian(21), np.where(np.arange(21) == 20, 3, 0), 2.0, {}),
    "NaN": (laplacian(21), np.where(np.arange(21) == 20, np.nan, 0), None, {}),
    "Dirichlet value": (with_dirichlet_row(), -1e30, 0.5, {}),
    "A bound is NaN": (laplacian(21), np.nan, None, {}),
    "Give them as": (laplacian(21), np.inf, None, {}),
    "not symmetric": (laplacian(21) + sp.eye(21, k=1), 0.0, None, {}),
    "must be a live PETSc.Vec": (laplacian(21), "0", None, {}),
    "cannot keep bounds": (laplacian(21), 0.0, None, {"metric": "block"}),
}


@needs_real
@pytest.mark.parallel
@pytest.mark.parametrize("cause", BAD)
def test_all_ranks_refuse_bad_bounds_and_leave_x_alone(cause):
    matrix, lower, upper, options = BAD[cause]
    A = to_petsc(matrix)
    x, lower = vector(A, 7.0), vector(A, lower) if np.ndim(lower) else lower
    with pytest.raises(aj.InvalidSystemError, match=cause):
        aj.Solver(A, **options).solve(vector(A, 1.0), x, bounds=(lower, upper))
    assert (gathered(x) == 7).all()


@needs_real
def test_bounds_are_a_pair_for_one_load_on_all_ranks():
    solver, b, x = aj.Solver(A := to_petsc(laplacian(21))), vector(A, 1.0), vector(A)
    with pytest.raises(aj.InvalidSystemError, match="pair"):
        solver.solve(b, x, bounds=0.0)
    loads = PETSc.Mat().createDense((A.getSizes()[0], (None, 2)), comm=WORLD)
    with pytest.raises(aj.InvalidSystemError, match="one load"):
        solver.solve(loads, loads, bounds=(0, 1))
    if WORLD.size > 1:
        with pytest.raises(aj.InvalidSystemError, match="bounds"):
            solver.solve(b, x, bounds=None if WORLD.rank else (0, 1))


@needs_complex
def test_complex_numbers_have_no_bounds():
    with pytest.raises(aj.InvalidSystemError, match="Complex"):
        solved(laplacian(9), 1.0, 0.0, None)


@needs_real
@pytest.mark.parametrize("way", ["auto", "diagonal", "multilevel", "direct"])
def test_one_solver_takes_turns_with_and_without_bounds(way):
    matrix, b, lower, upper = random_programme(0)
    solver = aj.Solver(A := to_petsc(matrix), **WAYS[way])
    infinite = np.full(90, np.inf)
    for limits in [(lower, upper), None, (lower, infinite), (-infinite, infinite), (lower, upper)]:
        bounds = limits and [vector(A, np.clip(v, PETSc.NINFINITY, PETSc.INFINITY)) for v in limits]
        solver.solve(vector(A, b), x := vector(A), bounds=bounds)
        expected = minimum(matrix, b, *limits or (-infinite, infinite))
        assert np.abs(gathered(x) - expected).max() < 1e-6
    assert solver.solve(vector(A, b), vector(A), bounds=bounds).iterations == 0


@needs_real
@pytest.mark.parametrize("way", ["diagonal", "multilevel", "direct"])
def test_a_rank_may_have_no_rows(way):
    matrix, b, lower, upper = random_programme(0)
    x, _ = solved(matrix, b, lower, upper, [0] * WORLD.size + [90], **WAYS[way])
    assert np.abs(x - minimum(matrix, b, lower, upper)).max() < 1e-6


@needs_real
def test_a_matrix_free_operator_needs_only_its_diagonal():
    matrix, b, lower, upper = random_programme(0)
    A = to_petsc(matrix)
    bounds = vector(A, lower), vector(A, upper)
    aj.Solver(ShellWithDiagonal(A).as_mat()).solve(vector(A, b), x := vector(A), bounds=bounds)
    assert np.abs(gathered(x) - minimum(matrix, b, lower, upper)).max() < 1e-6


@needs_real
def test_a_diagonal_matrix_is_clipped():
    x, _ = solved(sp.eye(20), waves(20), 0.0, 0.5)
    assert np.abs(x - np.clip(waves(20), 0, 0.5)).max() < 1e-12


@needs_real
def test_rounds_hardly_grow_with_the_mesh():
    counts = []
    for side in (40, 160):
        _, report = solved(laplacian(side, side), -10 / side**2, -0.3, None, metric="multilevel")
        counts.append(report.iterations)
    assert counts[1] <= counts[0] + 4
