"""The stagnation detector: it measures what `stopping.stagnation` needs to name a cause."""

from __future__ import annotations

import math

from petsc4py import PETSc

from ..methods.method import Method
from ..metrics.metric import Bound, Metric
from ..runtime.owner import Owner
from ..stopping import stagnation
from ..stopping.convergence import AIM, AT_FLOOR, PROGRESS
from ..stopping.stagnation import GROWTH, RestartAction, Result, RunRecord, Stall
from ..sweeps.sweep import SINGLE, Products, Sums, Workspace
from ..system.vectors import local_dot
from .iterate import Iterate

_MARGIN = 1.2  # over an eigenvalue that has proved a metric's bound too low
_AUDIT_WORK = 4  # a product in double precision and the norms, in cheap sweeps
_AUDITS_SHARE = 1 / 16  # of the work up to the first
_FIRST_AUDIT = 24, 2000  # iterations, at the least and at the most
_LEAST_SPACING = 8
_HASTE_AT_FLOOR, _HASTE_IN_A_STALL = 10, 3  # audits in one doubling of the run


class StagnationDetector(Owner):
    """Watches one run's energy for growth, and audits its true residual at growing intervals."""

    def __init__(self, iterate: Iterate, metric: Metric, work: Workspace, method: Method) -> None:
        self._iterate, self._residual = iterate, iterate.residual
        self._metric, self._work, self._start = metric, work, iterate.monitors.count
        audit_work = _AUDIT_WORK * metric.operator.work + metric.recovery_work
        affordable = int(audit_work / (_AUDITS_SHARE * metric.work))
        self._next_audit = self._start + min(max(affordable, _FIRST_AUDIT[0]), _FIRST_AUDIT[1])
        norms, is_mixed = self._residual.norms, work.precision == "mixed" or metric.is_single
        run = RunRecord(method.name, metric.bound, *norms[:2], is_mixed, work.dtype == SINGLE)
        is_noisy = run.is_cg and run.has_seen_floor()
        self._run = run._replace(lowest_noisy=run.least) if is_noisy else run
        self._anchor: PETSc.Vec | None = None  # x at the last audit
        self._energy_limit = 0.0

    def watch(self, sums: Sums | Products, norm: float, floor: float) -> Result | None:
        """Look for growth. CG lowers the error whatever the spectrum, but for rounding."""
        if isinstance(sums, Products):
            self._run = self._run.with_estimate(norm, floor)
            return RestartAction.OTHER_METHOD if norm > GROWTH * self._run.lowest_noisy else None
        self._energy_limit = limit = self._energy_limit or GROWTH * sums.opening_energy
        if not stagnation.has_grown(sums.energy, limit, norm, self._residual.norms.floor):
            return None
        self._iterate.measure(self._work.add_to)
        self._energy_limit, curvature = GROWTH * abs(sums.energy), self._curvature()
        result = stagnation.diagnose_growth(self._run, curvature, self._metric.upper)
        if result is RestartAction.NOTHING:
            self._metric.upper = _MARGIN * curvature
        return result

    def explain_breakdown(self) -> Result:
        """x has just been measured."""
        scratch, residual = Owner(), self._residual
        (direction := scratch.own(residual.operator.new_vector())).zeroEntries()
        self._work.add_direction(direction, 1.0)
        quotient = self._rayleigh_quotient(direction)[0]
        return stagnation.diagnose_breakdown(self._run, residual.norms, quotient, self._curvature())

    def is_audit_due(self, iteration: int, estimate: float) -> bool:
        """`estimate` is what the method makes of the residual's norm."""
        norm, floor = self._residual.norms[:2]
        return iteration >= self._next_audit or (estimate < AIM * floor and norm > AT_FLOOR * floor)

    def audit(self, iteration: int, estimate: float) -> Result | None:
        """Look for a stall in the residual that has just been measured."""
        norms, run, result = self._residual.norms, self._run, None
        stalled, strikes = norms.active > PROGRESS * run.least, 0
        if norms.active < run.least:
            run = run._replace(least=norms.active, floor_at_least=norms.floor)
        haste = _HASTE_IN_A_STALL if stalled else 1
        haste = _HASTE_AT_FLOOR if norms.active < AT_FLOOR * norms.floor else haste
        self._next_audit = iteration + max(_LEAST_SPACING, (iteration - self._start) // haste)
        if stalled and self._anchor is None:
            self._anchor = self.own(self._residual.operator.new_vector())
        elif stalled and self._anchor is not None:
            self._anchor.aypx(-1.0, self._residual.x)
            curvature = self._curvature() if run.bound is Bound.NONE else 0.0
            stall = Stall(norms, estimate, *self._rayleigh_quotient(self._anchor), curvature)
            result, strikes = stagnation.diagnose_stall(run, stall)
        if self._anchor is not None:
            self._residual.x.copy(self._anchor)
        self._run = run._replace(strikes=strikes)
        return result

    def _rayleigh_quotient(self, move: PETSc.Vec) -> tuple[float, float]:
        """That of the scaled matrix, and the square of the move as a share of x's."""
        scratch, operator, x = Owner(), self._residual.operator, self._residual.x.array_r
        operator.matrix.mult(move, image := scratch.own(operator.new_vector()))
        in_a, moved, size = operator.ranks.sum(
            local_dot(move.array_r, image.array_r),
            local_dot(move.array_r, move.array_r, operator.row_sums),
            local_dot(x, x, operator.row_sums),
        )
        return in_a / moved if moved > 0 else 1.0, moved / size if size > 0 else math.inf

    def _curvature(self) -> float:
        scratch, operator, r = Owner(), self._residual.operator, self._residual.r
        z, image = (scratch.own(operator.new_vector()) for _ in range(2))
        self._metric.apply(r, z)
        operator.matrix.mult(z, image)
        terms = local_dot(z.array_r, image.array_r), local_dot(z.array_r, r.array_r)
        in_a, in_j = operator.ranks.sum(*terms)
        return -math.inf if in_j <= 0 else in_a / in_j
