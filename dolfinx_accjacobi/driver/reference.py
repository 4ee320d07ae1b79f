"""What the tolerance and the error refer to, since people read differences and not offsets."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..runtime.owner import Owner
from ..stopping.convergence import Scales
from ..system.constants import ConstantProjection
from ..system.norms import Norms
from ..system.residual import Candidate, Correction, TrueResidual
from ..system.vectors import EPSILON
from .prepared import PreparedSystem

_UNIFORM = 1000 * EPSILON
_SAME_RESIDUAL = 2  # times: a matrix-free operator may have changed unseen


class Errors(NamedTuple):
    """Estimates for the worst field."""

    remaining: float = 0.0  # what more iterations would remove, as a share of x − x₀
    truncation: float = 0.0  # the same, as a share of what varies in x
    rounding: float = 0.0  # what they would not, likewise


class Solution(NamedTuple):
    """A solve's answer, in the user's units."""

    x: np.ndarray
    b: np.ndarray | None  # None once the matrix has changed
    image: np.ndarray | None  # A·x, likewise
    norms: Norms
    scales: Scales
    errors: Errors | None


class Start(NamedTuple):
    """A proposed first iterate. The tolerance does not refer to it."""

    x: np.ndarray  # scaled like the private vectors
    iterations: int = 0  # that it took


class Reference(NamedTuple):
    scales: Scales
    constants: ConstantProjection | None = None
    trivial: Candidate | None = None  # the Dirichlet values with the best constants
    solution: Candidate | None = None  # x₀; the plain norm has none of these three
    known_errors: Errors | None = None  # of the last solution, if the system is the very same


def reference_for(system: PreparedSystem, last: Solution | None, keeps_guess: bool) -> Reference:
    """x₀ is the trivial part of the solution, or the last solution if that is better.

    With `keeps_guess`, the iteration will not start from x₀.
    """
    residual, rhs, constants = system.residual, system.residual.rhs_norms, system.constants
    scales = Scales(rhs.fields, rhs.coupled.norm)
    if not residual.norm.is_scaled or rhs.total == 0:
        return Reference(scales)

    def candidate(x: np.ndarray, image: np.ndarray | None) -> Candidate:
        x = constants.with_dirichlet_values(residual.b, x)
        if image is None or not system.is_symmetric:
            return residual.candidate(x)
        return residual.candidate(x, constants.image_with_dirichlet_values(residual.b, image))

    best = constants.fit(residual.b)
    trivial = candidate(constants.vector(best), constants.image(best))
    scales = _least(scales, trivial.norms.fields, trivial.norms.coupled.norm)
    if last is None:
        return Reference(scales, constants, trivial, trivial)
    # A matrix-free operator may have changed unseen.
    image = None if last.image is None or not system.is_assembled else residual.scaled(last.image)
    norms = (recalled := candidate(residual.scaled(last.x), image)).norms
    if not norms.total < trivial.norms.total:
        return Reference(scales, constants, trivial, trivial)
    is_close = last.b is not None and (norms.fields <= _SAME_RESIDUAL * last.norms.fields).all()
    if is_close and not system.operator.ranks.any((last.b != residual.b.array_r).any()):
        # From another guess, x − x₀ would be all error, and a share of it lies below rounding.
        solution = trivial if keeps_guess else recalled
        return Reference(_least(scales, *last.scales), constants, trivial, solution, last.errors)
    return Reference(_least(scales, norms.fields, norms.coupled.norm), constants, trivial, recalled)


def _least(scales: Scales, fields: np.ndarray, coupled: float) -> Scales:
    return Scales(np.fmin(scales.fields, fields), min(scales.coupled, coupled))


class ErrorBound(NamedTuple):
    """What a run knows of the error e behind a residual."""

    amplification: float = 0.0  # ⟨e, Ae⟩ over the square of the residual's norm
    last_move: Correction | None = None  # adds a vector about as large as e
    least_eigenvalue: float = 1.0  # of the scaled matrix, as far as the metric has seen
    is_guess: bool = False  # no run has looked at it, so r may lie wholly in the lowest mode


def difference(residual: TrueResidual, origin: Candidate | None) -> np.ndarray:
    """x − origin. Where the origin is the solution, nothing varies but rounding, and x counts."""
    x, on_coupled = residual.x.array_r, residual.operator.on_coupled
    if origin is None:
        return on_coupled(x.copy())
    is_solved = origin.norms.fields <= origin.norms.floors
    return on_coupled(
        x - (origin.x * ~residual.norm.rows_of(is_solved) if is_solved.any() else origin.x)
    )


def what_varies(varied: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Of squares. A field that is constant but for the assembly's rounding counts whole."""
    return np.where(varied > _UNIFORM**2 * sizes, varied, sizes)


def largest_share(parts: np.ndarray, wholes: np.ndarray) -> float:
    """Of squares, as a root."""
    return math.sqrt((parts[wholes > 0] / wholes[wholes > 0]).max(initial=0))


def estimate_errors(residual: TrueResidual, reference: Reference, bound: ErrorBound) -> Errors:
    """Those of the measured x, in the fields that are not left out."""
    operator, origin, scratch = residual.operator, reference.solution, Owner()
    change = difference(residual, origin)
    varies = change if origin is reference.trivial else difference(residual, reference.trivial)
    (move := scratch.own(operator.new_vector())).zeroEntries()
    if bound.last_move is not None:
        bound.last_move(move)
    elif bound.is_guess and residual.norms.active > residual.norms.floor:
        move.array[:] = residual.r.array_r / (bound.least_eigenvalue * operator.row_sums)
        operator.on_coupled(move.array)
    # A run is slow to see a weakly held constant, but r tells its error.
    constants = reference.constants
    shift = constants.vector(constants.fit(residual.r)) if constants else np.zeros_like(change)
    noise = EPSILON / constants.least_eigenvalue if constants else 0.0
    is_new = origin is not None and origin.norms.active > origin.norms.floor
    load = origin.r if origin and is_new else residual.b.array_r
    pairs = [(change, load), (change, change * operator.row_sums)]
    if operator.may_hold_penalty:  # whose energy would dwarf that of any error
        capped = change * operator.caps
        pairs = [pairs[0], (np.abs(capped), np.abs(load)), (capped, pairs[1][1])]
    pairs += [(v, v) for v in (change, varies, difference(residual, None), move.array_r, shift)]
    totals = operator.ranks.sum(*(term for pair in pairs for term in residual.norm.dots(*pair)))
    *energies, weighted, changed, varied, sizes, moved, shifted = np.abs(
        np.reshape(totals, (len(pairs), -1))[:, ~residual.left_out]
    )
    if not (gain := min(map(np.sum, energies))) > 0:
        return Errors()
    energy = bound.amplification * residual.square_of(residual.norms.active)
    remaining = np.maximum(moved, energy / gain * changed)
    remaining += shifted * (shifted > noise**2 * sizes)
    least = min(gain / weighted.sum(), bound.least_eigenvalue)  # the Rayleigh quotient of x − x₀
    varied = what_varies(varied, sizes)
    shares = largest_share(remaining, changed), largest_share(remaining, varied)
    return Errors(*shares, EPSILON / least * largest_share(sizes, varied))
