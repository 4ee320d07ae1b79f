"""How much memory a rank can count on."""

from __future__ import annotations

import contextlib
import os
from pathlib import Path

from mpi4py import MPI

from .ranks import Ranks

_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def bytes_for_a_rank(ranks: Ranks) -> float:
    """An equal share of the tightest machine. It ignores what is free, so that choices repeat."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    machine = MPI.Get_processor_name()
    return -ranks.max(-min(limits) / ranks.mpi.allgather(machine).count(machine))[0]
