"""A solve that cannot succeed stops early, names the cause, and leaves x finite."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc

import dolfinx_accjacobi as aj
import forms
from algebra import (
    WORLD,
    Direct,
    Shell,
    gathered,
    graph_laplacian,
    laplacian,
    to_petsc,
    vector,
    waves,
)
from configurations import every_configuration, every_entry

EARLY = 5000  # of the 100,000 iterations allowed


def failure(solver, b, x):
    with pytest.raises(aj.ConvergenceError) as caught:
        solver.solve(b, x)
    report = caught.value.report
    assert np.isfinite(gathered(x)).all()
    assert report.iterations < EARLY
    assert report.reason.explanation in str(caught.value)
    assert len(set(WORLD.allgather(report))) == 1
    return report


@every_entry
@every_configuration
@pytest.mark.parametrize("shift", [0.125, 1.5])  # the lowest eigenvalue is 0.116
def test_indefinite(shift, options, entry):
    matrix = laplacian(12, 12) - shift * sp.eye(144)
    A = to_petsc(matrix)
    solver, b, x = entry(A, **options), vector(A, 1.0), vector(A)
    assert failure(solver, b, x).reason is aj.Reason.INDEFINITE
    A.shift(shift)
    solver.solve(b, x)
    assert Direct(laplacian(12, 12).toarray(), np.ones(144)).error(x) < 1e-6


@every_entry
@every_configuration
def test_saddle_point(options, entry):
    constraint = sp.eye(10, 64, 20)
    A = to_petsc(sp.bmat([[laplacian(8, 8), constraint.T], [constraint, 0 * sp.eye(10)]]))
    try:
        report = failure(entry(A, **options), vector(A, 1.0), vector(A))
    except aj.InvalidSystemError as error:
        assert "indefinite" in str(error)
    else:
        assert report.reason is aj.Reason.INDEFINITE


def unbalanced_elasticity():
    problem = forms.elasticity(forms.space(forms.square(6), vector=True), boundary=None)
    A, b = problem.assembled()
    return A, gathered(b), problem


def singular(matrix):
    return to_petsc(matrix), matrix @ waves(matrix.shape[0]), None


SINGULAR = {
    "neumann": lambda: singular(laplacian(12, 12, neumann=True)),
    "zero-rows": lambda: singular(graph_laplacian(120, 130, seed=2)),
    "elasticity": unbalanced_elasticity,
}


@every_entry
@every_configuration
@pytest.mark.parametrize("imbalance", [1.0, 1e-5])
@pytest.mark.parametrize("name", SINGULAR)
def test_inconsistent(name, imbalance, options, entry):
    A, rhs, _keep = SINGULAR[name]()
    solver, x = entry(A, **options), vector(A)
    report = failure(solver, vector(A, rhs + imbalance * np.abs(rhs).max()), x)
    assert report.reason is aj.Reason.INCONSISTENT
    assert "boundary condition or a null space may be missing" in report.failure()
    assert solver.solve(vector(A, rhs), x).converged


@every_entry
@every_configuration
@pytest.mark.parametrize("neumann", [False, True])
def test_tolerance_below_rounding(neumann, options, entry):
    matrix = laplacian(12, 12, neumann=neumann) * np.pi
    rhs = matrix @ np.cos(np.arange(144) / 40)
    A = to_petsc(matrix)
    x = vector(A)
    assert failure(entry(A, rtol=1e-19, **options), vector(A, rhs), x).reason is aj.Reason.STAGNATED
    assert Direct(matrix.toarray(), rhs).error(x) < 1e-11


@every_entry
@pytest.mark.parametrize("kernels", ["auto", "petsc"])
@pytest.mark.parametrize(
    "matrix",
    [sp.eye(30) + np.ones((30, 30)), laplacian(30, neumann=True)],
    ids=["growing", "oscillating"],
)
def test_classical_jacobi_diverges(matrix, kernels, entry):
    A = to_petsc(matrix)
    solver = entry(A, metric="jacobi", momentum="none", kernels=kernels)
    b = vector(A, np.ravel(matrix @ waves(30)))
    assert failure(solver, b, vector(A)).reason is aj.Reason.DIVERGED


@every_entry
@every_configuration
def test_iteration_limit_raises_every_time(options, entry):
    A = to_petsc(laplacian(12, 12))
    solver = entry(A, **options | {"max_it": 2, "rtol": 1e-19})
    for _ in range(3):
        report = failure(solver, vector(A, waves(144)), vector(A))
        assert (report.reason, report.iterations) == (aj.Reason.MAX_IT, 2)


def test_a_solve_that_meets_its_limit_runs_only_once():
    A, seen = to_petsc(laplacian(12, 12)), []
    options = {"max_it": 5, "callback": lambda k, _: seen.append(k)}
    solver = aj.Solver(A, metric="diagonal", error_if_not_converged=False, **options)
    for _ in range(3):
        solver.solve(vector(A, 1.0), vector(A))
    assert seen == 3 * [1, 2, 3, 4, 5]


def test_failure_can_be_a_report_and_the_error_pickles():
    A = to_petsc(laplacian(12, 12))
    report = aj.Solver(A, metric="diagonal", max_it=5, error_if_not_converged=False).solve(
        vector(A, 1.0), vector(A)
    )
    assert not report.converged and "Raise max_it" in str(report)
    assert pickle.loads(pickle.dumps(aj.ConvergenceError(report))).report == report


def test_operator_that_starts_to_return_nan():
    class Breaking(Shell):
        products = 0

        def mult(self, mat, x, y):
            super().mult(mat, x, y)
            self.products += 1
            if self.products > 25 and WORLD.rank == 0:
                y.array[0] = np.nan

    A = to_petsc(laplacian(20, 20))
    pc = PETSc.PC().create(WORLD)
    pc.setType("none")
    solver = aj.Solver(Breaking(A).as_mat(), metric=pc)
    assert failure(solver, vector(A, 1.0), vector(A)).reason is aj.Reason.NOT_FINITE


def test_callback_that_raises_on_one_rank():
    def callback(iteration, x):
        if WORLD.rank == WORLD.size - 1 and iteration == 3 and armed:
            raise ZeroDivisionError("mine")

    A, armed = to_petsc(laplacian(6, 6)), True
    solver = aj.Solver(A, metric="diagonal", callback=callback)
    with pytest.raises(ZeroDivisionError, match="mine"):
        solver.solve(vector(A, 1.0), vector(A))
    armed = False
    assert solver.solve(vector(A, 1.0), vector(A)).converged


def test_each_failure_has_a_petsc_reason_of_its_own():
    names = "MAX_IT", "INDEFINITE", "INCONSISTENT", "STAGNATED", "DIVERGED", "NOT_FINITE"
    codes = {getattr(PETSc.KSP.ConvergedReason, aj.Reason[name].petsc_name) for name in names}
    assert len(codes) == len(names) and max(codes) < 0


@every_entry
@pytest.mark.parametrize("metric", ["auto", "diagonal", "block", "multilevel"])
@pytest.mark.parametrize("contrast", [1e8, 1e14])
def test_stiff_inclusion_is_right_or_refused(contrast, metric, entry):
    """The scaled residual is tiny while the inclusion still sits at the guess, far from u = 1."""
    V = forms.space(domain := forms.square())
    problem = forms.poisson(V, forms.inclusion(domain, contrast), load=0.0)
    A, b = problem.assembled()
    solver, x = entry(A, metric=metric, max_it=3000), vector(A)
    if contrast > 1e8:
        limited = [aj.Reason.MAX_IT, aj.Reason.STAGNATED] * (metric == "diagonal")
        assert failure(solver, b, x).reason in (aj.Reason.INCONSISTENT, *limited)
    else:
        solver.solve(b, x)
        assert problem.direct().error(x) < 1e-6
