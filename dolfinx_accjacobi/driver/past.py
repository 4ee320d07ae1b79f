"""A guess from past solutions: the projection onto them in the energy norm (Fischer, 1998)."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from ..system.operator import Operator
from ..system.vectors import EPSILON

_DEPENDENT = 10 * EPSILON  # an eigenvalue of the scaled Gram matrix that rounding alone explains
_ENTRY_WORK = 2  # for each entry of the basis, in its three passes
_FADING = 0.75  # of the balance from solve to solve


class PastSolutions:
    """Spans the last `count` solutions with one matrix, by the newest and their differences.

    Differences keep the digits that an offset would take. It rests, for ever longer, whenever it
    has cost more work than it has saved. All calls are collective.
    """

    def __init__(self, operator: Operator, count: int) -> None:
        self._operator, self._count = operator, count
        self._work_per_decay, self._rests, self._next_rest = 0.0, 0, count
        self._forget()

    def _forget(self) -> None:
        self._basis = np.empty((0, 0), PETSc.ScalarType)
        self._gram = np.zeros((self._count,) * 2, PETSc.ScalarType)
        self._added, self._balance, self._has_guessed = 0, 0.0, False
        self._newest: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def _size(self) -> int:
        return min(self._added, self._count)

    def guess(self, x: np.ndarray, image: np.ndarray, b: np.ndarray) -> np.ndarray | None:
        """For the load b, given the last solution and its product with A."""
        if self._rests or not self._count:
            self._rests = max(self._rests - 1, 0)
            return None
        with np.errstate(all="ignore"):  # squares of extreme values overflow, and then gain nothing
            if self._newest is None or self._newest[0] is not x:
                self._add(x, image)
            size, self._has_guessed = self._size, True
            loads, gram = self._products(self._basis[:size], b - image), self._gram[:size, :size]
            scale = np.nan_to_num(gram.diagonal().real ** -0.5, posinf=0)
            values, vectors = np.linalg.eigh(np.nan_to_num(scale[:, None] * gram * scale))
            is_kept = values > max(_DEPENDENT * values[-1], -10 * values[0])
            kept = scale[:, None] * vectors[:, is_kept]
            coefficients = np.nan_to_num(kept / values[is_kept] @ (kept.conj().T @ loads))
            guess = np.einsum("k,ki", coefficients, self._basis[:size])
            return np.add(guess, x, out=guess)

    def learn(self, work: float, decay: float) -> None:
        """What the iterations of a solve took, and how far they lowered log ‖r‖."""
        self._work_per_decay = work / max(decay, 1.0)

    def settle(self, decay: float) -> None:
        """After each solve, with the decay that the guess has saved it."""
        if not self._has_guessed:
            return
        operator, self._has_guessed = self._operator, False
        entries = self._size * operator.matrix.getSize()[0] / operator.ranks.size
        cost = operator.work + _ENTRY_WORK * entries
        self._balance = _FADING * self._balance + decay * self._work_per_decay - cost
        if self._added >= self._count and self._balance < 0:
            self._forget()
            self._rests, self._next_rest = 2 * self._next_rest, 2 * self._next_rest

    def _add(self, x: np.ndarray, image: np.ndarray) -> None:
        """The last solution becomes its difference from this one, which replaces the oldest."""
        gram, size, on_coupled = self._gram, self._size, self._operator.on_coupled
        last, new = (self._added - 1) % self._count, self._added % self._count
        if self._newest is None:
            self._basis, row = np.empty((self._count, len(x)), x.dtype), np.zeros(0)
        else:
            change = on_coupled(np.subtract(x, self._newest[0], out=self._basis[last]))
            of_change = self._products(self._basis[:size], image - self._newest[1])
            row = gram[:size, last] + of_change
            row[last] = self._products(change[None], image)[0]
            gram[:size, last], gram[last, :size] = of_change, of_change.conj()
        self._basis[new] = x
        gram[:size, new], gram[new, :size] = row, row.conj()
        gram[new, new] = self._products(on_coupled(self._basis[new])[None], image)[0]
        self._newest, self._added = (x, image), self._added + 1

    def _products(self, vectors: np.ndarray, other: np.ndarray) -> np.ndarray:
        return self._operator.ranks.sums(np.einsum("ki,i", vectors, other.conj()).conj())
