"""Where a solve starts, and what its tolerance refers to: people read differences, not offsets."""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..system.norms import Norms
from ..system.nullspace import ConstantProjection
from ..system.operator import AssembledOperator, Operator
from ..system.rows import EPSILON, are_compiled, local_dot
from .iterate import Candidate, Iterate

_SAME_RESIDUAL = 2  # times: beyond it, a matrix-free operator has changed unseen
_DEPENDENT = 10 * EPSILON  # an eigenvalue of the scaled Gram matrix that rounding alone explains
_BASIS_ENTRY_WORK = 2  # for each entry of the past solutions, in their three passes
_FADING = 0.75  # of the balance of saved work, from solve to solve


class Errors(NamedTuple):
    """Estimates of the relative error, in the worst field."""

    truncation: float = 0.0  # what more iterations would remove, as a share of what varies in x
    rounding: float = 0.0  # what they would not, likewise


class Solution(NamedTuple):
    """A solve's answer, in the user's units."""

    x: np.ndarray
    b: np.ndarray | None  # None once the matrix has changed
    image: np.ndarray | None  # A·x, likewise
    norms: Norms
    scales: Norms  # see `Reference`
    errors: Errors | None


class Reference:
    """The reference solution x₀: the trivial part of x, or the last solution if that is better.

    `rtol` is a share of `scales`, the least residuals of zero and of these two. The plain norm
    has no reference but zero. Collective.
    """

    trivial: Candidate | None = None  # the Dirichlet values, with the best constants elsewhere
    solution: Candidate | None = None  # x₀
    recalled: Candidate | None = None  # the last solution
    known_errors: Errors | None = None  # of the last solution, if the system is the very same

    def __init__(
        self, iterate: Iterate, constants: ConstantProjection, is_symmetric: bool = True
    ) -> None:
        self.constants = constants
        self.scales = iterate.rhs_norms
        self._iterate = iterate
        self._is_symmetric = is_symmetric
        if iterate.norm.is_scaled and iterate.rhs_norms.total != 0:
            best = constants.fit(iterate.b)
            self.trivial = self._candidate(constants.vector(best), constants.image(best))
            self._refer_to(self.trivial, self.trivial.norms)

    def recall(self, last: Solution, keeps_guess: bool) -> None:
        """With `keeps_guess`, the iteration will not start from x₀."""
        iterate, trivial = self._iterate, self.trivial
        if trivial is None:
            return
        # A matrix-free operator may have changed unseen, so its old product is not trusted.
        image = last.image if isinstance(iterate.operator, AssembledOperator) else None
        image = None if image is None else image * iterate.factor
        self.recalled = recalled = self._candidate(last.x * iterate.factor, image)
        if not recalled.norms.total < trivial.norms.total:
            return
        is_close = (recalled.norms.fields <= _SAME_RESIDUAL * last.norms.fields).all()
        is_close = is_close and last.b is not None
        if is_close and not iterate.operator.ranks.any((last.b != iterate.b.array_r).any()):
            # From another guess, x − x₀ would be all error, and a share of it lies below rounding.
            self._refer_to(trivial if keeps_guess else recalled, last.scales)
            self.known_errors = last.errors
        else:
            self._refer_to(recalled, recalled.norms)

    def of_least_energy(self) -> Candidate | None:
        """If that is not the iterate. Under bounds, a residual says little about a start."""
        iterate, candidates = self._iterate, list(filter(None, (self.trivial, self.recalled)))
        x, r = iterate.x.array_r, iterate.r.array_r
        gains = iterate.operator.ranks.sum(*(local_dot(c.x - x, c.r + r) for c in candidates))
        return [None, *candidates][np.argmax([0, *gains])]

    def _candidate(self, x: np.ndarray, image: np.ndarray | None) -> Candidate:
        b = self._iterate.b
        if image is not None and self._is_symmetric:
            image = self.constants.image_with_dirichlet_values(b, image)
        else:
            image = None
        return self._iterate.candidate(self.constants.with_dirichlet_values(b, x), image)

    def _refer_to(self, solution: Candidate, norms: Norms) -> None:
        self.solution = solution
        fields = np.fmin(self.scales.fields, norms.fields)
        coupled = min(self.scales.coupled, norms.coupled)
        self.scales = self.scales._replace(fields=fields, coupled=coupled)


class PastSolutions:
    """Projects onto the last `count` solutions with one matrix, in the energy norm (Fischer, 1998).

    The newest and their differences span them, which keeps the digits that an offset would take.
    It rests, for ever longer, whenever it has cost more work than it has saved. Collective.
    """

    def __init__(self, operator: Operator, count: int) -> None:
        self._operator = operator
        self._count = count
        self.work_per_decay = 0.0  # that the last solve's iterations took to lower log ‖r‖ by 1
        self._rests, self._next_rest = 0, count  # in solves
        self._forget()

    def _forget(self) -> None:
        self._basis = np.empty((0, 0), PETSc.ScalarType)
        self._gram = np.zeros((self._count,) * 2, PETSc.ScalarType)
        self._added = 0
        self._balance = 0.0  # the work that guesses have saved, less what they have cost
        self._has_guessed = False
        self._newest: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def _size(self) -> int:
        return min(self._added, self._count)

    def guess(self, x: np.ndarray, image: np.ndarray, b: np.ndarray) -> np.ndarray | None:
        """For the load b, given the last solution and its product with A."""
        if self._rests or not self._count:
            self._rests = max(self._rests - 1, 0)
            return None
        if self._newest is None or self._newest[0] is not x:
            self._add(x, image)
        size = self._size
        self._has_guessed = True
        loads, gram = self._products(self._basis[:size], b - image), self._gram[:size, :size]
        scale = np.nan_to_num(gram.diagonal().real ** -0.5, posinf=0)
        values, vectors = np.linalg.eigh(np.nan_to_num(scale[:, None] * gram * scale))
        is_kept = values > max(_DEPENDENT * values[-1], -10 * values[0])
        kept = scale[:, None] * vectors[:, is_kept]
        coefficients = np.nan_to_num(kept / values[is_kept] @ (kept.conj().T @ loads))
        guess = np.einsum("k,ki", coefficients, self._basis[:size])
        return np.add(guess, x, out=guess)

    def settle(self, decay: float) -> None:
        """After each solve, with the decay that the guess has saved it."""
        if not self._has_guessed:
            return
        operator = self._operator
        self._has_guessed = False
        entries = self._size * operator.matrix.getSize()[0] / operator.ranks.size
        cost = operator.work + _BASIS_ENTRY_WORK * entries
        self._balance = _FADING * self._balance + decay * self.work_per_decay - cost
        if self._added >= self._count and self._balance < 0:
            self._forget()
            self._rests = self._next_rest = 2 * self._next_rest

    def _add(self, x: np.ndarray, image: np.ndarray) -> None:
        """The last solution becomes its difference from this one, which replaces the oldest."""
        gram, size, on_coupled = self._gram, self._size, self._operator.on_coupled
        last, new = (self._added - 1) % self._count, self._added % self._count
        if self._newest is None:
            self._basis = np.empty((self._count, len(x)), x.dtype)
            row = np.zeros(0)
        else:
            change = on_coupled(np.subtract(x, self._newest[0], out=self._basis[last]))
            of_change = self._products(self._basis[:size], image - self._newest[1])
            row = gram[:size, last] + of_change
            row[last] = self._products(change[None], image)[0]
            gram[:size, last], gram[last, :size] = of_change, of_change.conj()
        self._basis[new] = x
        gram[:size, new], gram[new, :size] = row, row.conj()
        gram[new, new] = self._products(on_coupled(self._basis[new])[None], image)[0]
        self._newest = x, image
        self._added += 1

    def _products(self, vectors: np.ndarray, other: np.ndarray) -> np.ndarray:
        if are_compiled(vectors, other):
            return np.array(self._operator.ranks.sum(*(local_dot(v, other) for v in vectors)))
        return self._operator.ranks.sums(np.einsum("ki,i", vectors, other.conj()).conj())
