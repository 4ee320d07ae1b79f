"""The stopping rule and the diagnosis, on numbers alone."""

import math

import numpy as np
import pytest

from dolfinx_accjacobi import Reason
from dolfinx_accjacobi.methods.method import Restart
from dolfinx_accjacobi.metrics.metric import Bound
from dolfinx_accjacobi.solve.control import CheckSchedule
from dolfinx_accjacobi.solve.diagnosis import Diagnosis
from dolfinx_accjacobi.solve.stopping import Request, StoppingRule
from dolfinx_accjacobi.system.norms import NormAndFloor, Norms

RTOL, ROUNDING = Reason.CONVERGED_RTOL, Reason.CONVERGED_ROUNDING


def norms(*fields, floor=1e-16, plain=0.0, coupled=0.0):
    fields, total = np.array(fields, float), math.hypot(*fields)
    floors = np.full(len(fields), floor)
    others = NormAndFloor(plain, floor), NormAndFloor(coupled, floor)
    return Norms(total, math.hypot(*floors), total, total, fields, floors, fields, *others)


def goal(*varies, rtol=1e-8, is_scaled=True, **flags):
    """b has the norm 1 in every field and in every sense, and `varies` of that varies."""
    rhs = norms(*[1.0] * len(varies), plain=1.0, coupled=1.0)
    return Request(rtol, 0.0, 100, **flags), is_scaled, rhs, norms(*varies, coupled=1.0)


def judged(goal, norms, error=0.0, **facts):
    """The verdict, and the rule after it."""
    rule = StoppingRule(*goal)
    return rule.verdict(norms, norms.total <= rule.tolerance, error=lambda: error, **facts), rule


VERDICTS = {
    "met": (goal(1), norms(9e-9), {}, RTOL),
    "not met": (goal(1), norms(2e-8), {}, None),
    "an offset": (goal(1e-3), norms(9e-9), {}, None),
    "an offset in the plain norm": (goal(1e-3, is_scaled=False), norms(9e-9), {}, RTOL),
    "nearly, at the limit": (goal(0.1), norms(9e-9), {"at_limit": True}, RTOL),
    "a small field": (goal(1, 1e-6), norms(1e-9, 1e-12), {}, None),
    "both fields": (goal(1, 1e-6), norms(1e-9, 1e-15), {}, RTOL),
    "a large error": (goal(1), norms(9e-9), {"error": 1e-5}, None),
    "a small error": (goal(1), norms(9e-9), {"error": 9e-7}, RTOL),
    "a load on a stiff part": (goal(1), norms(9e-9, coupled=1e-3), {}, None),
    "the 2-norm under SNES": (goal(1, plain_too=True), norms(9e-9, plain=1e-7), {}, None),
    "the 2-norm elsewhere": (goal(1), norms(9e-9, plain=1e-7), {}, RTOL),
    "the floor": (goal(1), norms(5e-8, floor=1e-7), {}, ROUNDING),
    "above the floor": (goal(1), norms(5e-7, floor=1e-7), {}, None),
    "stalled above it": (goal(1), norms(5e-7, floor=1e-7), {"stalled": True}, ROUNDING),
    "asked for less": (goal(1, rtol=1e-12), norms(5e-11, floor=1e-10), {}, None),
    "a named solver's less": (
        goal(1, rtol=1e-12, floor_suffices=True),
        norms(5e-11, floor=1e-10),
        {},
        ROUNDING,
    ),
    "on the way to rounding": (goal(1, to_rounding=True), norms(1e-12), {}, None),
    "at rounding": (goal(1, to_rounding=True), norms(1e-17), {}, ROUNDING),
}


@pytest.mark.parametrize("name", VERDICTS)
def test_verdict(name):
    goal, norms, facts, expected = VERDICTS[name]
    assert judged(goal, norms, **facts)[0] is expected


@pytest.mark.parametrize(
    ("name", "aim", "left_out"),
    [
        ("an offset", 1e-11, [False]),
        ("a large error", 9e-10, [False]),
        ("a small field", 1e-14, [True, False]),
        ("on the way to rounding", 1e-17, [False]),
    ],
)
def test_what_is_missing_sets_the_aim(name, aim, left_out):
    goal, norms, facts, _ = VERDICTS[name]
    _, found = judged(goal, norms, **facts)
    assert found.aim == pytest.approx(aim, rel=1e-9, abs=0) and found.left_out.tolist() == left_out


def test_a_user_who_insists_is_taken_past_the_floor():
    goal, norms, *_ = VERDICTS["asked for less"]
    assert StoppingRule(*goal).target(1e-10) > 9e-12
    assert judged(goal, norms)[1].target(1e-10) == 1e-12


@pytest.mark.parametrize(
    ("residual", "quotient", "expected"),
    [(1e-6, 1e-9, False), (1e-6, -1e-17, True), (0.9, 1, True)],
)
def test_a_floor_that_a_null_vector_has_raised(residual, quotient, expected):
    assert StoppingRule(*goal(1)).is_inconsistent(norms(residual), lambda _: quotient) is expected


def run(method="chebyshev", bound=Bound.THEOREM, least=1e-3, **others):
    return Diagnosis(method, bound, least, 1e-16, **others)


@pytest.mark.parametrize(
    ("record", "curvature", "expected"),
    [
        (run(), 0.5, Reason.INDEFINITE),
        (run(), 1.3, Restart.AS_BEFORE),
        (run(is_mixed=True), 0.5, Restart.DOUBLE_PRECISION),
        (run(bound=Bound.ESTIMATE), 1.3, Restart.AS_BEFORE),
        (run(bound=Bound.ESTIMATE), 0.9, None),
        (run(bound=Bound.ESTIMATE), -math.inf, Reason.INDEFINITE),
        (run(bound=Bound.ESTIMATE), math.nan, Reason.NOT_FINITE),
        (run("none", Bound.NONE), 2.5, Reason.DIVERGED),
    ],
)
def test_growth(record, curvature, expected):
    assert record.of_growth(curvature, upper=1.0) is expected


@pytest.mark.parametrize(
    ("record", "norm", "quotient", "curvature", "expected"),
    [
        (run("conjugate"), 1e-3, -1e-3, 1, Reason.INDEFINITE),
        (run("conjugate"), 1e-3, 1e-16, 1, Reason.INCONSISTENT),
        (run("conjugate", least=1e-15), 1e-15, 1e-16, 1, Restart.OTHER_METHOD),
        (run("conjugate", is_mixed=True), 1e-3, 1e-3, 1, Restart.DOUBLE_PRECISION),
        (run("conjugate"), 1e-15, 1e-3, 1, Reason.STAGNATED),
        (run("conjugate"), 1e-3, 1e-3, math.nan, Reason.NOT_FINITE),
        (run("conjugate"), 1e-3, 1e-3, -math.inf, Reason.INDEFINITE),
        (run("conjugate"), 1e-3, 1e-3, 1, Restart.AS_BEFORE),
    ],
)
def test_breakdown(record, norm, quotient, curvature, expected):
    assert record.of_breakdown(norms(norm), quotient, curvature) is expected


@pytest.mark.parametrize(
    ("record", "stall", "expected"),
    [
        (run(), (norms(1e-3), 1e-3, 1e-4, 0.0), (None, 0)),
        (run(), (norms(1e-3), 1e-3, -1e-4, 0.0), (Reason.INDEFINITE, 0)),
        (run(), (norms(1e-3), 1e-3, 1e-16, 0.0), (Reason.INCONSISTENT, 0)),
        (run(), (norms(1e-15), 1e-15, 1e-16, 0.0), (Reason.STAGNATED, 0)),
        (run(), (norms(1e-15), 1e-15, 1e-16, 0.5), (Reason.INCONSISTENT, 0)),
        (run(), (norms(1e-3), 1e-9, 1e-4, 0.0), (None, 1)),
        (run(least=1e-14, strikes=6), (norms(2e-14), 2e-14, 1e-4, 0.0), (None, 7)),
        (run(least=1e-14, strikes=7), (norms(2e-14), 2e-14, 1, 0.0), (Reason.STAGNATED, 8)),
        (run(strikes=1), (norms(1e-3), 1e-9, 1e-4, 0.0), (Reason.STAGNATED, 2)),
        (
            run(is_mixed=True),
            (norms(1e-3), 1e-9, 1e-4, 0),
            (Restart.DOUBLE_PRECISION, 0),
        ),
        (
            run("conjugate", least=1e-16),
            (norms(1e-9), 1e-9, 1, 0),
            (Restart.OTHER_METHOD, 0),
        ),
        (run("none", Bound.NONE), (norms(1e-3), 1e-3, 1, 0, 2.0), (Reason.DIVERGED, 0)),
    ],
)
def test_stall(record, stall, expected):
    assert (record.of_stall(*stall), record.strikes) == expected


def test_schedule_closes_where_the_rate_predicts_convergence():
    schedule = CheckSchedule("auto", 0, 1000, work=1e6, is_exact=False)
    schedule.plan(20, decay=3.0, rate=1.0, patience=5)
    assert [k for k in range(20, 1001) if schedule.closes(k)] == [23, 1000]
    assert not schedule.is_due(24) and schedule.is_due(25)
