"""What the tolerance and the error refer to, since people read differences and not offsets."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..runtime.owner import Owner
from ..stopping.convergence import Scales
from ..system.norms import Norms
from ..system.residual import Candidate, Correction, TrueResidual
from ..system.vectors import EPSILON
from .prepared import PreparedSystem

_SAME_LOAD = 2  # times its final residual: the last solution has nothing new to answer


class Solution(NamedTuple):
    """A solve's answer, in the user's units."""

    x: np.ndarray
    norms: Norms
    scales: Scales
    error: float | None


class Reference(NamedTuple):
    scales: Scales
    solution: Candidate | None = None  # x₀; zero under the plain norm
    known_error: float | None = None  # that of the last solution, if the load is the same


def reference_for(system: PreparedSystem, last: Solution | None, keeps_guess: bool) -> Reference:
    """x₀ is the Dirichlet values with the best constants, or the last solution if that is better.

    With `keeps_guess`, the iteration will not start from x₀.
    """
    residual, rhs = system.residual, system.residual.rhs_norms
    scales = Scales(rhs.fields, rhs.coupled.norm)
    if not residual.norm.is_scaled or rhs.total == 0:
        return Reference(scales)
    trivial = residual.candidate(system.constants.fit(residual.b))
    scales = _least(scales, trivial.norms.fields, trivial.norms.coupled.norm)
    if last is None:
        return Reference(scales, trivial)
    entries = system.constants.with_dirichlet_values(residual.b, residual.scaled(last.x))
    norms = (recalled := residual.candidate(entries)).norms
    if not norms.total < trivial.norms.total:
        return Reference(scales, trivial)
    if (norms.fields <= _SAME_LOAD * last.norms.fields).all() and last.norms.total > 0:
        # From another guess, x − x₀ would be all error, and a share of it lies below rounding.
        solution = trivial if keeps_guess else recalled
        return Reference(_least(scales, *last.scales), solution, last.error)
    return Reference(_least(scales, norms.fields, norms.coupled.norm), recalled)


def _least(scales: Scales, fields: np.ndarray, coupled: float) -> Scales:
    return Scales(np.fmin(scales.fields, fields), min(scales.coupled, coupled))


class ErrorBound(NamedTuple):
    """What a run knows of the error e behind a residual."""

    amplification: float = 0.0  # ⟨e, Ae⟩ over the square of the residual's norm
    last_move: Correction | None = None  # adds a vector about as large as e


def relative_errors(
    residual: TrueResidual, origin: Candidate | None, bound: ErrorBound
) -> tuple[float, float]:
    """Two errors of the measured x, as shares of x − x₀: one to iterate away, one of rounding."""
    dots, operator, scratch = residual.norm.dots, residual.operator, Owner()
    change = x = residual.x.array_r * operator.coupled
    load: PETSc.Vec = residual.b
    # If x₀ is the solution, nothing varies but rounding errors.
    if origin is not None and origin.norms.active > origin.norms.floor:
        change, load = x - origin.x.array_r * operator.coupled, origin.r
    terms = dots(change, load.array_r) + dots(x, x * operator.row_sums)
    terms += dots(change, change * operator.row_sums)
    if bound.last_move is not None:
        (move := scratch.own(operator.new_vector())).zeroEntries()
        bound.last_move(move)
        terms += dots(move.array_r, move.array_r * operator.row_sums)
    totals = np.reshape(operator.ranks.sum(*terms), (-1, residual.norm.field_count))
    gain, size, changed, *moved = np.abs(totals[:, ~residual.left_out]).sum(axis=1).tolist()
    if not (gain > 0 and changed > 0):
        return 0.0, 0.0
    energy = bound.amplification * residual.square_of(residual.norms.active)
    remaining = max([energy / gain, *(square / changed for square in moved)])
    return math.sqrt(remaining), EPSILON * math.sqrt(size) * math.sqrt(changed) / gain
