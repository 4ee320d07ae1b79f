"""LinearProblem with a solver named in `petsc_options`."""

import contextlib
import warnings
import weakref

import numpy as np
import pytest
import ufl
from dolfinx import fem
from petsc4py import PETSc

import dolfinx_accjacobi as aj
import forms
from algebra import WORLD, dense, gathered
from launch import ROOT, output_of
from named_solvers import GMRES, ITERATE, MUMPS, error, falls_back, ours, transport

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")


@pytest.fixture(scope="module")
def V():
    return forms.space(forms.square())


@pytest.fixture(scope="module")
def poisson(V):
    return forms.poisson(V)


@pytest.mark.parametrize("metric", ["auto", "diagonal", "multilevel"])
@pytest.mark.parametrize(
    "named",
    [
        MUMPS | {"ksp_rtol": 0.1, "ksp_max_it": 1, "mat_mumps_icntl_14": 80},
        {"ksp_type": "gmres", "pc_type": "cholesky", "ksp_rtol": 1e-5},
        {"pc_type": "lu"},
    ],
)
def test_direct_solver_asks_for_rounding(poisson, named, metric):
    problem = ours(poisson, named, solver_options={"metric": metric})
    assert error(poisson, problem.solve()) < 1e-13
    assert problem.report.fallback is None and problem.solver.getConvergedReason() > 0
    assert problem.solver.getIterationNumber() == problem.report.iterations


def test_own_rtol_overrules_a_direct_solver(poisson):
    uh = ours(poisson, MUMPS, solver_options=ITERATE | {"rtol": 1e-5}).solve()
    assert 1e-10 < error(poisson, uh) < 1e-3


@pytest.mark.parametrize(
    "named",
    [
        {"ksp_type": "cg"},
        {"ksp_type": "cg", "pc_type": "gamg", "ksp_norm_type": "natural"},
        {"ksp_type": "cg", "ksp_rtol": 1e-30},
        {"ksp_type": "cg", "ksp_atol": 1e6},
        {"ksp_type": "gmres", "ksp_pc_side": "right", "ksp_gmres_restart": 2},
        {"ksp_norm_type": "none", "ksp_pc_side": "right"},
        {"ksp_type": "cg", "pc_type": "python", "pc_python_type": "test_fallback.NeverSetUp"},
    ],
    ids=lambda named: "-".join(map(str, named.values())),
)
def test_options_of_another_solver_do_no_harm(poisson, named):
    problem = ours(poisson, named, solver_options=ITERATE)
    assert error(poisson, problem.solve()) < 1e-6 and problem.report.fallback is None


class NeverSetUp:
    def setUp(self, pc):
        raise AssertionError("the named PC was set up")


def test_solver_answers_for_our_solve(poisson):
    problem = ours(poisson, {"ksp_type": "cg", "ksp_rtol": 1e-3}, solver_options=ITERATE)
    solver, seen = problem.solver, []
    solver.setMonitor(lambda _, iteration, norm: seen.append((iteration, norm)))
    solver.setConvergenceHistory()
    with pytest.warns(RuntimeWarning, match="tolerance that was set"):
        assert error(poisson, problem.solve()) > 1e-8
    assert seen[-1] == (solver.getIterationNumber(), solver.getResidualNorm())
    assert solver.getConvergenceHistory().tolist() == [norm for _, norm in seen]
    solver.setTolerances(rtol=1e-12, max_it=3)  # the named solver's limit, and not ours
    assert error(poisson, problem.solve()) < 1e-10 and solver.getIterationNumber() > 3
    assert solver.getTolerances()[::3] == (1e-12, 3)
    solver.setConvergenceTest(lambda _, iteration, __: PETSc.KSP.ConvergedReason.CONVERGED_ITS)
    problem.solve()
    assert problem.report.reason is aj.Reason.CONVERGED_USER


def test_our_own_limit_calls_for_no_fallback(poisson):
    problem = ours(poisson, {"ksp_type": "cg"}, solver_options=ITERATE | {"max_it": 3})
    with pytest.raises(aj.ConvergenceError, match="MAX_IT"):
        problem.solve()
    assert (problem.solver.getConvergedReason(), problem.solver.getIterationNumber()) == (-3, 3)


def test_printed_monitors(poisson, tmp_path):
    path = WORLD.bcast(tmp_path / "monitor.txt")
    named = GMRES | {"ksp_monitor_true_residual": f"ascii:{path}"}
    problem = ours(poisson, named, solver_options=ITERATE)
    problem.solve()
    checks = len(problem.report.history)
    del problem
    WORLD.barrier()
    assert path.read_text().count("true resid norm") == checks


def test_named_pc_as_the_metric(poisson):
    def iterations(pc):
        problem = ours(poisson, {"ksp_type": "cg"} | pc, solver_options={"metric": "pc"})
        assert error(poisson, problem.solve()) < 1e-6 and problem.report.metric == "pc"
        return problem.report.iterations

    exact_blocks = {"pc_type": "bjacobi", "sub_pc_type": "cholesky"}
    assert iterations(exact_blocks) < iterations({"pc_type": "jacobi"})


@pytest.mark.parametrize("named", [MUMPS, GMRES], ids=["mumps", "gmres"])
@pytest.mark.parametrize(
    ("terms", "cause"), [({"speed": 9.0}, "symmetric|Hermitian"), ({"reaction": -30.0}, "definite")]
)
def test_matrix_that_is_not_ours(V, terms, cause, named):
    hard = transport(V, **terms)
    problem, theirs = ours(hard, named, warm_start=named is MUMPS), hard.dolfinx_problem(named)
    with pytest.warns(RuntimeWarning, match=f"falls back on .*({cause})"):
        uh = problem.solve()
    assert np.allclose(uh.x.array, theirs.solve().x.array, rtol=0, atol=1e-12)
    A, b = hard.assembled()
    report, residual = problem.report, gathered(b) - dense(A) @ forms.owned(uh)
    assert report.reason is aj.Reason.CONVERGED_FALLBACK
    assert report.fallback == ("preonly + lu (mumps)" if named is MUMPS else "gmres + jacobi")
    assert report.residual_norm == pytest.approx(np.linalg.norm(residual), abs=1e-13)
    assert report.iterations == theirs.solver.getIterationNumber()
    assert problem.solver.getConvergedReason() == theirs.solver.getConvergedReason()
    state, seen = problem.A.stateGet(), []
    problem.solver.setMonitor(lambda ksp, *_: seen.append(ksp.getType()))
    assert error(hard, problem.solve()) < 1e-8  # with no second warning
    assert problem.A.stateGet() == state and "python" not in seen


@pytest.mark.parametrize("route", ["database", "both calls", "pc call", "ksp call"])
def test_other_ways_to_name_a_solver(V, route):
    if route == "database":
        for name, value in MUMPS.items():
            PETSc.Options("named_")[name] = value
    problem = ours(convection := transport(V, 9.0), petsc_options_prefix="named_")
    if route in ("both calls", "ksp call"):
        problem.solver.setType("preonly" if route == "both calls" else "bcgs")
        problem.solver.setTolerances(rtol=1e-8)
    if route in ("both calls", "pc call"):
        problem.solver.getPC().setType("lu")
        problem.solver.getPC().setFactorSolverType("mumps")
    with falls_back():
        assert error(convection, problem.solve()) < 1e-6
    default_pc = "bjacobi" if WORLD.size > 1 else "ilu"
    expected = {"pc call": "gmres + lu (mumps)", "ksp call": f"bcgs + {default_pc}"}
    assert problem.report.fallback == expected.get(route, "preonly + lu (mumps)")


@pytest.mark.parametrize(
    ("named", "options"),
    [(None, {"fallback": False}), (aj.petsc_options(), {}), (MUMPS, {"fallback": False})],
)
def test_refusal_without_a_fallback(V, named, options):
    with pytest.raises(aj.InvalidSystemError, match="symmetric|Hermitian"):
        ours(transport(V, 9.0), named, solver_options=options).solve()


def test_bad_input_never_falls_back(V):
    with pytest.raises(aj.InvalidSystemError, match="NaN"):
        ours(transport(V, np.nan), MUMPS).solve()


@pytest.mark.parametrize("flag", [None, True, False])
def test_fallback_that_fails(V, flag):
    named = (
        GMRES | {"ksp_max_it": 2} | ({} if flag is None else {"ksp_error_if_not_converged": flag})
    )
    problem = ours(convection := transport(V, 9.0), named)
    if flag is False:
        with falls_back():
            assert np.allclose(
                problem.solve().x.array, convection.dolfinx_problem(named).solve().x.array
            )
    else:
        with pytest.raises(aj.ConvergenceError, match="FALLBACK_FAILED"), falls_back():
            problem.solve()
        assert not problem.u.x.array.any()
    assert problem.solver.getConvergedReason() == -3 and not problem.report.converged


def test_error_flag_is_obeyed_by_our_solve(poisson):
    problem = ours(
        poisson, {"ksp_max_it": 2, "ksp_error_if_not_converged": False}, solver_options=ITERATE
    )
    problem.solve()
    assert problem.report.reason is aj.Reason.MAX_IT


@pytest.mark.parallel
@pytest.mark.parametrize("named", [None, MUMPS, GMRES | {"ksp_max_it": 10_000, "ksp_rtol": 1e-5}])
def test_forgotten_boundary_condition_is_still_refused(V, named):
    problem = ours(transport(V, boundary=False), named)
    with pytest.raises(aj.ConvergenceError, match="boundary condition or a null space"):
        problem.solve()
    assert not problem.u.x.array.any() and problem.solver.getConvergedReason() < 0


def test_mumps_told_of_the_null_space_has_its_way(V):
    named = MUMPS | {"mat_mumps_icntl_24": 1, "mat_mumps_cntl_3": 1e-10}
    floating = transport(V, boundary=False)
    with pytest.warns(RuntimeWarning, match="falls back on .*not in its range"):
        uh = ours(floating, named).solve()
    assert np.allclose(uh.x.array, floating.dolfinx_problem(named).solve().x.array)


def test_success_with_a_huge_residual_is_not_believed(V):
    problem = ours(transport(V, 9.0, boundary=False), MUMPS)
    with warnings.catch_warnings(), pytest.raises(aj.ConvergenceError, match="FALLBACK_FAILED"):
        warnings.simplefilter("ignore")
        problem.solve()


@pytest.mark.parametrize("by_hand", [False, True])
def test_nested_pcs_read_the_options_and_no_other_problem_does(V, by_hand):
    def block_pc(problem):
        with falls_back():
            problem.solve(reassemble_matrix=False)
        return problem.solver.getPC().getASMSubKSP()[0].getPC().getType()

    named, convection = {"ksp_type": "gmres", "pc_type": "asm"}, transport(V, 9.0)
    first, second = ours(convection, named | {"sub_pc_type": "lu"}), ours(convection, named)
    if by_hand:
        fem.petsc.assemble_matrix(first.A, first.a, bcs=first.bcs).assemble()
        first.solver.getPC().setUp()
    assert (block_pc(second), block_pc(first)) == ("ilu", "lu")
    assert not [name for name in PETSc.Options().getAll() if "sub_pc_type" in name]


@forms.needs_block_forms
def test_saddle_point_with_named_splits():
    domain = forms.square(4)
    V, Q = forms.space(domain, 2, vector=True), forms.space(domain)
    u, p, v, q = ufl.TrialFunction(V), ufl.TrialFunction(Q), *map(ufl.TestFunction, (V, Q))
    viscous, dx = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, ufl.dx
    a = [[viscous, ufl.inner(p, ufl.div(v)) * dx], [ufl.inner(ufl.div(u), q) * dx, None]]
    L = [ufl.inner(ufl.SpatialCoordinate(domain), v) * dx, ufl.inner(1.0, q) * dx]
    stokes = forms.Forms(a, L, [forms.clamp(V)])
    named = {"ksp_type": "minres", "ksp_rtol": 1e-10, "pc_type": "fieldsplit"}
    named |= {"pc_fieldsplit_type": "additive", "fieldsplit_pressure_1_pc_type": "jacobi"}
    unknowns = [fem.Function(V, name="velocity"), fem.Function(Q, name="pressure")]
    P = [[viscous, None], [None, ufl.inner(p, q) * dx]]
    problem = ours(stokes, named, u=unknowns, P=P, kind="nest")
    velocity, pressure = problem.solver.getPC().getFieldSplitSubKSP()
    velocity.getPC().setType("lu")
    velocity.getPC().setFactorSolverType("mumps")
    with falls_back():
        problem.solve()
    assert (velocity.getPC().getType(), pressure.getPC().getType()) == ("lu", "jacobi")
    assert not problem.A.getNearNullSpace().handle
    expected, state = stokes.dolfinx_problem(MUMPS, kind="mpi").solve(), problem.P_mat.stateGet()
    for field, direct, part in zip(
        problem.solve(), expected, problem.x.getNestSubVecs(), strict=True
    ):
        with part.localForm() as local:
            assert np.array_equal(local.array_r, field.x.array)
        assert np.allclose(field.x.array, direct.x.array, atol=1e-6)
    assert problem.P_mat.stateGet() == state


@pytest.mark.parametrize("named", [None, MUMPS, GMRES | {"ksp_max_it": 2}])
@pytest.mark.parametrize(
    "terms", [{}, {"speed": 9.0}, {"speed": np.nan}, {"boundary": False}, {"reaction": -30.0}]
)
@pytest.mark.parallel
def test_nothing_is_left_to_the_cycle_collector(V, terms, named):
    """It is off in these tests. It would run collective destructors at a moment of each rank's."""
    problem = ours(transport(V, **terms), named)
    A = problem.solver.getOperators()[0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with contextlib.suppress(aj.InvalidSystemError, aj.ConvergenceError):
            problem.solve()
    reference = weakref.ref(problem)
    del problem
    assert reference() is None and A.getRefCount() == 1


@pytest.mark.launches
def test_failures_leave_petscs_nesting_count_alone():
    """Otherwise PETSc takes the last solve for an inner one, whose limit is no error."""
    script = """
from mpi4py import MPI
import pytest, dolfinx_accjacobi as aj, forms
from named_solvers import GMRES, ITERATE, ours, transport
from configurations import new_ksp
from petsc4py import PETSc

V = forms.space(forms.square())
limited = GMRES | {"ksp_max_it": 2, "ksp_error_if_not_converged": True}
for speed, named in ((9.0, aj.petsc_options()), (9.0, limited), (0.0, limited)):
    with pytest.raises((aj.InvalidSystemError, aj.ConvergenceError)):
        ours(transport(V, speed), named, solver_options=ITERATE | {"max_it": 2}).solve()
A, b = transport(V).assembled()
try:
    new_ksp(A, limited).solve(b, b.copy())
except PETSc.Error:
    print("raised")
"""
    assert "raised" in output_of("-c", script, ranks=1, cwd=ROOT / "tests")
