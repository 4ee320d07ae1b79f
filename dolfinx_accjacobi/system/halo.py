"""The exchange of ghost values, by messages between neighbours.

A star forest of PETSc's would serve one layout of a vector, and building each takes a reduction
as long as the number of ranks. Here one handshake serves every layout, and sums have a fixed order.
"""

from __future__ import annotations

import functools
import os
from collections.abc import Mapping
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ..runtime import events
from .rows import offsets, runs, spread

# The communicator is PETSc's private one, whose own tags count down from the largest.
_REQUEST, _VALUES = 1, 2


def delivered(mpi: MPI.Comm, parcels: Mapping[int, np.ndarray]) -> dict[int, np.ndarray]:
    """Send 64-bit integers to ranks that do not expect them. Gives what came, by sender.

    This is the nonblocking consensus of Hoefler, Siebert and Lumsdaine (2010). Collective.
    """
    sends = [mpi.Issend(parcel, peer, _REQUEST) for peer, parcel in parcels.items()]
    received, status, barrier = {}, MPI.Status(), None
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
        return Side(self.peers, self.bounds * width, spread(self.places, width))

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
        self._mpi, self._owned, self._ghosts = mpi, owned, ghosts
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
        """For vectors with owned entry i at `positions[i]`, and ghost k at `targets[k]`."""
        sources = self.sources if positions is None else positions[self.sources].astype(np.intp)
        ghosts = self._ghosts._replace(places=targets[self.targets].astype(np.intp))
        return Halo(self._mpi, self._owned._replace(places=sources), ghosts)

    def widened(self, width: int) -> Halo:
        """The same exchange for `width` consecutive numbers in the place of each one."""
        if width == 1:
            return self
        return Halo(self._mpi, self._owned.widened(width), self._ghosts.widened(width))

    def reversed(self) -> Halo:
        """Fetches from the ghosts. Its k-th result is for the owned entry `sources[k]`."""
        return Halo(
            self._mpi, self._ghosts, self._owned._replace(places=np.arange(len(self.sources)))
        )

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
            self._backward.begin(vector)
            np.add.at(vector, self.sources, self._backward._channels[vector.dtype].wait())

    @functools.cached_property
    def _backward(self) -> Halo:
        return self.reversed()
