"""What the ranks have to work with."""

import contextlib
import os
import re
import resource
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

from petsc4py import PETSc

from . import jit
from .ranks import Ranks

# The ranks on this node, also of other communicators, as MPICH, Open MPI and Slurm tell them.
_LOCAL_COUNTS = "MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE", "SLURM_STEP_TASKS_PER_NODE"


class Machine(NamedTuple):
    """Equal on all ranks."""

    ranks: int
    memory: float  # bytes that each rank had free at the solver's first set-up
    packages: tuple[str, ...] = ("petsc", "cholmod", "mumps")  # that can factorise
    has_jit: bool = True  # or else Numba interprets
    has_fused_kernels: bool = True  # which take real numbers, and exist only as machine code
    start_up: float = 0.0  # the work that loading the kernels would still cost

    def alone(self) -> "Machine":
        """For work that each rank does by itself."""
        return self._replace(ranks=1)


def machine_of(ranks: Ranks) -> Machine:
    """Collective. A rank counts on an equal share of the tightest node."""
    # Where the launcher does not tell, it has as many ranks as could have a core.
    on_node = launched_on_node(os.environ) or min(MPI.COMM_WORLD.size, os.cpu_count() or 1)
    negated, interprets = ranks.max(-free_memory(on_node), not jit.is_enabled())
    is_real = PETSc.ScalarType == PETSc.RealType
    external = filter(PETSc.Sys.hasExternalPackage, ["cholmod"] * is_real + ["mumps"])
    can_fuse = is_real and not interprets
    return Machine(ranks.size, -negated, ("petsc", *external), not interprets, can_fuse)


def launched_on_node(environment: Mapping[str, str]) -> int:
    """0 if unknown. Slurm lists all nodes, as in "16(x3),15", and the largest count serves."""
    text = next(filter(None, map(environment.get, _LOCAL_COUNTS)), "")
    return max(map(int, re.findall(r"(?:^|,)(\d+)", text)), default=0)


def free_memory(ranks_here: int, root: Path = Path("/")) -> float:
    """The bytes that this process may still take, as one of so many on its node.

    The node and the cgroups are shared, and the limits of `ulimit` are the process's own.
    """
    whole = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    shared = [_figure(root / "proc/meminfo", "MemAvailable") or whole, *_free_in_cgroups(root)]
    free = [min(shared) / ranks_here]
    for kind, used in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            free.append(limit - _figure(root / "proc/self/status", used))
    return min(free)


def _free_in_cgroups(root: Path) -> Iterator[int]:
    """In those of this process and in their parents. The kernel gives up cached files."""
    lines = ["0::/"]
    with contextlib.suppress(OSError):
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        group = Path(path.lstrip("/"))
        for folder in (root / "sys/fs/cgroup" / mount / part for part in (group, *group.parents)):
            with contextlib.suppress(OSError, ValueError):  # "max" is no limit
                limit = int((folder / name).read_text())
                yield limit - _figure(folder / "memory.stat", "anon|total_rss")


def _figure(path: Path, name: str) -> int:
    """A named size in a file of the kernel's, in bytes, or 0 on a system that has none."""
    with contextlib.suppress(OSError):
        if found := re.search(rf"(?m)^(?:{name}):?\s+(\d+)( kB)?", path.read_text()):
            return int(found[1]) * (1024 if found[2] else 1)
    return 0
