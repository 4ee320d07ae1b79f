"""Global reductions, counted, and errors that all ranks raise together."""

from __future__ import annotations

import contextlib
import pickle
import signal
import threading
from collections.abc import Iterator, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..errors import InvalidSystemError
from . import events


class Ranks:
    """The ranks that share a PETSc object. Uses PETSc's communicator and makes no new one."""

    def __init__(self, shared: PETSc.Object) -> None:
        self.petsc = shared.getComm()
        self.mpi = self.petsc.tompi4py()
        self.size: int = self.mpi.size
        self.rank: int = self.mpi.rank
        self.reductions = 0
        self._interrupted = False

    def sum(self, *terms: float) -> list[float]:
        return self._reduce(terms, MPI.SUM)

    def max(self, *terms: float) -> list[float]:
        return self._reduce(terms, MPI.MAX)

    def any(self, flag: object) -> bool:
        return self.max(bool(flag))[0] > 0

    def _reduce(self, terms: Sequence[float], operation: MPI.Op) -> list[float]:
        buffer = np.array([*terms, self._interrupted], dtype=np.float64)
        with events.REDUCE:
            self.mpi.Allreduce(MPI.IN_PLACE, buffer, operation)
        self.count_reduction()
        *totals, interrupted = buffer.tolist()
        if interrupted:
            self._interrupted = False
            raise KeyboardInterrupt
        return totals

    def count_reduction(self) -> None:
        self.reductions += 1

    @contextlib.contextmanager
    def uncounted(self) -> Iterator[None]:
        before = self.reductions
        try:
            yield
        finally:
            self.reductions = before

    def refuse(self, complaint: str | None, error: type[Exception] = InvalidSystemError) -> None:
        """Raise on all ranks if any has a complaint."""
        if self.any(complaint):
            raise error(next(filter(None, self.mpi.allgather(complaint))))

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """Run code that does not communicate; what it raises on one rank, all ranks raise."""
        try:
            yield
        except Exception as error:
            self.any(True)
            self.mpi.allgather(_portable(error))
            raise
        if self.any(False):
            raise next(error for error in self.mpi.allgather(None) if error is not None)

    @contextlib.contextmanager
    def shared_interrupt(self) -> Iterator[None]:
        """Hold Ctrl-C until the next reduction, so that no rank is left waiting for another."""
        if (
            self.size == 1
            or threading.current_thread() is not threading.main_thread()
            or signal.getsignal(signal.SIGINT) is not signal.default_int_handler
        ):
            yield
            return

        def hold(*_: Any) -> None:
            if self._interrupted:  # a second Ctrl-C does not wait
                raise KeyboardInterrupt
            self._interrupted = True

        signal.signal(signal.SIGINT, hold)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
            late, self._interrupted = self._interrupted, False
        if late:
            raise KeyboardInterrupt


def _portable(error: Exception) -> Exception:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"Another rank raised {error!r}")
