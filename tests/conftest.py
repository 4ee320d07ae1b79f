"""Lets one pytest run on every rank of an mpiexec."""

import gc
import sys
import time

from mpi4py import MPI

import pytest
from petsc4py import PETSc

# Its own communicator, so that a rank that failed cannot match a call of the test's.
_REFEREE = MPI.COMM_WORLD.Dup()
_PATIENCE_SECONDS = 30
# By ranks: in the tables, whose lengths they do not divide, and among the other tests.
_SAMPLE_STRIDES = {1: (3, 1), 2: (7, 2), 3: (11, 5)}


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
    cores, so they take every third combination, and each system meets other configurations.
    Of what remains, all but a sample is marked slow.
    """
    if _REFEREE.size > 3 or config.option.exhaustive:
        return
    if _REFEREE.size > 1:
        combined = [item for item in items if {"entry", "options"} <= set(item.fixturenames)]
        entry, stride = ("ThroughKSP", 1) if _REFEREE.size == 2 else ("ThroughSolver", 3)
        kept = [item for item in combined if item.callspec.params["entry"].__name__ == entry]
        spared = set(combined) - set(kept[::stride])
        config.hook.pytest_deselected(items=list(spared))
        items[:] = [item for item in items if item not in spared]
    for is_table, stride in zip((True, False), _SAMPLE_STRIDES[_REFEREE.size], strict=True):
        group = [item for item in items if ("options" in item.fixturenames) == is_table]
        for item in set(group) - set(group[::stride]):
            item.add_marker("slow")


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
