"""Why a run grows, stalls or breaks down, found long before the iteration limit.

`quotient` is a Rayleigh quotient of the scaled matrix. `curvature` is that of J⁻¹A at z = J⁻¹r,
or −inf if J is not positive there.
"""

from __future__ import annotations

import math
from enum import Enum, auto
from typing import NamedTuple, TypeAlias

from ..metrics.metric import Bound
from ..report import Reason
from ..system.norms import Norms
from ..system.vectors import SINGULAR
from .convergence import AT_FLOOR, PROGRESS

GROWTH = 100  # of ⟨r, J⁻¹r⟩ over its start, which no semidefinite system shows
_NEGATIVE = -100 * SINGULAR  # a quotient that no rounding explains
_BEYOND_SINGLE = 2e-7  # one that the matrix in single precision no longer holds
_OSCILLATING = 1.99999  # an eigenvalue of J⁻¹A at 2 neither grows nor decays
_MOST_STRIKES = 8  # by then a run is ten times as long as at its least residual
_DRIFTING = 0.01  # a move in the null space with this share of ‖x‖² is no rounding noise
# Multiples of the floor: chance lifts the rounding noise to the first. Growth counts only above the
# second. Below the third, rounding errors may lead conjugate directions astray.
_NEAR_FLOOR, _ABOVE_FLOOR, _NOISY = 100, 1000, 1e4


class RestartAction(Enum):
    """What must change before the next run."""

    DOUBLE_PRECISION = auto()
    OTHER_METRIC = auto()
    OTHER_METHOD = auto()
    NOTHING = auto()


Result: TypeAlias = Reason | RestartAction


class RunRecord(NamedTuple):
    """What runs, and what its residuals have been."""

    method: str
    bound: Bound
    least: float  # of the true residuals
    floor_at_least: float
    is_mixed: bool = False  # some part works in single precision
    is_single: bool = False  # the correction does
    lowest_noisy: float = math.inf  # the least of CG's own residuals that was near the floor
    strikes: int = 0  # audits in a row that found a stall at the floor

    @property
    def is_cg(self) -> bool:
        return self.method == "conjugate"

    def has_seen_floor(self, within: float = AT_FLOOR) -> bool:
        return self.least <= within * self.floor_at_least

    def with_estimate(self, norm: float, floor: float) -> RunRecord:
        """After CG has shown its own residual."""
        is_noisy = norm < _NOISY * floor and norm < PROGRESS * PROGRESS * self.least
        return self._replace(lowest_noisy=min(self.lowest_noisy, norm)) if is_noisy else self


def has_grown(energy: float, limit: float, norm: float, floor: float) -> bool:
    """No residual polynomial exceeds 1 on [0, upper], so growth means an eigenvalue outside."""
    is_clear = norm > _ABOVE_FLOOR * floor
    return not math.isfinite(norm + energy) or (is_clear and not 0 <= energy <= limit)


def diagnose_growth(run: RunRecord, curvature: float, upper: float) -> Result | None:
    """`RestartAction.NOTHING` means that `upper` must rise above the curvature."""
    if run.is_mixed:
        return RestartAction.DOUBLE_PRECISION
    if run.bound is not Bound.NONE and upper < curvature < math.inf:
        return RestartAction.NOTHING  # rounding can break a theorem's bound too
    if run.bound is Bound.THEOREM or curvature < 0:
        return Reason.INDEFINITE
    if not math.isfinite(curvature):
        return Reason.NOT_FINITE if run.bound is Bound.ESTIMATE else Reason.DIVERGED
    return Reason.DIVERGED if run.method == "none" and curvature > 2 else None


def diagnose_breakdown(run: RunRecord, norms: Norms, quotient: float, curvature: float) -> Result:
    """CG's last direction, which has this quotient, allowed no step."""
    if quotient < _NEGATIVE:
        return Reason.INDEFINITE
    if run.has_seen_floor(_NEAR_FLOOR) or run.lowest_noisy < math.inf:
        return RestartAction.OTHER_METHOD
    if abs(quotient) < SINGULAR:
        return Reason.INCONSISTENT
    if run.is_mixed:
        return RestartAction.DOUBLE_PRECISION
    if norms.active <= _NEAR_FLOOR * norms.floor:
        return Reason.STAGNATED
    if math.isnan(curvature):
        return Reason.NOT_FINITE
    return Reason.INDEFINITE if curvature <= 0 else RestartAction.NOTHING


class Stall(NamedTuple):
    """The true residual has not fallen since the last audit, while x has moved."""

    norms: Norms
    estimate: float  # what the method makes of the norm
    quotient: float  # of the move
    share: float  # the move's square over x's
    curvature: float = 0.0  # needed only where the metric has no bound


def diagnose_stall(run: RunRecord, stall: Stall) -> tuple[Result | None, int]:
    """The cause, if it shows yet, and the new count of strikes."""
    norm, floor, quotient = stall.norms.active, stall.norms.floor, stall.quotient
    if quotient < _NEGATIVE:
        return Reason.INDEFINITE, 0
    if abs(quotient) < SINGULAR:
        drifts = norm > _NEAR_FLOOR * floor or stall.share > _DRIFTING
        return Reason.INCONSISTENT if drifts else Reason.STAGNATED, 0
    if run.is_cg and norm > AT_FLOOR * floor and run.has_seen_floor():
        return RestartAction.OTHER_METHOD, 0  # rounding errors have led it away again
    is_off = stall.estimate < PROGRESS * norm
    if run.is_mixed and norm > floor and (is_off or (run.is_single and quotient < _BEYOND_SINGLE)):
        return RestartAction.DOUBLE_PRECISION, 0
    at_floor = run.least <= floor and norm <= AT_FLOOR * floor
    hovers = run.least < norm <= _NOISY * floor
    strikes = run.strikes + 1 if is_off or at_floor or hovers else 0
    if strikes >= (2 if is_off or at_floor else _MOST_STRIKES):
        return Reason.STAGNATED, strikes
    return Reason.DIVERGED if stall.curvature > _OSCILLATING else None, strikes
