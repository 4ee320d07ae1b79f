"""Our PC under PETSc's own methods."""

import numpy as np
import pytest
import scipy.sparse as sp
from grids import GRID, RHS, SKEWED, is_solution
from petsc4py import PETSc

import dolfinx_accjacobi as aj
from algebra import (
    WORLD,
    Direct,
    gathered,
    laplacian,
    to_petsc,
    vector,
    waves,
)
from configurations import new_ksp, preconditioned_cg, viewed

Converged = PETSc.KSP.ConvergedReason
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:.*falls back on")


@pytest.mark.parametrize(("prefix", "cycles"), [("st_", 2), ("modes_st_", 2), ("first_", 1)])
def test_the_pc_takes_two_cycles_under_slepc(prefix, cycles):
    A, results = to_petsc(GRID), []
    for sweeps in ("auto", cycles):
        pc = PETSc.PC().createPython(aj.PC(aj.Options(metric="multilevel", sweeps=sweeps)), WORLD)
        pc.setOptionsPrefix(prefix)
        pc.setOperators(A)
        pc.apply(vector(A, RHS), z := vector(A))
        results.append(gathered(z))
        pc.destroy()
    assert np.array_equal(*results)


def test_null_space_on_a_shifted_preconditioning_matrix():
    matrix = laplacian(20, 20, neumann=True)
    A, P = to_petsc(matrix), to_petsc(matrix + 1e-2 * sp.eye(400))
    for each in (A, P):
        each.setNullSpace(PETSc.NullSpace().create(constant=True, comm=WORLD))
    ksp = new_ksp(A, preconditioned_cg() | {"ksp_rtol": 1e-10}, P)
    ksp.solve(vector(A, rhs := matrix @ waves(400)), x := vector(A))
    assert Direct(matrix.toarray(), rhs).error(x) < 1e-7


@pytest.mark.parametrize("metric", ["auto", "multilevel", "block"])
def test_pc_takes_a_nonsymmetric_matrix_under_gmres(metric):
    settings = preconditioned_cg(metric=metric) | {"ksp_type": "gmres", "ksp_rtol": 1e-8}
    (ksp := new_ksp(A := to_petsc(SKEWED), settings)).solve(vector(A, RHS), x := vector(A))
    assert is_solution(SKEWED, x, tolerance=1e-4) and ksp.getIterationNumber() < 40


@pytest.mark.parametrize(
    ("shift", "options", "expected"),
    [(0, {}, "multilevel"), (4, {}, "diagonal"), (0, {"sweeps": 20}, "diagonal")],
)
def test_pc_on_its_own_takes_a_cycle_where_that_is_faster(shift, options, expected, tmp_path):
    A = to_petsc(laplacian(300, 300) + shift * sp.eye(90_000))
    (ksp := new_ksp(A, preconditioned_cg(**options))).setUp()
    assert f"metric {expected}" in viewed(ksp, tmp_path)


def test_pc_as_a_smoother_stays_diagonal(tmp_path):
    levels = {f"mg_levels_{name}": value for name, value in preconditioned_cg().items()}
    settings = levels | {"pc_type": "gamg", "mg_levels_ksp_type": "richardson"}
    (ksp := new_ksp(A := to_petsc(laplacian(300, 300)), settings)).solve(vector(A, 1.0), vector(A))
    assert "metric diagonal" in (text := viewed(ksp, tmp_path)) and "metric multi" not in text
