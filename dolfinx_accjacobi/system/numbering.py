"""How nodes are shared among the ranks, and how their ghost values are exchanged.

A node's key holds its owner's rank and the number that the owner gives it, so no table is as long
as the number of ranks. Values travel by messages between neighbours. A star forest of PETSc's
would serve one layout of a vector, and building each takes a reduction as long as the number of
ranks. Here one handshake serves every layout, and sums have a fixed order.
"""

from __future__ import annotations

import functools
import hashlib
import itertools
import os
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..runtime import events
from ..runtime.ranks import Ranks
from .rows import offsets, runs, unknowns_of

# The communicator is PETSc's private one, whose own tags count down from the largest.
_REQUEST, _VALUES = 1, 2
_NUMBER_BITS = 40
_MOST_KEPT_HALOS = 100  # several hierarchies' worth
_LEAST_ROWS_ON_A_RANK = 500  # fewer take less time than their halo
_NO_KEYS = np.zeros(0, np.int64)


def keys_of(owners: np.ndarray | int, numbers: np.ndarray | int) -> np.ndarray:
    return (np.asarray(owners, np.int64) << _NUMBER_BITS) + np.asarray(numbers, np.int64)


def parts_of(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The owners of these keys, and the numbers that they give them."""
    return keys >> _NUMBER_BITS, keys & (2**_NUMBER_BITS - 1)


def unknown_keys(keys: np.ndarray, size: int) -> np.ndarray:
    """The keys of the unknowns of these nodes, which have `size` each."""
    owners, numbers = parts_of(keys)
    return keys_of(owners.repeat(size), unknowns_of(numbers, size))


class Numbering:
    """A rank's indices for nodes: the `owned` ones, numbered from `first`, then the `ghosts`."""

    def __init__(
        self, ranks: Ranks, owned: int, ghosts: np.ndarray = _NO_KEYS, first: int = 0
    ) -> None:
        self.ranks = ranks
        self.ghosts = ghosts
        self.owned, self.known = int(owned), int(owned) + len(ghosts)
        self.first, self.first_key = int(first), int(keys_of(ranks.rank, first))
        self._in_place: dict[int, Halo] = {}

    @functools.cached_property
    def total(self) -> int:
        """The number of nodes on all ranks. Collective."""
        return int(self.ranks.sum(self.owned)[0])

    @functools.cached_property
    def halo(self) -> Halo:
        """The ghosts' exchange, which is kept for equal numberings to find. Collective."""
        ranks = self.ranks
        own = np.append(self.ghosts, self.first_key)
        digest = tuple(ranks.sum(*np.frombuffer(hashlib.sha256(own).digest()[:12], np.uint32)))
        if digest not in ranks.halos:
            if len(ranks.halos) == _MOST_KEPT_HALOS:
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

    def sum_over_ranks(self, known: np.ndarray, width: int) -> None:
        """Give each known node the sum of all ranks' `width` numbers for it. Collective."""
        self.in_place(width).add_to_owners(known)
        self.in_place(width).fill(known)

    def keys(self, nodes: np.ndarray) -> np.ndarray:
        keys = nodes.astype(np.int64) + self.first_key
        foreign = np.flatnonzero(nodes >= self.owned)
        keys[foreign] = self.ghosts[nodes[foreign] - self.owned]
        return keys

    def global_numbers(self) -> np.ndarray:
        """The numbers that PETSc would give the known nodes. Collective."""
        return self.extended(self.ranks.before(self.owned) + np.arange(self.owned))

    def including(self, keys: np.ndarray) -> tuple[Numbering, np.ndarray]:
        """This numbering continued to hold these keys, and their indices in it."""
        nodes = keys - self.first_key
        foreign = np.flatnonzero((nodes < 0) | (nodes >= self.owned))
        ghosts = np.concatenate([self.ghosts, np.setdiff1d(keys[foreign], self.ghosts)])
        order = np.argsort(ghosts)
        nodes[foreign] = self.owned + order[np.searchsorted(ghosts[order], keys[foreign])]
        return Numbering(self.ranks, self.owned, ghosts, self.first), nodes.astype(PETSc.IntType)

    def split(self, pieces: int) -> Numbering:
        """The numbering with `pieces` nodes in the place of each one. Collective."""
        ghosts = unknown_keys(self.ghosts, pieces)
        finer = Numbering(self.ranks, self.owned * pieces, ghosts, self.first * pieces)
        finer.halo = self.halo.widened(pieces)
        return finer

    def pooled(self, width: int) -> tuple[Numbering, np.ndarray]:
        """Moves a small level to fewer ranks, and gives each known node's new index. Collective.

        The first of a group takes its nodes. Groups are nested, so a rank that is idle stays so.
        """
        ranks = self.ranks
        wanted = max(self.total * width // _LEAST_ROWS_ON_A_RANK, 1)
        if wanted >= ranks.size:
            return self, np.arange(self.known, dtype=PETSc.IntType)
        leader = ranks.rank - ranks.rank % 2 ** ((ranks.size - 1) // wanted).bit_length()
        counts = delivered(ranks.mpi, {leader: np.array([self.owned])} if self.owned else {})
        starts = np.cumsum([0, *(count for (count,) in counts.values())], dtype=np.int64)
        answers = delivered(ranks.mpi, {peer: starts[k : k + 1] for k, peer in enumerate(counts)})
        keys = keys_of(leader, answers.get(leader, 0) + np.arange(self.owned))
        return Numbering(ranks, starts[-1]).including(self.extended(keys))


def joined(numberings: Sequence[Numbering]) -> tuple[Numbering, list[np.ndarray]]:
    """One numbering for the nodes of several, and the new index of each one's nodes. Collective.

    Each rank numbers its nodes of the first, then those of the second, and so on.
    """
    *starts, owned = itertools.accumulate((each.owned for each in numberings), initial=0)
    whole = Numbering(numberings[0].ranks, owned)
    keys = [
        each.extended(whole.keys(start + np.arange(each.owned)))
        for each, start in zip(numberings, starts, strict=True)
    ]
    whole, nodes = whole.including(np.concatenate(keys))
    return whole, np.split(nodes, np.cumsum([each.known for each in numberings])[:-1])


def delivered(mpi: MPI.Comm, parcels: Mapping[int, np.ndarray]) -> dict[int, np.ndarray]:
    """Send 64-bit integers to ranks that do not expect them. Gives what came, by sender.

    This is the nonblocking consensus of Hoefler, Siebert and Lumsdaine (2010). Collective.
    """
    sends = [mpi.Issend(parcel, peer, _REQUEST) for peer, parcel in parcels.items()]
    received = {}
    status = MPI.Status()
    barrier = None
    while barrier is None or not barrier.Test():
        if mpi.Iprobe(MPI.ANY_SOURCE, _REQUEST, status):
            received[status.source] = np.empty(status.Get_count(MPI.INT64_T), np.int64)
            mpi.Recv(received[status.source], status.source, _REQUEST)
        elif barrier is None and MPI.Request.Testall(sends):
            barrier = mpi.Ibarrier()
        else:
            os.sched_yield()
    mpi.Barrier()  # or a rank that is still probing could take a parcel of the next round
    events.count_messages(*map(_traffic, (parcels, received)))
    events.count_collectives(2)
    return dict(sorted(received.items()))


def _traffic(parcels: Mapping[int, np.ndarray]) -> tuple[int, int]:
    return len(parcels), sum(parcel.nbytes for parcel in parcels.values())


class Side(NamedTuple):
    """The entries `places[bounds[k] : bounds[k + 1]]` go to `peers[k]`, or come from there."""

    peers: list[int]
    bounds: np.ndarray
    places: np.ndarray

    def widened(self, width: int) -> Side:
        return Side(self.peers, self.bounds * width, unknowns_of(self.places, width))

    def of_rows(self, indptr: np.ndarray) -> Side:
        starts = indptr[self.places]
        lengths = indptr[self.places + 1] - starts
        return Side(self.peers, offsets(lengths)[self.bounds], runs(starts, lengths))


class _Channel:
    """The buffers and persistent requests of an exchange in one direction."""

    def __init__(self, mpi: MPI.Comm, source: Side, target: Side, dtype: np.dtype) -> None:
        self.outgoing, self.incoming = (np.empty(len(s.places), dtype) for s in (source, target))
        sent, received = _by_peer(source, self.outgoing), _by_peer(target, self.incoming)
        self._requests = [mpi.Recv_init(part, peer, _VALUES) for peer, part in received.items()]
        self._requests += [mpi.Send_init(part, peer, _VALUES) for peer, part in sent.items()]
        self._traffic = _traffic(sent), _traffic(received)

    def start(self) -> None:
        MPI.Prequest.Startall(self._requests)
        events.count_messages(*self._traffic)

    def wait(self) -> np.ndarray:
        MPI.Request.Waitall(self._requests)
        return self.incoming

    def __del__(self) -> None:
        for request in [] if MPI.Is_finalized() else self._requests:
            request.Free()


def _by_peer(side: Side, buffer: np.ndarray) -> dict[int, np.ndarray]:
    ends = zip(side.peers, side.bounds[:-1], side.bounds[1:], strict=True)
    return {peer: buffer[first:last].view(np.uint8) for peer, first, last in ends if last > first}


class Halo:
    """Brings the `owned` entries of each rank to the `ghosts` that stand for them on others.

    Only `asking` involves all ranks. An exchange involves only those that it names.
    """

    def __init__(self, mpi: MPI.Comm, owned: Side, ghosts: Side) -> None:
        self._mpi = mpi
        self._owned, self._ghosts = owned, ghosts
        self.sources, self.targets = owned.places, ghosts.places
        self.neighbours = len({*owned.peers, *ghosts.peers})
        self._channels: dict[np.dtype, _Channel] = {}

    @classmethod
    def asking(cls, mpi: MPI.Comm, owners: np.ndarray, numbers: np.ndarray, first: int) -> Halo:
        """Ghost k is what rank `owners[k]` numbers `numbers[k]`. This one counts from `first`."""
        order = np.argsort(owners, kind="stable")
        peers, counts = np.unique(owners, return_counts=True)
        ghosts = Side(peers.tolist(), offsets(counts), order)
        wishes = dict(zip(ghosts.peers, np.split(numbers[order], ghosts.bounds[1:]), strict=False))
        asked = delivered(mpi, wishes) if mpi.size > 1 else {}
        places = np.concatenate([numbers[:0], *asked.values()]) - first
        lengths = np.array([len(parcel) for parcel in asked.values()], np.int64)
        return cls(mpi, Side(list(asked), offsets(lengths), places), ghosts)

    def relocated(self, positions: np.ndarray | None, targets: np.ndarray) -> Halo:
        """The exchange for vectors with entry i at `positions[i]`, and ghost k at `targets[k]`."""
        sources = self.sources if positions is None else positions[self.sources].astype(np.intp)
        ghosts = self._ghosts._replace(places=targets[self.targets].astype(np.intp))
        return Halo(self._mpi, self._owned._replace(places=sources), ghosts)

    def widened(self, width: int) -> Halo:
        """The same exchange for `width` consecutive numbers in the place of each one."""
        if width == 1:
            return self
        return Halo(self._mpi, self._owned.widened(width), self._ghosts.widened(width))

    @functools.cached_property
    def reversed(self) -> Halo:
        """The exchange from ghosts to owners. Its k-th result is for the entry `sources[k]`."""
        results = self._owned._replace(places=np.arange(len(self.sources)))
        return Halo(self._mpi, self._ghosts, results)

    def of_rows(self, indptr: np.ndarray) -> tuple[np.ndarray, Halo]:
        """The `indptr` of the ghost rows of a sparse matrix, and the halo of their entries."""
        fetched = offsets(self.deliver(indptr[self.sources + 1] - indptr[self.sources]))
        return fetched, Halo(self._mpi, self._owned.of_rows(indptr), self._ghosts.of_rows(fetched))

    def fetch(self, owned: np.ndarray) -> np.ndarray:
        """The ghost values of an array."""
        return self.deliver(owned[self.sources])

    def deliver(self, at_sources: np.ndarray) -> np.ndarray:
        """`fetch`, given only the entries that others want."""
        channel = _Channel(self._mpi, self._owned, self._ghosts, at_sources.dtype)
        channel.outgoing[:] = at_sources
        channel.start()
        ghosts = np.empty(len(self.targets), at_sources.dtype)
        ghosts[self.targets] = channel.wait()
        return ghosts

    def begin(self, vector: np.ndarray) -> None:
        """Start to fill the ghost entries of a vector that holds both kinds."""
        if self.neighbours:
            if vector.dtype not in self._channels:
                ends = self._owned, self._ghosts
                self._channels[vector.dtype] = _Channel(self._mpi, *ends, vector.dtype)
            channel = self._channels[vector.dtype]
            vector.take(self.sources, out=channel.outgoing, mode="clip")  # "raise" would copy
            channel.start()

    def end(self, vector: np.ndarray) -> None:
        if self.neighbours:
            vector[self.targets] = self._channels[vector.dtype].wait()

    def fill(self, vector: np.ndarray) -> None:
        self.begin(vector)
        self.end(vector)

    def add_to_owners(self, vector: np.ndarray) -> None:
        """The reverse of `fill`: each ghost entry is added to the entry that it stands for."""
        if self.neighbours:
            self.reversed.begin(vector)
            np.add.at(vector, self.sources, self.reversed._channels[vector.dtype].wait())
