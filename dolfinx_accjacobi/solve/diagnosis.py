"""Why a run grows, stalls or breaks down, found long before the iteration limit.

`quotient` is a Rayleigh quotient of the scaled matrix. `curvature` is that of J⁻¹A at z = J⁻¹r,
or −inf if J is not positive there.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..methods.method import Method, Restart, Result
from ..metrics.metric import Bound, Metric
from ..report import Reason
from ..sweeps.sweep import SINGLE, Sums, Workspace
from ..system.norms import Norms
from ..system.rows import SINGULAR, local_dot
from .iterate import AT_FLOOR, Iterate
from .stopping import AIM, PROGRESS

_GROWTH = 100  # of ⟨r, J⁻¹r⟩ over its start, which no semidefinite system shows
_NEGATIVE = -100 * SINGULAR  # a quotient that no rounding explains
_BEYOND_SINGLE = 2e-7  # a quotient that the matrix in single precision no longer holds
_OSCILLATING = 1.99999  # an eigenvalue of J⁻¹A at 2 neither grows nor decays
_MOST_STRIKES = 8  # by then a run is ten times as long as at its least residual
_DRIFTING = 0.01  # a move in the null space with this share of ‖x‖² is no rounding noise
# Multiples of the floor: chance lifts the rounding noise to the first. Growth counts only above the
# second. Below the third, rounding errors may lead conjugate directions astray.
_NEAR_FLOOR, _ABOVE_FLOOR, _NOISY = 100, 1000, 1e4
_RAISED_BOUND = 1.2  # times an eigenvalue that has proved a metric's bound too low
_AUDIT_WORK = 4  # a product in double precision and the norms, in cheap sweeps
_AUDITS_SHARE = 1 / 16  # of the work up to the first audit
_FIRST_AUDIT = 24, 2000  # iterations, at the least and at the most
_LEAST_AUDIT_SPACING = 8
_HASTE_AT_FLOOR, _HASTE_IN_A_STALL = 10, 3  # audits in one doubling of the run


@dataclass
class Diagnosis:
    """The decisions, from what runs and what its residuals have been."""

    method: str
    bound: Bound
    least: float  # of the true residuals
    floor_at_least: float
    is_mixed: bool = False  # some part works in single precision
    is_single: bool = False  # the correction does
    lowest_noisy: float = math.inf  # the least of CG's own residuals that was near the floor
    strikes: int = 0  # audits in a row that found a stall at the floor

    def has_seen_floor(self, within: float = AT_FLOOR) -> bool:
        return self.least <= within * self.floor_at_least

    def of_growth(self, curvature: float, upper: float) -> Result | None:
        """A restart as before means that `upper` must rise above the curvature."""
        if self.is_mixed:
            return Restart.DOUBLE_PRECISION
        if self.bound is not Bound.NONE and upper < curvature < math.inf:
            return Restart.AS_BEFORE  # rounding can break a theorem's bound too
        if self.bound is Bound.THEOREM or curvature < 0:
            return Reason.INDEFINITE
        if not math.isfinite(curvature):
            return Reason.NOT_FINITE if self.bound is Bound.ESTIMATE else Reason.DIVERGED
        return Reason.DIVERGED if self.method == "none" and curvature > 2 else None

    def of_breakdown(self, norms: Norms, quotient: float, curvature: float) -> Result:
        """CG's last direction, which has this quotient, allowed no step."""
        if quotient < _NEGATIVE:
            return Reason.INDEFINITE
        if self.has_seen_floor(_NEAR_FLOOR) or self.lowest_noisy < math.inf:
            return Restart.OTHER_METHOD
        if abs(quotient) < SINGULAR:
            return Reason.INCONSISTENT
        if self.is_mixed:
            return Restart.DOUBLE_PRECISION
        if norms.active <= _NEAR_FLOOR * norms.floor:
            return Reason.STAGNATED
        if math.isnan(curvature):
            return Reason.NOT_FINITE
        return Reason.INDEFINITE if curvature <= 0 else Restart.AS_BEFORE

    def of_stall(
        self, norms: Norms, estimate: float, quotient: float, share: float, curvature: float = 0.0
    ) -> Result | None:
        """The true residual, of which the method makes `estimate`, has not fallen for a while.

        Meanwhile x has moved by this `share` of its square, in a direction of this quotient.
        """
        norm, floor = norms.active, norms.floor
        if quotient < _NEGATIVE:
            return Reason.INDEFINITE
        if abs(quotient) < SINGULAR:
            drifts = norm > _NEAR_FLOOR * floor or share > _DRIFTING
            return Reason.INCONSISTENT if drifts else Reason.STAGNATED
        if self.method == "conjugate" and norm > AT_FLOOR * floor and self.has_seen_floor():
            return Restart.OTHER_METHOD  # rounding errors have led it away again
        is_off = estimate < PROGRESS * norm
        is_beyond_single = self.is_single and quotient < _BEYOND_SINGLE
        if self.is_mixed and norm > floor and (is_off or is_beyond_single):
            return Restart.DOUBLE_PRECISION
        at_floor = self.least <= floor and norm <= AT_FLOOR * floor
        hovers = self.least < norm <= _NOISY * floor
        self.strikes = self.strikes + 1 if is_off or at_floor or hovers else 0
        if self.strikes >= (2 if is_off or at_floor else _MOST_STRIKES):
            return Reason.STAGNATED
        return Reason.DIVERGED if curvature > _OSCILLATING else None


def is_concave(iterate: Iterate) -> bool:
    """Whether x itself proves the matrix indefinite. Collective."""
    fields = np.ones(iterate.norm.field_count, bool)
    return iterate.norm.rayleigh_quotient(iterate.x.array_r, fields) < _NEGATIVE


class Watch:
    """Measures one run for its diagnosis: the energy at each check, and now and then an audit."""

    def __init__(self, iterate: Iterate, metric: Metric, work: Workspace, method: Method) -> None:
        self._iterate = iterate
        self._metric = metric
        self._work = work
        self._start = iterate.count
        audit_work = _AUDIT_WORK * metric.operator.work + metric.recovery_work
        affordable = int(audit_work / (_AUDITS_SHARE * metric.work))
        self._next_audit = self._start + min(max(affordable, _FIRST_AUDIT[0]), _FIRST_AUDIT[1])
        norm, floor = iterate.norms.active, iterate.norms.floor
        is_mixed = work.precision == "mixed" or metric.is_single
        is_single = work.dtype == SINGLE
        self._run = Diagnosis(method.name, metric.bound, norm, floor, is_mixed, is_single)
        if method.is_cg and self._run.has_seen_floor():
            self._run.lowest_noisy = norm
        self._anchor: np.ndarray | None = None  # x at the last audit
        self._energy_limit = 0.0

    def for_growth(self, sums: Sums, norm: float, floor: float) -> Result | None:
        """No residual polynomial exceeds 1 on [0, upper], so growth means an eigenvalue outside."""
        run = self._run
        if run.method == "conjugate":  # CG lowers the error anyway, but for rounding
            if norm < _NOISY * floor and norm < PROGRESS * PROGRESS * run.least:
                run.lowest_noisy = min(run.lowest_noisy, norm)
            return Restart.OTHER_METHOD if norm > _GROWTH * run.lowest_noisy else None
        self._energy_limit = self._energy_limit or _GROWTH * sums.opening_energy
        is_clear = norm > _ABOVE_FLOOR * self._iterate.norms.floor
        has_grown = is_clear and not 0 <= sums.energy <= self._energy_limit
        if math.isfinite(norm + sums.energy) and not has_grown:
            return None
        self._iterate.measure(self._work.add_to)
        self._energy_limit = _GROWTH * abs(sums.energy)
        if self._iterate.bounds and run.bound is Bound.THEOREM:  # x may just have struck a bound
            return Reason.INDEFINITE if is_concave(self._iterate) else None
        curvature = self._curvature()
        result = run.of_growth(curvature, self._metric.upper)
        if result is Restart.AS_BEFORE:
            self._metric.upper = _RAISED_BOUND * curvature
        return result

    def explain_breakdown(self, direction: np.ndarray) -> Result:
        """x has just been measured."""
        quotient, _ = self._rayleigh_quotient(direction)
        return self._run.of_breakdown(self._iterate.norms, quotient, self._curvature())

    def is_audit_due(self, estimate: float) -> bool:
        """`estimate` is what the method makes of the residual's norm."""
        norm, floor = self._iterate.norms.active, self._iterate.norms.floor
        has_parted = estimate < AIM * floor and norm > AT_FLOOR * floor
        return self._iterate.count >= self._next_audit or has_parted

    def audit(self, estimate: float) -> Result | None:
        """Look for a stall in the true residual, which has just been measured."""
        iterate, run = self._iterate, self._run
        norms, x = iterate.norms, iterate.x.array_r
        stalled = norms.active > PROGRESS * run.least
        if norms.active < run.least:
            run.least, run.floor_at_least = norms.active, norms.floor
        haste = _HASTE_IN_A_STALL if stalled else 1
        haste = _HASTE_AT_FLOOR if norms.active < AT_FLOOR * norms.floor else haste
        spacing = max(_LEAST_AUDIT_SPACING, (iterate.count - self._start) // haste)
        self._next_audit = iterate.count + spacing
        anchor = self._anchor
        if stalled or anchor is not None:
            self._anchor = x.copy()
        if not stalled or anchor is None:
            run.strikes = 0
            return None
        curvature = self._curvature() if run.bound is Bound.NONE else 0.0
        move = iterate.unhindered(x - anchor)
        return run.of_stall(norms, estimate, *self._rayleigh_quotient(move), curvature)

    def _rayleigh_quotient(self, move: np.ndarray) -> tuple[float, float]:
        """That of the scaled matrix, and the square of the move as a share of x's."""
        operator, x = self._iterate.operator, self._iterate.x.array_r
        in_a, moved, size = operator.ranks.sum(
            local_dot(move, operator.product(move)),
            local_dot(move, move, operator.row_sums),
            local_dot(x, x, operator.row_sums),
        )
        return in_a / moved if moved > 0 else 1.0, moved / size if size > 0 else math.inf

    def _curvature(self) -> float:
        operator, r = self._iterate.operator, self._iterate.r.array_r
        z = self._metric.solve(r)
        in_a, in_j = operator.ranks.sum(local_dot(z, operator.product(z)), local_dot(z, r))
        return -math.inf if in_j <= 0 else in_a / in_j
