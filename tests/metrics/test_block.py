"""The local solvers of the block J."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

import dolfinx_accjacobi as aj
import forms
from algebra import IS_COMPLEX, WORLD, gathered, graph_laplacian, laplacian, to_petsc, vector, waves
from launch import output_of


def twisted(matrix):
    """With complex scalars, a Hermitian matrix of the same spectrum."""
    phases = sp.diags(np.exp(1j * np.arange(matrix.shape[0]) ** 2.0))
    return phases.conj() @ matrix @ phases if IS_COMPLEX else matrix


def with_an_empty_rank():
    cuts = np.linspace(0, 400, max(WORLD.size, 2)).astype(int).tolist()
    return laplacian(20, 20), [0, *cuts][-WORLD.size - 1 :]


SYSTEMS = {
    "grid": lambda: (laplacian(20, 20), None),
    "empty-rank": with_an_empty_rank,
    "floating": lambda: (laplacian(20, 20, neumann=True), None),
    # Wide enough for MUMPS's Schur complement and the compiled product.
    "wide": lambda: (laplacian(220, 48), None),
}


def iterates(A, rhs, guess, count, **options):
    seen = []

    def keep(iteration, x):
        seen.append(gathered(x))
        return iteration == count

    solver = aj.Solver(A, metric="block", rtol=0, callback=keep, **options)
    return solver.solve(vector(A, rhs), vector(A, guess)), np.array(seen)


@pytest.mark.skipif(WORLD.size == 1, reason="one block has no interface")
@pytest.mark.parametrize("momentum", ["nesterov", "chebyshev", "conjugate", "none"])
@pytest.mark.parametrize("guessed", [False, True])
@pytest.mark.parametrize("name", SYSTEMS)
def test_condensed_iterates_are_the_plain_ones(name, guessed, momentum):
    matrix, cuts = SYSTEMS[name]()
    size, matrix = matrix.shape[0], twisted(matrix)
    A, rhs = to_petsc(matrix, cuts), matrix @ (waves(size) + np.cos(np.arange(size) / size))
    guess, count = guessed * np.cos(np.arange(size)), 8 if momentum == "conjugate" else 30
    count = 1 if name == "empty-rank" and WORLD.size == 2 else count  # the other block is Q
    runs = {
        solver: iterates(
            A, rhs, guess, count, local_solver=solver, momentum=momentum, check_every=1
        )
        for solver in ("condensed", "cholesky")
    }
    (condensed, seen), (plain, expected) = runs.values()
    assert [report.local_solver for report, _ in runs.values()] == list(runs)
    assert condensed.restarts == plain.restarts and len(seen) > 0
    assert np.abs(seen - expected).max() < 1e-9 * np.abs(expected).max()


@pytest.mark.slow
@pytest.mark.launches
def test_condensed_iterates_on_four_ranks():
    arguments = "-m", "pytest", "-q", __file__, "-k", "plain_ones"
    assert output_of(*arguments, ranks=4).splitlines()[-1].startswith("32 passed, ")


def test_first_condensed_step_is_that_of_the_formula():
    matrix = twisted(laplacian(12, 12)).toarray()
    A = to_petsc(matrix)
    parts = [slice(*ends) for ends in WORLD.allgather(A.getOwnershipRange())]
    blocks = scipy.linalg.block_diag(*(matrix[part, part] for part in parts))
    metric = blocks + np.diag(np.abs(matrix - blocks).sum(axis=1))
    _, seen = iterates(A, waves(144), 0.0, 1, local_solver="condensed", momentum="nesterov")
    assert np.allclose(seen[0], np.linalg.solve(metric, waves(144)), atol=1e-12)


@pytest.mark.parallel
def test_body_that_floats_within_a_rank_is_factorised():
    matrix = sp.block_diag([laplacian(3, 3, neumann=True), laplacian(12, 12)])
    A, rhs = to_petsc(matrix), matrix @ waves(153)
    solver = aj.Solver(A, metric="block", local_solver="condensed")
    assert solver.solve(vector(A, rhs), x := vector(A)).local_solver == "cholesky"
    assert np.allclose(matrix @ gathered(x), rhs, atol=1e-6)


@pytest.mark.parametrize(
    ("domain", "size", "expected"),
    [
        # One rank has no interface, and from about 10,000 unknowns a cycle is sooner there.
        (forms.square, 100, "condensed") if WORLD.size > 1 else (forms.square, 40, "cholesky"),
        (forms.cube, 48, "multilevel"),
    ],
)
def test_auto_condenses_in_2d_and_coarsens_in_3d(domain, size, expected):
    A, b = forms.poisson(forms.space(domain(size)), boundary=0.0).assembled()
    report = aj.Solver(A, metric="block").solve(b, x := vector(A))
    assert report.local_solver == expected and f"block ({expected})" in str(report)
    assert (b - A * x).norm() < 1e-7 * b.norm()


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_factor_beyond_the_memory_is_avoided_or_announced():
    size = 300_000 * WORLD.size  # a random graph has no small cut, so its factor is dense
    block = graph_laplacian(300_000, 900_000, seed=0)
    matrix = sp.kron(sp.eye(WORLD.size), block, "csr") + 20 * sp.eye(size)
    A = to_petsc(matrix)
    b = vector(A, matrix @ waves(size))
    for options in ({"metric": "direct"}, {"metric": "block", "local_solver": "cholesky"}):
        with pytest.raises(RuntimeWarning, match="GB on a rank.*'multilevel'"):
            aj.Solver(A, **options).solve(b, vector(A))
    assert aj.Solver(A).solve(b, x := vector(A)).metric in ("block", "jacobi")
    assert np.abs(gathered(x) - waves(size)).max() < 1e-6
