"""The theorems of the method, and the paper's algorithm iterate for iterate."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import dolfinx_accjacobi as aj
import forms
from algebra import (
    WORLD,
    dense,
    dense_operator,
    gathered,
    graph_laplacian,
    laplacian,
    needs_real,
    to_petsc,
    vector,
    waves,
)
from configurations import PAPER, new_ksp, preconditioned_cg
from dolfinx_accjacobi.methods.chebyshev import Chebyshev
from dolfinx_accjacobi.solve.smoother import Smoother
from dolfinx_accjacobi.sweeps.sweep import Sums

GUARANTEED = {
    "diagonal": {"metric": "diagonal"},
    "block": {"metric": "block"},
    "block-sgs": {"metric": "block", "local_solver": "sgs"},
    "block-multilevel": {"metric": "block", "local_solver": "multilevel", "precision": "double"},
    "block_norm": {"metric": "block_norm"},
    "block_norm-sgs": {"metric": "block_norm", "local_solver": "sgs"},
    "multilevel": {"metric": "multilevel", "precision": "double"},
    "multilevel-petsc": {"metric": "multilevel", "kernels": "petsc"},
}
every_guaranteed = pytest.mark.parametrize("options", GUARANTEED.values(), ids=GUARANTEED.keys())


def inverse_metric(A, options):
    (smoother := Smoother(A, aj.Options(**options))).update(A, None)
    return dense_operator(A, smoother.metric.apply)


def elastic():
    V = forms.space(forms.square(7), vector=True)
    A = forms.elasticity(V).assembled()[0]
    A.setNearNullSpace(aj.rigid_body_modes(V))
    return A, V


MATRICES = {
    "elasticity": elastic,
    "neumann": lambda: (to_petsc(laplacian(11, 11, neumann=True)), None),
    "graph": lambda: (to_petsc(graph_laplacian(100, 150, seed=3)), None),
}


@every_guaranteed
@pytest.mark.parametrize("name", MATRICES)
def test_j_minus_q_is_semidefinite(name, options):
    A, _keep = MATRICES[name]()
    inverse = inverse_metric(A, options)
    assert np.abs(inverse - inverse.conj().T).max() <= 1e-9 * np.abs(inverse).max()
    root = np.linalg.cholesky((inverse + inverse.conj().T) / 2)  # raises unless J is definite
    assert np.linalg.eigvalsh(root.conj().T @ dense(A) @ root).max() <= 1 + 1e-8


def iterates(A, rhs, guess, count, **options):
    seen = []

    def keep(iteration, x):
        seen.append(gathered(x))
        return iteration == count

    report = aj.Solver(A, rtol=0, callback=keep, **options).solve(vector(A, rhs), vector(A, guess))
    return np.array(seen), report


def paper_iterates(matrix, inverse, rhs, guess, count, period):
    """Algorithm 3 of the paper in NumPy; also the iterations at which it restarts."""
    y = previous = guess
    alpha, wait, restarts, seen = 1.0, period, [0], []
    for t in range(1, count + 1):
        r = rhs - matrix @ y
        x = y + inverse @ r
        if t > restarts[-1] + wait and np.vdot(r, x - previous).real <= 0:
            restarts.append(t)
            wait, alpha, y = 2 * wait, 1.0, previous
        else:
            following = (1 + np.sqrt(1 + 4 * alpha**2)) / 2
            y, alpha, previous = x + (alpha - 1) / following * (x - previous), following, x
        seen.append(previous)
    return np.array(seen), restarts[1:]


GRID = (laplacian(10, 10) + sp.diags(np.linspace(0, 0.3, 100))).toarray()
GUESS, EXACT = np.cos(np.arange(100.0)), 3 + waves(100)


@pytest.mark.parametrize("kernels", ["auto", "petsc"])
@pytest.mark.parametrize("metric", ["diagonal", "block_norm"])
def test_follows_the_papers_algorithm(metric, kernels):
    A = to_petsc(GRID)
    if metric == "diagonal":
        inverse, count = np.diag(1 / np.abs(GRID).sum(axis=1)), 60
    else:
        inverse, count = inverse_metric(A, {"metric": metric}), 1 if WORLD.size == 1 else 25
    expected, restarts = paper_iterates(GRID, inverse, GRID @ EXACT, GUESS, count, period=2)
    options = PAPER | {"metric": metric, "kernels": kernels}
    seen, report = iterates(A, GRID @ EXACT, GUESS, count, **options)
    assert np.abs(seen - expected).max() < 1e-11
    assert report.restarts == len(restarts) >= (count > 1)


def test_block_metrics_are_those_of_the_formulas():
    A = to_petsc(GRID)
    parts = [slice(*ends) for ends in WORLD.allgather(A.getOwnershipRange())]
    blocks = scipy.linalg.block_diag(*(GRID[part, part] for part in parts))
    outside = GRID - blocks
    metric = np.linalg.inv(inverse_metric(A, {"metric": "block"}))
    assert np.allclose(metric, blocks + np.diag(np.abs(outside).sum(axis=1)), atol=1e-10)
    shifts = np.diag(np.linalg.inv(inverse_metric(A, {"metric": "block_norm"})) - blocks).real
    for part in parts:
        exact = sum(np.linalg.norm(outside[part, other], 2) for other in parts)
        assert np.all((exact - 1e-10 <= shifts[part]) & (shifts[part] <= 1.05 * exact + 1e-10))


def gaps(points):
    errors = points - EXACT
    return np.einsum("ti,ij,tj->t", errors.conj(), GRID, errors).real / 2


@every_guaranteed
def test_bounds_along_whole_runs(options):
    A = to_petsc(GRID)
    excess = np.linalg.inv(inverse_metric(A, options)) - GRID
    settings = PAPER | options | {"error_if_not_converged": False}
    start, error, rounding = gaps(GUESS[None])[0], GUESS - EXACT, 1e-20

    plain = gaps(iterates(A, GRID @ EXACT, GUESS, 200, **settings, restart=False)[0])
    t = np.arange(1, len(plain) + 1)
    assert np.all(plain <= 2 * abs(error @ excess @ error) / (t + 1) ** 2 + rounding)
    assert np.all(plain <= start)

    points = iterates(A, GRID @ EXACT, GUESS, 200, **settings)[0]
    restarted, t = gaps(points), np.arange(1, len(points) + 1)
    # The largest ‖x − x*‖² in J − Q over the level set of the guess.
    radius = 2 * start * abs(scipy.linalg.eigvalsh(excess, GRID).max())
    assert np.all((restarted <= 2 * radius * np.log2(t) ** 2 / t**2 + rounding)[1:])
    discarded = np.abs(np.diff(points, axis=0)).max(axis=1) < 1e-14
    assert np.all(np.diff([start, *restarted[1:][discarded]]) <= rounding)


@needs_real
@pytest.mark.parametrize("momentum", ["nesterov", "chebyshev", "none"])
@pytest.mark.parametrize("metric", ["diagonal", "jacobi", "multilevel"])
@pytest.mark.parametrize("domain", [forms.square, forms.cube])
@pytest.mark.parametrize("vector_valued", [False, True])
def test_compiled_and_vec_mat_iterates_are_equal(vector_valued, domain, metric, momentum):
    V = forms.space(domain(4), 2, vector=vector_valued)
    A, b = (forms.elasticity if vector_valued else forms.poisson)(V).assembled()
    options = {"metric": metric, "momentum": momentum, "precision": "double", "weight": 0.3}
    runs = [iterates(A, gathered(b), 0.0, 12, kernels=k, **options) for k in ("fused", "petsc")]
    assert [report.kernels for _, report in runs] == ["fused", "petsc"]
    assert np.abs(runs[0][0] - runs[1][0]).max() < 1e-11 * np.abs(runs[1][0]).max()


@pytest.mark.parametrize("metric", ["diagonal", "block", "multilevel"])
@pytest.mark.parametrize("vector_valued", [False, True])
def test_conjugate_momentum_counts_as_kspcg_with_the_same_j(vector_valued, metric):
    V = forms.space(forms.square(24), vector=vector_valued)
    A, b = (forms.elasticity if vector_valued else forms.poisson)(V, boundary=0.0).assembled()
    same = {"metric": metric, "kernels": "petsc", "precision": "double"}
    one_application = preconditioned_cg(sweeps=1, momentum="none", **same)
    ksp = new_ksp(A, one_application | {"ksp_norm_type": "unpreconditioned", "ksp_rtol": 1e-8})
    ksp.solve(b, vector(A))
    solver = aj.Solver(A, momentum="conjugate", norm="unpreconditioned", **same)
    report = solver.solve(b, vector(A))
    assert abs(report.iterations - ksp.getIterationNumber()) <= 2
    assert report.reductions < 1.3 * report.iterations + 12


@pytest.mark.parametrize("weight", [1.0, 0.6, "optimal"])
def test_weighted_jacobi(weight):
    scaled = GRID / np.diag(GRID)[:, None]
    spectrum = np.linalg.eigvals(scaled).real
    omega = 2 / (spectrum.min() + spectrum.max()) if weight == "optimal" else weight
    expected = EXACT + np.linalg.matrix_power(np.eye(100) - omega * scaled, 9) @ (GUESS - EXACT)
    options = {"metric": "jacobi", "momentum": "none", "weight": weight, "precision": "double"}
    seen = iterates(to_petsc(GRID), GRID @ EXACT, GUESS, 9, **options)[0]
    assert np.abs(seen[-1] - expected).max() < (1e-2 if weight == "optimal" else 1e-12)


def test_iteration_count_on_the_dominant_family():
    """335 is the count of an independent NumPy implementation."""
    size = 1000
    matrix = (size + 1) * np.eye(size) - 1
    A, optimum = to_petsc(matrix), -size / 2  # x* = b = 1

    def gap_is_closed(_, x):
        total = x.sum().real
        objective = ((size + 1) * x.norm() ** 2 - total**2) / 2 - total
        return abs(objective - optimum) <= 1e-10 * (1 + abs(optimum))

    report = aj.Solver(A, rtol=0, callback=gap_is_closed, **PAPER).solve(vector(A, 1.0), vector(A))
    assert report.iterations == pytest.approx(335, rel=0.05)


@pytest.mark.parametrize(("steps", "is_lowered"), [(100, False), (1000, True)])
def test_chebyshev_lowers_its_bound_only_on_a_shortfall_beyond_rounding(steps, is_lowered):
    """On [1e-6, 1], 100 steps promise a decay of 2% and 1000 steps one of 73%."""
    schedule = Chebyshev(lower=1e-6)
    for _ in range(steps):
        step = schedule.next_step()
    schedule.adapt(step, Sums(residual=1, energy=0.99, slope=1, correction=0, opening_energy=1))
    assert (schedule.lower < 1e-6) == is_lowered
