"""How nodes are spread over the ranks, with no table as long as the number of ranks.

A node's key holds its owner's rank, and the number that the owner gives it.
"""

from __future__ import annotations

import functools
import hashlib

import numpy as np
from petsc4py import PETSc

from ..runtime.ranks import Ranks
from .halo import Halo, delivered
from .rows import spread

_NUMBER_BITS = 40
_MOST_KEPT = 100  # halos: several hierarchies' worth
_LEAST_ROWS_ON_A_RANK = 500  # fewer take less time than their halo
_NO_KEYS = np.zeros(0, np.int64)


def keys_of(owners: np.ndarray | int, numbers: np.ndarray | int) -> np.ndarray:
    return (np.asarray(owners, np.int64) << _NUMBER_BITS) + np.asarray(numbers, np.int64)


def parts_of(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The owners, and the numbers."""
    return keys >> _NUMBER_BITS, keys & (2**_NUMBER_BITS - 1)


def spread_keys(keys: np.ndarray, size: int) -> np.ndarray:
    """Those of `size` unknowns for each node."""
    owners, numbers = parts_of(keys)
    return keys_of(owners.repeat(size), spread(numbers, size))


class Numbering:
    """A rank's indices for nodes: the `owned` ones, numbered from `first`, then the `ghosts`."""

    def __init__(
        self, ranks: Ranks, owned: int, ghosts: np.ndarray = _NO_KEYS, first: int = 0
    ) -> None:
        self.ranks, self.owned, self.ghosts, self.first = ranks, int(owned), ghosts, int(first)
        self.known, self.first_key = self.owned + len(ghosts), int(keys_of(ranks.rank, first))
        self._in_place: dict[int, Halo] = {}

    @functools.cached_property
    def total(self) -> int:
        """Collective."""
        return int(self.ranks.sum(self.owned)[0])

    @functools.cached_property
    def halo(self) -> Halo:
        """Collective. New values of a matrix find the halos of the old ones."""
        ranks, own = self.ranks, np.append(self.ghosts, self.first_key)
        digest = tuple(ranks.sum(*np.frombuffer(hashlib.sha256(own).digest()[:12], np.uint32)))
        if digest not in ranks.halos:
            if len(ranks.halos) == _MOST_KEPT:
                ranks.halos.clear()
            ranks.halos[digest] = Halo.asking(ranks.mpi, *parts_of(self.ghosts), self.first)
        return ranks.halos[digest]

    def in_place(self, width: int = 1) -> Halo:
        """The halo of arrays with `width` numbers for each known node. Collective."""
        if width not in self._in_place:
            ghosts = np.arange(self.owned, self.known)
            self._in_place[width] = self.halo.relocated(None, ghosts).widened(width)
        return self._in_place[width]

    def extended(self, owned: np.ndarray, width: int = 1) -> np.ndarray:
        """A flat array with `width` numbers for each node, followed by the ghosts'. Collective."""
        if self.ranks.size == 1:
            return owned
        known = np.concatenate([owned, np.zeros(len(self.ghosts) * width, owned.dtype)])
        self.in_place(width).fill(known)
        return known

    def keys(self, nodes: np.ndarray) -> np.ndarray:
        keys, foreign = nodes.astype(np.int64) + self.first_key, np.flatnonzero(nodes >= self.owned)
        keys[foreign] = self.ghosts[nodes[foreign] - self.owned]
        return keys

    def global_numbers(self) -> np.ndarray:
        """Of the known nodes, as PETSc would count them. Collective."""
        return self.extended(self.ranks.before(self.owned) + np.arange(self.owned))

    def including(self, keys: np.ndarray) -> tuple[Numbering, np.ndarray]:
        """This numbering continued to hold these keys, and what it makes of them."""
        nodes = keys - self.first_key
        foreign = np.flatnonzero((nodes < 0) | (nodes >= self.owned))
        ghosts = np.concatenate([self.ghosts, np.setdiff1d(keys[foreign], self.ghosts)])
        order = np.argsort(ghosts)
        nodes[foreign] = self.owned + order[np.searchsorted(ghosts[order], keys[foreign])]
        return Numbering(self.ranks, self.owned, ghosts, self.first), nodes.astype(PETSc.IntType)

    def without_ghosts(self) -> Numbering:
        return Numbering(self.ranks, self.owned, first=self.first)

    def split(self, pieces: int) -> Numbering:
        """With so many nodes in the place of each. Collective."""
        ghosts = spread_keys(self.ghosts, pieces)
        finer = Numbering(self.ranks, self.owned * pieces, ghosts, self.first * pieces)
        finer.halo = self.halo.widened(pieces)
        return finer

    def pooled(self, width: int) -> tuple[Numbering, np.ndarray]:
        """Moves a small level to fewer ranks, and gives each known node's new index. Collective.

        The first of a group takes its nodes. Groups are nested, so a rank that is idle stays so.
        """
        ranks, wanted = self.ranks, max(self.total * width // _LEAST_ROWS_ON_A_RANK, 1)
        if wanted >= ranks.size:
            return self, np.arange(self.known, dtype=PETSc.IntType)
        leader = ranks.rank - ranks.rank % 2 ** ((ranks.size - 1) // wanted).bit_length()
        counts = delivered(ranks.mpi, {leader: np.array([self.owned])} if self.owned else {})
        starts = np.cumsum([0, *(count for (count,) in counts.values())], dtype=np.int64)
        answers = delivered(ranks.mpi, {peer: starts[k : k + 1] for k, peer in enumerate(counts)})
        keys = keys_of(leader, answers.get(leader, 0) + np.arange(self.owned))
        return Numbering(ranks, starts[-1]).including(self.extended(keys))
