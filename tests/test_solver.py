"""What `Solver` promises on systems that are easy."""

import dataclasses
import warnings
import weakref

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc

import dolfinx_accjacobi as aj
from algebra import (
    IS_COMPLEX,
    WORLD,
    Direct,
    Shell,
    ShellWithDiagonal,
    gathered,
    laplacian,
    needs_real,
    to_petsc,
    vector,
    waves,
)
from configurations import every_configuration, every_entry, new_ksp

GRID = laplacian(12, 12)
EXACT = np.round(4 * np.sin(np.arange(144) / 9)) + 5
RHS = GRID @ EXACT
DIRECT = Direct(GRID.toarray(), RHS)


@every_entry
@every_configuration
def test_zero_load_and_exact_guess(options, entry):
    A = to_petsc(GRID)
    solver, x = entry(A, **options), vector(A, EXACT)
    assert solver.solve(vector(A, RHS), x).iterations == 0
    assert np.all(gathered(x) == EXACT)
    assert solver.solve(vector(A), x).iterations == 0
    assert np.all(gathered(x) == 0)


@every_entry
@pytest.mark.parametrize("size", [1e-200, 1e-30, 1e30, 1e200])
@pytest.mark.parametrize("metric", ["diagonal", "multilevel"])
def test_loads_of_any_size(metric, size, entry):
    A = to_petsc(GRID)
    entry(A, metric=metric, atol=0).solve(vector(A, size * RHS), x := vector(A))
    assert DIRECT.error(gathered(x) / size) < 1e-6


@every_configuration
@every_entry
@pytest.mark.parametrize("norm", ["scaled", "unpreconditioned"])
def test_report_gives_the_true_residual(norm, entry, options):
    matrix = GRID + sp.diags(np.linspace(0, 50, 144))
    A = to_petsc(matrix)
    report = entry(A, norm=norm, rtol=1e-6, **options).solve(vector(A, RHS), x := vector(A))
    weights = 1 / np.ravel(abs(matrix).sum(axis=1)) if norm == "scaled" else 1
    residual = np.linalg.norm(weights * (RHS - matrix @ gathered(x)))
    assert report.residual_norm == pytest.approx(residual, rel=1e-6, abs=1e-14)
    assert report.rhs_norm == pytest.approx(np.linalg.norm(weights * RHS))
    assert report.relative_residual <= 1e-6
    assert report.history[0] == (0, report.rhs_norm)
    assert report.history[-1] == (report.iterations, report.residual_norm)
    assert len(set(WORLD.allgather(report))) == 1


def test_report_says_what_ran():
    A = to_petsc(GRID)
    report = aj.Solver(A, metric="diagonal").solve(vector(A, RHS), vector(A))
    ran = report.metric, report.momentum, report.kernels, report.precision
    assert ran == (
        "diagonal",
        "chebyshev",
        *(("petsc", "double") if IS_COMPLEX else ("fused", "mixed")),
    )
    assert all(word in str(report) for word in (*ran, f"{report.iterations} iterations"))
    with pytest.raises(dataclasses.FrozenInstanceError):
        report.converged = False


def test_absolute_tolerance():
    A = to_petsc(GRID)
    report = aj.Solver(A, metric="diagonal", rtol=0, atol=1e-3).solve(vector(A, RHS), vector(A))
    assert report.reason is aj.Reason.CONVERGED_ATOL and 1e-5 < report.residual_norm <= 1e-3


def test_checks_come_as_asked():
    A = to_petsc(GRID)
    report = aj.Solver(A, metric="diagonal", check_every=7).solve(vector(A, RHS), vector(A))
    assert [entry[0] for entry in report.history] == list(range(0, report.iterations + 1, 7))


@pytest.mark.parametrize("momentum", ["nesterov", "chebyshev"])
def test_long_runs_reduce_rarely(momentum):
    A = to_petsc(laplacian(400))
    report = aj.Solver(A, metric="diagonal", momentum=momentum).solve(vector(A, 1.0), vector(A))
    assert report.iterations > 1000 and report.reductions <= report.iterations / 8


def test_chebyshev_comes_near_the_rate_of_the_known_spectrum():
    side = 300
    lowest = np.sin(np.pi / (2 * side + 2)) ** 2  # of the line's Laplacian over its row sums
    A = to_petsc(laplacian(side))
    solver = aj.Solver(A, metric="diagonal", momentum="chebyshev")
    counts = [solver.solve(vector(A, load), vector(A)).iterations for load in (1.0, 1.0, -1.0)]
    optimal = np.log(2e8) / (2 * np.sqrt(lowest))
    assert max(counts) < 1.4 * optimal


@needs_real
@pytest.mark.skipif(WORLD.size > 2, reason="a million halo exchanges are slow on shared cores")
def test_single_precision_gives_way_when_it_stalls():
    signs = np.sign(waves(40))  # a constant solution would need no iteration
    matrix = laplacian(40, neumann=True) * np.pi + 1e-8 * sp.eye(40)
    A = to_petsc(sp.diags(signs) @ matrix @ sp.diags(signs))
    solver = aj.Solver(A, metric="diagonal", rtol=1e-5, max_it=10**6)
    assert solver.solve(vector(A, signs), x := vector(A)).precision == "double"
    assert np.allclose(gathered(x), 1e8 * signs, rtol=1e-4)


@every_entry
@every_configuration
def test_follows_a_changing_matrix(options, entry):
    A = to_petsc(GRID)
    solver, x, matrix = entry(A, **options), vector(A), GRID
    for scale, shift in [(1, 0), (1e6, 0), (1, 1e7), (1, -1e7)]:
        A.scale(scale)
        A.shift(shift)
        matrix = scale * matrix + shift * sp.eye(144)
        solver.solve(vector(A, RHS), x)
        assert Direct(matrix.toarray(), RHS).error(x) < 1e-6


@pytest.mark.parametrize("metric", ["diagonal", "multilevel"])
def test_stored_zeros_that_become_entries(metric):
    extra = sp.diags([-1.0, 2.0, -1.0], [-13, 0, 13], GRID.shape)
    A = to_petsc(GRID + extra)
    solver, x = aj.Solver(A, metric=metric), vector(A)
    for factor, matrix in [(-1, GRID), (1, GRID + extra)]:
        A.axpy(factor, to_petsc(extra), PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        solver.solve(vector(A, RHS), x)
        assert Direct(matrix.toarray(), RHS).error(x) < 1e-6


def test_set_up_is_kept_until_the_matrix_changes():
    PETSc.Log.begin()
    A = to_petsc(GRID)
    event = PETSc.Log.Event("MatLUFactorNum" if IS_COMPLEX else "MatCholFctrNum")
    solver = aj.Solver(A, metric="block")
    counts = [event.getPerfInfo()["count"]]
    for changes in (False, False, True):
        if changes:
            A.shift(1)
        solver.solve(vector(A, RHS), vector(A))
        counts.append(event.getPerfInfo()["count"])
    assert np.diff(counts).tolist() == [1, 0, 1]


def test_nest_whose_block_changes():
    block = to_petsc(GRID)
    A = PETSc.Mat().createNest([[block]], comm=WORLD)
    A.assemble()
    solver, x = aj.Solver(A), vector(block)
    solver.solve(vector(block, RHS), x)
    block.scale(2)
    solver.solve(vector(block, 2 * RHS), x)
    assert DIRECT.error(x) < 1e-6


def test_solution_can_replace_the_load():
    A = to_petsc(GRID)
    aj.Solver(A).solve(x := vector(A, RHS), x)
    assert DIRECT.error(x) < 1e-6


@pytest.mark.parametrize("metric", ["auto", "jacobi"])
@every_entry
def test_matrix_free_with_a_diagonal(metric, entry):
    A = to_petsc(1e-9 * GRID)
    shell = ShellWithDiagonal(A).as_mat()
    report = entry(shell, metric=metric).solve(vector(A, 1e-9 * RHS), x := vector(A))
    assert report.kernels == "petsc" and DIRECT.error(x) < 1e-6


@pytest.mark.parametrize("kind", ["none", "bjacobi", "gamg"])
def test_matrix_free_with_a_pc(kind):
    A = to_petsc(GRID)
    shell = Shell(A).as_mat()
    ksp = new_ksp(shell, aj.petsc_options(metric="pc", rtol=1e-9) | {"pc_type": kind}, A)
    ksp.solve(vector(A, RHS), x := vector(A))
    assert DIRECT.error(x) < 1e-6
    aj.Solver(shell, metric=ksp.getPC()).solve(vector(A, RHS), x := vector(A))
    assert DIRECT.error(x) < 1e-6


@every_configuration
@every_entry
def test_on_sub_communicators(entry, options):
    comm = WORLD.Split(colour := WORLD.rank % 2)
    A = to_petsc(GRID * (1 + colour), comm=comm)
    for _ in range(1 + colour):  # the groups do not keep in step
        entry(A, **options).solve(vector(A, RHS), x := vector(A))
    assert DIRECT.error(gathered(x) * (1 + colour)) < 1e-6


@every_entry
def test_unbalanced_load_is_projected_with_a_warning(entry):
    matrix = laplacian(12, 12, neumann=True)
    balanced = matrix @ waves(144)
    A = to_petsc(matrix)
    A.setNullSpace(PETSc.NullSpace().create(constant=True, comm=WORLD))
    b, x = vector(A, balanced + 0.75 * np.linalg.norm(balanced) / 12), vector(A, 5.0)
    with pytest.warns(RuntimeWarning, match="fraction 0.6 of b"):
        entry(A).solve(b, x)
    assert np.allclose(gathered(x), waves(144) - waves(144).mean(), atol=1e-6)
    with pytest.warns(RuntimeWarning, match="fraction 1 of b"):
        entry(A).solve(vector(A, 0.1), x)
    assert x.norm() == 0


def test_null_space_as_vectors_that_are_not_orthonormal():
    matrix = sp.block_diag([laplacian(5, 5, neumann=True)] * 2)
    A, exact = to_petsc(matrix), waves(50).reshape(2, 25)
    modes = [vector(A, 3.0), vector(A, np.arange(50) < 25), vector(A, np.arange(50) >= 25)]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        aj.Solver(A, nullspace=modes).solve(vector(A, matrix @ exact.ravel()), x := vector(A))
    assert np.allclose(gathered(x), (exact - exact.mean(axis=1)[:, None]).ravel(), atol=1e-6)
    assert np.all(gathered(modes[0]) == 3)


@pytest.mark.parametrize("metric", ["diagonal", "multilevel"])
def test_columns_too_far_apart_for_short_offsets(metric):
    size = 70_000 * WORLD.size
    far = sp.diags([-1.0, -1.0], [-69_000, 69_000], (size, size))
    matrix = laplacian(size) + far + 3 * sp.eye(size)
    A = to_petsc(matrix)
    aj.Solver(A, metric=metric, rtol=1e-10).solve(vector(A, matrix @ waves(size)), x := vector(A))
    assert np.abs(gathered(x) - waves(size)).max() < 1e-6


def test_progress_is_one_line_on_rank_0(capsys):
    A = to_petsc(GRID)
    report = aj.Solver(A, metric="diagonal", progress=True).solve(vector(A, RHS), vector(A))
    text = capsys.readouterr().err
    if WORLD.rank > 0:
        assert text == ""
    else:
        assert text.count("\n") == 1 and "time left" in text
        assert text.split("\r")[-1].startswith(f"iteration {report.iterations}: residual")


@pytest.mark.parallel
@pytest.mark.parametrize("metric", ["direct", "multilevel"])
def test_destroy_and_with_free_the_set_up_and_a_later_solve_builds_it_again(metric):
    A = to_petsc(matrix := laplacian(20, 20))
    with aj.Solver(A, metric=metric) as solver:
        solver.solve(b := vector(A, matrix @ waves(400)), vector(A))
        built = weakref.ref(solver._engine.selection.metric())
    assert built() is None
    assert solver.solve(b, x := vector(A)).iterations > 0
    assert np.allclose(gathered(x), waves(400), atol=1e-6)
    built = weakref.ref(solver._engine.selection.metric())
    solver.destroy()
    assert built() is None
