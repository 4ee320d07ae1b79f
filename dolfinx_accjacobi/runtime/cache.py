"""Files of machine code, which any number of processes may read and write at once.

A file's name is a digest of all that went into it, so there is no index and nothing goes stale.
It appears whole or not at all, and starts with a checksum. No failure here raises.
"""

from __future__ import annotations

import contextlib
import fcntl
import functools
import hashlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

from . import relay
from .compile_clock import CLOCK, is_first_rank, tell

_SUBFOLDER = "dolfinx_accjacobi"
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_failures: list[str] = []


def failures() -> list[str]:
    """Why kernels that this process compiled were not kept."""
    return list(_failures)


def note_failure(cause: str) -> None:
    if not _failures and is_first_rank():
        tell(f"compiled kernels cannot be kept, so every run compiles them again: {cause}")
    _failures.append(cause)


class Entry:
    """One kernel for one signature. `chosen` is NUMBA_CACHE_DIR, or empty."""

    def __init__(self, name: str, source: str, chosen: str) -> None:
        self._name = name
        self._readable, self._writable = _folders(Path(source).parent, chosen)

    def read(self) -> bytes | None:
        stored = relay.passed_on(self._name, self._stored)
        if stored and not self._is_whole(stored):  # the node's memory was full
            stored = self._stored()
        return stored[_CHECKSUM_BYTES:] or None

    def _stored(self) -> bytes:
        for folder in self._readable:
            with contextlib.suppress(OSError):
                if self._is_whole(stored := (folder / self._name).read_bytes()):
                    return stored
        return b""

    def _is_whole(self, stored: bytes) -> bool:
        return stored[:_CHECKSUM_BYTES] == self._checksum(stored[_CHECKSUM_BYTES:])

    def write(self, content: bytes) -> None:
        remedy = "Set NUMBA_CACHE_DIR to a writable folder with free space."
        if self._writable is None:
            note_failure(f"no cache folder is writable. {remedy}")
            return
        draft = self._writable / f"{uuid.uuid4().hex}.tmp"  # mkstemp's would be private
        try:
            draft.write_bytes(self._checksum(content) + content)
            draft.replace(self._writable / self._name)
        except OSError as error:
            note_failure(f"{error.strerror} in {self._writable}. {remedy}")
        finally:
            _remove(draft)

    @contextlib.contextmanager
    def turn(self) -> Iterator[None]:
        """The first process enters at once, and all the others together when it has left.

        So they share its work, and do not queue up if it could not be written. Only the first of
        each node asks for the lock on the disk.
        """
        with contextlib.ExitStack() as stack:
            for folder in filter(None, (relay.folder(), self._writable)):
                path = folder / f"{self._name}.lock"
                with contextlib.suppress(OSError):  # some cluster file systems have no locks
                    lock = stack.enter_context(open(path, "a+"))
                    stack.callback(_remove, path)
                    try:
                        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    except BlockingIOError:
                        with CLOCK.running():
                            fcntl.flock(lock, fcntl.LOCK_SH)
                        break
            yield

    def _checksum(self, content: bytes) -> bytes:
        return hashlib.sha256(self._name.encode() + content).digest()


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


@functools.cache
def _folders(beside: Path, chosen: str) -> tuple[list[Path], Path | None]:
    """Numba's places in Numba's order, as far as the first writable one; and that one."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    places = [Path(chosen, _SUBFOLDER).absolute()] if chosen else []
    places.append(beside / "__pycache__")
    if os.path.isabs(home):  # a container's user may have no home
        places.append(Path(home, "numba", _SUBFOLDER))
    for count, place in enumerate(places, 1):
        with contextlib.suppress(OSError):
            place.mkdir(parents=True, exist_ok=True)
            if os.access(place, os.W_OK | os.X_OK):
                return places[:count], place
    return places, None
