"""Files of machine code, which any number of processes may read and write at once.

A file's name is a digest of all that went into it, so there is no index and nothing goes stale.
It appears whole or not at all, and starts with a checksum. No failure here raises.
"""

import atexit
import contextlib
import fcntl
import functools
import hashlib
import os
import stat
import sys
import time
from collections.abc import Callable, Iterator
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
        stored = read_once_per_node(self._name, self._stored)
        if stored and not self._is_whole(stored):  # the node's memory was full
            stored = self._stored()
        return stored[_CHECKSUM_BYTES:]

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

        So they share its work, and do not queue up if it could not be written. Only the first of
        each node asks for the lock on the disk.
        """
        with contextlib.ExitStack() as stack:
            for folder in filter(None, (node_folder(), self._writable)):
                path = folder / f"{self._name}.lock"
                with contextlib.suppress(OSError):  # some cluster file systems have no locks
                    lock = stack.enter_context(open(path, "a+"))
                    stack.callback(_remove, path)
                    try:
                        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    except BlockingIOError:
                        with COMPILATION.timed():
                            fcntl.flock(lock, fcntl.LOCK_SH)
                        break
            yield

    def _stored(self) -> bytes:
        for folder in self._readable:
            with contextlib.suppress(OSError):
                if self._is_whole(stored := (folder / self._name).read_bytes()):
                    return stored
        return b""

    def _is_whole(self, stored: bytes) -> bool:
        return stored[:_CHECKSUM_BYTES] == self._checksum(stored[_CHECKSUM_BYTES:])

    def _checksum(self, content: bytes) -> bytes:
        return hashlib.sha256(self._name.encode() + content).digest()


def read_once_per_node(name: str, read: Callable[[], bytes]) -> bytes:
    """What `read` gives. The first rank of a node to ask leaves a copy for the others.

    Ranks need different kernels at different moments, which rules out a broadcast.
    """
    if folder := node_folder():
        with contextlib.suppress(OSError), open(folder / name, "a+b") as file:
            atexit.register(_remove, folder / name)
            fcntl.flock(file, fcntl.LOCK_EX)
            file.seek(0)
            if not (content := file.read()):
                content = read()
                file.write(content)
            return content
    return read()


@functools.cache
def node_folder() -> Path | None:
    """A private folder in the node's memory, for the ranks that one launcher has started."""
    path = Path("/dev/shm", f"{_SUBFOLDER}-{os.getuid()}-{os.getppid()}")
    with contextlib.suppress(OSError):
        if _has_mpi() and MPI.COMM_WORLD.size > 1:
            path.mkdir(stat.S_IRWXU, exist_ok=True)
            status = path.lstat()  # what is read from it will run, so nobody else may write there
            if status.st_uid == os.getuid() and status.st_mode == stat.S_IFDIR | stat.S_IRWXU:
                atexit.register(_remove, path, Path.rmdir)  # the last rank to leave succeeds
                return path
    return None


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


def _remove(path: Path, remove: Callable[[Path], None] = Path.unlink) -> None:
    with contextlib.suppress(OSError):
        remove(path)


def _has_mpi() -> bool:
    return MPI.Is_initialized() and not MPI.Is_finalized()


def _tell(message: str) -> None:
    """Prints on rank 0. A filter could turn a warning into an exception on that rank alone."""
    if not _has_mpi() or MPI.COMM_WORLD.rank == 0:
        with contextlib.suppress(OSError):  # stderr may be a file on the same full disk
            print(f"dolfinx_accjacobi: {message}", file=sys.stderr, flush=True)
