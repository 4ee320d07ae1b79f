"""The stopping rule: whether a true residual ends the solve, and if not, what to aim at.

Beside the tolerance, the scaled norm demands:

- each field's residual, against what varies in that field;
- the estimated error;
- the plain residual of the coupled rows, which sees a load on a very stiff part.

A demand is met, or waived at its rounding floor, or pending.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..options import Options
from ..report import Reason
from ..system.norms import NormAndFloor, Norms
from ..system.vectors import NOISE

LEEWAY = 100  # times rtol, for the tests that back up the residual's: they are rough estimates
AT_FLOOR = 10  # times the floor: momentum lifts the rounding noise this far
# The share of the floor that a method's own residual is to reach. What it leaves is smooth, and so
# spoils x more than the noise that a direct solver leaves.
AIM = 0.1
PROGRESS = 0.5  # the least fall of the residual between two looks at a healthy run
DOUBTFUL = 1e-3  # an estimated error above it is never silent
_PETSCS_MAX_IT = 10_000
_DWARFING = 10  # a finished field this many times larger than the rest would take the sweeps' care


class Tolerances(NamedTuple):
    rtol: float
    atol: float
    max_it: int
    floor_suffices: bool = False  # the rounding floor ends the solve well, however small rtol is
    to_rounding: bool = False  # nothing less than the floor does
    plain_too: bool = False  # the 2-norm must meet rtol as well

    @property
    def accepts_floor(self) -> bool:
        return self.floor_suffices or self.to_rounding or self.rtol >= Options.rtol

    @property
    def chosen(self) -> tuple[str, ...]:
        """Those of the limits that a failure may be due to, and that are no defaults."""
        is_limited = self.max_it not in (Options.max_it, _PETSCS_MAX_IT)
        return ("rtol",) * (not self.accepts_floor) + ("max_it",) * is_limited

    def target(self, rhs_norm: float) -> float:
        return max(self.rtol * rhs_norm, self.atol)

    def test(self, norm: float, rhs_norm: float) -> Reason | None:
        if norm <= self.atol:
            return Reason.CONVERGED_ATOL
        return Reason.CONVERGED_RTOL if norm <= self.target(rhs_norm) else None


class Scales(NamedTuple):
    """What `rtol` is a share of: the least residual of b and of the reference solutions."""

    fields: np.ndarray
    coupled: float


class Goal(NamedTuple):
    tolerances: Tolerances
    is_scaled: bool  # the norm
    rhs: Norms
    scales: Scales

    @property
    def field_targets(self) -> np.ndarray:
        if self.tolerances.to_rounding:
            return 0 * self.scales.fields
        return self.scales.fields * self.tolerances.rtol + (0 if self.is_scaled else math.inf)


class Observation(NamedTuple):
    norms: Norms
    is_met: bool  # the tolerance, or the caller's own test
    at_limit: bool = False
    stalled: np.ndarray | bool = False  # each field; it then ends a little above its floor
    error: float = 0.0  # estimated, relative to what varies


class Verdict(NamedTuple):
    reason: Reason | None  # None: go on
    aim: float  # the norm for which another verdict is worth asking, if the tolerance is not enough
    left_out: np.ndarray  # the fields that the method is to leave alone
    is_past_floor: bool = False  # the tolerance lies below it, and the user insists
    at_floor: bool = False  # so it stands only unless `is_inconsistent`


def first_verdict(goal: Goal) -> Verdict:
    return Verdict(None, math.hypot(*goal.field_targets), np.zeros(len(goal.scales.fields), bool))


def target(goal: Goal, last: Verdict, floor: float) -> float:
    """The norm at which the solve should end, given an estimate of the floor."""
    wanted = last.aim
    if not last.left_out.any():
        wanted = min(wanted, goal.tolerances.target(goal.rhs.total))
    return max(wanted, goal.tolerances.atol, 0.0 if last.is_past_floor else AIM * floor)


def needs_error(goal: Goal, seen: Observation, last: Verdict) -> bool:
    """Whether some field's residual would pass, so that the verdict hangs on the error."""
    bounds = np.maximum(_field_targets(goal, seen), _slack(seen) * seen.norms.floors)
    return bool((seen.norms.fields <= bounds)[~last.left_out].any())


def verdict(goal: Goal, seen: Observation, last: Verdict) -> Verdict:
    norms, targets, slack = seen.norms, _field_targets(goal, seen), _slack(seen)
    tolerated = LEEWAY * goal.tolerances.rtol
    if goal.is_scaled and seen.error > tolerated > 0:
        lowered = np.minimum(targets, norms.fields / (seen.error / tolerated))
        targets = np.where(last.left_out, targets, lowered)
    unmet = norms.fields > targets
    pending = unmet & (norms.fields > slack * norms.floors)
    demands = _plain_demands(goal, norms)
    excesses = [n / max(wanted, floor * slack.max(), math.ulp(0)) for (n, floor), wanted in demands]
    excess = max([1.0, *excesses])
    if pending.any() or excess > 1:
        return _aimed(last, norms, pending, targets, 1 / excess)
    if seen.is_met and not unmet.any() and all(n <= wanted for (n, _), wanted in demands):
        return last._replace(reason=Reason.CONVERGED_RTOL, at_floor=False)
    is_enough = seen.is_met or goal.tolerances.accepts_floor
    reason = Reason.CONVERGED_ROUNDING if is_enough else None
    return Verdict(reason, math.inf, last.left_out, is_past_floor=not is_enough, at_floor=True)


def doubt(tolerances: Tolerances, error: float, is_rounding: bool) -> str | None:
    """A warning. An outer solver that has asked for a rough step judges that by itself."""
    if not error > max(DOUBTFUL, LEEWAY * tolerances.rtol * tolerances.plain_too):
        return None
    cause = (
        "Rounding allows no better, to a direct solver either. Lower any penalty or contrast, "
        "support the body better, or solve for the difference from a large offset."
        if is_rounding
        else "The tolerance that was set allows this much: tighten it."
    )
    return f"The solution's estimated error is {error:.0e} of what varies in it. {cause}"


def suspects(goal: Goal, norms: Norms) -> list[np.ndarray]:
    """The sets of fields in which an x at its floor may be a null vector."""
    rhs, rtol = goal.rhs, max(goal.tolerances.rtol, Options.rtol)
    fields = np.eye(len(rhs.fields), dtype=bool)
    found = list(fields[(norms.fields > rtol * rhs.fields) & (rhs.fields > 0)])
    if norms.coupled.norm > LEEWAY * rtol * rhs.coupled.norm > 0 or len(found) > 1:
        found.append(fields.any(axis=0))
    return found


def is_inconsistent(goal: Goal, norms: Norms, quotients: list[float]) -> bool:
    """Such a system reaches its floor too, by a huge x. `quotients` are Rayleigh's, of suspects."""
    return norms.total > PROGRESS * goal.rhs.total or any(abs(q) < NOISE for q in quotients)


def _slack(seen: Observation) -> np.ndarray:
    return np.where(seen.stalled, AT_FLOOR, 1)


def _field_targets(goal: Goal, seen: Observation) -> np.ndarray:
    # At the limit, an answer that meets the tolerance and nearly the rest is no failure.
    targets = goal.field_targets * (LEEWAY if seen.at_limit else 1)
    if seen.is_met:
        return targets
    share = min(goal.tolerances.target(goal.rhs.total) / seen.norms.total, math.nextafter(1, 0))
    return np.minimum(targets, seen.norms.fields * share)


def _plain_demands(goal: Goal, norms: Norms) -> list[tuple[NormAndFloor, float]]:
    demands = [(norms.coupled, LEEWAY * goal.tolerances.rtol * goal.scales.coupled)]
    if goal.tolerances.plain_too:
        demands.append((norms.plain, goal.tolerances.rtol * goal.rhs.plain.norm))
    return [demand for demand in demands if goal.is_scaled and math.isfinite(demand[0].norm)]


def _aimed(
    last: Verdict, norms: Norms, pending: np.ndarray, targets: np.ndarray, share: float
) -> Verdict:
    """Set the next aim, and leave out finished fields that would drown the pending ones."""
    left_out = np.zeros_like(pending)
    if pending.any():
        aims = np.maximum(targets, AIM * norms.floors)[pending]
        share = min(share, (aims / norms.fields[pending]).min())
        for sizes in (norms.fields, norms.magnitudes):
            left_out |= ~pending & (sizes > _DWARFING * sizes[pending].max())
    return Verdict(None, share * math.hypot(*norms.fields[~left_out]), left_out, last.is_past_floor)
