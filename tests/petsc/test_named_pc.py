"""A plain KSP of ours: the PC that came with it, and failures as reasons."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from grids import GRID, LU, RHS, SKEWED, is_solution
from petsc4py import PETSc

import dolfinx_accjacobi as aj
from algebra import (
    WORLD,
    Shell,
    ShellWithDiagonal,
    gathered,
    to_petsc,
    vector,
)
from configurations import new_ksp, unwrapped

Converged = PETSc.KSP.ConvergedReason
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:.*falls back on")


def test_unused_pc_is_not_built_until_a_matrix_needs_it(factorisations):
    ksp = new_ksp(A := to_petsc(GRID), aj.petsc_options(metric="diagonal", rtol=1e-9) | LU)
    for matrix, count in [
        (GRID, 0),
        (2 * GRID, 0),
        (SKEWED, 1),
        (GRID, 1),
        (GRID - sp.eye(400), 2),
    ]:
        ksp.setOperators(to_petsc(matrix))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)
            ksp.solve(vector(A, RHS), x := vector(A))
        assert is_solution(matrix, x) and factorisations() == count
        assert sum("falls back" in str(w.message) for w in caught) == (matrix is SKEWED)  # once


def test_second_set_from_options_builds_no_pc(factorisations):
    ksp = new_ksp(A := to_petsc(GRID), aj.petsc_options(metric="diagonal", rtol=1e-9) | LU)
    for factor in (1, 2):
        ksp.setOperators(to_petsc(factor * GRID))
        ksp.solve(vector(A, RHS), x := vector(A))
        ksp.setFromOptions()
        assert is_solution(factor * GRID, x) and factorisations() == 0


def test_pc_is_left_as_it_was_and_comes_back():
    theirs = new_ksp(A := to_petsc(GRID), {"ksp_type": "cg"})
    kind = theirs.getPC().getType()
    (ksp := PETSc.KSP().create(WORLD)).setPC(theirs.getPC())
    ksp.setType("python")
    ksp.setPythonContext(aj.KSP())
    ksp.solve(vector(A, RHS), vector(A))
    assert theirs.getPC().getType() == kind != "none"
    ksp.setType("cg")
    assert ksp.getPC() == theirs.getPC()


@pytest.mark.parametrize(
    ("matrix", "rhs", "reason"),
    [
        (SKEWED, RHS, Converged.DIVERGED_NONSYMMETRIC),
        (GRID - sp.diags(5.0 * (np.arange(400) == 7)), RHS, Converged.DIVERGED_INDEFINITE_MAT),
        (GRID - sp.eye(400), RHS, Converged.DIVERGED_INDEFINITE_MAT),
        (GRID * np.nan, RHS, Converged.DIVERGED_NANORINF),
        (GRID, RHS * np.inf, Converged.DIVERGED_NANORINF),
    ],
    ids=["nonsymmetric", "negative-diagonal", "indefinite", "nan", "inf-in-b"],
)
def test_numerical_failure_is_a_reason(matrix, rhs, reason):
    ksp = new_ksp(A := to_petsc(matrix), aj.petsc_options() | {"ksp_initial_guess_nonzero": True})
    ksp.setMonitor(lambda ksp, *_: ksp.buildSolution())
    with pytest.warns(RuntimeWarning):
        ksp.solve(vector(A, rhs), x := vector(A, 3.0))
    assert ksp.getConvergedReason() == reason and np.all(gathered(x) == 3)
    ksp.setErrorIfNotConverged(True)
    with pytest.raises((aj.InvalidSystemError, aj.ConvergenceError)), unwrapped():
        ksp.solve(vector(A, rhs), x)


def test_absolute_tolerance_holds_for_the_true_residual():
    scale = sp.diags(np.repeat([1.0, 1e3], 200))
    A = to_petsc(scale @ GRID @ scale)
    ksp = new_ksp(A, aj.petsc_options(metric="multilevel") | {"ksp_atol": 1e-4, "ksp_rtol": 1e-30})
    ksp.solve(b := vector(A, np.arange(400) < 200), x := vector(A))
    assert ksp.getConvergedReason() == Converged.CONVERGED_ATOL
    assert 1e-7 < (A * x - b).norm() <= 1e-4


@pytest.mark.parametrize("shell", [Shell, ShellWithDiagonal])
@pytest.mark.parametrize("sign_of_pc", [1, -1])
def test_negative_matrix_free_operator(shell, sign_of_pc):
    operator = shell(A := to_petsc(-GRID)).as_mat()
    settings = aj.petsc_options(rtol=1e-9) | {"pc_type": "jacobi"}
    new_ksp(operator, settings, to_petsc(sign_of_pc * GRID)).solve(vector(A, RHS), x := vector(A))
    assert is_solution(-GRID, x)
