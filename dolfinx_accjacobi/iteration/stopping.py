"""When to look at the residual, and whether what is seen ends the solve."""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable

from petsc4py import PETSc

from ..options import Options
from ..report import Reason
from .momentum import Schedule

_LONG_RUN, _LONG_RUN_SPACING = 48, 12
_WORK_BETWEEN_CHECKS = 5e8  # about half a second, which Ctrl-C may have to wait


class Criterion:
    """‖r‖ ≤ max(rtol·‖b‖, atol). The KSP's subclass asks PETSc instead.

    With `floor_suffices`, the rounding floor ends the solve well however small rtol is.
    """

    def __init__(self, rtol: float, atol: float, max_it: int, floor_suffices: bool = False) -> None:
        self.floor_suffices = floor_suffices
        self.rtol, self.atol, self.max_it = rtol, atol, max_it
        self.target = 0.0

    def begin(self, rhs_norm: float, export: Callable[[PETSc.Vec], None]) -> None:
        """`export` writes the iterate that is being judged into a vector."""
        self.target = max(self.rtol * rhs_norm, self.atol)

    def verdict(self, iteration: int, norm: float) -> Reason | None:
        if norm <= self.atol:
            return Reason.CONVERGED_ATOL
        return Reason.CONVERGED_RTOL if norm <= self.target else None

    def record(self, iteration: int, norm: float) -> None:
        """Called once for each entry of the history."""


class Planner:
    """Spaces the checks of one run by its rate.

    A check takes the sums of a step. A closing takes only the true residual, at the iteration
    where convergence is expected.
    """

    def __init__(self, options: Options, start: int, work: float) -> None:
        self._every = None if isinstance(options.check_every, str) else options.check_every
        self._start = start
        self._longest = max(_LONG_RUN_SPACING, min(1000, int(_WORK_BETWEEN_CHECKS / work)))
        self._iterations: list[int] = []
        self._least_norms: list[float] = []
        self._misses = 0
        self.next_check = self._following(start) if self._every else start + 1
        self.next_closing = -1

    def _following(self, iteration: int) -> int:
        assert self._every is not None
        return (iteration // self._every + 1) * self._every

    def note(self, iteration: int, norm: float) -> None:
        self._iterations.append(iteration)
        self._least_norms.append(min([norm, *self._least_norms[-1:]]))

    def observed_rate(self) -> float:
        """The decay of log ‖r‖ in one iteration, over the later half of the run."""
        now = self._iterations[-1]
        half = max(bisect.bisect_right(self._iterations, (self._start + now) // 2) - 1, 0)
        if self._iterations[half] == now or self._least_norms[-1] <= 0:
            return 0.0
        decay = math.log(self._least_norms[half] / self._least_norms[-1])
        return decay / (now - self._iterations[half])

    def plan(self, iteration: int, decay: float, rate: float, schedule: Schedule) -> None:
        """After a check; `decay` is the fall of log ‖r‖ that is still needed."""
        if self._every:
            self.next_check = self._following(iteration)
            return
        least = _LONG_RUN_SPACING if iteration - self._start >= _LONG_RUN else 1
        spacing = min(max(schedule.patience(), least), self._longest)
        self.next_check, self.next_closing = iteration + spacing, -1
        if decay <= 0 or rate <= 0:
            return
        remaining = math.ceil(decay / rate) + 2**self._misses // 2
        if remaining <= spacing + 1:
            self.next_closing = iteration + remaining
            self.next_check = max(self.next_check, self.next_closing)

    def missed(self, iteration: int) -> None:
        """A closing came too early."""
        self._misses = min(self._misses + 1, 20)
        self.next_check, self.next_closing = iteration, -1


def decay_needed(norm: float, target: float) -> float:
    """log(norm/target), bounded, since the target may be 0."""
    return 0.0 if norm <= target else math.log(norm / max(target, 1e-17 * norm))
