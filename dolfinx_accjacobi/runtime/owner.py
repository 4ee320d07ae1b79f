"""Prompt destruction of PETSc objects."""

from __future__ import annotations

from typing import Any, TypeVar

T = TypeVar("T")


class Owner:
    """Destroys the PETSc objects that it holds when it is dropped.

    petsc4py only queues a dropped parallel object (in 3.18, a sequential one too) for a later
    collective clean-up, which never comes if its communicator is not used again. Owners form no
    reference cycles, so they go as soon as their last user does.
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
