"""The exchange of ghost values, by PETSc's star forest."""

from __future__ import annotations

import functools

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..runtime.owner import Owner
from ..runtime.ranks import Ranks

_UNITS = {
    np.dtype(np.float32): MPI.FLOAT,
    np.dtype(np.float64): MPI.DOUBLE,
    np.dtype(np.complex64): MPI.C_FLOAT_COMPLEX,
    np.dtype(np.complex128): MPI.C_DOUBLE_COMPLEX,
    np.dtype(np.uint32): MPI.UINT32_T,
    np.dtype(np.int64): MPI.INT64_T,
}


class Halo(Owner):
    """Brings entry `sources[k]` of rank `owners[k]` to this rank's entry `targets[k]`."""

    def __init__(
        self, ranks: Ranks, size: int, owners: np.ndarray, sources: np.ndarray, targets: np.ndarray
    ) -> None:
        self._ranks, self._owners, self.targets = ranks, owners, targets
        self._forest = None
        if ranks.size > 1:
            self._forest = self.own(PETSc.SF().create(ranks.petsc))
            remote = np.column_stack([owners, sources]).astype(PETSc.IntType).ravel()
            self._forest.setGraph(size, targets.astype(PETSc.IntType), remote)
            self._forest.setUp()

    @classmethod
    def of_numbers(cls, ranks: Ranks, ranges: np.ndarray, wanted: np.ndarray) -> Halo:
        """The halo that fetches the entries with these global numbers."""
        owners = np.searchsorted(ranges, wanted, side="right") - 1
        size = ranges[ranks.rank + 1] - ranges[ranks.rank]
        return cls(ranks, size, owners, wanted - ranges[owners], np.arange(len(wanted)))

    def relocated(self, size: int, positions: np.ndarray, targets: np.ndarray) -> Halo:
        """The same exchange for vectors that keep entry i at `positions[i]`."""
        return Halo(self._ranks, size, self._owners, self.fetch(positions), targets)

    def fetch(self, owned: np.ndarray) -> np.ndarray:
        """The ghost values of an array, or the ghost rows of a table."""
        if owned.ndim == 2:
            return np.column_stack([self.fetch(column) for column in owned.T])
        ghosts = np.zeros(len(self.targets), owned.dtype)
        if self._forest is not None:
            unit, owned = _UNITS[owned.dtype], np.ascontiguousarray(owned)
            self._forest.bcastBegin(unit, owned, ghosts, MPI.REPLACE)
            self._forest.bcastEnd(unit, owned, ghosts, MPI.REPLACE)
        return ghosts

    def begin(self, vector: np.ndarray) -> None:
        """Start to fill the ghost entries of a vector that holds both kinds."""
        if self._forest is not None:
            self._forest.bcastBegin(_UNITS[vector.dtype], vector, vector, MPI.REPLACE)

    def end(self, vector: np.ndarray) -> None:
        if self._forest is not None:
            self._forest.bcastEnd(_UNITS[vector.dtype], vector, vector, MPI.REPLACE)

    @functools.cached_property
    def sources(self) -> np.ndarray:
        """This rank's entries that others want. Collective."""
        return np.flatnonzero([] if self._forest is None else self._forest.computeDegree())
