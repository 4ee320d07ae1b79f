"""The cache of compiled kernels and the compile command, in processes of their own."""

import ast
import json
import shutil
import textwrap

import pytest

from algebra import IS_COMPLEX
from launch import ROOT, launch, output_of

pytestmark = pytest.mark.launches
NOTICE = "python -m dolfinx_accjacobi compile"

_TOY = {
    "__init__": "",
    "lanes": (ROOT / "dolfinx_accjacobi" / "sweeps" / "lanes.py").read_text(),
    "storage": "CACHE_LINE, LANES = 64, 16",
    "constants": "IMPORTED = 2.0\nQUALIFIED = 3.0\n",
    "records": """
        from typing import NamedTuple
        import numpy as np

        class Pair(NamedTuple):
            left: np.ndarray; right: np.ndarray
    """,
    "helpers": """
        from dolfinx_accjacobi.runtime.jit import helper

        @helper
        def inner(number):
            return number + 10

        @helper
        def outer(number):
            return inner(number)
    """,
    "kernels": """
        import numpy as np
        from dolfinx_accjacobi.runtime.jit import kernel
        from . import constants
        from .constants import IMPORTED
        from .helpers import outer
        from .lanes import load, store

        @kernel
        def plain(x):
            return max(x[np.uint64(0)], abs(x[1]))

        @kernel
        def with_constant(x):
            return IMPORTED * x[0]

        @kernel
        def with_attribute(x):
            return constants.QUALIFIED * x[0]

        @kernel
        def with_kernel(x):
            return with_constant(x) + 1

        @kernel
        def with_helper(x):
            return outer(x[0])

        @kernel
        def with_lanes(x):
            store(x, 16, load(x, 0) + load(x, 0))
            return x[31]

        @kernel
        def with_record(pair):
            return pair.left[0]
    """,
}
_CALL_KERNELS = """
import json, sys
from mpi4py import MPI
import numpy as np
from dolfinx_accjacobi.runtime import jit
from toy import kernels, records
{before}
x, values, compiled = np.ones(32), {{}}, []
MPI.COMM_WORLD.Barrier()
for name in sys.argv[1:]:
    argument = records.Pair(left=x, right=-x) if name == "with_record" else x
    values[name] = getattr(kernels, name)(argument)
    compiled += [name] * sum(getattr(kernels, name).dispatcher.stats.cache_misses.values())
found = dict(values=values, compiled=compiled, seconds=jit.compile_seconds())
found["compiler_started"] = "numba.np.arraymath" in sys.modules
if everyone := MPI.COMM_WORLD.gather(found):
    print(json.dumps(everyone))
"""
_OBEY_PERMISSIONS = """
import ctypes, os
if os.getuid() == 0:  # give up all capabilities, without which root is an ordinary owner
    header, nothing = (ctypes.c_uint32 * 2)(0x20080522, 0), (ctypes.c_uint32 * 6)()
    assert ctypes.CDLL(None).capset(header, nothing) == 0
assert not os.access(kernels.__file__, os.W_OK)
"""


class Toy:
    """A package of tiny kernels, and a home directory to go with it."""

    def __init__(self, folder):
        self.folder, self.package, self.home = folder, folder / "toy", folder / "home"
        self.package.mkdir()
        self.home.mkdir()
        for name, text in _TOY.items():
            (self.package / f"{name}.py").write_text(textwrap.dedent(text))

    def edit(self, module, old, new):
        path = self.package / f"{module}.py"
        assert old in path.read_text()
        path.write_text(path.read_text().replace(old, new))

    def call(self, *names, before="", ranks=None, **env):
        """What each rank found. `stderr` keeps what they said."""
        script = self.folder / "script.py"
        script.write_text(_CALL_KERNELS.format(before=textwrap.dedent(before)))
        places = {"XDG_CACHE_HOME": str(self.home), "NUMBA_CACHE_DIR": ""}
        result = launch("-B", script, *names, ranks=ranks, env=places | env)
        assert result.returncode == 0, result.stderr
        self.stderr = result.stderr
        return json.loads(result.stdout)

    def entries(self, folder=None):
        return sorted((folder or self.folder).rglob("*.kernel*"))


@pytest.fixture
def toy(tmp_path):
    yield Toy(tmp_path)
    for path in tmp_path.rglob("*"):
        path.chmod(0o755)


def make_read_only(folder):
    for path in [folder, *folder.rglob("*")]:
        path.chmod(0o555)


def test_a_public_name_is_imported_at_its_first_use():
    script = """if True:
        import sys, dolfinx_accjacobi as aj
        assert not [name for name in sys.modules if name.startswith("dolfinx_accjacobi.")]
        assert set(aj.__all__) <= set(dir(aj)) and not hasattr(aj, "Absent")
        aj.Solver, aj.KSP, aj.PC, aj.petsc_options
        assert "dolfinx" not in sys.modules and "numba" not in sys.modules
        assert all(getattr(aj, name).__name__ == name for name in aj.__all__)
    """
    output_of("-c", script, ranks=None)


def test_numba_is_imported_at_the_first_call(tmp_path):
    script = tmp_path / "script.py"
    text = f"""
        import sys, types
        # The package's other modules are not under test.
        package = sys.modules["dolfinx_accjacobi"] = types.ModuleType("dolfinx_accjacobi")
        package.__path__ = [{str(ROOT / "dolfinx_accjacobi")!r}]
        from dolfinx_accjacobi.runtime.jit import compile_seconds, helper, kernel
        twice = helper(lambda x: 2 * x)
        odd = kernel(lambda x: twice(x) + 1)
        print("numba" in sys.modules, compile_seconds(), odd(3), "numba" in sys.modules)
    """
    script.write_text(textwrap.dedent(text))
    assert output_of(script, ranks=None).split() == ["False", "0.0", "7", "True"]


def test_an_edit_recompiles_only_if_its_folder_has_kernels(toy):
    values = {"plain": 1, "with_constant": 2, "with_attribute": 3, "with_kernel": 3}
    values |= {"with_helper": 11, "with_lanes": 2, "with_record": 1}
    (cold,) = toy.call(*values)
    assert (cold["values"], cold["compiled"]) == (values, list(values))
    assert cold["seconds"] > 0 and cold["compiler_started"]

    (toy.package / "steering").mkdir()
    (toy.package / "steering" / "limits.py").write_text("UNREAD = 5.0")
    (warm,) = toy.call(*values)
    assert warm == {"values": values, "compiled": [], "seconds": 0, "compiler_started": False}
    assert "dolfinx_accjacobi" not in toy.stderr

    toy.edit("constants", "2.0\nQUALIFIED = 3.0", "6.0\nQUALIFIED = 8.0")
    toy.edit("helpers", "+ 10", "+ 20")
    toy.edit("lanes", '"fadd"', '"fmul"')
    toy.edit("records", "left: np.ndarray; right", "right: np.ndarray; left")
    changed = {"with_constant": 6, "with_attribute": 8, "with_kernel": 7}
    changed |= {"with_helper": 21, "with_lanes": 1, "with_record": 1}
    (upgraded,) = toy.call(*values)
    assert (upgraded["values"], upgraded["compiled"]) == (values | changed, list(values))


def test_an_edit_reaches_the_kernels_of_another_folder(toy):
    (toy.package / "inner").mkdir()
    (toy.package / "helpers.py").rename(toy.package / "inner" / "helpers.py")
    toy.edit("kernels", "from .helpers", "from .inner.helpers")
    toy.call("with_helper")
    toy.edit("inner/helpers", "+ 10", "+ 20")
    assert [found["values"] for found in toy.call("with_helper", ranks=2)] == [
        {"with_helper": 21}
    ] * 2


def test_an_edit_during_a_run_does_not_give_old_code_the_new_key(toy):
    edit = """
        import pathlib, time
        time.sleep(0.05)  # the dates of files are coarser than the clock
        path = pathlib.Path(kernels.constants.__file__)
        path.write_text(path.read_text().replace("2.0", "6.0"))
    """
    assert toy.call("with_constant", before=edit)[0]["values"] == {"with_constant": 2}
    assert toy.call("with_constant")[0]["values"] == {"with_constant": 6}


def test_kernels_use_nothing_from_folders_that_the_key_leaves_out():
    package = ROOT / "dolfinx_accjacobi"
    trees = {path: ast.parse(path.read_text()) for path in package.rglob("*.py")}
    compiled = {path: list(_compiled_functions(tree)) for path, tree in trees.items()}
    hashed = {path.parent.name for path, functions in compiled.items() if functions}
    assert hashed
    for path, functions in compiled.items():
        outside = {
            alias.asname or alias.name
            for node in trees[path].body
            if isinstance(node, ast.ImportFrom) and node.level > 1
            for alias in node.names
            if (node.module or alias.name).partition(".")[0] not in hashed
        }
        for function in functions:
            assert function in trees[path].body, "the key does not cover a closure's variables"
            nodes = (node for statement in function.body for node in ast.walk(statement))
            assert not outside & {node.id for node in nodes if isinstance(node, ast.Name)}, path


def _compiled_functions(tree):
    for node in ast.walk(tree):
        decorators = map(ast.unparse, getattr(node, "decorator_list", []))
        if {name.removeprefix("jit.") for name in decorators} & {"kernel", "helper"}:
            yield node


def test_damaged_entries_are_replaced(toy):
    values = {"plain": 1, "with_constant": 2, "with_helper": 11}
    toy.call(*values)
    emptied, truncated, altered = toy.entries()
    emptied.write_bytes(b"")
    truncated.write_bytes(truncated.read_bytes()[:-100])
    altered.write_bytes(altered.read_bytes().replace(b"\x7fELF", b"\x7fELG"))
    for compiled in (list(values), []):
        (found,) = toy.call(*values)
        assert (found["values"], found["compiled"]) == (values, compiled)


def test_a_full_quota_costs_only_time(toy):
    quota = """
        import resource, warnings
        warnings.filterwarnings("error", module="dolfinx_accjacobi")
        resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
    """
    everyone = toy.call("plain", "with_constant", before=quota, ranks=2)
    assert [found["values"] for found in everyone] == [{"plain": 1, "with_constant": 2}] * 2
    assert toy.stderr.count("Set NUMBA_CACHE_DIR") == 1
    assert not list((toy.package / "__pycache__").iterdir())


def test_a_read_only_image_is_read_and_completed_in_the_home(toy):
    toy.call("plain")
    (entry,) = toy.entries()
    assert entry.stat().st_mode == (toy.package / "kernels.py").stat().st_mode  # others may read it
    toy.package = shutil.copytree(toy.package, toy.folder / "image" / "toy")
    toy.folder = toy.package.parent
    make_read_only(toy.package)
    for compiled in (["with_constant"], []):
        (found,) = toy.call("plain", "with_constant", before=_OBEY_PERMISSIONS)
        assert (found["values"], found["compiled"]) == ({"plain": 1, "with_constant": 2}, compiled)
    assert len(toy.entries(toy.home)) == 1


def test_nothing_needs_to_be_writable(toy):
    toy.call("plain")
    make_read_only(toy.package)
    make_read_only(toy.home)
    (found,) = toy.call("plain", "with_constant", before=_OBEY_PERMISSIONS)
    assert found["values"] == {"plain": 1, "with_constant": 2}
    assert found["compiled"] == ["with_constant"] and "Set NUMBA_CACHE_DIR" in toy.stderr


def test_numba_cache_dir_is_the_cache_even_when_read_only(toy):
    chosen = toy.folder / "chosen"
    toy.call("plain")
    (found,) = toy.call("plain", "with_constant", NUMBA_CACHE_DIR=str(chosen))
    assert found["compiled"] == ["plain", "with_constant"] and len(toy.entries(chosen)) == 2
    make_read_only(toy.folder / "chosen")
    make_read_only(toy.package)
    (found,) = toy.call("with_constant", before=_OBEY_PERMISSIONS, NUMBA_CACHE_DIR=str(chosen))
    assert (found["values"], found["compiled"]) == ({"with_constant": 2}, [])


def test_another_processor_has_entries_of_its_own(toy):
    toy.call("with_lanes")
    (found,) = toy.call("with_lanes", NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES="")
    assert (found["values"], found["compiled"]) == ({"with_lanes": 2}, ["with_lanes"])
    assert len(toy.entries()) == 2


def test_ranks_share_one_compilation(toy):
    values = {"plain": 1, "with_lanes": 2, "with_helper": 11}
    everyone = toy.call(*values, ranks=3)
    assert [found["values"] for found in everyone] == [values] * 3
    assert sorted(name for found in everyone for name in found["compiled"]) == sorted(values)
    assert all(found["seconds"] > 0 for found in everyone)  # waiting counts
    assert len(toy.entries()) == 3
    (later,) = toy.call(*values)
    assert (later["values"], later["compiled"]) == (values, [])


def test_rank_zero_gives_notice_once_while_the_compiler_still_runs(toy):
    slow_compiler = """
        import time
        from numba.core import event

        class Delay(event.Listener):
            def on_start(self, started):
                if started.data["dispatcher"].py_func.__name__ == "plain":
                    time.sleep(2.5)
                    print("compiler resumes", file=sys.stderr, flush=True)

            def on_end(self, _):
                pass

        event.register("numba:compile", Delay())
    """
    everyone = toy.call("plain", "with_constant", before=slow_compiler, ranks=2)
    assert toy.stderr.count(NOTICE) == 1
    assert toy.stderr.index(NOTICE) < toy.stderr.index("compiler resumes")
    assert all(found["seconds"] > 1 for found in everyone)


@pytest.mark.parametrize("method", ["_rebuild", "_reduce"])
def test_kernels_are_compiled_if_numba_lacks_what_the_cache_uses(toy, method):
    toy.call("plain")
    before = f"import numba; del numba.core.compiler.CompileResult.{method}"
    (found,) = toy.call("plain", "with_constant", before=before)
    assert found["values"] == {"plain": 1, "with_constant": 2}
    assert ("plain" in found["compiled"]) == (method == "_rebuild")


def test_the_compile_command_fails_if_a_kernel_was_not_kept(toy):
    command = """if True:
        import resource, runpy, numpy, toy.kernels
        resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))
        toy.kernels.plain(numpy.ones(2))  # the package's own may all be in the cache
        runpy.run_module("dolfinx_accjacobi", run_name="__main__")
    """
    env = {"PYTHONPATH": f"{toy.folder}:{ROOT}", "NUMBA_CACHE_DIR": ""}
    result = launch("-Bc", command, "compile", ranks=None, env=env)
    assert result.returncode == 1 and "Traceback" not in result.stderr, result.stderr
    assert "cannot be kept" in result.stderr and "All kernels" not in result.stdout


_COMPILE_WITHOUT_DOLFINX = """
import runpy, sys
sys.modules["dolfinx"] = None
runpy.run_module("dolfinx_accjacobi", run_name="__main__")
"""
_SOLVE_WITH_DOLFINX = """
import sys
sys.path.append("tests")
import dolfinx_accjacobi as aj
import forms
from algebra import IS_COMPLEX

square, cube = forms.square(24), forms.cube(5)
problems = [forms.mixed(square)]
for domain in (square, cube):
    for degree in (1, 2):
        problems.append(forms.poisson(forms.space(domain, degree)))
        problems.append(forms.elasticity(forms.space(domain, degree, vector=True)))
for problem in problems:
    for metric in ("auto", "diagonal", "multilevel", "block"):
        options = {"metric": metric, "kernels": "auto" if IS_COMPLEX else "fused"}
        aj.LinearProblem(problem.a, problem.L, problem.bcs, solver_options=options).solve()
for problem in [] if IS_COMPLEX else problems[1:]:
    for metric in ("diagonal", "multilevel"):
        keywords = {"bounds": (-10, 10), "solver_options": {"metric": metric, "kernels": "fused"}}
        aj.LinearProblem(problem.a, problem.L, problem.bcs, **keywords).solve()
"""
_PRINT_SIGNATURES = """
import gc, json
from mpi4py import MPI
from dolfinx_accjacobi.runtime.jit import Deferred, compile_seconds

kernels = [k for k in gc.get_objects() if type(k) is Deferred and "inline" not in k.targetoptions]
called = [f"{k.__name__}{types}" for k in kernels for types in k.dispatcher.signatures]
idle = [k.__name__ for k in kernels if not k.dispatcher.signatures]
called, seconds = MPI.COMM_WORLD.reduce(called), MPI.COMM_WORLD.reduce(compile_seconds())
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps([called, idle, seconds]))
"""


@pytest.mark.slow
def test_after_the_compile_command_solves_compile_nothing():
    """Signatures are compared too, because other tests have put theirs in the same cache."""

    def run(program, *arguments, ranks):
        output = output_of("-c", program + _PRINT_SIGNATURES, *arguments, ranks=ranks, timeout=800)
        return json.loads(output.splitlines()[-1])

    prepared, idle, _ = run(_COMPILE_WITHOUT_DOLFINX, "compile", ranks=None)
    assert IS_COMPLEX or idle == []
    needed, _, seconds = run(_SOLVE_WITH_DOLFINX, ranks=2)
    assert needed and set(needed) - set(prepared) == set() and seconds == 0
