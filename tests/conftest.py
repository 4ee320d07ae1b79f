"""Lets one pytest run on every rank of an mpiexec."""

import gc
import inspect
import sys
import time
import zlib

from mpi4py import MPI

import pytest
from petsc4py import PETSc

# Its own communicator, so that a rank that failed cannot match a call of the test's.
_REFEREE = MPI.COMM_WORLD.Dup()
_PATIENCE_SECONDS = 30
# The sample that `make test` takes, by the number of ranks.
_ONE_TABLE_CASE_IN = {1: 3, 2: 7, 3: 11}
_ONE_TEST_IN = {1: 1, 2: 2, 3: 5}


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    if _REFEREE.rank > 0:
        config.pluginmanager.unregister(name="terminalreporter")
    # The collector runs at different moments on each rank, and destructors may be collective.
    gc.disable()


def pytest_addoption(parser):
    parser.addoption("--exhaustive", action="store_true", help="spare no parallel combination")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """One rank runs every system by every configuration through both entries.

    The entries share one engine, so two ranks take the KSP and three the Solver. Three may share
    cores, so they take one combination in three. Of what remains, all but a sample is marked slow.
    """
    if _REFEREE.size > 3 or config.option.exhaustive:
        return
    spared = {item for item in items if _is_spared(item)}
    config.hook.pytest_deselected(items=list(spared))
    items[:] = [item for item in items if item not in spared]
    for item in items:
        if not _is_sampled(item, _REFEREE.size):
            item.add_marker("slow")


def _is_sampled(item, ranks):
    """By its name alone, so that a new test changes nothing for the others."""
    is_table = "options" in item.fixturenames
    if not is_table and _tests_parallel_behaviour(item):
        return True
    return _is_drawn(
        f"{item.name} on {ranks}", (_ONE_TABLE_CASE_IN if is_table else _ONE_TEST_IN)[ranks]
    )


def _tests_parallel_behaviour(item):
    """A test that asks for its rank or for their number needs no mark, so none can be forgotten."""
    source = inspect.getsource(item.function)
    return item.get_closest_marker("parallel") or "WORLD.rank" in source or "WORLD.size" in source


def _is_spared(item):
    if _REFEREE.size == 1 or not {"entry", "options"} <= set(item.fixturenames):
        return False
    entry = item.callspec.params["entry"].__name__
    if _REFEREE.size == 2:
        return entry != "ThroughKSP"
    return entry != "ThroughSolver" or not _is_drawn(item.name, 3)


def _is_drawn(name, one_in):
    return zlib.crc32(name.encode()) % one_in == 0


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """A rank that fails alone ends the run, where the others would wait for it for ever."""
    report = yield
    if _REFEREE.size > 1 and call.when == "call":
        request, began = _REFEREE.Ibarrier(), time.monotonic()
        while not request.Test():
            time.sleep(0.0005)
            if report.failed and time.monotonic() - began > _PATIENCE_SECONDS:
                print(item.nodeid, report.longrepr, file=sys.__stderr__, flush=True)
                MPI.COMM_WORLD.Abort(1)
        failures = _REFEREE.allgather(report.longreprtext if report.failed else "")
        if any(failures) and not report.failed:
            report.outcome, report.longrepr = "failed", max(failures)
    return report


@pytest.fixture(autouse=True, scope="module")
def collect_garbage():
    yield
    gc.collect()
    PETSc.garbage_cleanup(PETSc.COMM_WORLD)


@pytest.fixture(autouse=True)
def clear_options():
    """PETSc 3.18 holds only 512."""
    yield
    database = PETSc.Options()
    for name in database.getAll():
        database.delValue(name)
