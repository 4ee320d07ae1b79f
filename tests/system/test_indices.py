"""The numbering and its halos, also past 2³¹. `make test-64` runs this with 64-bit indices."""

import re

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp

import dolfinx_accjacobi as aj
from algebra import WORLD, gathered, laplacian, to_petsc, vector, waves
from dolfinx_accjacobi.runtime.ranks import Ranks
from dolfinx_accjacobi.system.numbering import Numbering, keys_of, parts_of

OWNED = 7


def ring(start):
    """Each rank has two nodes of every other as ghosts. Also gives each known node's number."""
    ranks = Ranks(matrix := to_petsc(sp.eye(3)))
    ranks.matrix = matrix  # the communicator lives only as long as a PETSc object uses it
    others = np.delete(np.arange(WORLD.size), WORLD.rank)
    owners = np.tile(others[::-1], 2)
    numbers = start * (1 + owners) + np.repeat([5, 1], len(others))
    first = start * (1 + WORLD.rank)
    nodes = Numbering(ranks, OWNED, keys_of(owners, numbers), first)
    return nodes, np.concatenate([first + np.arange(OWNED), numbers])


@pytest.mark.parametrize("start", [OWNED, 2**31 - 3, 3 * 2**33])
@pytest.mark.parallel
def test_ghosts_find_their_owners(start):
    nodes, numbers = ring(start)
    assert np.array_equal(nodes.extended(numbers[:OWNED]), numbers)
    keys = nodes.keys(order := np.arange(nodes.known, dtype=np.int32)[::-1])
    assert np.array_equal(parts_of(keys)[1], numbers[::-1])
    assert np.array_equal(nodes.including(keys)[1], order)

    thirds = (3 * numbers[:, None] + np.arange(3)).ravel()
    finer = nodes.split(3)
    assert np.array_equal(finer.extended(thirds[: 3 * OWNED]), thirds)
    assert np.array_equal(parts_of(finer.keys(np.arange(finer.known)))[1], thirds)

    nodes.in_place().add_to_owners(counts := np.ones(nodes.known))
    assert counts[:OWNED].tolist() == [1, WORLD.size, 1, 1, 1, WORLD.size, 1]


def test_a_small_level_is_pooled_on_the_first_rank():
    nodes, numbers = ring(2**32)
    pool, moved = nodes.pooled(width=1)
    assert pool.owned == OWNED * WORLD.size * (WORLD.rank == 0)
    expected = (numbers // 2**32 - 1) * OWNED + numbers % 2**32
    assert np.array_equal(pool.global_numbers()[moved], expected)


def test_new_values_need_no_new_handshake():
    A = to_petsc(laplacian(60, 60))
    solver = aj.Solver(A, metric="multilevel")
    solver.solve(vector(A, 1.0), vector(A))
    halos = dict(solver._ranks.halos)
    A.shift(0.01)
    assert solver.solve(vector(A, waves(3600)), vector(A)).iterations > 0
    assert solver._ranks.halos == halos


@pytest.mark.parallel
def test_no_call_of_the_hierarchy_is_as_long_as_the_number_of_ranks(monkeypatch):
    called, construct = set(), Ranks.__init__

    class Overheard(MPI.Intracomm):
        def __getattribute__(self, name):
            called.add(name.lower())
            return super().__getattribute__(name)

    def overhear(ranks, shared):
        construct(ranks, shared)
        ranks.mpi = Overheard(ranks.mpi)

    monkeypatch.setattr(Ranks, "__init__", overhear)
    A = to_petsc(laplacian(60, 60))
    aj.Solver(A, metric="multilevel").solve(vector(A, 1.0), vector(A))
    assert "allreduce" in called
    assert not [name for name in called if re.search("gather|scatter|alltoall", name)]


@pytest.mark.parametrize("metric", ["diagonal", "multilevel", "block", "block_norm", "direct"])
def test_every_metric_takes_petscs_indices(metric):
    A = to_petsc(matrix := sp.kron(laplacian(30, 30), np.eye(3) + 0.2), block=3)
    aj.Solver(A, metric=metric).solve(vector(A, matrix @ waves(2700)), x := vector(A))
    np.testing.assert_allclose(gathered(x), waves(2700), atol=1e-5)
