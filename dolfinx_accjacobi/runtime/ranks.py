"""What the ranks do together: counted reductions, errors, and the destruction of PETSc objects."""

import contextlib
import io
import itertools
import pickle
import signal
import sys
import threading
import warnings
import weakref
import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeVar

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..errors import InvalidSystemError
from . import events

_PACKAGE = __name__.partition(".")[0] + "."
T = TypeVar("T")


class Ranks:
    """The ranks that share a PETSc object. Uses PETSc's communicator and makes no new one."""

    def __init__(self, shared: PETSc.Object) -> None:
        self.petsc = shared.getComm()
        self.mpi = self.petsc.tompi4py()
        self.size: int = self.mpi.size
        self.rank: int = self.mpi.rank
        self.reductions = 0
        self.halos: dict[object, Any] = {}  # which `Numbering` keeps here, to build each once
        self._interrupted = False
        self._deferred: list[Exception] = []

    def sum(self, *terms: float) -> list[float]:
        return self._reduce(terms, MPI.SUM)

    def sums(self, terms: np.ndarray) -> np.ndarray:
        """`sum` for an array, which may be complex."""
        parts = terms.view(terms.real.dtype)
        return np.array(self.sum(*parts.tolist()), parts.dtype).view(terms.dtype)

    def max(self, *terms: float) -> list[float]:
        return self._reduce(terms, MPI.MAX)

    def any(self, flag: object) -> bool:
        return self.max(bool(flag))[0] > 0

    def before(self, count: int) -> int:
        """The sum over the lower ranks."""
        total = np.zeros(1, np.int64)
        self.mpi.Exscan(np.array([count], np.int64), total)
        events.count_collectives(1)
        return int(total[0]) if self.rank else 0

    def _reduce(self, terms: Sequence[float], operation: MPI.Op) -> list[float]:
        buffer = np.array([*terms, self._interrupted, len(self._deferred)], dtype=np.float64)
        with events.REDUCE:
            self.mpi.Allreduce(MPI.IN_PLACE, buffer, operation)
            events.count_collectives(self.size > 1)
        self.reductions += 1
        *totals, interrupted, failed = buffer.tolist()
        if interrupted:
            self._interrupted = False
            raise KeyboardInterrupt
        if failed:
            errors = self.mpi.allgather(list(map(_portable, self._deferred)))
            # A name for the error would tie its frames into a cycle.
            raise (self._deferred or next(filter(None, errors))).pop()
        return totals

    def defer(self, error: Exception) -> None:
        """All ranks raise it at their next reduction."""
        self._deferred = self._deferred or [error]

    def refuse(self, complaint: str | None, error: type[Exception] = InvalidSystemError) -> None:
        """Raise on all ranks if any has a complaint."""
        if self.any(complaint):
            raise error(next(filter(None, self.mpi.allgather(complaint))))

    def warn(self, message: str) -> None:
        """At the script's line. The filters of all ranks hear of it, and only the first prints."""
        frame, level = sys._getframe(), 1
        while frame.f_back and frame.f_globals.get("__name__", "").startswith(_PACKAGE):
            frame, level = frame.f_back, level + 1
        del frame  # or it would tie the callers into a cycle
        with contextlib.redirect_stderr(io.StringIO() if self.rank else sys.stderr):
            warnings.warn(message, RuntimeWarning, stacklevel=level)

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """Run code that does not communicate; what it raises on one rank, all ranks raise."""
        try:
            yield
        except Exception as error:
            self.defer(error)
        self.any(False)

    def require_same(self, settings: Mapping[str, object]) -> None:
        """Ranks that differ in them would part ways, and wait for each other for ever."""
        digest = zlib.crc32(repr(settings).encode())
        if self.size == 1 or sum(self.max(digest, -digest)) == 0:
            return
        everyone = self.mpi.allgather(dict(settings))
        for name in settings:
            values = [each[name] for each in everyone]
            if others := [rank for rank, value in enumerate(values) if value != values[0]]:
                raise InvalidSystemError(
                    f"The option {name} is {values[0]!r} on rank 0 and {values[others[0]]!r} on "
                    f"rank {others[0]}. Give all ranks the same options."
                )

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


class Owner:
    """Destroys the PETSc objects that it holds when it is dropped.

    petsc4py only queues a dropped parallel object (in 3.18, a sequential one too) for a later
    collective clean-up, which never comes if its communicator is not used again. Owners form no
    reference cycles, so they go as soon as their last user does. That need not be at the same
    moment on all ranks: see `shared_owner`.
    """

    is_shared = False

    def own(self, petsc_object: T) -> T:
        self.__dict__.setdefault("_owned", []).append(petsc_object)
        return petsc_object

    def release(self) -> None:
        owned: list[Any] = self.__dict__.get("_owned", [])
        while owned:
            owned.pop().destroy()

    def __del__(self) -> None:
        if not self.is_shared:
            self.release()


# In the order of their creation, which is the same on all ranks of a group.
_shared: list[tuple[MPI.Group, weakref.ref[Any], Owner]] = []


def shared_owner(user: object, ranks: Ranks) -> Owner:
    """For objects whose destruction waits for the other ranks, as that of a MUMPS factor does.

    Ranks may drop `user` at different moments, so these live on until `release_shared` finds
    that all have. At exit, Python drops what is left in another order on each rank, so that is
    left to PETSc's own clean-up, which agrees on one. Collective.
    """
    owner = Owner()
    if ranks.size > 1:
        owner.is_shared = True
        _shared.append((ranks.mpi.Get_group(), weakref.ref(user), owner))
    return owner


def release_shared(ranks: Ranks) -> None:
    """Destroy what all of these ranks have dropped. Collective."""
    group = ranks.mpi.Get_group()
    entries = [entry for entry in _shared if MPI.Group.Compare(entry[0], group) == MPI.IDENT]
    group.Free()
    if entries:
        is_used = ranks.max(*(user() is not None for _, user, _ in entries))
        for entry in itertools.compress(entries, (not flag for flag in is_used)):
            _shared[:] = [other for other in _shared if other is not entry]
            entry[0].Free()
            entry[2].release()
