"""What a script can ask of a KSP, each beside PETSc's CG where the two can be compared."""

import contextlib
import gc
import itertools
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc

import dolfinx_accjacobi as aj
import forms
from algebra import (
    IS_COMPLEX,
    WORLD,
    Direct,
    Shell,
    ShellWithDiagonal,
    dense,
    gathered,
    laplacian,
    needs_real,
    to_petsc,
    vector,
    waves,
)
from configurations import new_ksp, preconditioned_cg, unwrapped, viewed
from named_solvers import GMRES, MUMPS, error, falls_back, ours, transport

Converged = PETSc.KSP.ConvergedReason
CG = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-9}
LU = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
GRID, RHS = laplacian(20, 20), 1 + waves(400)
SKEWED = GRID + 0.1 * (sp.eye(400, k=1) - sp.eye(400, k=-1))
pytestmark = pytest.mark.filterwarnings(
    "error::RuntimeWarning", "ignore:.*(falls back on|leaves a relative residual)"
)
_numbers = itertools.count()


def has(name):
    return pytest.mark.skipif(not hasattr(PETSc.KSP, name), reason=f"petsc4py has no {name}")


def is_solution(matrix, x, rhs=RHS, tolerance=1e-6):
    expected = np.linalg.solve(matrix.toarray(), rhs)
    return np.abs(gathered(x) - expected).max() < tolerance * np.abs(expected).max()


def configured(solver, options):
    solver.setOptionsPrefix(prefix := f"contract{next(_numbers)}_")
    for name, value in options.items():
        PETSc.Options(prefix)[name] = value
    solver.setFromOptions()
    return solver


@pytest.fixture
def factorisations():
    PETSc.Log.begin()
    event = PETSc.Log.Event("MatLUFactorNum")
    before = event.getPerfInfo()["count"]
    return lambda: event.getPerfInfo()["count"] - before


@pytest.fixture(scope="module")
def V():
    return forms.space(forms.square(12))


ROUTES = {
    "PETSc's CG": ("dolfinx", {}, {}),
    "plain KSP": ("dolfinx", {}, aj.petsc_options(metric="multilevel")),
    "multilevel": ("ours", {}, {"ksp_accjacobi_metric": "multilevel"}),
    "diagonal": ("ours", {}, {"ksp_accjacobi_metric": "diagonal"}),
    "direct": ("ours", {}, {}),
    "fallback": ("ours", {"speed": 9.0}, GMRES),
    "GMRES": ("ours", {"speed": 1.0}, GMRES | {"ksp_accjacobi_metric": "multilevel"}),
}


@pytest.fixture(params=ROUTES)
def problem(request, V):
    whose, terms, options = ROUTES[request.param]
    system, options = transport(V, **terms), CG | options
    made = ours(system, options) if whose == "ours" else system.dolfinx_problem(options)
    made.error = lambda uh: error(system, uh)
    return made


def test_monitor_hears_of_every_iteration_and_can_build_its_iterate(problem):
    seen, A, b = [], problem.A, problem.b

    def monitor(ksp, iteration, norm, label):
        built = (b - A * ksp.buildSolution()).norm(), ksp.buildResidual().norm()
        seen.append((iteration, norm, *built, label))

    problem.solver.setMonitor(monitor, [1.0])
    problem.solver.setConvergenceHistory()
    assert problem.error(problem.solve()) < 1e-6
    iterations, norms, of_solution, of_residual, _ = np.array(seen).T
    assert sorted(set(iterations)) == list(range(problem.solver.getIterationNumber() + 1))
    assert np.array_equal(problem.solver.getConvergenceHistory(), norms)
    assert np.allclose(of_solution, of_residual, rtol=0, atol=1e-12 * b.norm())
    assert of_residual[0] == pytest.approx(b.norm()) and of_residual[-1] < 1e-7 * b.norm()
    assert problem.solver.getMonitor()[0][0] is monitor


def test_solution_after_a_solve(problem):
    uh, solver = problem.solve(), problem.solver
    assert np.array_equal(gathered(solver.buildSolution()), forms.owned(uh))
    assert np.array_equal(gathered(solver.getSolution()), forms.owned(uh))
    assert solver.getRhs() == problem.b and solver.buildResidual().norm() < 1e-7 * problem.b.norm()


@has("setPreSolve")
def test_hooks_run_once_around_the_solve(problem):
    seen = []
    problem.solver.setPreSolve(lambda _, b, x: b.scale(2.0))
    problem.solver.setPostSolve(lambda _, b, x: (seen.append(x.norm()), x.scale(0.5)))
    assert problem.error(problem.solve()) < 1e-6 and len(seen) == 1


@has("addConvergenceTest")
def test_added_test_joins_the_default(problem):
    seen = []
    problem.solver.addConvergenceTest(lambda _, iteration, __: seen.append(iteration))
    assert problem.error(problem.solve()) < 1e-6
    assert 0 < problem.solver.getIterationNumber() < 300 and seen[0] == 0


def test_own_test_ends_the_solve(problem):
    problem.solver.setConvergenceTest(lambda _, its, __: Converged.CONVERGED_ITS if its else 0)
    problem.solve()
    solver = problem.solver
    assert (solver.getConvergedReason(), solver.getIterationNumber()) == (
        Converged.CONVERGED_ITS,
        1,
    )


def test_further_solves_and_their_transposes(problem):
    problem.solve()
    matrix, solver = sp.csr_matrix(dense(problem.A)), problem.solver
    rhs = waves(matrix.shape[0])
    b, x = vector(problem.A, rhs), vector(problem.A)
    solver.solveTranspose(b, x)
    assert is_solution(matrix.T, x, rhs)
    assert is_solution(matrix, solver(b), rhs)
    solver.solve(b, b)
    assert is_solution(matrix, b, rhs)


@has("matSolve")
def test_many_columns(problem):
    problem.solve()
    matrix, (first, last) = dense(problem.A), problem.A.getOwnershipRange()
    loads = waves(2 * len(matrix)).reshape(-1, 2)
    B, X = (PETSc.Mat().createDense((problem.A.getSizes()[0], (None, 2))) for _ in range(2))
    B.getDenseArray()[:] = loads[first:last]
    B.assemble()
    problem.solver.matSolve(B, X)
    assert np.allclose(X.getDenseArray(), np.linalg.solve(matrix, loads)[first:last], atol=1e-6)


def test_reset_and_another_size(problem):
    problem.solve()
    problem.solver.reset()
    problem.solver.setOperators(A := to_petsc(GRID))
    problem.solver.solve(vector(A, RHS), x := vector(A))
    assert is_solution(GRID, x)


@pytest.mark.parametrize("route", ["multilevel", "fallback", "GMRES"])
@pytest.mark.parametrize("hook", ["setMonitor", "setConvergenceTest"])
def test_hook_that_raises_on_one_rank_raises_on_all(V, hook, route):
    _, terms, options = ROUTES[route]
    problem, armed = ours(system := transport(V, **terms), CG | options), True

    def fails(ksp, iteration, norm):
        if armed and iteration == 2 and WORLD.rank == WORLD.size - 1:
            raise ZeroDivisionError("mine")
        return Converged.CONVERGED_RTOL * (norm < 1e-12)

    getattr(problem.solver, hook)(fails)
    with pytest.raises(ZeroDivisionError, match="mine"):
        problem.solve()
    armed = False
    assert error(system, problem.solve()) < 1e-6


@pytest.mark.parametrize("metric", ["auto", "diagonal", "multilevel"])
def test_callback_and_monitor_on_one_rank(V, metric):
    called, monitored, is_first = [], [], WORLD.rank == 0
    callback = (lambda iteration, _: called.append(iteration)) if is_first else None
    problem = ours(system := transport(V), solver_options={"metric": metric, "callback": callback})
    if WORLD.rank == WORLD.size - 1:
        problem.solver.setMonitor(lambda _, iteration, __: monitored.append(iteration))
    assert error(system, problem.solve()) < 1e-6
    count = problem.report.iterations
    assert WORLD.allreduce(called) == list(range(1, count + 1)) == WORLD.allreduce(monitored)[1:]


@pytest.mark.skipif(WORLD.size == 1, reason="one rank agrees with itself")
@pytest.mark.parametrize(
    ("name", "values"), [("rtol", (1e-4, 1e-8)), ("metric", ("auto", "block"))]
)
def test_options_that_differ_between_ranks(V, name, values):
    options, A = {name: values[WORLD.rank > 0]}, to_petsc(GRID)
    b, x = vector(A, RHS), vector(A)
    for solve in (
        lambda: aj.Solver(A, options).solve(b, x),
        lambda: ours(transport(V), solver_options=options).solve(),
        lambda: new_ksp(A, aj.petsc_options(**options)).solve(b, x),
    ):
        with pytest.raises(aj.InvalidSystemError, match=f"{name} is .* on rank 1"), unwrapped():
            solve()


@pytest.mark.parametrize("holder", ["Solver", "LinearProblem", "fallback"])
def test_one_rank_collects_its_garbage_first(V, holder):
    """MUMPS's destructor waits for all ranks."""
    if holder == "Solver":
        held = aj.Solver(A := to_petsc(laplacian(120, 120)), metric="direct")
        held.solve(vector(A, 1.0), vector(A))
    else:
        large = transport(forms.space(forms.square(100)))
        system = transport(V, 9.0) if holder == "fallback" else large
        (held := ours(system, MUMPS, solver_options={"metric": "direct"})).solve()
    held.cycle = held
    del held
    for rank in range(WORLD.size):
        if WORLD.rank == rank:
            assert gc.collect() > 0
        WORLD.barrier()
    aj.Solver(A := to_petsc(GRID)).solve(vector(A, RHS), x := vector(A))
    assert is_solution(GRID, x)


def test_adjoint_solve_builds_no_factor(V, factorisations):
    (problem := ours(transport(V), MUMPS, solver_options={"metric": "multilevel"})).solve()
    problem.solver.setUp()
    for solve in (problem.solver.solve, problem.solver.solveTranspose):
        solve(b := vector(problem.A, 1.0), x := vector(problem.A))
        assert (problem.A * x - b).norm() < 1e-12 * b.norm()
    assert factorisations() == 0 and problem.report.metric == "multilevel"
    assert problem.solver.getPC().getFactorMatrix().getMumpsInfog(1) == 0 and factorisations() == 1


def test_settings_of_the_named_method(V, tmp_path):
    problem = ours(system := transport(V, 9.0), GMRES)
    solver = problem.solver
    solver.setGMRESRestart(7)
    solver.setPCSide(PETSc.PC.Side.RIGHT)
    solver.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
    with falls_back():
        assert error(system, problem.solve()) < 1e-8
    assert (solver.getType(), solver.pc.getType(), solver.pc_side) == ("gmres", "jacobi", 1)
    assert "restart=7" in viewed(solver, tmp_path)


def test_options_under_a_new_prefix(V):
    problem = ours(system := transport(V, 9.0))
    configured(problem.solver, MUMPS)
    with falls_back():
        assert error(system, problem.solve()) < 1e-12
    assert problem.report.fallback == "preonly + lu (mumps)"


def test_estimates_of_the_spectrum_come_from_the_named_solver(V):
    found = []
    for problem in (transport(V).dolfinx_problem(CG), ours(transport(V), CG)):
        problem.solver.setComputeSingularValues(True)
        with pytest.warns(RuntimeWarning, match="spectrum") if found else contextlib.nullcontext():
            problem.solve()
        found.append(problem.solver.computeExtremeSingularValues())
    assert found[1] == pytest.approx(found[0])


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


def cubic_diffusion(A):
    def residual(_, u, f):
        A.mult(u, f)
        f.array[:] += u.array_r**3 - 1

    def jacobian(_, u, J, P):
        A.copy(P)
        P.setDiagonal(A.getDiagonal() + 3 * u * u)

    return residual, jacobian


@needs_real
@pytest.mark.parametrize("metric", ["auto", "multilevel"])
def test_trust_region(metric):
    (residual, jacobian), answers = cubic_diffusion(A := to_petsc(GRID)), []
    for linear in (CG, aj.petsc_options(metric=metric)):
        snes = PETSc.SNES().create(WORLD)
        snes.setFunction(residual, vector(A))
        snes.setJacobian(jacobian, A.copy())
        configured(snes, linear | {"snes_type": "newtontr"}).solve(None, x := vector(A))
        assert snes.getConvergedReason() > 0
        answers.append(gathered(x))
        snes.destroy()
    assert np.allclose(*answers, atol=1e-6)


@needs_real
def test_time_step_is_cut_when_the_jacobian_is_indefinite():
    x = vector(A := to_petsc(laplacian(10, 10)), np.linspace(-2, 2, 100))

    def residual(_, t, u, rate, f):
        A.mult(u, f)
        f.array[:] += rate.array_r - 10 * u.array_r * (1 - u.array_r**2)

    def jacobian(_, t, u, rate, shift, J, P):
        A.copy(P)
        P.setDiagonal(A.getDiagonal() + (shift - 10) + 30 * u * u)

    ts = PETSc.TS().create(WORLD)
    ts.setIFunction(residual, vector(A))
    ts.setIJacobian(jacobian, A.copy())
    ts.setTimeStep(1.0)
    steps = {"ts_type": "beuler", "ts_adapt_type": "basic", "ts_max_snes_failures": -1}
    span = {"ts_max_time": 1.0, "ts_exact_final_time": "matchstep"}
    with pytest.warns(RuntimeWarning, match="definite"):
        configured(ts, aj.petsc_options() | steps | span).solve(x)
    assert (
        ts.getConvergedReason() > 0
        and ts.getSNESFailures() > 0
        and np.abs(gathered(x)).max() < 1.01
    )
    ts.destroy()


def test_shift_and_invert(factorisations):
    SLEPc = pytest.importorskip("slepc4py.SLEPc")
    eps = SLEPc.EPS().create(WORLD)
    eps.setOperators(to_petsc(GRID))
    linear = aj.petsc_options(metric="multilevel", rtol=1e-12) | LU
    wanted = {"eps_hermitian": None, "eps_target": 0.0, "st_type": "sinvert"}
    configured(eps, wanted | {f"st_{name}": value for name, value in linear.items()}).solve()
    assert eps.getEigenvalue(0) == pytest.approx(8 * np.sin(np.pi / 42) ** 2)
    assert factorisations() == 0
    eps.destroy()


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


@pytest.mark.parametrize("shell", [Shell, ShellWithDiagonal])
@pytest.mark.parametrize("sign_of_pc", [1, -1])
def test_negative_matrix_free_operator(shell, sign_of_pc):
    operator = shell(A := to_petsc(-GRID)).as_mat()
    settings = aj.petsc_options(rtol=1e-9) | {"pc_type": "jacobi"}
    new_ksp(operator, settings, to_petsc(sign_of_pc * GRID)).solve(vector(A, RHS), x := vector(A))
    assert is_solution(-GRID, x)


def test_schur_complement():
    constraint = sp.eye(30, 400, 100) + sp.eye(30, 400, 7)
    A = PETSc.Mat().createNest(
        [[to_petsc(GRID), rectangular(constraint.T)], [rectangular(constraint), None]], comm=WORLD
    )
    A.assemble()
    settings = {"ksp_type": "fgmres", "ksp_rtol": 1e-10, "pc_type": "fieldsplit"}
    settings |= {"pc_fieldsplit_type": "schur", "pc_fieldsplit_schur_precondition": "selfp"}
    settings |= {f"fieldsplit_0_{name}": value for name, value in MUMPS.items()}
    settings |= {f"fieldsplit_1_{name}": value for name, value in aj.petsc_options().items()}
    ksp = new_ksp(A, settings)
    ksp.getPC().setFieldSplitIS(*zip("01", A.getNestISs()[0], strict=True))
    ksp.solve(b := vector(A, 1.0), x := vector(A))
    A.mult(x, image := vector(A))
    assert np.abs(gathered(image) - gathered(b)).max() < 1e-8 and ksp.getIterationNumber() <= 3


def rectangular(matrix):
    """Split as `to_petsc` splits square ones."""
    matrix = sp.csr_matrix(matrix, dtype=PETSc.ScalarType)
    cuts = [np.arange(WORLD.size + 1) * size // WORLD.size for size in matrix.shape]
    sizes = [(np.diff(cut)[WORLD.rank], cut[-1]) for cut in cuts]
    rows = matrix[cuts[0][WORLD.rank] : cuts[0][WORLD.rank + 1]].sorted_indices()
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=WORLD)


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


def test_factor_reads_mumps_options_under_its_prefix_alone():
    """A work space of 1 MB is too small."""
    A = to_petsc(laplacian(30, 30, 30))
    PETSc.Options()["mat_mumps_icntl_23"] = 1
    assert aj.Solver(A, metric="direct").solve(vector(A, 1.0), vector(A)).converged
    PETSc.Options()["accjacobi_factor_mat_mumps_icntl_23"] = 1
    with pytest.raises(MemoryError, match="MUMPS has no memory"):
        aj.Solver(A, metric="direct").solve(vector(A, 1.0), vector(A))


def test_factor_is_tried_again_with_more_work_space():
    PETSc.Log.begin()
    event = PETSc.Log.Event("MatLUFactorNum" if IS_COMPLEX else "MatCholFctrNum")
    PETSc.Options()["accjacobi_factor_mat_mumps_icntl_14"] = -90
    A, before = to_petsc(laplacian(30, 30, 30)), event.getPerfInfo()["count"]
    aj.Solver(A, metric="direct").solve(b := vector(A, 1.0), x := vector(A))
    assert (A * x - b).norm() < 1e-10 * b.norm() and event.getPerfInfo()["count"] > before + 1
