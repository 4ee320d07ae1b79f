import pytest
from petsc4py import PETSc


@pytest.fixture
def factorisations():
    PETSc.Log.begin()
    event = PETSc.Log.Event("MatLUFactorNum")
    before = event.getPerfInfo()["count"]
    return lambda: event.getPerfInfo()["count"] - before
