"""Whether a residual can vouch for an answer at all.

A stiff penalty leaves a large subspace on which Q is tiny. An error there shows in no residual
above the floor, and no iteration finds it by itself. A problem with a known answer does.
"""

from __future__ import annotations

from ..metrics.metric import Metric
from ..runtime.owner import Owner
from ..sweeps.recursive import RecursiveSweep
from ..sweeps.sweep import Sums
from ..system.fields import Space
from ..system.validation import random_entries
from ..system.vectors import local_dot
from .conjugate import Conjugate

_FOUND = 0.1  # of the noise: once less is left, no large subspace is hidden
_SOLVED = 1e-4  # of the residual: what is left by then has eigenvalues below about its square
_MOST_STEPS = 200  # an iteration this slow sees small eigenvalues by itself


class Probe:
    """Asks once for each metric of a matrix."""

    def __init__(self, space: Space) -> None:
        # A penalty ties components or cells together, and this space has neither to tie.
        self._is_safe = space.is_continuous and space.component_count == 1
        self._findings: dict[str, bool] = {}

    def hides_errors(self, metric: Metric) -> bool:
        """Collective."""
        if self._is_safe or metric.is_exact:
            return False
        if metric.name not in self._findings:
            self._findings[metric.name] = _loses_noise(metric)
        return self._findings[metric.name]


def _loses_noise(metric: Metric) -> bool:
    """Solve for an answer of pure noise, and see whether the residual falls and the error stays."""
    operator, scratch = metric.operator, Owner()
    error, load = (scratch.own(operator.new_vector()) for _ in range(2))
    negated = -random_entries(operator, seed=13) * operator.scale * operator.coupled
    error.array[:] = -negated
    operator.matrix.mult(error, load)
    sweep, momentum = RecursiveSweep(operator, metric.solve), Conjugate()
    sweep.start(load, operator.scale, 1.0)
    first = None
    for _ in range(_MOST_STEPS):
        error.array[:] = negated
        sweep.add_to(error)
        squares = local_dot(error.array_r, error.array_r, operator.row_sums), sweep.known_residual()
        left, residual = operator.ranks.sum(*squares)
        first = first or (left, residual)
        if not left > _FOUND**2 * first[0] or momentum.has_broken_down:
            return False
        if residual <= _SOLVED**2 * first[1]:
            return True
        step = momentum.next_step()
        sweep.accept(momentum.learn(step, Sums(*operator.ranks.sum(*sweep.propose(step, True)))))
    return False
