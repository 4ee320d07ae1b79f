"""Files of machine code, which any number of processes may read and write at once.

A file's name is a digest of all that went into it, so there is no index and nothing goes stale.
It appears whole or not at all, and starts with a checksum. No failure here raises.
"""

import contextlib
import fcntl
import functools
import hashlib
import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

IMPORTED_AT = time.time()  # before any file that defines a kernel has run
_SUBFOLDER = "dolfinx_accjacobi"
_CHECKSUM_BYTES = hashlib.sha256().digest_size


class _Compilation:
    """What compiling has cost this process, and what the user has been told of it."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self.is_announced = False
        self.has_lost_kernels = False

    @contextlib.contextmanager
    def timed(self) -> Iterator[None]:
        """Encloses the compiler's work, or the wait for another process that does it."""
        if not self.is_announced:
            self.is_announced = True
            _tell(
                "compiling kernels, which later runs reuse. "
                "`python -m dolfinx_accjacobi compile` does this in advance."
            )
        began = time.perf_counter()
        try:
            yield
        finally:
            self.seconds += time.perf_counter() - began

    def note_loss(self, cause: str) -> None:
        """Records that a kernel could not be kept, and says why the first time."""
        if not self.has_lost_kernels:
            self.has_lost_kernels = True
            _tell(f"compiled kernels cannot be kept, so every run compiles them again: {cause}")


COMPILATION = _Compilation()


class Entry:
    """The file of one kernel for one signature. `chosen` is NUMBA_CACHE_DIR, or empty."""

    def __init__(self, name: str, source: Path, chosen: str) -> None:
        self._name = name
        self._readable, self._writable = _folders(source.parent, chosen)

    def read(self) -> bytes:
        """The content, which is empty if no folder has an undamaged file."""
        for folder in self._readable:
            with contextlib.suppress(OSError):
                stored = (folder / self._name).read_bytes()
                if stored[:_CHECKSUM_BYTES] == self._checksum(content := stored[_CHECKSUM_BYTES:]):
                    return content
        return b""

    def write(self, content: bytes) -> None:
        remedy = "Set NUMBA_CACHE_DIR to a writable folder with free space."
        if self._writable is None:
            COMPILATION.note_loss(f"no cache folder is writable. {remedy}")
            return
        draft = self._writable / f"{os.urandom(16).hex()}.tmp"  # mkstemp's would be private
        try:
            draft.write_bytes(self._checksum(content) + content)
            draft.replace(self._writable / self._name)
        except OSError as error:
            COMPILATION.note_loss(f"{error.strerror} in {self._writable}. {remedy}")
        finally:
            _remove(draft)

    @contextlib.contextmanager
    def turn(self) -> Iterator[None]:
        """The first process enters at once, and all the others together when it has left.

        So they share its work, and do not queue up if it could not be written.
        """
        with contextlib.ExitStack() as stack:
            if self._writable is not None:
                with contextlib.suppress(OSError):  # some cluster file systems have no locks
                    lock = stack.enter_context(open(self._writable / f"{self._name}.lock", "a+"))
                    stack.callback(_remove, lock.name)
                    try:
                        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    except BlockingIOError:
                        with COMPILATION.timed():
                            fcntl.flock(lock, fcntl.LOCK_SH)
            yield

    def _checksum(self, content: bytes) -> bytes:
        return hashlib.sha256(self._name.encode() + content).digest()


@functools.cache
def _folders(beside: Path, chosen: str) -> tuple[list[Path], Path | None]:
    """Numba's cache folders in Numba's order, as far as the first writable one; and that one."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folders = [Path(chosen, _SUBFOLDER).absolute()] if chosen else []
    folders.append(beside / "__pycache__")
    if os.path.isabs(home):  # a container's user may have no home
        folders.append(Path(home, "numba", _SUBFOLDER))
    for count, folder in enumerate(folders, 1):
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK | os.X_OK):
                return folders[:count], folder
    return folders, None


def _remove(path: Path | str) -> None:
    with contextlib.suppress(OSError):
        os.unlink(path)


def _tell(message: str) -> None:
    """Prints on rank 0. A filter could turn a warning into an exception on that rank alone."""
    if not MPI.Is_initialized() or MPI.Is_finalized() or MPI.COMM_WORLD.rank == 0:
        with contextlib.suppress(OSError):  # stderr may be a file on the same full disk
            print(f"dolfinx_accjacobi: {message}", file=sys.stderr, flush=True)
