"""Every system of the table, by every configuration, through every entry point."""

import numpy as np
import pytest

from algebra import gathered, vector
from configurations import every_configuration, every_entry, new_ksp, preconditioned_cg
from hard_systems import SYSTEMS

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture(scope="module", params=SYSTEMS)
def system(request):
    return SYSTEMS[request.param]()


@every_entry
@every_configuration
def test_agrees_with_a_direct_solve(system, options, entry):
    x, rhs = vector(system.A, system.guess), gathered(system.b)
    before, after = vector(system.A), vector(system.A)
    system.A.mult(system.b, before)
    report = entry(system.A, rtol=system.rtol, **options).solve(system.b, x)
    assert report.converged
    assert system.direct.error(x) < system.error
    system.A.mult(system.b, after)
    assert np.array_equal(gathered(system.b), rhs)
    assert np.array_equal(gathered(before), gathered(after))
    if system.A.getNullSpace().handle:
        assert np.abs(system.direct.kernel.conj().T @ gathered(x)).max() < 1e-10 * x.norm()


@pytest.mark.parametrize("metric", ["auto", "jacobi", "block", "multilevel"])
def test_preconditions_cg(system, metric):
    settings = {"ksp_rtol": 1e-9, "ksp_atol": 0, "ksp_max_it": 500}
    ksp = new_ksp(system.A, preconditioned_cg(metric=metric) | settings)
    x = vector(system.A)
    ksp.solve(system.b, x)
    assert ksp.getConvergedReason() > 0
    assert system.direct.error(x) < 1e-5
