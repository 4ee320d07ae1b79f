"""The factorisation behind the direct metric."""

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc

import dolfinx_accjacobi as aj
import forms
from algebra import (
    IS_COMPLEX,
    WORLD,
    laplacian,
    needs_real,
    to_petsc,
    vector,
)
from dolfinx_accjacobi.runtime.ranks import Ranks
from dolfinx_accjacobi.solve import engine


@pytest.fixture
def by_mumps(monkeypatch):
    real = engine.machine_of
    monkeypatch.setattr(engine, "machine_of", lambda each: real(each)._replace(packages=("mumps",)))


def test_factor_reads_mumps_options_under_its_prefix_alone(by_mumps):
    """A work space of 1 MB is too small."""
    A = to_petsc(laplacian(30, 30, 30))
    PETSc.Options()["mat_mumps_icntl_23"] = 1
    assert aj.Solver(A, metric="direct").solve(vector(A, 1.0), vector(A)).converged
    PETSc.Options()["accjacobi_factor_mat_mumps_icntl_23"] = 1
    with pytest.raises(MemoryError, match="MUMPS has no memory"):
        aj.Solver(A, metric="direct").solve(vector(A, 1.0), vector(A))


def test_factor_is_tried_again_with_more_work_space(by_mumps):
    PETSc.Log.begin()
    event = PETSc.Log.Event("MatLUFactorNum" if IS_COMPLEX else "MatCholFctrNum")
    PETSc.Options()["accjacobi_factor_mat_mumps_icntl_14"] = -90
    A, before = to_petsc(laplacian(30, 30, 30)), event.getPerfInfo()["count"]
    aj.Solver(A, metric="direct").solve(b := vector(A, 1.0), x := vector(A))
    assert (A * x - b).norm() < 1e-10 * b.norm() and event.getPerfInfo()["count"] > before + 1


@pytest.mark.parallel
def test_factor_leaves_no_prefix_on_the_users_matrix():
    A, b = (problem := forms.elasticity(V := forms.space(forms.square(), vector=True))).assembled()
    aj.attach_space(A, V)
    aj.Solver(A, metric="direct").solve(b, x := vector(A))
    assert problem.direct().error(x) < 1e-10
    PETSc.Options()["mat_mumps_icntl_14"] = 77
    (pc := PETSc.PC().create(WORLD)).setOperators(A)
    pc.setType("lu")
    pc.setFactorSolverType("mumps")
    pc.setFactorSetUpSolverType()
    pc.setUp()
    assert pc.getFactorMatrix().getMumpsIcntl(14) == 77
    pc.destroy()


@needs_real
@pytest.mark.parallel
def test_zero_pivot_in_cholmod_leaves_no_event_of_the_log_open(monkeypatch):
    A = to_petsc(laplacian(20, 20) - sp.eye(400))
    if "cholmod" not in (machine := engine.machine_of(Ranks(A))).packages:
        pytest.skip("PETSc has no CHOLMOD")
    monkeypatch.setattr(engine, "machine_of", lambda _: machine._replace(packages=("cholmod",)))
    PETSc.Log.begin()
    with pytest.raises(aj.ConvergenceError, match="INDEFINITE"):
        aj.Solver(A, metric="direct").solve(vector(A, 1.0), vector(A))
    event = PETSc.Log.Event("MatCholFctrNum")
    before = event.getPerfInfo()["count"]
    A.shift(2.0)
    aj.Solver(A, metric="direct").solve(vector(A, 1.0), vector(A))
    assert WORLD.allreduce(event.getPerfInfo()["count"] - before) == 1  # an open one counts none


@pytest.mark.parallel
def test_auto_goes_on_with_the_hierarchy_when_mumps_has_no_memory(by_mumps):
    V = forms.space(
        forms.mesh.create_box(WORLD, [np.zeros(3), [1, 1, 0.01]], [40, 40, 1]), vector=True
    )
    PETSc.Options()["accjacobi_factor_mat_mumps_icntl_23"] = 1  # megabyte
    (problem := aj.LinearProblem(*forms.elasticity(V))).solve()
    assert problem.report.metric == "multilevel" and "memory" in problem.report.why
    assert problem.solver.buildResidual().norm() < 1e-6 * problem.b.norm()
