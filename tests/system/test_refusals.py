"""Bad input is refused on all ranks before iterating, with x untouched."""

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc

import dolfinx_accjacobi as aj
from algebra import (
    WORLD,
    Direct,
    Shell,
    gathered,
    laplacian,
    needs_complex,
    to_petsc,
    vector,
    waves,
)
from configurations import (
    ThroughKSP,
    every_configuration,
    every_entry,
    new_ksp,
    preconditioned_cg,
)

GRID, SIZE = laplacian(6, 6), 36


def changed(row, column, value):
    matrix = GRID.tolil().astype(type(value))
    matrix[row, column] = value
    return matrix


def assert_refused(solver, b, x, match):
    before = gathered(x)
    with pytest.raises(aj.InvalidSystemError, match=match):
        solver.solve(b, x)
    assert np.array_equal(gathered(x), before, equal_nan=True)


# The last row belongs to the last rank alone.
BAD_MATRICES = {
    "unsymmetric": (changed(35, 34, -1.001), "not (symmetric|Hermitian).*check_symmetry=False"),
    "unsymmetric-tiny": (
        sp.block_diag([sp.eye(30), 1e-14 * sp.csr_matrix(np.triu(np.ones((6, 6))))]),
        "not (symmetric|Hermitian)",
    ),
    "negative-diagonal": (changed(35, 35, -4.0), "negative diagonal.*row 35"),
    "nan": (changed(35, 34, np.nan), "NaN or Inf in row 35"),
    "inf": (changed(35, 35, np.inf), "NaN or Inf in row 35"),
}


@every_entry
@every_configuration
@pytest.mark.parametrize("name", BAD_MATRICES)
def test_bad_matrix_then_repaired(name, options, entry):
    matrix, message = BAD_MATRICES[name]
    A = to_petsc(matrix)
    solver, b, x = entry(A, **options), vector(A, 1.0), vector(A, 2.0)
    assert_refused(solver, b, x, message)
    A.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    to_petsc(GRID).copy(A, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    solver.solve(b, x)
    assert Direct(GRID.toarray(), np.ones(SIZE)).error(x) < 1e-6


@pytest.mark.parametrize("name", BAD_MATRICES)
def test_pc_refuses_a_bad_matrix(name):
    matrix, message = BAD_MATRICES[name]
    A = to_petsc(matrix)
    ksp, b, x = new_ksp(A, preconditioned_cg()), vector(A, 1.0), vector(A)
    with pytest.warns(RuntimeWarning, match=message):
        ksp.solve(b, x)
    assert ksp.getConvergedReason() == -11  # DIVERGED_PC_FAILED, whose name has changed
    A.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    to_petsc(GRID).copy(A, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    ksp.solve(b, x)
    assert Direct(GRID.toarray(), np.ones(SIZE)).error(x) < 1e-4


@every_entry
@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("name", ["b", "x"])
@pytest.mark.parametrize("load", [0.0, 1.0])
def test_vector_that_is_not_finite_on_one_rank(load, name, value, entry):
    A = to_petsc(GRID)
    vectors = {"b": vector(A, load), "x": vector(A, 2.0)}
    if WORLD.rank == WORLD.size - 1:
        vectors[name].array[-1] = value
    solver = entry(A)
    assert_refused(solver, *vectors.values(), f"{name} holds NaN or Inf on rank {WORLD.size - 1}")
    vectors[name].set(1.0)
    assert solver.solve(*vectors.values()).converged


@needs_complex
@every_entry
def test_complex_symmetric_is_not_hermitian(entry):
    A = to_petsc(GRID + 0.5j * sp.eye(SIZE))
    assert_refused(entry(A), vector(A, 1.0), vector(A), "not Hermitian")


def test_symmetry_probe_can_be_switched_off():
    matrix = changed(35, 34, -1.001)
    A = to_petsc(matrix)
    aj.Solver(A, check_symmetry=False).solve(vector(A, 1.0), x := vector(A))
    assert np.allclose(gathered(x), np.linalg.solve(matrix.toarray(), np.ones(SIZE)))


@every_entry
def test_matrix_that_is_not_square(entry):
    A = PETSc.Mat().createAIJ((6, 9), nnz=1, comm=WORLD)
    A.assemble()
    assert_refused(entry(A), A.createVecLeft(), A.createVecRight(), r"not square \(6 x 9\)")


@every_entry
def test_matrix_that_is_not_assembled(entry):
    A = to_petsc(GRID)
    solver, b, x = entry(A), vector(A, 1.0), vector(A)
    solver.solve(b, x)
    if WORLD.rank == WORLD.size - 1:
        A.setValue(35, 35, 5.0)
    assert_refused(solver, b, x, "not assembled")
    A.assemble()
    solver.solve(b, x)
    assert Direct(changed(35, 35, 5.0).toarray(), np.ones(SIZE)).error(x) < 1e-6


@every_entry
def test_vectors_of_the_wrong_layout(entry):
    A = to_petsc(GRID)
    cuts = [0, *range(1, WORLD.size), SIZE]
    others = [to_petsc(laplacian(5, 5))] + [to_petsc(GRID, cuts)] * (WORLD.size > 1)
    for other in others:
        assert_refused(entry(A), vector(other, 1.0), vector(A), "b has the wrong layout")
        assert_refused(entry(A), vector(A, 1.0), vector(other), "x has the wrong layout")


def test_arguments_that_are_not_petsc_objects():
    A = to_petsc(GRID)
    with pytest.raises(aj.InvalidSystemError, match="must be a PETSc.Mat, not csr_matrix"):
        aj.Solver(GRID)
    assert_refused(aj.Solver(A), np.ones(SIZE), vector(A), "b must be a live PETSc.Vec")
    solver, b, x = aj.Solver(A), vector(A, 1.0), vector(A)
    A.destroy()
    assert_refused(solver, b, x, "destroyed")


@pytest.mark.parametrize(
    "metric", ["diagonal", "block", "block_norm", "multilevel", "direct", "jacobi"]
)
def test_metric_that_needs_what_a_shell_lacks(metric):
    A = to_petsc(GRID)
    solver = aj.Solver(Shell(A).as_mat(), metric=metric)
    assert_refused(solver, vector(A, 1.0), vector(A), "matrix-free.*metric='pc'")


def test_metric_pc_without_a_pc():
    A = to_petsc(GRID)
    assert_refused(aj.Solver(A, metric="pc"), vector(A, 1.0), vector(A), r"Solver\(A, metric=pc\)")


@pytest.mark.parametrize(("kind", "message"), [("ksp", "fixed linear"), ("ick", "sub-options")])
def test_bad_local_pc(kind, message):
    A = to_petsc(GRID, [0] * WORLD.size + [SIZE])
    solver = ThroughKSP(A, metric="block", local_solver="pc", sub_options={"pc_type": kind})
    assert_refused(solver, vector(A, 1.0), vector(A), message)


def test_null_space_that_is_none():
    A = to_petsc(GRID)
    b, x = vector(A, 1.0), vector(A, 2.0)
    assert_refused(aj.Solver(A, nullspace=[vector(A, waves(SIZE))]), b, x, "not in the matrix's")
    assert_refused(aj.Solver(A, nullspace="constant"), b, x, "must be a PETSc.NullSpace")


def test_option_that_is_invalid_on_one_rank():
    with pytest.raises(aj.InvalidSystemError, match="rtol=-1"):
        aj.Solver(to_petsc(GRID), rtol=-1 if WORLD.rank == 0 else 1e-8)
