"""The exchange of ghost values, by PETSc's star forest."""

from __future__ import annotations

import functools
import math

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..runtime.owner import Owner
from ..runtime.ranks import Ranks
from .rows import offsets, runs, spread

_UNITS = {
    np.dtype(np.float32): MPI.FLOAT,
    np.dtype(np.float64): MPI.DOUBLE,
    np.dtype(np.complex64): MPI.C_FLOAT_COMPLEX,
    np.dtype(np.complex128): MPI.C_DOUBLE_COMPLEX,
    np.dtype(np.int32): MPI.INT32_T,
    np.dtype(np.uint32): MPI.UINT32_T,
    np.dtype(np.int64): MPI.INT64_T,
}


class Halo(Owner):
    """Brings entry `sources[k]` of rank `owners[k]` to this rank's entry `targets[k]`."""

    def __init__(
        self, ranks: Ranks, size: int, owners: np.ndarray, sources: np.ndarray, targets: np.ndarray
    ) -> None:
        self._ranks, self._owners, self.targets = ranks, owners, targets
        self._size, self._sources = size, sources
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

    def widened(self, width: int) -> Halo:
        """The same exchange for `width` consecutive numbers in the place of each one."""
        if width == 1:
            return self
        sources, targets = spread(self._sources, width), spread(self.targets, width)
        return Halo(self._ranks, self._size * width, self._owners.repeat(width), sources, targets)

    def of_rows(self, indptr: np.ndarray) -> tuple[np.ndarray, Halo]:
        """The `indptr` of the ghost rows of a sparse matrix, and the halo of their entries."""
        starts, lengths = self.fetch(indptr[:-1]), self.fetch(np.diff(indptr))
        owners, sources = self._owners.repeat(lengths), runs(starts, lengths)
        halo = Halo(self._ranks, int(indptr[-1]), owners, sources, np.arange(len(sources)))
        return offsets(lengths), halo

    def fetch(self, owned: np.ndarray) -> np.ndarray:
        """The ghost values of an array, or the ghost rows of a table."""
        if owned.ndim > 1:
            ghosts = self.widened(math.prod(owned.shape[1:])).fetch(owned.ravel())
            return ghosts.reshape(-1, *owned.shape[1:])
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

    def fill(self, vector: np.ndarray) -> None:
        self.begin(vector)
        self.end(vector)

    def add_to_owners(self, vector: np.ndarray) -> None:
        """The reverse of `fill`: each ghost entry is added to the entry that it stands for."""
        if self._forest is not None:
            self._forest.reduceBegin(_UNITS[vector.dtype], vector, vector, MPI.SUM)
            self._forest.reduceEnd(_UNITS[vector.dtype], vector, vector, MPI.SUM)

    @functools.cached_property
    def sources(self) -> np.ndarray:
        """This rank's entries that others want. Collective."""
        return np.flatnonzero([] if self._forest is None else self._forest.computeDegree())


class Numbering:
    """A rank's numbers for nodes: the `owned` ones in their global order, and then the `ghosts`."""

    def __init__(self, ranks: Ranks, ranges: np.ndarray, ghosts: np.ndarray | None = None) -> None:
        self.ranks, self.ranges = ranks, ranges
        self.ghosts = np.zeros(0, np.int64) if ghosts is None else ghosts
        self.first, self.owned = int(ranges[ranks.rank]), int(np.diff(ranges)[ranks.rank])
        self.known = self.owned + len(self.ghosts)
        self._in_place: dict[int, Halo] = {}

    @functools.cached_property
    def halo(self) -> Halo:
        """Collective."""
        return Halo.of_numbers(self.ranks, self.ranges, self.ghosts)

    def in_place(self, width: int = 1) -> Halo:
        """The halo of arrays with `width` numbers for each known node. Collective."""
        if width not in self._in_place:
            owners = self.owners(self.ghosts)
            sources = spread(self.ghosts - self.ranges[owners], width)
            targets = np.arange(self.owned * width, self.known * width)
            size = self.owned * width
            self._in_place[width] = Halo(self.ranks, size, owners.repeat(width), sources, targets)
        return self._in_place[width]

    def extended(self, owned: np.ndarray, width: int = 1) -> np.ndarray:
        """A flat array with `width` numbers for each node, followed by the ghosts'. Collective."""
        if self.ranks.size == 1:
            return owned
        known = np.concatenate([owned, np.zeros(len(self.ghosts) * width, owned.dtype)])
        self.in_place(width).fill(known)
        return known

    def owners(self, numbers: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.ranges, numbers, side="right") - 1

    def global_numbers(self, nodes: np.ndarray) -> np.ndarray:
        return np.concatenate([np.arange(self.first, self.first + self.owned), self.ghosts])[nodes]

    def including(self, numbers: np.ndarray) -> tuple[Numbering, np.ndarray]:
        """This numbering continued to hold these global numbers, and what it makes of them."""
        nodes = (numbers - self.first).astype(PETSc.IntType)
        foreign = np.flatnonzero((nodes < 0) | (nodes >= self.owned))
        ghosts = np.concatenate([self.ghosts, np.setdiff1d(numbers[foreign], self.ghosts)])
        order = np.argsort(ghosts)
        nodes[foreign] = self.owned + order[np.searchsorted(ghosts[order], numbers[foreign])]
        return Numbering(self.ranks, self.ranges, ghosts), nodes
