"""When the ranks look at the residual together."""

from __future__ import annotations

import bisect
import math

from .convergence import Tolerances

_USUAL_FLOOR = 1e-12  # relative to b
_LONG_RUN, _LONG_RUN_SPACING = 48, 12  # after so many steps, a few more matter less than a wait
_WORK_BETWEEN_CHECKS = 5e8  # about half a second, which Ctrl-C may have to wait
_LONGEST_SPACING = 1000  # steps, however cheap they are
_EXACT_STEPS = 3  # if J = A, the first should do, and the others refine it
_DEEPEST_DECAY = 1e-17  # no residual falls further than this in double precision


class CheckSchedule:
    """Spaces the checks of one run by its rate.

    A check takes the sums of a step. A closing takes only the true residual, at the iteration
    where convergence is expected, or at the last that is allowed.
    """

    def __init__(
        self, every: int | str, start: int, max_it: int, work: float, is_exact: bool
    ) -> None:
        self._every = None if isinstance(every, str) else every
        self._last_exact_step = start + _EXACT_STEPS * (is_exact and not self._every)
        self._start, self._max_it = start, max_it
        affordable = min(_LONGEST_SPACING, int(_WORK_BETWEEN_CHECKS / work))
        self._longest = max(_LONG_RUN_SPACING, affordable)
        self._iterations: list[int] = []
        self._least_norms: list[float] = []
        self._misses = 0
        self._next_check = self._following(start) if self._every else start + 1
        self._next_closing = -1

    def _following(self, iteration: int) -> int:
        assert self._every is not None
        return (iteration // self._every + 1) * self._every

    def is_due(self, iteration: int, seems_done: bool = False) -> bool:
        return iteration >= self._next_check or (seems_done and not self._every)

    def closes(self, iteration: int) -> bool:
        return iteration <= self._last_exact_step or iteration in (self._next_closing, self._max_it)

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

    def mean_rate(self) -> float:
        """The same over the whole run."""
        steps = self._iterations[-1] - self._start
        first, least = self._least_norms[0], self._least_norms[-1]
        return math.log(first / least) / steps if steps and least > 0 else 0.0

    def plan(self, iteration: int, decay: float, rate: float, patience: int) -> int:
        """After a check; `decay` is the fall of log ‖r‖ that is still needed. Gives the spacing."""
        if self._every:
            self._next_check = self._following(iteration)
            return self._next_check - iteration
        least = _LONG_RUN_SPACING if iteration - self._start >= _LONG_RUN else 1
        spacing, self._next_closing = min(max(patience, least), self._longest), -1
        if decay > 0 and rate > 0:
            remaining = math.ceil(decay / rate) + 2**self._misses // 2
            if remaining <= spacing + 1:
                self._next_closing, spacing = iteration + remaining, max(spacing, remaining)
        self._next_check = iteration + spacing
        return spacing

    def missed(self, iteration: int) -> None:
        """A closing came too early."""
        self._misses += 1
        self._next_check, self._next_closing = iteration, -1


def usual_decay(tolerances: Tolerances) -> float:
    """That of a whole solve, for a first estimate of its cost."""
    return decay_needed(1.0, max(tolerances.rtol * (not tolerances.to_rounding), _USUAL_FLOOR))


def decay_needed(norm: float, target: float) -> float:
    """log(norm/target), bounded, since the target may be 0."""
    return 0.0 if norm <= target else math.log(norm / max(target, _DEEPEST_DECAY * norm))
