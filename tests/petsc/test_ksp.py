"""The KSP behaves as PETSc's own do."""

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc

import dolfinx_accjacobi as aj
import forms
from algebra import (
    IS_COMPLEX,
    Direct,
    Shell,
    dense,
    gathered,
    laplacian,
    to_petsc,
    vector,
    waves,
)
from configurations import new_ksp, unwrapped, with_pc
from hard_systems import hermitian

Converged = PETSc.KSP.ConvergedReason
GRID, RHS = 1e5 * laplacian(12, 12), waves(144)
DIRECT = Direct(GRID.toarray(), RHS)


@pytest.fixture
def A():
    return to_petsc(GRID)


def relative_residual(x):
    return np.linalg.norm(RHS - GRID @ gathered(x)) / np.linalg.norm(RHS)


@pytest.mark.parametrize("norm", [None, "preconditioned", "unpreconditioned"])
@pytest.mark.parametrize("guess", [None, 0.0, 1e-5])
@pytest.mark.parametrize("metric", ["diagonal", "pc"])
def test_petscs_tolerance_rules(A, metric, guess, norm):
    settings = {"ksp_rtol": 1e-4, "ksp_initial_guess_nonzero": guess is not None}
    settings |= {"ksp_norm_type": norm} if norm else {}
    ksp = new_ksp(A, with_pc({"metric": metric}) | settings)
    ksp.solve(vector(A, RHS), x := vector(A, 1e9 if guess is None else guess))
    assert ksp.getConvergedReason() == Converged.CONVERGED_RTOL
    assert 1e-6 < relative_residual(x) < 1.1e-4
    assert ksp.getResidualNorm() == pytest.approx(
        relative_residual(x) * np.linalg.norm(RHS), rel=0.1
    )
    ksp.setTolerances(rtol=0, atol=1e-9)
    ksp.solve(vector(A, RHS), x)
    assert ksp.getConvergedReason() == Converged.CONVERGED_ATOL
    assert DIRECT.error(x) < 1e-7


@pytest.mark.parametrize("answer", [Converged.CONVERGED_ITS, Converged.DIVERGED_BREAKDOWN])
def test_users_convergence_test(A, answer):
    ksp = new_ksp(A, aj.petsc_options(metric="diagonal", check_every=1))
    ksp.setConvergenceTest(lambda _ksp, iteration, _norm: answer if iteration >= 7 else 0)
    if answer > 0:
        ksp.solve(vector(A, RHS), vector(A))
    else:
        with pytest.warns(RuntimeWarning, match="convergence test gave up"):
            ksp.solve(vector(A, RHS), vector(A))
    assert (ksp.getConvergedReason(), ksp.getIterationNumber()) == (answer, 7)


def test_transpose_solve(A):
    A = hermitian().A if IS_COMPLEX else A
    rhs = waves(A.getSize()[0]) * (1 + 2j if IS_COMPLEX else 1)
    new_ksp(A, aj.petsc_options(rtol=1e-10)).solveTranspose(vector(A, rhs), x := vector(A))
    assert Direct(dense(A).T, rhs).error(x) < 1e-7


def test_limit_is_an_error_every_time_and_b_stays_writable(A):
    ksp = new_ksp(A, aj.petsc_options(metric="diagonal", max_it=3, error_if_not_converged=True))
    b, x = vector(A, RHS), vector(A)
    for _ in range(5):
        with pytest.raises(aj.ConvergenceError, match="MAX_IT"), unwrapped():
            ksp.solve(b, x)
        b.scale(1.0)
        b.array[:] *= 1
    ksp.setTolerances(rtol=1e-9, max_it=1000)
    ksp.solve(b, x)
    assert DIRECT.error(x) < 1e-6


def test_failure_is_never_silent(A):
    with pytest.warns(RuntimeWarning, match="Raise max_it"):
        new_ksp(A, aj.petsc_options(metric="diagonal", max_it=3)).solve(vector(A, RHS), vector(A))


def test_new_operator_and_second_set_from_options(A):
    ksp, x = new_ksp(A, aj.petsc_options(rtol=1e-9)), vector(A)
    ksp.solve(vector(A, RHS), x)
    ksp.setOperators(to_petsc(2 * GRID))  # whose state is that of A
    ksp.solve(vector(A, 2 * RHS), x)
    assert DIRECT.error(x) < 1e-6
    PETSc.Options(ksp.getOptionsPrefix())["ksp_accjacobi_metric"] = "block"
    ksp.setFromOptions()
    ksp.solve(vector(A, 2 * RHS), x)
    assert ksp.getPythonContext().report.metric == "block" and DIRECT.error(x) < 1e-6


def test_sub_options_reach_the_block(A):
    def iterations(kind):
        options = {"metric": "block", "local_solver": "pc", "sub_options": {"pc_type": kind}}
        ksp = new_ksp(A, aj.petsc_options(**options, rtol=1e-9))
        ksp.solve(vector(A, 1.0), vector(A))
        return ksp.getIterationNumber()

    assert iterations("lu") < iterations("jacobi") / 2


@pytest.mark.parametrize(
    ("name", "value", "hint"),
    [("metrik", "block", "'metric'"), ("metric", "blok", "'block'"), ("rtol", 0.1, "-ksp_rtol")],
)
def test_misspelt_option(A, name, value, hint):
    with pytest.raises(aj.InvalidSystemError, match=hint), unwrapped():
        new_ksp(A, aj.petsc_options() | {f"ksp_accjacobi_{name}": value})


def test_norm_type_set_by_a_call():
    scale = sp.diags(np.logspace(0, 3, 144))
    A = to_petsc(matrix := scale @ GRID @ scale)
    ksp = new_ksp(A, aj.petsc_options(metric="diagonal"))
    for _ in range(2):  # a solve must not leave its own norm type behind
        ksp.solve(vector(A, RHS), x := vector(A))
        assert ksp.getPythonContext().report.rhs_norm != pytest.approx(np.linalg.norm(RHS))
    ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
    ksp.solve(vector(A, RHS), x)
    report = ksp.getPythonContext().report
    assert report.rhs_norm == pytest.approx(np.linalg.norm(RHS))
    assert report.residual_norm == pytest.approx(np.linalg.norm(RHS - matrix @ gathered(x)), 1e-3)


@pytest.mark.parametrize("metric", ["multilevel", "block"])
def test_reused_preconditioner(metric):
    grid, rhs = laplacian(40, 40), waves(1600)
    A = to_petsc(grid)
    ksp = new_ksp(A, aj.petsc_options(metric=metric, rtol=1e-9))

    def iterations(shift):
        A.shift(shift)
        ksp.solve(b := vector(A, rhs), x := vector(A))
        assert (b - A * x).norm() < 1e-8 * b.norm()
        assert ksp.getPythonContext().report.metric == metric
        return ksp.getIterationNumber()

    iterations(0.0)
    ksp.getPC().setReusePreconditioner(True)
    with_old_metric = iterations(0.5)
    assert "kept" in ksp.getPythonContext().report.why
    ksp.getPC().setReusePreconditioner(False)
    assert iterations(0.0) < with_old_metric
    ksp.getPC().setReusePreconditioner(True)
    iterations(100.0)  # which may spoil the old J altogether


@pytest.mark.parametrize("kind", ["bjacobi", "sor"])
def test_matrix_free_operator_keeps_its_pc(A, kind):
    def iterations(kind):
        ksp = new_ksp(Shell(A).as_mat(), aj.petsc_options(rtol=1e-9), A)
        ksp.getPC().setType(kind)
        ksp.solve(vector(A, RHS), x := vector(A))
        assert DIRECT.error(x) < 1e-6 and ksp.getPC().getType() == kind
        return ksp.getIterationNumber()

    assert iterations(kind) < iterations("none")


def test_modes_of_the_preconditioning_matrix():
    V = forms.space(forms.square(32), vector=True)
    A, b = forms.elasticity(V).assembled()

    def iterations(A, P):
        ksp = new_ksp(A, aj.petsc_options(metric="multilevel", rtol=1e-9), P)
        ksp.solve(b, vector(A))
        return ksp.getIterationNumber()

    aj.attach_space(P := A.copy(), V)
    assert iterations(A, P) == iterations(P, None) < iterations(A, None)
    assert not A.getNearNullSpace().handle
