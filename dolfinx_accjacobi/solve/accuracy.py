"""How wrong the iterate may be: estimates of its error, and what the residual cannot show."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..methods.cg import ConjugateGradients
from ..metrics.metric import Metric
from ..runtime.owner import Owner
from ..sweeps.sweep import Products, Workspace
from ..sweeps.vecmat import VecMatWorkspace
from ..system.operator import AssembledOperator
from ..system.validation import random_entries
from ..system.vectors import EPSILON, local_dot
from .iterate import Candidate, Iterate
from .starts import Errors, Reference

_UNIFORM = 1000 * EPSILON  # a field that varies by less is constant but for rounding
_FOUND = 0.1  # of a random answer: once less is missing, no large subspace is hidden
_SOLVED = 1e-4  # of the residual: what is left by then has eigenvalues below about its square
_MOST_SIDE_STEPS = 200  # an iteration this slow sees small eigenvalues by itself
_BLURRED = 1e-4  # of a row's own terms: a residual above it leaves that value few digits


def estimate_errors(
    iterate: Iterate, reference: Reference, least: float, energy: float, move: np.ndarray
) -> tuple[float, Errors]:
    """The error e of the measured x as a share of x − x₀, and the errors that are reported.

    `least` estimates the scaled matrix's least eigenvalue, `energy` is ⟨e, Ae⟩, and `move` a vector
    about as large as e. Fields that are left out do not count.
    """
    operator, origin = iterate.operator, reference.solution
    change = _difference(iterate, origin)
    varies = change if origin is reference.trivial else _difference(iterate, reference.trivial)
    shift, noise = np.zeros_like(change), 0.0
    if origin is not None:  # a run is slow to see a weakly held constant, but r tells its error
        shift = reference.constants.vector(reference.constants.fit(iterate.r))
        noise = EPSILON / reference.constants.least_eigenvalue
    load = origin.r if origin and origin.norms.active > origin.norms.floor else iterate.b.array_r
    pairs = [(change, load), (change, change * operator.row_sums)]
    if operator.may_hold_penalty:  # whose energy would dwarf that of any error
        capped = change * operator.caps
        pairs = [pairs[0], (np.abs(capped), np.abs(load)), (capped, pairs[1][1])]
    pairs += [(v, v) for v in (change, varies, _difference(iterate, None), move, shift)]
    totals = operator.ranks.sum(*(term for pair in pairs for term in iterate.norm.dots(*pair)))
    *energies, weighted, changed, varied, sizes, moved, shifted = np.abs(
        np.reshape(totals, (len(pairs), -1))[:, ~iterate.left_out]
    )
    if not (gain := min(map(np.sum, energies))) > 0:
        return 0.0, Errors()
    remaining = np.maximum(moved, energy / gain * changed)
    remaining += shifted * (shifted > noise**2 * sizes)
    least = min(gain / weighted.sum(), least)  # the first is the Rayleigh quotient of x − x₀
    varied = _variation(varied, sizes)
    rounding = EPSILON / least * _largest_ratio(sizes, varied)
    return _largest_ratio(remaining, changed), Errors(_largest_ratio(remaining, varied), rounding)


def measured_error(
    metric: Metric, iterate: Iterate, reference: Reference, estimate: float
) -> float:
    """What a step of iterative refinement in extended precision would change.

    If that step does not converge, the `estimate` stands beside it. Both refer to x without its
    means, since rounding may have shifted the best constants far.
    """
    operator, trivial = iterate.operator, reference.trivial
    varies = change = _difference(iterate, trivial)
    error = estimate * change
    if trivial and trivial.norms.active > trivial.norms.floor:
        varies = change - reference.constants.means(change)
    if isinstance(operator, AssembledOperator):
        load = operator.precise_residual(iterate.b.array_r, iterate.x.array_r)
        step, is_solved = _side_solve(metric, load, operator.units / operator.row_sums)
        error = np.abs(error) * (not is_solved) + np.abs(step)
    vectors = error, varies, _difference(iterate, None)
    terms = (term for v in vectors for term in iterate.norm.dots(v, v))
    errors, varied, sizes = np.reshape(operator.ranks.sum(*terms), (3, -1))
    return _largest_ratio(errors, _variation(varied, sizes))


def hides_errors(metric: Metric, idle: Workspace | None) -> bool:
    """Solve for an answer of pure noise, and see whether the residual falls and the error stays.

    A stiff penalty leaves a large subspace on which A is tiny. An error there shows in no
    residual above the floor, and no iteration finds it by itself. `idle` is free between runs.
    """
    operator = metric.operator
    # A penalty ties components or cells together, and a continuous scalar has neither to tie.
    if metric.is_exact or (operator.space.is_continuous and operator.space.component_count == 1):
        return False
    answer = random_entries(operator, seed=13) * operator.scale * operator.coupled

    def missing(x: np.ndarray | float) -> float:
        error = answer - x
        return operator.ranks.sum(local_dot(error, error, operator.row_sums))[0]

    found, load = _FOUND**2 * missing(0.0), operator.product(answer)
    return _side_solve(metric, load, operator.scale, idle, lambda x: not missing(x) > found)[1]


def loses_small_values(iterate: Iterate) -> bool:
    """Whether a component of one sign falls below the noise of x, where a factor would resolve it.

    That takes rows whose couplings are negative, since only there elimination subtracts nothing.
    People take the logarithm of such values, as for the distance from a wall. Collective.
    """
    operator, x = iterate.operator, iterate.x.array_r
    is_blurred = np.abs(iterate.r.array_r) > _BLURRED * operator.row_sums * np.abs(x)
    if operator.diagonal is None or not operator.ranks.any(operator.on_coupled(is_blurred).any()):
        return False
    for component in range(operator.space.component_count):
        rows = operator.space.component_of_row == component
        is_lost = is_blurred & rows & (operator.product(1.0 * rows).real < operator.diagonal)
        values = x.real[rows]
        *peaks, has_lost = operator.ranks.max(
            values.max(initial=0), -values.min(initial=0), is_lost.any()
        )
        if has_lost and min(peaks) < _UNIFORM * max(peaks):
            return True
    return False


def _side_solve(
    metric: Metric,
    load: np.ndarray,
    weights: np.ndarray,
    work: Workspace | None = None,
    gives_up: Callable[[np.ndarray], bool] = lambda _: False,
) -> tuple[np.ndarray, bool]:
    """A few digits of A⁻¹·load by CG, and whether it found them. `weights` are the norm's."""
    operator, scratch, method = metric.operator, Owner(), ConjugateGradients()
    ranks, scaled = operator.ranks, load * operator.scale
    (x := scratch.own(operator.new_vector())).array[:] = load
    work = work or VecMatWorkspace(operator, metric.apply, for_cg=True)
    work.start(x, weights, ranks.sum(local_dot(scaled, scaled))[0] ** 0.5)
    target = _SOLVED**2 * ranks.sum(work.known_residual())[0]
    for _ in range(_MOST_SIDE_STEPS):
        alpha, beta = method.coefficients(Products(*ranks.sum(*work.precondition())))
        work.advance(alpha, beta)
        x.zeroEntries()
        work.add_to(x)
        is_given_up = gives_up(x.array_r)
        is_solved = not is_given_up and ranks.sum(work.known_residual())[0] <= target
        if is_solved or is_given_up or not alpha:
            break
    return x.array_r.copy(), is_solved


def _difference(iterate: Iterate, origin: Candidate | None) -> np.ndarray:
    """x − origin in the coupled rows. In a field that the origin solves, x counts whole."""
    x, on_coupled = iterate.x.array_r, iterate.operator.on_coupled
    if origin is None:
        return on_coupled(x.copy())
    is_solved = origin.norms.fields <= origin.norms.floors
    offset = origin.x * ~iterate.norm.rows_of(is_solved) if is_solved.any() else origin.x
    return on_coupled(x - offset)


def _variation(varied: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The squared variation of each field, or its squared size where it is constant."""
    return np.where(varied > _UNIFORM**2 * sizes, varied, sizes)


def _largest_ratio(parts: np.ndarray, wholes: np.ndarray) -> float:
    """The largest ratio of two norms in any field, given their squares."""
    return math.sqrt((parts[wholes > 0] / wholes[wholes > 0]).max(initial=0))
