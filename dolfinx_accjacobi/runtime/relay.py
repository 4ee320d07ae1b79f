"""A folder in a node's memory, through which one rank passes the cache's files to the others.

Ranks need different kernels at different moments, which rules out a broadcast. No failure here
raises: a rank then reads for itself.
"""

from __future__ import annotations

import atexit
import contextlib
import fcntl
import functools
import os
import stat
from collections.abc import Callable
from pathlib import Path

from .machine import launched_on_node

_MEMORY = Path("/dev/shm")
_opened: set[Path] = set()


@functools.cache
def folder() -> Path | None:
    """That of the processes with the same launcher, if there are several and it is private."""
    path = _MEMORY / f"dolfinx_accjacobi-{os.getuid()}-{os.getppid()}"
    with contextlib.suppress(OSError):
        if launched_on_node(os.environ) > 1:
            path.mkdir(stat.S_IRWXU, exist_ok=True)
            status = path.lstat()  # what is read from it will run
            if status.st_uid == os.getuid() and status.st_mode == stat.S_IFDIR | stat.S_IRWXU:
                atexit.register(_clear, path)
                return path
    return None


def passed_on(name: str, read: Callable[[], bytes]) -> bytes:
    """What `read` gives, which the first rank to ask calls for all."""
    if place := folder():
        with contextlib.suppress(OSError), open(place / name, "a+b") as file:
            _opened.add(place / name)
            fcntl.flock(file, fcntl.LOCK_EX)
            file.seek(0)
            if not (content := file.read()):
                file.write(content := read())
            return content
    return read()


def _clear(place: Path) -> None:
    for path in _opened:
        with contextlib.suppress(OSError):
            path.unlink()
    with contextlib.suppress(OSError):  # the last to leave succeeds
        place.rmdir()
