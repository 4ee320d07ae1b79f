"""Wall time and peak memory of a stretch of work, with pauses. Every call is collective."""

from __future__ import annotations

import ctypes
import re
import statistics
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mpi4py import MPI

import numpy as np

WORLD = MPI.COMM_WORLD


def kernel_bytes(file: str, field: str) -> int:
    kilobytes = re.search(rf"{field}:\s*(\d+)", Path("/proc", file).read_text())
    assert kilobytes
    return 1024 * int(kilobytes[1])


def _resident_bytes() -> int:
    """Hands freed memory back, so that its reuse shows, and starts the peak afresh."""
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    return kernel_bytes("self/status", "VmRSS")


class Meter:
    """Runs from its creation. Weighing makes later allocations fault, so it is optional."""

    def __init__(self, weighs: bool = False) -> None:
        self._weighs, self._is_paused = weighs, False
        self._baseline, self._peak = _resident_bytes() if weighs else 0, 0
        WORLD.barrier()
        self._began = time.perf_counter()

    def seconds(self) -> float:
        return WORLD.allreduce(time.perf_counter() - self._began, MPI.MAX)

    def peak_bytes(self) -> int:
        """Summed over the ranks."""
        self._note_peak()
        return WORLD.allreduce(self._peak)

    def _note_peak(self) -> None:
        self._peak = max(self._peak, kernel_bytes("self/status", "VmHWM") - self._baseline)

    @contextmanager
    def paused(self, allocates: bool = True) -> Iterator[None]:
        """Neither the time spent inside counts, nor the memory that is taken or kept there."""
        if self._is_paused:
            yield
            return
        WORLD.barrier()
        self._is_paused, stopped = True, time.perf_counter()
        if self._weighs and allocates:
            self._note_peak()
            self._baseline -= _resident_bytes()
        yield
        if self._weighs and allocates:
            self._baseline += _resident_bytes()
        WORLD.barrier()
        self._is_paused = False
        self._began += time.perf_counter() - stopped


def bandwidth() -> float:
    """Bytes per second that all ranks together read from memory."""
    array, times = np.ones(40_000_000 // WORLD.size), []
    for _ in range(7):
        meter = Meter()
        array @ array
        times.append(meter.seconds())
    return WORLD.size * array.nbytes / statistics.median(times)


def flop_rate() -> float:
    """Operations per second of all ranks in dense products, which no factorisation exceeds."""
    matrix, times = np.ones((600, 600)), []
    for _ in range(7):
        meter = Meter()
        matrix @ matrix
        times.append(meter.seconds())
    return WORLD.size * 2 * len(matrix) ** 3 / min(times)
