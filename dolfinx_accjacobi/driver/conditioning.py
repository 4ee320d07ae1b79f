"""The conditioning check: whether a residual can vouch for an answer at all.

A stiff penalty leaves a large subspace on which A is tiny. An error there shows in no residual
above the floor, and no iteration finds it by itself. A problem with a known answer does.
"""

from __future__ import annotations

from ..methods.cg import ConjugateGradients
from ..methods.method import Control, S
from ..metrics.metric import Metric
from ..report import Reason
from ..runtime.owner import Owner
from ..sweeps.sweep import Products
from ..sweeps.vecmat_cg import VecMatCGWorkspace
from ..system.validation import random_entries
from ..system.vectors import local_dot

_FOUND = 0.1  # of the noise: once less is left, no large subspace is hidden
_SOLVED = 1e-4  # of the residual: what is left by then has eigenvalues below about its square
_MOST_STEPS = 200  # an iteration this slow sees small eigenvalues by itself


def hides_errors(metric: Metric) -> bool:
    """Solve for an answer of pure noise, and see whether the residual falls and the error stays."""
    space = metric.inputs.space
    # A penalty ties components or cells together, and a continuous scalar has neither to tie.
    if metric.is_exact or (space.is_continuous and space.component_count == 1):
        return False
    trial = _KnownAnswer(metric)
    return ConjugateGradients().run(trial.work, trial) is Reason.CONVERGED_RTOL


class _KnownAnswer(Owner, Control):
    def __init__(self, metric: Metric) -> None:
        self._operator = operator = metric.operator
        self._answer = random_entries(operator, seed=13) * operator.scale * operator.coupled
        self._error, load = (self.own(operator.new_vector()) for _ in range(2))
        self._error.array[:] = self._answer
        operator.matrix.mult(self._error, load)
        self.work = VecMatCGWorkspace(operator, metric.apply)
        self.work.start(load, operator.scale, 1.0)
        self._first, self._steps = self._squares(), 0

    def is_due(self, sums: Products | None = None) -> bool:
        return False

    def total(self, sums: S) -> S:
        return type(sums)(*self._operator.ranks.sum(*sums))

    def advance(self, has_broken_down: bool = False) -> Reason | None:
        self._steps += 1
        left, residual = self._squares()
        if has_broken_down or self._steps == _MOST_STEPS or not left > _FOUND**2 * self._first[0]:
            return Reason.REJECTED
        return Reason.CONVERGED_RTOL if residual <= _SOLVED**2 * self._first[1] else None

    def _squares(self) -> list[float]:
        """Of the error and of the residual."""
        self._error.array[:] = -self._answer
        self.work.add_to(self._error)
        left = local_dot(self._error.array_r, self._error.array_r, self._operator.row_sums)
        return self._operator.ranks.sum(left, self.work.known_residual())
