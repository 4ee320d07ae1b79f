"""Counts the time spent compiling, and tells the user why a first run is slow."""

from __future__ import annotations

import contextlib
import sys
import threading
import time
from collections.abc import Iterator

from mpi4py import MPI

_NOTICEABLE_SECONDS = 1.0
_NOTICE = (
    "compiling kernels, which later runs reuse. "
    "`python -m dolfinx_accjacobi compile` does this in advance."
)


class _Clock:
    def __init__(self) -> None:
        self.seconds = 0.0
        self._notice_is_due = True

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        alarm = threading.Timer(_NOTICEABLE_SECONDS - self.seconds, self._give_notice)
        if self._notice_is_due and is_first_rank():
            with contextlib.suppress(RuntimeError):  # a batch system may allow no more threads
                alarm.start()
        began = time.perf_counter()
        try:
            yield
        finally:
            self.seconds += time.perf_counter() - began
            alarm.cancel()
            if alarm.is_alive():
                alarm.join()
            if self.seconds > _NOTICEABLE_SECONDS and is_first_rank():
                self._give_notice()

    def omit_notice(self) -> None:
        self._notice_is_due = False

    def _give_notice(self) -> None:
        if self._notice_is_due:
            self._notice_is_due = False
            tell(_NOTICE)


CLOCK = _Clock()


def compile_seconds() -> float:
    """The time that this process has spent compiling, or waiting for another one to."""
    return CLOCK.seconds


def working_seconds() -> float:
    """A clock that stands still meanwhile."""
    return time.perf_counter() - CLOCK.seconds


def is_first_rank() -> bool:
    return not MPI.Is_initialized() or MPI.Is_finalized() or MPI.COMM_WORLD.rank == 0


def tell(message: str) -> None:
    """Not a warning, which a filter could turn into an exception on one rank alone."""
    with contextlib.suppress(OSError):  # stderr may be a file on the same full disk
        print(f"dolfinx_accjacobi: {message}", file=sys.stderr, flush=True)
