"""The updating line of `progress=True`."""

from __future__ import annotations

import math
import sys
import time

_REDRAW_SECONDS = 0.1


class Progress:
    """Prints nothing unless `shown`, which holds on one rank at most."""

    def __init__(self, shown: bool) -> None:
        self._shown = shown
        self._began, self._drawn = time.perf_counter(), 0.0

    def update(self, iteration: int, relative: float, rate: float, decay: float) -> None:
        now = time.perf_counter()
        if not self._shown or now - self._drawn < _REDRAW_SECONDS:
            return
        self._drawn = now
        pace = (now - self._began) / max(iteration, 1)
        left = f"{pace * decay / rate:.1f} s" if rate > 0 else "unknown"
        self._draw(iteration, relative, f"rate {math.exp(-rate):.4f}, time left {left}")

    def finish(self, iteration: int, relative: float, outcome: str) -> None:
        if self._shown:
            self._draw(iteration, relative, outcome, end="\n")

    def _draw(self, iteration: int, relative: float, tail: str, end: str = "") -> None:
        line = f"iteration {iteration}: residual {relative:.2e}, {tail}"
        print(f"\r{line:<78}", end=end, file=sys.stderr, flush=True)
