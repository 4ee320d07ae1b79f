"""What the ranks have to work with."""

from __future__ import annotations

import contextlib
import os
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

from petsc4py import PETSc

from . import jit
from .ranks import Ranks

_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


class Machine(NamedTuple):
    """Equal on all ranks."""

    ranks: int
    memory: float  # bytes for a rank. It ignores what is free, so that choices repeat.
    has_mumps: bool = True
    has_jit: bool = True  # or else Numba interprets
    has_fused_kernels: bool = True  # which take real numbers, and exist only as machine code
    start_up: float = 0.0  # the work that loading the kernels would still cost

    def alone(self) -> Machine:
        """For work that each rank does by itself."""
        return self._replace(ranks=1)


def machine_of(ranks: Ranks) -> Machine:
    """Collective. A rank counts on an equal share of the tightest node."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    node = MPI.Get_processor_name()
    share = min(limits) / ranks.mpi.allgather(node).count(node)
    negated, interprets = ranks.max(-share, not jit.is_enabled())
    is_real, has_mumps = PETSc.ScalarType == PETSc.RealType, PETSc.Sys.hasExternalPackage("mumps")
    return Machine(ranks.size, -negated, has_mumps, not interprets, is_real and not interprets)
