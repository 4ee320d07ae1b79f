"""Short solves on the side, which show what the residual cannot."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..methods.cg import ConjugateGradients
from ..methods.method import Control, S
from ..metrics.metric import Metric
from ..report import Reason
from ..runtime.owner import Owner
from ..sweeps.sweep import CGWorkspace, Products
from ..sweeps.vecmat_cg import VecMatCGWorkspace
from ..system.operator import AssembledOperator
from ..system.residual import TrueResidual
from ..system.validation import random_entries
from ..system.vectors import local_dot
from .reference import Reference, difference, largest_share, what_varies

_FOUND = 0.1  # of the noise: once less is left, no large subspace is hidden
_SOLVED = 1e-4  # of the residual: what is left by then has eigenvalues below about its square
_MOST_STEPS = 200  # an iteration this slow sees small eigenvalues by itself


def hides_errors(metric: Metric, idle: CGWorkspace | None) -> bool:
    """Solve for an answer of pure noise, and see whether the residual falls and the error stays.

    A stiff penalty leaves a large subspace on which A is tiny. An error there shows in no
    residual above the floor, and no iteration finds it by itself. It overwrites `idle`.
    """
    operator, scratch = metric.operator, Owner()
    # A penalty ties components or cells together, and a continuous scalar has neither to tie.
    if metric.is_exact or (operator.space.is_continuous and operator.space.component_count == 1):
        return False
    answer, load = (scratch.own(operator.new_vector()) for _ in range(2))
    answer.array[:] = random_entries(operator, seed=13) * operator.scale * operator.coupled
    operator.matrix.mult(answer, load)

    def missing(x: np.ndarray | float) -> float:
        error = answer.array_r - x
        return operator.ranks.sum(local_dot(error, error, operator.row_sums))[0]

    found = _FOUND**2 * missing(0.0)
    trial = _Trial(metric, load.array_r, operator.scale, idle, lambda x: not missing(x) > found)
    return trial.succeeds()


def measured_error(
    metric: Metric, residual: TrueResidual, reference: Reference, estimate: float
) -> float:
    """What a step of iterative refinement in extended precision would change.

    If that step does not converge, the `estimate` stands beside it. Both refer to x without its
    means, since rounding may have shifted the best constants far.
    """
    operator, dots, trivial = residual.operator, residual.norm.dots, reference.trivial
    varies = change = difference(residual, trivial)
    error = estimate * change
    if reference.constants and trivial and trivial.norms.active > trivial.norms.floor:
        varies = change - reference.constants.means(change)
    if isinstance(operator, AssembledOperator):
        load = operator.precise_residual(residual.b.array_r, residual.x.array_r)
        trial = _Trial(metric, load, operator.units / operator.row_sums)
        error = np.abs(error) * (not trial.succeeds()) + np.abs(trial.x.array_r)
    terms = (term for v in (error, varies, difference(residual, None)) for term in dots(v, v))
    errors, varied, sizes = np.reshape(operator.ranks.sum(*terms), (3, -1))
    return largest_share(errors, what_varies(varied, sizes))


class _Trial(Owner, Control):
    """CG, for a bounded number of steps. `weights` are those of the residual's norm."""

    def __init__(
        self,
        metric: Metric,
        load: np.ndarray,
        weights: np.ndarray,
        work: CGWorkspace | None = None,
        gives_up: Callable[[np.ndarray], bool] = lambda _: False,
    ) -> None:
        self._ranks, self._gives_up = (operator := metric.operator).ranks, gives_up
        self.x = self.own(operator.new_vector())
        self.x.array[:] = load
        self.work = work or VecMatCGWorkspace(operator, metric.apply)
        (square,) = self._ranks.sum(local_dot(load * operator.scale, load * operator.scale))
        self.work.start(self.x, weights, square**0.5)
        self._target, self._steps = _SOLVED**2 * self._residual(), 0

    def succeeds(self) -> bool:
        return ConjugateGradients().run(self.work, self) is Reason.CONVERGED_RTOL

    def is_due(self, sums: Products | None = None) -> bool:
        return False

    def total(self, sums: S) -> S:
        return type(sums)(*self._ranks.sum(*sums))

    def advance(self, has_broken_down: bool = False) -> Reason | None:
        self._steps += 1
        self.x.zeroEntries()
        self.work.add_to(self.x)
        is_solved = self._residual() <= self._target
        if self._gives_up(self.x.array_r) or self._steps == _MOST_STEPS:
            return Reason.REJECTED
        return Reason.CONVERGED_RTOL if is_solved else Reason.REJECTED if has_broken_down else None

    def _residual(self) -> float:
        return self._ranks.sum(self.work.known_residual())[0]
