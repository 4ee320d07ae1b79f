"""What only whole processes show: output, signals, leaks and exit status."""

import os
import re
import signal
import textwrap

import pytest
from petsc4py import PETSc

from algebra import needs_real
from launch import ROOT, finish, output_of, start

pytestmark = pytest.mark.launches
on_every_rank_count = pytest.mark.parametrize("ranks", [1, 2, 3])

_PREAMBLE = f"""
import os, sys
sys.path.append({str(ROOT / "tests")!r})
from mpi4py import MPI
import petsc4py
petsc4py.init(sys.argv)
from petsc4py import PETSc
import dolfinx_accjacobi as aj
from algebra import *
from configurations import *
"""


@pytest.fixture
def script(tmp_path):
    def write(body):
        path = tmp_path / "script.py"
        path.write_text(_PREAMBLE + textwrap.dedent(body))
        return path

    return write


@on_every_rank_count
def test_command_line_options_and_exit_with_objects_alive(script, ranks):
    path = script("""
        A = to_petsc(laplacian(12, 12))
        ksp = PETSc.KSP().create()
        ksp.setOperators(A)
        ksp.setFromOptions()
        ksp.solve(vector(A, 1.0), vector(A))
        sys.survivor = new_ksp(A, preconditioned_cg(metric="multilevel") | {"ksp_view": None})
        sys.survivor.solve(vector(A, 1.0), vector(A))
        sys.survivor.incRef()
    """)
    flags = """-ksp_type python -ksp_python_type dolfinx_accjacobi.KSP -ksp_accjacobi_metric block
        -ksp_accjacobi_local_solver sgs -ksp_norm_type unpreconditioned -ksp_rtol 1e-7 -ksp_monitor
        -ksp_monitor_true_residual -ksp_converged_reason -ksp_view -log_view"""
    output = output_of(path, *flags.split(), ranks=ranks)
    assert "0 KSP Residual norm 1.2000" in output and "converged due to CONVERGED_RTOL" in output
    shown, true = re.findall(r"resid norm (\S+) true resid norm (\S+)", output)[-1]
    assert float(shown) == pytest.approx(float(true), rel=1e-4) and float(true) < 12e-7
    assert "local_solver: sgs" in output and "1 sweeps, metric multilevel" in output
    for event in ("SetUp", "SolveJ", "Product", "Reduce"):
        assert re.search(rf"AccJacobi{event} +[1-9]", output)


@pytest.mark.parametrize("ranks", [2, 3])
def test_factors_that_outlive_the_script_do_not_hang_its_exit(script, ranks):
    """Python's last collection takes objects in an order that its earlier ones have set."""
    path = script("""
        import gc, forms
        gc.disable()
        poisson = forms.poisson(forms.space(forms.square(60)))
        named = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
        A = to_petsc(laplacian(60, 60))
        kept = []
        for generation in (0, 1, 0, 2):
            kept.append(aj.Solver(A, metric="direct"))
            kept[-1].solve(vector(A, 1.0), vector(A))
            kept.append(aj.LinearProblem(*poisson, petsc_options=named))
            kept[-1].solve()
            if WORLD.rank == 0:
                gc.collect(generation)
        print("solved")
    """)
    assert output_of(path, ranks=ranks).count("solved") == ranks


@on_every_rank_count
@pytest.mark.parametrize("entry", ["ThroughSolver", "ThroughKSP"])
def test_ctrl_c_on_one_rank_ends_the_solve_on_all(script, entry, ranks):
    path = script(f"""
        import threading
        A = to_petsc(laplacian(200_000))
        solver = {entry}(A, metric="diagonal", max_it=10**9)
        solver.solve(vector(A), x := vector(A))
        if WORLD.rank == 0:
            threading.Timer(3, print, [os.getpid()], dict(flush=True)).start()
        try:
            solver.solve(vector(A, 1.0), x)
        except KeyboardInterrupt:
            assert x.norm() == 0 and solver.solve(vector(A), x).converged
            print("interrupted")
    """)
    process = start(path, ranks=ranks)
    os.kill(int(process.stdout.readline()), signal.SIGINT)
    result = finish(process, timeout=60)  # left alone, the solve would take far longer
    assert (result.returncode, result.stdout.count("interrupted")) == (0, ranks), result.stderr


@pytest.mark.slow
def test_thousands_of_solves_and_problems_leak_nothing(script):
    """MPICH has 2,048 communicators, so a leak of one for each problem would be fatal."""
    path = script("""
        import gc, itertools, resource, forms
        gc.disable()
        problem = forms.elasticity(forms.space(forms.square(6), vector=True))
        metrics = itertools.cycle(["auto", "multilevel", "block"])

        def new_problem():
            options = {"metric": next(metrics), "rtol": 1e-3}
            return aj.LinearProblem(problem.a, problem.L, problem.bcs, solver_options=options)

        def resident():
            gc.collect()
            with open("/proc/self/statm") as memory:
                return int(memory.read().split()[1]) * resource.getpagesize()

        kept = itertools.cycle([new_problem() for _ in range(3)])
        for task in (lambda: next(kept).solve(), lambda: new_problem().solve()):
            for number in range(2300):
                task()
                if number % 100 == 0:
                    now = resident()
                    before = now if number <= 300 else before
            growth = WORLD.allreduce(resident() - before, MPI.MAX)
            if WORLD.rank == 0:
                print(growth / 2000)
    """)
    bytes_for_each = list(map(float, output_of(path, timeout=900).split()))
    assert len(bytes_for_each) == 2 and max(bytes_for_each) < 2000


@needs_real
def test_the_rank_that_compiles_frees_its_problem_with_the_others(script, tmp_path):
    """Otherwise they would wait for it in the destructor of the named solver's factor."""
    path = script("""
        import gc, weakref, forms
        gc.disable()

        def solved():
            poisson = forms.poisson(forms.space(forms.square()))
            problem = aj.LinearProblem(*poisson, solver_options={"metric": "diagonal"})
            problem.solve()
            assert problem.report.compile_time > 0
            return weakref.ref(problem)

        print("freed" if solved()() is None else "kept")
    """)
    assert output_of(path, env={"NUMBA_CACHE_DIR": str(tmp_path)}).count("freed") == 2


def test_petsc4py_users_need_no_dolfinx(script):
    path = script("""
        assert "dolfinx" not in sys.modules
        sys.modules["dolfinx"] = None  # as if it were not installed
        A = to_petsc(laplacian(12, 12))
        assert aj.Solver(A).solve(vector(A, 1.0), vector(A)).converged
        try:
            aj.LinearProblem
        except ImportError as error:
            print(error)
    """)
    assert "LinearProblem needs DOLFINx. Install FEniCSx" in output_of(path, ranks=1)


@pytest.mark.parametrize("ranks", [1, 2])
def test_without_numbas_compiler_every_metric_takes_petscs_kernels(script, ranks):
    path = script("""
        import forms, pytest, warnings
        square = forms.square(16)
        spaces = forms.space(square, 2), forms.space(square, vector=True)
        problems = forms.poisson(spaces[0]), forms.elasticity(spaces[1])
        local = {"metric": "block", "local_solver": "multilevel"}
        metrics = "auto", "diagonal", "jacobi", "block", "multilevel"
        warnings.simplefilter("error", RuntimeWarning)
        for problem in problems:
            direct = problem.direct()
            for options in (local, *({"metric": metric} for metric in metrics)):
                ours = aj.LinearProblem(*problem, solver_options=options)
                assert direct.error(forms.owned(ours.solve())) < 1e-6
                assert ours.report.kernels == "petsc"
        A = to_petsc(matrix := laplacian(30, 30, 30))
        report = aj.Solver(A).solve(b := vector(A, matrix @ waves(27_000)), x := vector(A))
        assert report.metric != "multilevel" and np.allclose(gathered(x), waves(27_000), atol=1e-5)
        (ksp := new_ksp(A, preconditioned_cg() | {"ksp_rtol": 1e-10})).solve(b, x)
        assert np.allclose(gathered(x), waves(27_000), atol=1e-5)
        with pytest.raises(aj.InvalidSystemError, match="NUMBA_DISABLE_JIT|real PETSc"):
            aj.Solver(A, kernels="fused").solve(b, x)
    """)
    output_of(path, ranks=ranks, env={"NUMBA_DISABLE_JIT": "1"})


@needs_real
@pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("cholmod"), reason="PETSc has no CHOLMOD")
def test_cholmod_without_memory_raises_a_memory_error(script):
    """The limit is set after the solver has measured the free memory, as if a guess were wrong."""
    path = script("""
        import resource
        from pathlib import Path
        small = to_petsc(laplacian(16, 16, 16))
        aj.Solver(small, metric="direct").solve(vector(small, 1.0), vector(small))
        A = to_petsc(laplacian(45, 45, 45))
        used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        from dolfinx_accjacobi.solve import engine
        machine = engine.machine_of(engine.Ranks(A))._replace(packages=("cholmod",))
        engine.machine_of = lambda _: machine
        resource.setrlimit(resource.RLIMIT_AS, (used + 120 * 2**20,) * 2)
        try:
            aj.Solver(A, metric="direct").solve(vector(A, 1.0), vector(A))
        except MemoryError as error:
            print(error)
    """)
    assert "CHOLMOD has no memory for the factor" in output_of(path, ranks=1)
