"""Why an iteration grows or stalls, found long before the iteration limit."""

from __future__ import annotations

import math
from enum import Enum, auto

from petsc4py import PETSc

from ..metrics import Metric
from ..report import Reason
from ..runtime.owner import Owner
from ..system.residual import Judgement, TrueResidual
from ..system.vectors import EPSILON, local_dot

_SINGULAR = 500 * EPSILON  # a Rayleigh quotient of the scaled matrix that counts as zero
_BEYOND_SINGLE = 2e-7  # one that the matrix in single precision no longer holds


class Remedy(Enum):
    DOUBLE_PRECISION = auto()
    START_ANEW = auto()


def curvature(residual: TrueResidual, metric: Metric) -> float:
    """The Rayleigh quotient of J⁻¹Q at z = J⁻¹r; −inf if J is not positive there."""
    scratch, operator = Owner(), residual.operator
    z, image = (scratch.own(operator.new_vector()) for _ in range(2))
    metric.solve(residual.r, z)
    operator.matrix.mult(z, image)
    terms = local_dot(z.array_r, image.array_r), local_dot(z.array_r, residual.r.array_r)
    in_q, in_j = operator.ranks.sum(*terms)
    return -math.inf if in_j <= 0 else in_q / in_j


def explain_growth(residual: TrueResidual, metric: Metric, plain: bool) -> Reason | Remedy | None:
    """No residual polynomial exceeds 1 on [0, upper], so some eigenvalue lies outside."""
    if metric.single:
        return Remedy.DOUBLE_PRECISION
    if metric.guaranteed:
        return Reason.INDEFINITE
    quotient = curvature(residual, metric)
    if not math.isfinite(quotient) and quotient != -math.inf:
        return Reason.NOT_FINITE if metric.estimated else Reason.DIVERGED
    if quotient < 0:
        return Reason.INDEFINITE
    if metric.estimated and quotient > metric.upper:
        metric.upper = 1.2 * quotient
        return Remedy.START_ANEW
    return Reason.DIVERGED if plain and quotient > 2 else None


class StallWatch(Owner):
    """Audits the true residual at growing intervals."""

    def __init__(self, residual: TrueResidual, norm: float, first_audit: int) -> None:
        self._residual, self._least = residual, norm
        self._anchor: PETSc.Vec | None = None
        self._strikes = 0
        self.next_audit = first_audit

    def audit(
        self, iteration: int, start: int, truth: Judgement, estimate: float, metric: Metric
    ) -> Reason | Remedy | None:
        """`estimate` is what the sweep made of the same residual, in a run begun at `start`."""
        stalled = truth.norm > 0.5 * self._least
        self._least = min(self._least, truth.norm)
        haste = 10 if truth.norm < 10 * truth.floor else 3 if stalled else 1
        self.next_audit = iteration + max(8, (iteration - start) // haste)
        if not stalled:
            self._strikes = 0
            if self._anchor is not None:
                self._residual.x.copy(self._anchor)
            return None
        finding = None
        if self._anchor is None:
            self._anchor = self.own(self._residual.operator.new_vector())
        else:
            finding = self._explain_stall(self._anchor, truth, estimate, metric)
        self._residual.x.copy(self._anchor)
        return finding

    def _explain_stall(
        self, anchor: PETSc.Vec, truth: Judgement, estimate: float, metric: Metric
    ) -> Reason | Remedy | None:
        """The direction in which x has moved since the last audit tells the cause."""
        operator, x = self._residual.operator, self._residual.x
        image = self._residual.r  # borrowed: a vector less at the peak of memory
        anchor.aypx(-1.0, x)
        operator.matrix.mult(anchor, image)
        move = anchor.array_r
        in_q, moved, size = operator.ranks.sum(
            local_dot(move, image.array_r),
            local_dot(move, move, operator.row_sums),
            local_dot(x.array_r, x.array_r, operator.row_sums),
        )
        self._residual.recompute()
        quotient = in_q / moved if moved > 0 else 1.0
        if quotient < -100 * _SINGULAR:
            return Reason.INDEFINITE
        if abs(quotient) < _SINGULAR:
            drifts = truth.norm > 100 * truth.floor or moved > 0.01 * size
            return Reason.INCONSISTENT if drifts else Reason.STAGNATED
        sweep_is_off = truth.norm > 2 * estimate
        if metric.single and truth.norm > truth.floor:
            blurred = quotient < _BEYOND_SINGLE and metric.sweep.dtype.itemsize == 4
            if blurred or sweep_is_off:
                return Remedy.DOUBLE_PRECISION
        # Once the floor has been reached, momentum lifts the rounding noise a little above it.
        at_floor = self._least <= truth.floor and truth.norm <= 10 * truth.floor
        self._strikes = self._strikes + 1 if sweep_is_off or at_floor else 0
        if self._strikes >= 2:
            return Reason.STAGNATED
        if (
            not (metric.guaranteed or metric.estimated)
            and curvature(self._residual, metric) > 1.99999
        ):
            return Reason.DIVERGED  # an eigenvalue at 2 neither grows nor decays
        return None
