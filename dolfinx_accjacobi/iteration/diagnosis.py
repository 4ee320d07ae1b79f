"""Why a run grows or stalls, found long before the iteration limit."""

from __future__ import annotations

import math
from enum import Enum, auto
from typing import TypeAlias

from petsc4py import PETSc

from ..metrics.metric import Ground, Metric
from ..report import Reason
from ..runtime.owner import Owner
from ..sweeps.sweep import SINGLE, Sums, Sweep
from ..system.residual import TrueResidual
from ..system.vectors import SINGULAR, local_dot
from .momentum import Momentum

_NEGATIVE = -100 * SINGULAR  # a Rayleigh quotient of the scaled matrix that no rounding explains
_BEYOND_SINGLE = 2e-7  # one that the matrix in single precision no longer holds
_OSCILLATING = 1.99999  # an eigenvalue of J⁻¹Q at 2 neither grows nor decays
_GROWTH = 100  # of ⟨r, J⁻¹r⟩ over its start, which no semidefinite system shows
# Multiples of the floor: momentum lifts the rounding noise to the first, and by chance to the
# second. Growth counts only above the third.
AT_FLOOR, _NEAR_FLOOR, _ABOVE_FLOOR = 10, 100, 1000
# The share of the floor that a sweep's own residual is to reach. What it leaves is smooth, and so
# spoils x more than the noise that a direct solver leaves.
AIM = 0.1
PROGRESS = 0.5  # the least fall of the residual between two audits of a healthy run
_DRIFTING = 0.01  # a move in the null space with this share of ‖x‖² is no rounding noise
_NOISY = 1e4  # times the floor: rounding errors may lead conjugate directions astray below it
_AUDIT_WORK = 4  # a product in double precision and the norms, in cheap sweeps
_AUDITS_SHARE = 1 / 16  # of the work up to the first
_FIRST_AUDIT = 24, 2000  # iterations, at the least and at the most
_LEAST_SPACING = 8
_HASTE_AT_FLOOR, _HASTE_IN_A_STALL = 10, 3  # audits in one doubling of the run


class Remedy(Enum):
    """What must change before the next run."""

    DOUBLE_PRECISION = auto()
    OTHER_METRIC = auto()
    OTHER_MOMENTUM = auto()
    START_ANEW = auto()


Ending: TypeAlias = Reason | Remedy


class Diagnosis(Owner):
    """Watches one run's energy for growth, and audits its true residual at growing intervals."""

    def __init__(
        self, residual: TrueResidual, metric: Metric, sweep: Sweep, momentum: Momentum, start: int
    ) -> None:
        self._residual, self._metric, self._sweep = residual, metric, sweep
        self._momentum, self._start = momentum, start
        audit_work = _AUDIT_WORK * metric.operator.work + metric.recovery_work
        soonest, latest = _FIRST_AUDIT
        affordable = int(audit_work / (_AUDITS_SHARE * metric.work))
        self._next_audit = start + min(max(affordable, soonest), latest)
        self._is_mixed = sweep.precision == "mixed" or metric.is_single
        self._lowest_noisy = math.inf  # the sweep's least norm that was near the floor
        self._least, self._floor_at_least = residual.truth[:2]
        if momentum.needs_every_sum and self._has_seen_floor():
            self._lowest_noisy = self._least
        self._anchor: PETSc.Vec | None = None  # x at the last audit
        self._energy_limit = 0.0
        self._strikes = 0

    def _has_seen_floor(self, within: float = AT_FLOOR) -> bool:
        return self._least <= within * self._floor_at_least

    def explain_growth(self, sums: Sums, norm: float, floor: float) -> Ending | None:
        """No residual polynomial exceeds 1 on [0, upper], so growth means an eigenvalue outside."""
        if self._momentum.needs_every_sum:  # it lowers f whatever the spectrum, or breaks down
            if norm < _NOISY * floor and norm < PROGRESS * PROGRESS * self._least:
                self._lowest_noisy = min(self._lowest_noisy, norm)
            return Remedy.OTHER_MOMENTUM if norm > _GROWTH * self._lowest_noisy else None
        self._energy_limit = self._energy_limit or _GROWTH * sums.opening_energy
        grows = not 0 <= sums.energy <= self._energy_limit
        is_clear = norm > _ABOVE_FLOOR * self._residual.truth.floor
        if math.isfinite(norm + sums.energy) and not (grows and is_clear):
            return None
        self._residual.judge(self._sweep.add_to)
        self._energy_limit = _GROWTH * abs(sums.energy)
        if self._is_mixed:
            return Remedy.DOUBLE_PRECISION
        if self._metric.ground is Ground.THEOREM:
            return Reason.INDEFINITE
        quotient, is_estimated = self._curvature(), self._metric.ground is Ground.ESTIMATE
        if not math.isfinite(quotient) and quotient != -math.inf:
            return Reason.NOT_FINITE if is_estimated else Reason.DIVERGED
        if quotient < 0:
            return Reason.INDEFINITE
        if is_estimated and self._metric.raise_upper(quotient):
            return Remedy.START_ANEW
        return Reason.DIVERGED if self._momentum.name == "none" and quotient > 2 else None

    def explain_breakdown(self) -> Ending:
        """The last direction had no curvature to speak of, and x has just been judged."""
        scratch, residual = Owner(), self._residual
        (direction := scratch.own(residual.operator.new_vector())).zeroEntries()
        self._sweep.add_velocity(direction, 1.0)
        quotient, truth = self._rayleigh_quotient(direction)[0], residual.truth
        if quotient < _NEGATIVE:
            return Reason.INDEFINITE
        if self._has_seen_floor(_NEAR_FLOOR) or self._lowest_noisy < math.inf:
            return Remedy.OTHER_MOMENTUM
        if abs(quotient) < SINGULAR:
            return Reason.INCONSISTENT
        if self._is_mixed:
            return Remedy.DOUBLE_PRECISION
        if truth.norm <= _NEAR_FLOOR * truth.floor:
            return Reason.STAGNATED
        curvature = self._curvature()
        if math.isnan(curvature):
            return Reason.NOT_FINITE
        return Reason.INDEFINITE if curvature <= 0 else Remedy.START_ANEW

    def wants_audit(self, iteration: int, estimate: float) -> bool:
        """`estimate` is what the sweep makes of the residual's norm."""
        truth = self._residual.truth
        has_landed = estimate < AIM * truth.floor and truth.norm > AT_FLOOR * truth.floor
        return iteration >= self._next_audit or has_landed

    def audit(self, iteration: int, estimate: float) -> Ending | None:
        """Look for a stall in the residual that has just been judged."""
        truth = self._residual.truth
        stalled = truth.norm > PROGRESS * self._least
        if truth.norm < self._least:
            self._least, self._floor_at_least = truth[:2]
        haste = _HASTE_IN_A_STALL if stalled else 1
        haste = _HASTE_AT_FLOOR if truth.norm < AT_FLOOR * truth.floor else haste
        self._next_audit = iteration + max(_LEAST_SPACING, (iteration - self._start) // haste)
        finding = None
        if not stalled:
            self._strikes = 0
        elif self._anchor is None:
            self._anchor = self.own(self._residual.operator.new_vector())
        else:
            self._anchor.aypx(-1.0, self._residual.x)
            finding = self._explain_stall(self._anchor, estimate)
        if self._anchor is not None:
            self._residual.x.copy(self._anchor)
        return finding

    def _explain_stall(self, move: PETSc.Vec, estimate: float) -> Ending | None:
        """The direction in which x has moved since the last audit tells the cause."""
        truth, (quotient, share) = self._residual.truth, self._rayleigh_quotient(move)
        if quotient < _NEGATIVE:
            return Reason.INDEFINITE
        if abs(quotient) < SINGULAR:
            drifts = truth.norm > _NEAR_FLOOR * truth.floor or share > _DRIFTING
            return Reason.INCONSISTENT if drifts else Reason.STAGNATED
        if (
            self._momentum.needs_every_sum
            and truth.norm > AT_FLOOR * truth.floor
            and self._has_seen_floor()
        ):
            return Remedy.OTHER_MOMENTUM  # rounding errors have led it away again
        sweep_is_off = estimate < PROGRESS * truth.norm
        if self._is_mixed and truth.norm > truth.floor:
            blurred = quotient < _BEYOND_SINGLE and self._sweep.dtype == SINGLE
            if blurred or sweep_is_off:
                return Remedy.DOUBLE_PRECISION
        at_floor = self._least <= truth.floor and truth.norm <= AT_FLOOR * truth.floor
        self._strikes = self._strikes + 1 if sweep_is_off or at_floor else 0
        if self._strikes >= 2:
            return Reason.STAGNATED
        if self._metric.ground is Ground.HOPE and self._curvature() > _OSCILLATING:
            return Reason.DIVERGED
        return None

    def _rayleigh_quotient(self, move: PETSc.Vec) -> tuple[float, float]:
        """That of the scaled matrix, and the square of the move as a share of x's."""
        scratch, operator, x = Owner(), self._residual.operator, self._residual.x.array_r
        operator.matrix.mult(move, image := scratch.own(operator.new_vector()))
        in_q, moved, size = operator.ranks.sum(
            local_dot(move.array_r, image.array_r),
            local_dot(move.array_r, move.array_r, operator.row_sums),
            local_dot(x, x, operator.row_sums),
        )
        return in_q / moved if moved > 0 else 1.0, moved / size if size > 0 else math.inf

    def _curvature(self) -> float:
        """The Rayleigh quotient of J⁻¹Q at z = J⁻¹r; −inf if J is not positive there."""
        scratch, operator, r = Owner(), self._residual.operator, self._residual.r
        z, image = (scratch.own(operator.new_vector()) for _ in range(2))
        self._metric.solve(r, z)
        operator.matrix.mult(z, image)
        terms = local_dot(z.array_r, image.array_r), local_dot(z.array_r, r.array_r)
        in_q, in_j = operator.ranks.sum(*terms)
        return -math.inf if in_j <= 0 else in_q / in_j
