"""What a solve is asked, and whether a true residual ends it.

Beside the tolerance, the scaled norm demands:

- each field's residual, against what varies in that field;
- the estimated error;
- the plain residual of the coupled rows, which sees a load on a very stiff part.

A demand is met, or waived at its rounding floor, or pending.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from ..methods.method import Restart, Result
from ..metrics.metric import Metric
from ..options import Options
from ..report import Reason
from ..system.norms import Norms
from ..system.rows import NOISE
from .accuracy import estimate_errors, measured_error
from .iterate import AT_FLOOR, Iterate
from .starts import Errors, Reference

LEEWAY = 100  # times rtol, for the tests that back up the residual's: they are rough estimates
# The share of the floor that a method's own residual is to reach. What it leaves is smooth, and so
# spoils x more than the noise that a direct solver leaves.
AIM = 0.1
PROGRESS = 0.5  # the least fall of the residual between two looks at a healthy run
_DOUBTFUL = 1e-3  # an estimated error above it is never silent
_WORTH_MEASURING = 1e-5  # a worst case of the rounding error above it is measured
_PETSCS_MAX_IT = 10_000
_DWARFING = 10  # a finished field this many times larger than the rest would take the sweeps' care
_USUAL_FLOOR = 1e-12  # relative to b
_DEEPEST_DECAY = 1e-17  # no residual falls further than this in double precision


def decay_needed(norm: float, target: float) -> float:
    """log(norm/target), bounded, since the target may be 0."""
    return 0.0 if norm <= target else math.log(norm / max(target, _DEEPEST_DECAY * norm))


class Request(NamedTuple):
    """What one solve is asked. It is the same on all ranks."""

    rtol: float
    atol: float
    max_it: int
    floor_suffices: bool = False  # the rounding floor ends the solve well, however small rtol is
    to_rounding: bool = False  # nothing less than the floor does, as of a factorisation
    plain_too: bool = False  # the 2-norm must meet rtol as well
    keeps_metric: bool = False  # J is to stay when the matrix changes
    has_fallback: bool = False  # for a matrix that we cannot solve
    has_direct_fallback: bool = False

    @property
    def accepts_floor(self) -> bool:
        return self.floor_suffices or self.to_rounding or self.rtol >= Options.rtol

    @property
    def chosen(self) -> tuple[str, ...]:
        """Those of the limits that a failure may be due to, and that are no defaults."""
        is_limited = self.max_it not in (Options.max_it, _PETSCS_MAX_IT)
        return ("rtol",) * (not self.accepts_floor) + ("max_it",) * is_limited

    @property
    def usual_decay(self) -> float:
        """The fall of log ‖r‖ in a whole solve, for a first estimate of its cost."""
        return decay_needed(1.0, max(self.rtol * (not self.to_rounding), _USUAL_FLOOR))


class Caller:
    """Who hears of a solve. The KSP's subclass asks PETSc's test, and feeds PETSc's monitors."""

    is_watching = False  # it wants to hear of every iteration
    atol = 0.0  # its own absolute tolerance, in the solve's norm

    def __init__(self, columns: Any = None, bounds: Any = None) -> None:
        """It may bring the `Columns` that the load is one of, or the user's pair of bounds."""
        self.columns = columns
        self.bounds = bounds

    def begin(self, rhs_norm: float, export: Callable[[PETSc.Vec], None]) -> None:
        """`export` writes the current iterate into a vector."""

    def judge(
        self, own: Reason | None, iteration: int, norm: float, plain: float, may_grow: bool
    ) -> Reason | None:
        """Its verdict in the place of the tolerance's `own`. `plain` is the true 2-norm, or 0."""
        return own

    def record(self, iteration: int, norm: float) -> None:
        """Called once for each entry of the history."""


class StoppingRule:
    """The decisions, on numbers alone. Each verdict sets what the next run is to aim at."""

    is_past_floor = False  # the tolerance lies below the floor, and the user insists
    at_floor = False  # the last verdict rests on the floor, which a null vector may have raised

    def __init__(self, request: Request, is_scaled: bool, rhs: Norms, scales: Norms) -> None:
        self.atol = request.atol
        self.left_out = np.zeros(len(rhs.fields), bool)  # fields that the method is to leave alone
        self._request = request
        self._is_scaled = is_scaled
        self._rhs = rhs
        self._scales = scales
        self._share = math.inf
        self.tighten(0.0 if request.to_rounding else 1.0)
        self.aim = math.hypot(*self._field_targets)  # the norm that is worth another verdict

    def tighten(self, share: float) -> bool:
        """Ask each field for this share of `rtol`, unless it is asked for less already.

        With 0, only the floor is enough.
        """
        if share >= self._share:
            return False
        self._share = share
        self.to_rounding = share == 0
        self._field_targets = self._scales.fields * (share * self._request.rtol)
        if not (self._is_scaled or self.to_rounding):
            self._field_targets += math.inf
        return True

    @property
    def tolerance(self) -> float:
        return max(self._request.rtol * self._rhs.total, self.atol)

    def target(self, floor: float) -> float:
        """The norm at which the solve should end, given an estimate of the floor."""
        wanted = self.aim if self.left_out.any() else min(self.aim, self.tolerance)
        return max(wanted, self.atol, 0.0 if self.is_past_floor else AIM * floor)

    def verdict(
        self,
        norms: Norms,
        is_met: bool,
        at_limit: bool = False,
        stalled: np.ndarray | bool = False,
        error: Callable[[], float] = lambda: 0.0,
    ) -> Reason | None:
        """`is_met` says so of the tolerance. A `stalled` field ends a little above its floor."""
        # At the limit, an answer that meets the tolerance and nearly the rest is no failure.
        targets = self._field_targets * (LEEWAY if at_limit else 1)
        if not is_met:
            share = min(self.tolerance / norms.total, math.nextafter(1, 0))
            targets = np.minimum(targets, norms.fields * share)
        slack = np.where(stalled, AT_FLOOR, 1)
        if (norms.fields <= np.maximum(targets, slack * norms.floors))[~self.left_out].any():
            estimate, tolerated = error(), LEEWAY * self._request.rtol
            if self._is_scaled and estimate > tolerated > 0:
                lowered = np.minimum(targets, norms.fields / (estimate / tolerated))
                targets = np.where(self.left_out, targets, lowered)
        unmet = norms.fields > targets
        pending = unmet & (norms.fields > slack * norms.floors)
        demands = self._plain_demands(norms)
        excesses = (n / max(goal, floor * slack.max(), math.ulp(0)) for n, floor, goal in demands)
        excess = max([1.0, *excesses])
        self.at_floor = False
        if pending.any() or excess > 1:
            self._aim_at(norms, pending, targets, 1 / excess)
            return None
        if is_met and not unmet.any() and all(n <= goal for n, _, goal in demands):
            return Reason.CONVERGED_RTOL
        self.aim = math.inf
        self.at_floor = True
        self.is_past_floor = not (is_met or self.to_rounding or self._request.accepts_floor)
        return None if self.is_past_floor else Reason.CONVERGED_ROUNDING

    def _plain_demands(self, norms: Norms) -> list[tuple[float, float, float]]:
        """Each is a 2-norm, its floor, and what it is to reach."""
        rtol = self._request.rtol
        demands = [(*norms.coupled, LEEWAY * rtol * self._scales.coupled.norm)]
        if self._request.plain_too:
            demands.append((*norms.plain, rtol * self._rhs.plain.norm))
        return [demand for demand in demands if self._is_scaled and math.isfinite(demand[0])]

    def _aim_at(self, norms: Norms, pending: np.ndarray, targets: np.ndarray, share: float) -> None:
        """Set the next aim, and leave out finished fields that would drown the pending ones."""
        self.left_out = np.zeros_like(pending)
        if pending.any():
            aims = np.maximum(targets, AIM * norms.floors)[pending]
            share = min(share, (aims / norms.fields[pending]).min())
            for sizes in (norms.fields, norms.magnitudes):
                self.left_out |= ~pending & (sizes > _DWARFING * sizes[pending].max())
        self.aim = share * math.hypot(*norms.fields[~self.left_out])

    def is_inconsistent(self, norms: Norms, quotient: Callable[[np.ndarray], float]) -> bool:
        """Such a system reaches its floor too, by a huge x in the null space.

        `quotient` gives Rayleigh's for the part of x in a set of fields.
        """
        rhs, rtol = self._rhs, max(self._request.rtol, Options.rtol)
        fields = np.eye(len(rhs.fields), dtype=bool)
        suspects = list(fields[(norms.fields > rtol * rhs.fields) & (rhs.fields > 0)])
        if norms.coupled.norm > LEEWAY * rtol * rhs.coupled.norm > 0 or len(suspects) > 1:
            suspects.append(fields.any(axis=0))
        return norms.total > PROGRESS * rhs.total or any(abs(quotient(s)) < NOISE for s in suspects)


class StoppingTest:
    """Applies the rule to the iterate, and measures what the rule asks for. Collective."""

    may_grow = False  # the residual, in a healthy run of the present method
    errors: Errors | None = None
    misses = 0  # verdicts on a run's x that have not ended the solve

    def __init__(
        self, iterate: Iterate, reference: Reference, request: Request, caller: Caller, least: float
    ) -> None:
        """`least` estimates the least eigenvalue of the scaled matrix."""
        self.iterate = iterate
        self.request = request
        self.caller = caller
        is_scaled = iterate.norm.is_scaled
        self.rule = StoppingRule(request, is_scaled, iterate.rhs_norms, reference.scales)
        # No run has looked at x yet, so its residual may lie wholly in the lowest mode.
        self.is_guess = is_scaled and not reference.known_errors
        self._reference = reference
        self._least = least
        self._earlier = iterate.norms.fields + math.inf  # at the last verdict
        self._best: tuple[float, np.ndarray] | None = None  # met rtol, on the way to the floor

    @property
    def at_limit(self) -> bool:
        return self.iterate.count >= self.request.max_it

    def record(self, norm: float) -> None:
        if self.iterate.record(norm):
            self.caller.record(self.iterate.count, norm)

    def may_stop(self, estimate: float, floor: float) -> bool:
        """Whether a method's own residual makes the true one worth computing."""
        if (is_near := estimate <= self.rule.target(floor)) or self.iterate.left_out.any():
            return is_near
        return self._ask(estimate) not in (None, Reason.CONVERGED_RTOL)

    def _ask(self, norm: float, plain: float = 0.0) -> Reason | None:
        """The verdict of the tolerance alone, or of the caller's test."""
        own = Reason.CONVERGED_RTOL if norm <= self.rule.tolerance else None
        own = Reason.CONVERGED_ATOL if norm <= self.rule.atol else own
        answer = self.caller.judge(own, self.iterate.count, norm, plain, self.may_grow)
        self.rule.atol = max(self.request.atol, self.caller.atol)
        return answer

    def apply(
        self,
        least: float | None = None,
        amplification: float = 0.0,
        last_move: Callable[[], np.ndarray] | None = None,
    ) -> Result | None:
        """Judge the measured x. A run tells what it knows of the error e, and a start nothing.

        That is the scaled matrix's `least` eigenvalue, the ratio of ⟨e, Ae⟩ to the residual's
        squared norm, and a vector about as large as e.
        """
        iterate, norms = self.iterate, self.iterate.norms
        if not math.isfinite(norms.total):
            return Reason.DIVERGED if self.at_limit else Reason.NOT_FINITE
        self.record(norms.total)
        answer = self._ask(norms.total, norms.plain.norm)
        if answer not in (None, Reason.CONVERGED_RTOL):
            return answer
        if answer and self.rule.to_rounding and not (self._best and self._best[0] <= norms.total):
            targets = np.maximum(self.request.rtol * self._reference.scales.fields, norms.floors)
            if (norms.fields <= targets).all():
                self._best = norms.total, iterate.x.array_r.copy()
        stalled = (norms.fields > PROGRESS * self._earlier) & (least is not None)
        self._earlier = norms.fields
        error = functools.partial(self._error, least, amplification, last_move)
        result = self._weigh(answer is not None, stalled, error)
        self.misses += least is not None and not isinstance(result, Reason)
        return Reason.MAX_IT if self.at_limit and not isinstance(result, Reason) else result

    def review(self, result: Result) -> Result:
        """A run that has stalled may have done all that rounding allows."""
        # Rounding leaves b a little outside the range of a singular matrix, above the floor.
        if result in (Reason.STAGNATED, Reason.INCONSISTENT) and self._best:
            self.iterate.return_to(self._best[1])
            return Reason.INCONSISTENT if self._is_inconsistent() else Reason.CONVERGED_ROUNDING
        if result is not Reason.STAGNATED:
            return result
        norms = self.iterate.norms
        if norms.total > PROGRESS * self.iterate.rhs_norms.total:
            return Reason.INCONSISTENT
        return self._weigh(norms.total <= self.rule.tolerance, True, self._error) or result

    def _weigh(
        self, is_met: bool, stalled: np.ndarray | bool, error: Callable[[], float]
    ) -> Result | None:
        iterate, rule = self.iterate, self.rule
        rule.left_out = iterate.left_out
        reason = rule.verdict(iterate.norms, is_met, self.at_limit, stalled, error)
        if rule.at_floor and self._is_inconsistent():
            return Reason.INCONSISTENT
        if np.array_equal(rule.left_out, iterate.left_out):
            return reason
        iterate.left_out = rule.left_out
        return Restart.AS_BEFORE

    def _error(
        self, least: float | None = None, amplification: float = 0.0, last_move: Any = None
    ) -> float:
        iterate, operator, norms = self.iterate, self.iterate.operator, self.iterate.norms
        if iterate.rhs_norms.total == 0 or (least is None and self.errors is not None):
            return 0.0  # there is no news
        move = last_move() if last_move else np.zeros(operator.count)
        if self.is_guess and norms.active > norms.floor:
            r = iterate.projected(iterate.r.array_r, iterate.x.array_r)
            move = operator.on_coupled(r / (self._least * operator.row_sums))
        energy = amplification * (norms.active * iterate.factor) ** 2
        least = self._least if least is None else least
        remaining, errors = estimate_errors(iterate, self._reference, least, energy, move)
        before = self.errors if self.errors and iterate.left_out.any() else Errors()
        passed = min(before.truncation, LEEWAY * self.request.rtol)  # by the fields left out
        self.errors = Errors(*map(max, errors, (passed, before.rounding)))
        return remaining

    def _is_inconsistent(self) -> bool:
        x = self.iterate.unhindered(self.iterate.x.array_r)
        quotient = self.iterate.norm.rayleigh_quotient
        return self.rule.is_inconsistent(self.iterate.norms, lambda fields: quotient(x, fields))

    def confirm_error(self, metric: Metric) -> None:
        """The rounding error is a worst case. Where it looks large, it is measured."""
        errors = self.errors
        if self.iterate.count == 0 and self._reference.known_errors:
            self.errors = self._reference.known_errors
        elif errors and errors.rounding > _WORTH_MEASURING:
            if metric.rounding_share is None:
                measured = measured_error(metric, self.iterate, self._reference, errors.rounding)
                metric.rounding_share = measured / errors.rounding
            truncation = errors.truncation * (not self.rule.at_floor)
            self.errors = Errors(truncation, metric.rounding_share * errors.rounding)

    def doubt(self) -> str | None:
        """A warning. An outer solver that has asked for a rough step judges that by itself."""
        errors, request = self.errors or Errors(), self.request
        if not max(errors) > max(_DOUBTFUL, LEEWAY * request.rtol * request.plain_too):
            return None
        cause = (
            "Rounding allows no better, to a direct solver either. Lower any penalty or contrast, "
            "support the body better, or solve for the difference from a large offset."
            if self.rule.at_floor or errors.rounding >= errors.truncation
            else "The tolerance that was set allows this much: tighten it."
        )
        return f"The solution's estimated error is {max(errors):.0e} of what varies in it. {cause}"
