"""Many right-hand sides at once, against SciPy's direct solver."""

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc
from scipy.sparse.linalg import splu

import dolfinx_accjacobi as aj
from algebra import IS_COMPLEX, WORLD, gathered, laplacian, needs_real, to_petsc, vector
from configurations import new_ksp

needs_mat_solve = pytest.mark.skipif(not hasattr(PETSc.KSP, "matSolve"), reason="petsc4py lacks it")


def dense_mat(A, table):
    B = PETSc.Mat().createDense((A.getSizes()[0], (None, table.shape[1])), comm=A.getComm())
    B.setUp()
    B.getDenseArray()[:] = table[slice(*A.getOwnershipRange())]
    B.assemble()
    return B


def table_of(B):
    return np.vstack(WORLD.allgather(B.getDenseArray().copy()))


def grid(block=1):
    return sp.kron(laplacian(48, 48), np.eye(block) + 0.2, format="csc")


def loads(matrix, count):
    """Of very different sizes, with a zero and a repeat among them."""
    table = np.random.default_rng(0).random((matrix.shape[0], count)) * 1e30 ** np.linspace(
        -1, 4, count
    )
    table[:, count // 2], table[:, -1] = 0, table[:, 0]
    return table


def assert_solves(matrix, table, X):
    exact = splu(sp.csc_matrix(matrix)).solve(table)
    assert (abs(table_of(X) - exact).max(axis=0) <= 1e-6 * abs(exact).max(axis=0)).all()


def cycles_in(solve):
    PETSc.Log.begin()
    event = PETSc.Log.Event("AccJacobiSolveJ")
    before = event.getPerfInfo()["count"]
    solve()
    return event.getPerfInfo()["count"] - before


@pytest.mark.parametrize(
    ("block", "count", "settings"),
    [
        (1, 3, {}),
        (1, 19, {"metric": "direct"}),
        (1, 22, {"metric": "multilevel"}),
        (2, 6, {"metric": "multilevel", "norm": "unpreconditioned"}),
        (3, 16, {"metric": "multilevel"}),
        (1, 6, {"metric": "multilevel", "momentum": "nesterov"}),
        (1, 6, {"metric": "diagonal"}),
    ],
)
def test_every_column_meets_its_own_tolerance(block, count, settings):
    A, table = to_petsc(matrix := grid(block), block=block), loads(grid(block), count)
    B, X = dense_mat(A, table), dense_mat(A, 0 * table)
    report = aj.Solver(A, **settings).solve(B, X)
    assert_solves(matrix, table, X)
    assert np.array_equal(table_of(B), table)
    assert report.converged and len(report.columns) == count
    assert report.iterations == max(column.iterations for column in report.columns) > 0
    assert all(column.relative_residual <= 1e-8 for column in report.columns)


@needs_real
@pytest.mark.parametrize("through", ["Solver", pytest.param("KSP", marks=needs_mat_solve)])
def test_sixteen_columns_take_the_cycles_of_one(through):
    A, table = to_petsc(matrix := grid()), loads(grid(), 16)
    B, X = dense_mat(A, table), dense_mat(A, 0 * table)
    solve = aj.Solver(A, metric="multilevel").solve
    if through == "KSP":
        solve = new_ksp(A, aj.petsc_options(metric="multilevel", rtol=1e-8)).matSolve
    alone = aj.Solver(A, metric="multilevel").solve(vector(A, 1.0), vector(A)).iterations
    assert alone <= cycles_in(lambda: solve(B, X)) < 2 * alone
    assert_solves(matrix, table, X)


def test_columns_start_from_their_guesses():
    A, table = to_petsc(matrix := grid()), np.random.default_rng(0).random((48 * 48, 6))
    guesses = splu(matrix).solve(table) * [1, 1, 1, 0, 0, 0]
    report = aj.Solver(A, metric="multilevel").solve(
        dense_mat(A, table), X := dense_mat(A, guesses)
    )
    assert [column.iterations > 0 for column in report.columns] == [False] * 3 + [True] * 3
    assert_solves(matrix, table, X)


def test_one_column_without_a_solution_spoils_no_other():
    A = to_petsc(matrix := laplacian(40, 40, neumann=True))
    exact = np.random.default_rng(0).random((1600, 7))
    table = matrix @ exact + np.eye(7)[2]
    with pytest.raises(aj.ConvergenceError, match="Column 2 of 7") as failure:
        aj.Solver(A, metric="multilevel").solve(dense_mat(A, table), X := dense_mat(A, 0 * table))
    assert failure.value.report.reason is aj.Reason.INCONSISTENT
    assert np.delete(np.ptp((table_of(X) - exact).real, axis=0), 2).max() < 1e-5
    assert not table_of(X)[:, 2].any()


@needs_mat_solve
def test_the_limit_holds_for_each_column():
    A, table = to_petsc(grid()), np.random.default_rng(0).random((48 * 48, 6))
    ksp = new_ksp(A, aj.petsc_options(metric="multilevel", rtol=1e-12, max_it=3))
    with pytest.warns(RuntimeWarning, match="MAX_IT"):
        ksp.matSolve(dense_mat(A, table), dense_mat(A, 0 * table))
    assert ksp.getConvergedReason() == PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT
    assert {column.iterations for column in ksp.getPythonContext().report.columns} == {3}


def test_bad_columns_are_refused_before_any_is_solved():
    A, table = to_petsc(grid()), np.ones((48 * 48, 6))
    spoilt, X = table.copy(), dense_mat(A, table)
    spoilt[-1, -1] = np.nan
    for b, x, complaint in [
        (dense_mat(A, spoilt), X, "b holds NaN"),
        (dense_mat(A, table[:, :2]), X, "6 columns"),
        (dense_mat(A, table), vector(A), "x must be a dense"),
        (A, X, "b must be a dense"),
    ]:
        with pytest.raises(aj.InvalidSystemError, match=complaint):
            aj.Solver(A).solve(b, x)
    assert np.array_equal(table_of(X), table)


@pytest.mark.filterwarnings("ignore:The solver falls back")
@pytest.mark.parametrize("name", ["matSolve", "matSolveTranspose"])
def test_a_nonsymmetric_matrix_goes_to_the_fallback_the_right_way_round(name):
    if not hasattr(PETSc.KSP, name):
        pytest.skip(f"PETSc has no {name}")
    A = to_petsc(matrix := laplacian(12, 12) + sp.eye(144, k=1) / 2)
    table = np.random.default_rng(0).random((144, 6))
    ksp = new_ksp(A, aj.petsc_options(rtol=1e-10) | {"pc_type": "jacobi"})
    getattr(ksp, name)(dense_mat(A, table), X := dense_mat(A, 0 * table))
    assert_solves(matrix if name == "matSolve" else matrix.T, table, X)


@needs_mat_solve
def test_an_error_in_a_column_keeps_its_message():
    A, table = to_petsc(grid()), np.ones((48 * 48, 2))
    ksp = new_ksp(A, aj.petsc_options(metric="diagonal", max_it=1, error_if_not_converged=True))
    with pytest.raises(PETSc.Error, match="Raise max_it"):
        ksp.matSolve(dense_mat(A, table), dense_mat(A, 0 * table))
    ksp.setTolerances(rtol=1e-9, max_it=10_000)
    ksp.matSolve(dense_mat(A, table), X := dense_mat(A, 0 * table))
    assert_solves(grid(), table, X)


@pytest.mark.parametrize(
    ("metric", "block", "sweeps"),
    [("multilevel", 1, 1), ("multilevel", 3, 3), ("direct", 1, 1), ("diagonal", 1, 4)],
)
def test_the_pc_treats_columns_as_it_does_vectors(metric, block, sweeps):
    A, table = to_petsc(grid(block), block=block), loads(grid(block), 18)
    pc = PETSc.PC().createPython(aj.PC(aj.Options(metric=metric, sweeps=sweeps)), A.getComm())
    pc.setOperators(A)
    pc.matApply(dense_mat(A, table), Z := dense_mat(A, 1 + 0 * table))
    for load, found in zip(table.T, table_of(Z).T, strict=True):
        pc.apply(vector(A, load), z := vector(A))
        assert (
            abs(found - gathered(z)).max()
            <= (1e-12 if IS_COMPLEX else 1e-4) * abs(gathered(z)).max()
        )
    pc.destroy()


@needs_real
def test_the_factor_that_suits_many_columns_serves_them_all():
    """A single one of them would take the hierarchy."""
    matrix = laplacian(150, 150)
    A, table = to_petsc(matrix), np.random.default_rng(0).random((matrix.shape[0], 64))
    aj.Solver(A, metric="multilevel").solve(b := vector(A, table[:, 0]), b.duplicate())
    report = aj.Solver(A).solve(dense_mat(A, table), X := dense_mat(A, 0 * table))
    assert (report.metric, report.why) == ("direct", "it has the least estimated cost")
    assert_solves(matrix, table, X)
