"""What a script can ask of `problem.solver`, beside PETSc's CG where the two can be compared."""

import gc

import numpy as np
import pytest
import scipy.sparse as sp
from grids import CG, GRID, LU, RHS, SKEWED, configured, is_solution
from petsc4py import PETSc

import dolfinx_accjacobi as aj
import forms
from algebra import (
    WORLD,
    dense,
    gathered,
    laplacian,
    to_petsc,
    vector,
    waves,
)
from configurations import new_ksp, unwrapped, viewed
from dolfinx_accjacobi.runtime import native
from named_solvers import GMRES, MUMPS, error, falls_back, ours, transport

Converged = PETSc.KSP.ConvergedReason
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:.*falls back on")


def has(name):
    return pytest.mark.skipif(not hasattr(PETSc.KSP, name), reason=f"petsc4py has no {name}")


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
        problem.solve()
        found.append(problem.solver.computeExtremeSingularValues())
    assert found[1] == pytest.approx(found[0])


@pytest.mark.parallel
def test_pc_and_ksp_are_new_references_that_outlive_the_problem(V):
    problem = ours(system := transport(V, 9.0), MUMPS)
    problem.solver.getPC().destroy()
    assert error(system, problem.solve()) < 1e-12
    pc, (A, b) = problem.solver.getPC(), system.assembled()
    del problem
    ours(transport(V)).solve()  # which destroys what all ranks have dropped
    pc.apply(b, x := vector(A))
    assert pc.getType() == "lu" and (A * x - b).norm() < 1e-12 * b.norm()
    pc.destroy()


@pytest.mark.parallel
def test_database_is_left_as_it_was(V):
    database = PETSc.Options()
    entries = {
        "a_title": '"x -y',
        "mine_ksp_type": "preonly",
        "mine_pc_type": "lu",
        "mine_typo": "1",
    }
    for name, value in entries.items():
        database[name] = value
    database.prefixPush("mine_")
    problem = ours(system := transport(V, 9.0), {"ksp_rtol": 0.1}, petsc_options_prefix="mine_")
    assert error(system, problem.solve()) < 1e-12
    database.prefixPop()
    assert native.database_entries() == entries
    assert [name for name in entries if native.is_used(name)] == ["mine_ksp_type", "mine_pc_type"]
    for name in entries:
        database.delValue(name)


def test_later_entries_of_the_database_override_the_given_options(V):
    problem = ours(transport(V, 9.0), GMRES, petsc_options_prefix="later_")
    PETSc.Options()["later_ksp_type"] = "bcgs"
    problem.solver.setFromOptions()
    problem.solve()
    assert problem.report.fallback == "bcgs + jacobi"


def test_limit_beyond_petscs_integers(V):
    problem = ours(system := transport(V), solver_options={"max_it": 10**19})
    assert error(system, problem.solve()) < 1e-6


class Scaled:
    """A method of the script's own."""

    def solve(self, ksp, b, x):
        x.axpby(2.0, 0.0, b)
        ksp.setConvergedReason(Converged.CONVERGED_ITS)


@pytest.mark.parametrize("by_name", [False, True])
def test_python_method_of_the_scripts_own(V, by_name):
    solver = (problem := ours(transport(V))).solver
    if by_name:
        solver.setPythonType(f"{__name__}.Scaled")
    else:
        solver.setPythonContext(Scaled())
    assert np.array_equal(forms.owned(problem.solve()), 2 * gathered(problem.b))
    assert isinstance(solver.getPythonContext(), Scaled)


def test_pc_prefix_and_dm_of_the_scripts_own(V):
    solver = (problem := ours(system := transport(V, 9.0), petsc_options_prefix="first_")).solver
    (pc := PETSc.PC().create(WORLD)).setType("lu")
    pc.setFactorSolverType("mumps")
    pc.setOperators(problem.A)
    solver.setPC(pc)
    solver.appendOptionsPrefix("second_")
    solver.setDM(dm := PETSc.DMShell().create(WORLD))
    solver.setDMActive(*([PETSc.KSP.DMActive.ALL] if hasattr(PETSc.KSP, "DMActive") else []), False)
    PETSc.Options()["first_second_ksp_type"] = "preonly"
    solver.setFromOptions()
    assert error(system, problem.solve()) < 1e-12 and solver.getPC() == pc
    assert problem.report.fallback == "preonly + lu (mumps)" and pc.getDM() == dm
    pc.destroy()


@has("matSolveTranspose")
@pytest.mark.parallel
@pytest.mark.parametrize("is_explicit", [False, True])
def test_many_columns_transposed(is_explicit):
    if is_explicit and PETSc.Sys.getVersion() < (3, 25):
        pytest.skip("this PETSc refuses it for every KSP")
    settings = aj.petsc_options() | LU | {"ksp_use_explicittranspose": is_explicit}
    ksp, loads = new_ksp(A := to_petsc(SKEWED), settings), waves(1200).reshape(-1, 3)
    B, X = (PETSc.Mat().createDense((A.getSizes()[0], (None, 3))) for _ in range(2))
    B.getDenseArray()[:] = loads[(rows := slice(*A.getOwnershipRange()))]
    B.assemble()
    ksp.matSolveTranspose(B, X)
    assert np.allclose(X.getDenseArray(), np.linalg.solve(SKEWED.T.toarray(), loads)[rows])
