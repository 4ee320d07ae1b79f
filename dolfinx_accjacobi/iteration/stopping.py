"""Whether the true residual ends the solve: a rule that protects the answer."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..options import Options
from ..report import Reason
from ..system.norms import Judgement, Level
from ..system.residual import Correction, TrueResidual
from ..system.vectors import NOISE
from .baseline import Baseline
from .criterion import Criterion
from .diagnosis import AIM, AT_FLOOR, PROGRESS, Ending, Remedy
from .logbook import Logbook

_LEEWAY = 100  # times rtol, for the tests that back up the residual's: they are rough estimates
_DWARFING = 10  # a finished field this many times larger than the rest would take the sweeps' care


class Evidence(NamedTuple):
    """What a run knows of the error behind a residual."""

    amplification: float = 0.0  # ⟨e, Qe⟩ over the square of the residual's norm
    last_move: Correction | None = None


class Judge:
    """Asks the criterion, and under the scaled norm also:

    - each field's residual, against what varies in that field;
    - the estimated error;
    - the plain residual of the coupled rows, which sees a load on a very stiff part.

    A demand is met, or waived at its rounding floor, or pending.
    """

    def __init__(
        self, criterion: Criterion, residual: TrueResidual, baseline: Baseline, log: Logbook
    ) -> None:
        self._criterion, self._residual = criterion, residual
        self._baseline, self._log = baseline, log
        self._is_scaled = residual.gauge.is_scaled
        self._rtol = 0.0 if criterion.to_rounding else criterion.rtol
        self._wanted = math.inf  # of the norm, if more is asked than by the criterion
        if self._is_scaled or criterion.to_rounding:
            self._wanted = self._rtol * math.hypot(*baseline.scales.fields)
        self._earlier = residual.of_b.norms + math.inf
        self._remaining, self._rounding = 0.0, 0.0
        self._has_estimate = False
        self._kept_norm = math.inf  # of the best x that met rtol, on the way to the floor
        self.is_past_floor = False  # the tolerance is below it, and the user insists

    @property
    def estimated_error(self) -> float | None:
        known = self._baseline.known_error
        if known is not None and self._log.count == 0:
            return known
        return max(self._remaining, self._rounding) if self._has_estimate else None

    def target(self, floor: float) -> float:
        """The norm at which the solve should end, given an estimate of the floor."""
        criterion = self._criterion
        wanted = self._wanted if self._is_focused() else min(criterion.target, self._wanted)
        return max(wanted, criterion.absolute, 0.0 if self.is_past_floor else AIM * floor)

    def may_stop(self, estimate: float, floor: float) -> bool:
        """Whether the sweep's estimate of the residual makes the true one worth computing."""
        if estimate <= self.target(floor):
            return True
        if self._is_focused():
            return False
        return self._criterion.verdict(self._log.count, estimate) not in (
            None,
            Reason.CONVERGED_RTOL,
        )

    def _is_focused(self) -> bool:
        return bool(self._residual.left_out.any())

    def is_at_limit(self) -> bool:
        return self._log.count >= self._criterion.max_it

    def demand_rounding(self) -> None:
        self._rtol = 0.0

    def verdict(self, evidence: Evidence | None = None) -> Ending | None:
        """On the x that has just been judged."""
        truth, count = self._residual.truth, self._log.count
        if not math.isfinite(truth.total):
            return Reason.DIVERGED if self.is_at_limit() else Reason.NOT_FINITE
        self._log.record(truth.total)
        reason = self._criterion.verdict(count, truth.total)
        if reason not in (None, Reason.CONVERGED_RTOL):
            return reason
        if reason is not None and self._rtol < self._criterion.rtol:
            self._keep_if_best(truth)
        stuck = (truth.norms > PROGRESS * self._earlier) & (evidence is not None)
        self._earlier = truth.norms
        ending = self._weigh(reason is not None, np.where(stuck, AT_FLOOR, 1), evidence)
        return Reason.MAX_IT if not isinstance(ending, Reason) and self.is_at_limit() else ending

    def _keep_if_best(self, truth: Judgement) -> None:
        targets = np.maximum(self._criterion.rtol * self._baseline.scales.fields, truth.floors)
        if truth.total < self._kept_norm and (truth.norms <= targets).all():
            self._kept_norm = truth.total
            self._residual.keep()

    def review(self, ending: Ending) -> Ending:
        """A run that has stalled may have done all that rounding allows."""
        # Rounding leaves b a little outside the range of a singular matrix, above the floor.
        if ending in (Reason.STAGNATED, Reason.INCONSISTENT) and self._kept_norm < math.inf:
            self._residual.return_to_kept()
            return self._at_floor(self._residual.truth, is_met=True) or ending
        if ending is not Reason.STAGNATED:
            return ending
        if self._is_swamped():
            return Reason.INCONSISTENT
        is_met = self._residual.truth.total <= self._criterion.target
        return self._weigh(is_met, np.full(len(self._earlier), AT_FLOOR), None) or ending

    def _is_swamped(self) -> bool:
        """Whether rounding x is as large as b, which only a singular matrix explains."""
        return self._residual.truth.total > PROGRESS * self._residual.of_b.total

    def _weigh(self, is_met: bool, slack: np.ndarray, evidence: Evidence | None) -> Ending | None:
        """`is_met` is the criterion's word, and `slack` multiplies each field's floor."""
        truth = self._residual.truth
        targets, at_floor = self._field_targets(truth, is_met), truth.norms <= slack * truth.floors
        active = ~self._residual.left_out
        if ((truth.norms <= targets) | at_floor)[active].any():
            excess = self._error_excess(evidence)
            targets = np.where(active, np.minimum(targets, truth.norms / excess), targets)
        unmet = truth.norms > targets
        pending = unmet & ~at_floor
        shortfalls = [
            (level.norm / max(target, level.floor * slack.max(), math.ulp(0)), level.norm > target)
            for level, target in self._plain_demands(truth)
        ]
        plain_excess = max((excess for excess, _ in shortfalls), default=0.0)
        if pending.any() or plain_excess > 1:
            return self._aim(truth, pending, targets, plain_excess)
        if is_met and not unmet.any() and not any(is_unmet for _, is_unmet in shortfalls):
            return Reason.CONVERGED_RTOL
        return self._at_floor(truth, is_met)

    def _field_targets(self, truth: Judgement, is_met: bool) -> np.ndarray:
        targets = np.full(len(truth.norms), math.inf)
        if self._is_scaled or self._criterion.to_rounding:
            # At the limit, an answer that meets the criterion and nearly the rest is no failure.
            targets = (
                self._rtol * self._baseline.scales.fields * (_LEEWAY if self.is_at_limit() else 1)
            )
        if not is_met:
            share = min(self._criterion.target / truth.total, math.nextafter(1, 0))
            targets = np.minimum(targets, truth.norms * share)
        return targets

    def _error_excess(self, evidence: Evidence | None) -> float:
        """How many times the estimated error is too large; 1 if it is not."""
        if self._residual.of_b.total == 0 or (evidence is None and self._has_estimate):
            return 1.0
        amplification, last_move = evidence or Evidence()
        energy = amplification * self._residual.square_of(self._residual.truth.norm)
        remaining, rounding = self._baseline.errors(energy, last_move)
        tolerated = _LEEWAY * self._criterion.rtol
        if self._is_focused():  # the fields that were left out have passed this test
            self._remaining = max(remaining, min(self._remaining, tolerated))
            self._rounding = max(rounding, self._rounding)
        else:
            self._remaining, self._rounding = remaining, rounding
        self._has_estimate = True
        return max(remaining / tolerated, 1.0) if self._is_scaled and tolerated > 0 else 1.0

    def _plain_demands(self, truth: Judgement) -> list[tuple[Level, float]]:
        if not self._is_scaled:
            return []
        demands = [(truth.coupled, _LEEWAY * self._criterion.rtol * self._baseline.scales.coupled)]
        if self._criterion.plain_too:
            demands.append((truth.plain, self._criterion.rtol * self._residual.of_b.plain.norm))
        return [(level, target) for level, target in demands if math.isfinite(level.norm)]

    def _aim(
        self, truth: Judgement, pending: np.ndarray, targets: np.ndarray, plain_excess: float
    ) -> Remedy | None:
        """Set the next target, and leave out finished fields that would drown the pending ones."""
        left_out = np.zeros_like(pending)
        share = 1 / max(plain_excess, 1.0)
        if pending.any():
            aims = np.maximum(targets, AIM * truth.floors)[pending]
            share = min(share, (aims / truth.norms[pending]).min())
            for sizes in (truth.norms, truth.magnitudes):
                left_out |= ~pending & (sizes > _DWARFING * sizes[pending].max())
        self._wanted = share * math.hypot(*truth.norms[~left_out])
        if np.array_equal(left_out, self._residual.left_out):
            return None
        self._residual.leave_out(left_out)
        return Remedy.START_ANEW

    def _at_floor(self, truth: Judgement, is_met: bool) -> Reason | None:
        """An inconsistent system reaches its floor too, by a huge x in the null space."""
        of_b, gauge = self._residual.of_b, self._residual.gauge
        rtol = max(self._criterion.rtol, Options.rtol)
        fields = np.eye(gauge.field_count, dtype=bool)
        suspects = list(fields[(truth.norms > rtol * of_b.norms) & (of_b.norms > 0)])
        if truth.coupled.norm > _LEEWAY * rtol * of_b.coupled.norm > 0 or len(suspects) > 1:
            suspects.append(fields.any(axis=0))
        if self._is_swamped() or any(
            abs(gauge.rayleigh_quotient(self._residual.x, part)) < NOISE for part in suspects
        ):
            return Reason.INCONSISTENT
        if is_met or self._criterion.accepts_floor:
            return Reason.CONVERGED_ROUNDING
        self.is_past_floor, self._wanted = True, math.inf
        return None
