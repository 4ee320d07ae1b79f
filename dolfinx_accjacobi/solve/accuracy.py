"""How wrong the iterate may be: estimates of its error, and what the residual cannot show."""

import math
from collections.abc import Iterator

import numpy as np

from ..methods.cg import ConjugateGradients
from ..metrics.metric import Metric
from ..runtime.ranks import Owner
from ..sweeps.sweep import Sums, VecMatWorkspace, Workspace
from ..system.matrices import random_entries
from ..system.operator import AssembledOperator
from ..system.rows import EPSILON, local_dot
from .iterate import Candidate, Iterate
from .starts import Errors, Reference

_UNIFORM = 1000 * EPSILON  # a field that varies by less is constant but for rounding
_FOUND = 0.1  # of a random answer: once less is missing, no large subspace is hidden
_SOLVED = 1e-4  # of the residual: what is left by then has eigenvalues below about its square
_HOPELESS_FALL = 1e-7  # of the residual: an error that outlasts it calls for the floor anyway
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
    # A run is slow to see a weakly held constant, but r tells its error, unless bounds hold it.
    if origin is not None and iterate.bounds is None:
        shift = reference.constants.vector(reference.constants.fit(iterate.r))
        noise = EPSILON / reference.constants.least_eigenvalue
    load = origin.r if origin and origin.norms.active > origin.norms.floor else iterate.b.array_r
    load = load if iterate.bounds is None else load - iterate.r.array_r  # without the reactions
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
        load = iterate.projected(load, iterate.x.array_r)
        worst = np.abs(error)
        for step, residual in _side_solve(metric, load, operator.units / operator.row_sums):
            error = np.abs(step) + worst * (not residual <= _SOLVED)
            if residual <= _SOLVED:
                break
    vectors = error, varies, _difference(iterate, None)
    terms = (term for v in vectors for term in iterate.norm.dots(v, v))
    errors, varied, sizes = np.reshape(operator.ranks.sum(*terms), (3, -1))
    return _largest_ratio(errors, _variation(varied, sizes))


def hidden_amplification(metric: Metric, has_cg: bool) -> tuple[float, int]:
    """How many times a relative error may exceed its residual unseen, or 1 if it hardly can.

    A stiff penalty leaves a large subspace on which A is tiny, and no iteration finds an error
    there by itself. So this solves for an answer of pure noise, and sees how far the residual must
    fall before the error does. With `has_cg` it borrows that workspace. It gives its steps too.
    """
    operator = metric.operator
    # A penalty ties components or cells together, and a continuous scalar has neither to tie.
    if metric.is_exact or (operator.space.is_continuous and operator.space.component_count == 1):
        return 1.0, 0
    answer = random_entries(operator, seed=13) * operator.scale * operator.coupled * metric.free
    (whole,) = operator.ranks.sum(local_dot(answer, answer, operator.row_sums))
    least = 1.0  # of the residuals that have left the error in place
    idle = metric.workspace(for_cg=True) if has_cg else None
    iterates = _side_solve(metric, operator.product(answer), operator.scale, idle)
    for steps, (x, residual) in enumerate(iterates, 1):
        (missing,) = operator.ranks.sum(local_dot(answer - x, answer - x, operator.row_sums))
        if not missing > _FOUND**2 * whole:
            return _FOUND / min(least, residual) if least <= _SOLVED else 1.0, steps
        if (least := min(least, residual)) < _HOPELESS_FALL:
            break
    return math.inf if least <= _SOLVED else 1.0, steps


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
    metric: Metric, load: np.ndarray, weights: np.ndarray, work: Workspace | None = None
) -> Iterator[tuple[np.ndarray, float]]:
    """CG's iterates for A⁻¹·load, with their relative residuals in the norm of these weights."""
    operator, scratch, method = metric.operator, Owner(), ConjugateGradients()
    ranks, scaled = operator.ranks, load * operator.scale
    (x := scratch.own(operator.new_vector())).array[:] = load
    work = work or VecMatWorkspace(operator, metric.apply, for_cg=True)
    work.start(x, weights * metric.free, ranks.sum(local_dot(scaled, scaled))[0] ** 0.5)
    first = ranks.sum(work.known_residual())[0] or 1.0
    for _ in range(_MOST_SIDE_STEPS):
        alpha, beta = method.coefficients(Sums(*ranks.sum(*work.precondition())))
        work.advance(alpha, beta)
        x.zeroEntries()
        work.add_to(x)
        yield x.array_r, (ranks.sum(work.known_residual())[0] / first) ** 0.5
        if not alpha:
            return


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
