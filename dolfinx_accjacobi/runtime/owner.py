"""Prompt destruction of PETSc objects."""

import itertools
import weakref
from typing import Any, TypeVar

from mpi4py import MPI

from .ranks import Ranks

T = TypeVar("T")


class Owner:
    """Destroys the PETSc objects that it holds when it is dropped.

    petsc4py only queues a dropped parallel object (in 3.18, a sequential one too) for a later
    collective clean-up, which never comes if its communicator is not used again. Owners form no
    reference cycles, so they go as soon as their last user does. That need not be at the same
    moment on all ranks: see `shared_owner`.
    """

    def own(self, petsc_object: T) -> T:
        self.__dict__.setdefault("_owned", []).append(petsc_object)
        return petsc_object

    def release(self) -> None:
        owned: list[Any] = self.__dict__.get("_owned", [])
        while owned:
            owned.pop().destroy()

    def __del__(self) -> None:
        self.release()


# In the order of their creation, which is the same on all ranks of a group.
_shared: list[tuple[MPI.Group, weakref.ref[Any], Owner]] = []


def shared_owner(user: object, ranks: Ranks) -> Owner:
    """For objects whose destruction waits for the other ranks, as that of a MUMPS factor does.

    Ranks may drop `user` at different moments, so these live on until `release_shared` finds
    that all have. Collective.
    """
    owner = Owner()
    if ranks.size > 1:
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
