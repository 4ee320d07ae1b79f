"""The smoothed prolongator P = (I − ω·D⁻¹Q)·T, where T spans the near null space piecewise."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from ..runtime.jit import kernel
from ..sweeps.halo import Halo
from ..system.operator import AssembledOperator
from ..system.rows import CSR, matrix_from_parts
from ..system.vectors import EPSILON, uint64
from .aggregation import OUTSIDE, Aggregates
from .tuning import Tuning

_LEAST_ROWS_ON_A_RANK = 500


class Coarsening:
    """The aggregates and the pattern of P: all that new values of the matrix leave alone."""

    def __init__(self, operator: AssembledOperator, mode_count: int, tuning: Tuning) -> None:
        ranks, rows, size = operator.ranks, operator.rows, operator.node_size
        aggregates = Aggregates(operator, tuning)
        self._damping = tuning.damping
        self.mode_count, self._aggregates = mode_count, aggregates.count
        starts = np.concatenate([[0], np.cumsum(ranks.mpi.allgather(aggregates.count))])
        self.coarse_size = int(starts[-1]) * mode_count
        first, last = _gathered_range(starts, ranks.rank, self.coarse_size)
        self._owned = first * mode_count, last * mode_count
        self._to_owners = Halo.of_numbers(ranks, starts * mode_count, np.arange(*self._owned))
        self._halo = Halo.of_numbers(ranks, rows.column_ranges, rows.ghosts)

        # Number the aggregates that this rank's rows touch, in their global order.
        self._of_row = np.repeat(aggregates.of_node, size)
        inside, own_start = self._of_row != OUTSIDE, starts[ranks.rank]
        of_ghost = self._halo.fetch(np.where(inside, self._of_row + own_start, OUTSIDE))
        foreign = np.unique(of_ghost[of_ghost != OUTSIDE])
        before = int(np.searchsorted(foreign, own_start))
        self._first_own = before
        self._numbers = np.insert(foreign, before, own_start + np.arange(aggregates.count))
        self._of_owned = np.where(inside, self._of_row + before, OUTSIDE).astype(np.int32)
        found = np.searchsorted(self._numbers, of_ghost)
        self._of_ghost = np.where(of_ghost != OUTSIDE, found, OUTSIDE).astype(np.int32)

        indptr = np.zeros(len(aggregates.of_node) + 1, np.int64)
        graph = aggregates.graph
        touched = np.empty(len(graph.values) + len(rows.ghost.values) + len(indptr), np.int32)
        _find_pattern(
            (*graph, np.ascontiguousarray(self._of_owned[::size])),
            (rows.ghost.indptr[::size].copy(), rows.ghost.indices, self._of_ghost),
            tuning.least_share,
            np.zeros(len(self._numbers) + 1),
            indptr,
            touched,
        )
        self._pattern = indptr, touched[: indptr[-1]].copy()
        is_owned = (first <= self._numbers) & (self._numbers < last)
        owned_blocks = int(np.count_nonzero(is_owned[self._pattern[1]]))
        blocks = owned_blocks, int(indptr[-1]) - owned_blocks
        self._entry_counts = [count * size * mode_count for count in blocks]

    def prolongator(
        self, operator: AssembledOperator, modes: np.ndarray, weights: np.ndarray
    ) -> tuple[PETSc.Mat, np.ndarray]:
        """P, and the coarse modes that it maps to `modes`. T is orthonormal in `weights`."""
        rows, count = operator.rows, self.mode_count
        modes = modes * operator.coupled[:, None]
        tentative = modes.copy()
        factors = np.zeros((self._aggregates, count, count), modes.dtype)
        _orthonormalise(self._of_row, weights, EPSILON**0.6, tentative, factors)
        owned, ghost = (
            CSR(
                np.zeros(operator.count + 1, PETSc.IntType),
                np.empty(entries, PETSc.IntType),
                np.empty(entries, PETSc.ScalarType),
            )
            for entries in self._entry_counts
        )
        longest = int(np.diff(self._pattern[0]).max(initial=0))
        _smooth(
            (*rows.owned, self._of_owned, modes),
            (*rows.ghost, self._of_ghost, self._halo.fetch(tentative)),
            (factors, self._first_own),
            self._damping * operator.coupled / operator.row_sums,
            (0,) * count,
            (operator.node_size, *self._pattern, self._numbers, *self._owned),
            (np.full(len(self._numbers) + 1, -1), np.zeros(longest * count, modes.dtype)),
            tuple(owned),
            tuple(ghost),
        )
        matrix = matrix_from_parts(operator.ranks, self._owned[1] - self._owned[0], owned, ghost)
        coarse_modes = factors.reshape(-1, count)
        if operator.ranks.size > 1:
            coarse_modes = self._to_owners.fetch(coarse_modes)
        return matrix, coarse_modes


def _gathered_range(starts: np.ndarray, rank: int, coarse_size: int) -> tuple[int, int]:
    """The aggregates that a rank owns on the coarse level.

    Neighbouring ranks pool a small level on the first of them. This is only P's column layout:
    PETSc's product then delivers the coarse matrix there.
    """
    size = len(starts) - 1
    group = -(-size // max(coarse_size // _LEAST_ROWS_ON_A_RANK, 1))
    first, last = (min(-(-r // group) * group, size) for r in (rank, rank + 1))
    return int(starts[first]), int(starts[last])


@kernel
def _find_pattern(
    owned: tuple,
    ghost: tuple,
    least_share: float,
    pull: np.ndarray,
    node_indptr: np.ndarray,
    touched: np.ndarray,
) -> None:
    """The sorted aggregates of each node: its own, those that pull it enough, and foreign ones.

    `pull` is shifted by one, to have a place for OUTSIDE.
    """
    indptr, indices, values, of_node = owned
    ghost_indptr, ghost_indices, of_ghost = ghost
    end = 0
    for node in range(len(of_node)):
        start, home = end, of_node[node]
        if home != OUTSIDE:
            touched[end], total = home, 0.0
            end += 1
            for k in range(uint64(indptr[node]), uint64(indptr[node + 1])):
                total += max(-values[k].real, 0.0)
                pull[uint64(of_node[uint64(indices[k])] + 1)] -= values[k].real
            pull[0] = pull[home + 1] = 0.0
            for k in range(uint64(indptr[node]), uint64(indptr[node + 1])):
                aggregate = of_node[uint64(indices[k])]
                touched[uint64(end)] = aggregate
                end += abs(pull[uint64(aggregate + 1)]) > least_share * total
                pull[uint64(aggregate + 1)] = 0.0
            for g in range(ghost_indptr[node], ghost_indptr[node + 1]):
                aggregate = of_ghost[ghost_indices[g]]
                if aggregate != OUTSIDE and pull[aggregate + 1] != node + 1:
                    touched[end], pull[aggregate + 1] = aggregate, node + 1
                    end += 1
            for later in range(start + 1, end):
                moving, place = touched[later], later
                while place > start and touched[place - 1] > moving:
                    touched[place] = touched[place - 1]
                    place -= 1
                touched[place] = moving
        node_indptr[node + 1] = end


@kernel
def _orthonormalise(
    of_row: np.ndarray, weights: np.ndarray, cut: float, modes: np.ndarray, factors: np.ndarray
) -> None:
    """Modified Gram-Schmidt in every aggregate at once. Dependent modes become zero columns."""
    count = modes.shape[1]
    for k in range(count):
        for row in range(len(of_row)):
            if of_row[row] != OUTSIDE:
                weighted = weights[row] * np.conj(modes[row, k])
                for later in range(k, count):
                    factors[of_row[row], k, later] += weighted * modes[row, later]
        for aggregate in range(len(factors)):
            left, removed = factors[aggregate, k, k].real, 0.0
            for earlier in range(k):
                removed += abs(factors[aggregate, earlier, k]) ** 2
            inverse = 1 / np.sqrt(left) if left > cut * cut * removed else 0.0
            for later in range(k, count):
                factors[aggregate, k, later] *= inverse
        for row in range(len(of_row)):
            length = factors[of_row[row], k, k].real if of_row[row] != OUTSIDE else 0.0
            modes[row, k] *= 1 / length if length > 0 else 0.0
            if length > 0:
                for later in range(k + 1, count):
                    modes[row, later] -= modes[row, k] * factors[of_row[row], k, later]


@kernel
def _smooth(
    owned: tuple,
    ghost: tuple,
    orthonormalisation: tuple,
    damping: np.ndarray,
    mode_slots: tuple,
    pattern: tuple,
    scratch: tuple,
    owned_part: tuple,
    ghost_part: tuple,
) -> None:
    """Fill the two parts of P. The length of `mode_slots` is the number of modes.

    A neighbour whose aggregate the pattern leaves out counts for the node's own, so that P still
    reproduces the modes. That is why the factors of `_orthonormalise` are divided out last.
    """
    indptr, indices, values, of_owned, modes = owned
    ghost_indptr, ghost_indices, ghost_values, of_ghost, ghost_tentative = ghost
    factors, first_own = orthonormalisation
    size, node_indptr, touched, numbers, first_owned, last_owned = pattern
    slot_of, sums = scratch
    near_indptr, near_indices, near_values = owned_part
    far_indptr, far_indices, far_values = ghost_part
    count, near, far = len(mode_slots), 0, 0
    for node in range(len(node_indptr) - 1):
        start, length = node_indptr[node], node_indptr[node + 1] - node_indptr[node]
        for slot in range(length):
            slot_of[uint64(touched[start + slot] + 1)] = slot * count
        for row in range(node * size, (node + 1) * size):
            if length > 0:
                factor, home = damping[row], slot_of[of_owned[row] + 1]
                for k in range(uint64(indptr[row]), uint64(indptr[row + 1])):
                    column = uint64(indices[k])
                    at = slot_of[uint64(of_owned[column] + 1)]
                    at, weight = home if at < 0 else at, factor * values[k]
                    for mode in range(count):
                        sums[uint64(at + mode)] -= weight * modes[column, mode]
                for g in range(ghost_indptr[row], ghost_indptr[row + 1]):
                    other = ghost_indices[g]
                    if of_ghost[other] != OUTSIDE:
                        for mode in range(count):
                            term = factor * ghost_values[g] * ghost_tentative[other, mode]
                            sums[slot_of[of_ghost[other] + 1] + mode] -= term
                for mode in range(count):
                    sums[uint64(home + mode)] += modes[uint64(row), mode]
            for slot in range(length):
                aggregate, at = touched[uint64(start + slot)], slot * count
                own, number = uint64(aggregate - first_own), numbers[uint64(aggregate)] * count
                for mode in range(count):
                    entry, sums[uint64(at + mode)] = sums[uint64(at + mode)], 0.0
                    if own < uint64(len(factors)):
                        pivot = factors[own, mode, mode].real
                        entry *= 1 / pivot if pivot > 0 else 0.0
                        for later in range(mode + 1, count):
                            sums[uint64(at + later)] -= entry * factors[own, mode, later]
                    if first_owned <= number < last_owned:
                        near_indices[uint64(near)] = number + mode - first_owned
                        near_values[uint64(near)] = entry
                        near += 1
                    else:
                        far_indices[far], far_values[far] = number + mode, entry
                        far += 1
            near_indptr[row + 1], far_indptr[row + 1] = near, far
        for slot in range(length):
            slot_of[uint64(touched[start + slot] + 1)] = -1
