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


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    if _REFEREE.rank > 0:
        config.pluginmanager.unregister(name="terminalreporter")
    # The collector runs at different moments on each rank, and destructors may be collective.
    gc.disable()


def pytest_collection_modifyitems(config, items):
    """Both entries share one engine, so in parallel they share out the configurations' runs."""
    spared = {2: "ThroughSolver", 3: "ThroughKSP"}.get(_REFEREE.size)

    def is_spared(item):
        parameters = item.callspec.params if hasattr(item, "callspec") else {}
        return (
            "options" in parameters and getattr(parameters.get("entry"), "__name__", "") == spared
        )

    config.hook.pytest_deselected(items=list(filter(is_spared, items)))
    items[:] = [item for item in items if not is_spared(item)]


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
