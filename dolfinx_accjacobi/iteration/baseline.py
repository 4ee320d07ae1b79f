"""What a solution is measured from, since people read differences and not offsets."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..runtime.owner import Owner
from ..system.fields import Space
from ..system.norms import Judgement
from ..system.offsets import Offsets
from ..system.residual import Correction, TrueResidual
from ..system.vectors import EPSILON

_WORTH_A_MOVE = 0.5  # of the guess's residual: for less gain, a smooth start is better left alone
_SAME_LOAD = 2  # times its final residual: the last solution has nothing new to answer


class Scales(NamedTuple):
    """What `rtol` is a share of."""

    fields: np.ndarray  # the least residual of b and the baselines, in each field
    coupled: float


class Solution(NamedTuple):
    """The last solve's answer, in the user's units. It outlives a change of the matrix."""

    x: PETSc.Vec
    truth: Judgement
    scales: Scales
    error: float | None
    owner: Owner


class Baseline(Owner):
    """x₀ is the trivial part of the solution, or the last solution if that is better.

    Under the plain norm it is zero.
    """

    scales: Scales

    def __init__(self, residual: TrueResidual, space: Space, earlier: Baseline | None) -> None:
        self._residual, self._gauge, operator = residual, residual.gauge, residual.operator
        self._last: Solution | None = None
        self.known_error: float | None = None
        if self._gauge.is_scaled:
            self._offsets = Offsets(operator, space)
            self._x, self._r = (self.own(operator.new_vector()) for _ in range(2))
            last = earlier._last if earlier else None
            fits = last and (last.x.getLocalSize(), len(last.scales.fields)) == (
                operator.count,
                self._gauge.field_count,
            )
            if earlier and not operator.ranks.any(not fits):
                self._last = last

    def establish(self, recalls: bool, keeps_guess: bool) -> None:
        """For the b that the residual has just taken.

        `recalls` admits the last solution. With `keeps_guess`, the run will not start from x₀.
        """
        residual, of_b = self._residual, self._residual.of_b
        self.scales, self.known_error = Scales(of_b.norms, of_b.coupled.norm), None
        self._judgement = of_b
        if not self._gauge.is_scaled or of_b.total == 0:
            return
        self._offsets.fit(residual.b, self._x)
        self._judgement = residual.try_out(self._x, self._r)
        self._lower_scales(self._judgement)
        if recalls and self._last is not None:
            self._consider(self._last, keeps_guess)

    def _consider(self, last: Solution, keeps_guess: bool) -> None:
        residual, scratch = self._residual, Owner()
        x, r = (scratch.own(residual.operator.new_vector()) for _ in range(2))
        residual.copy_in(last.x, x)
        self._offsets.set_dirichlet_values(residual.b, x)
        judgement = residual.try_out(x, r)
        if not judgement.total < self._judgement.total:
            return
        if (judgement.norms <= _SAME_LOAD * last.truth.norms).all() and last.truth.total > 0:
            fields = np.minimum(self.scales.fields, last.scales.fields)
            self.scales = Scales(fields, min(self.scales.coupled, last.scales.coupled))
            self.known_error = last.error
            if keeps_guess:  # x − x₀ would be all error, and a share of it lies below rounding
                return
        else:
            self._lower_scales(judgement)
        x.copy(self._x)
        r.copy(self._r)
        self._judgement = judgement

    def _lower_scales(self, judgement: Judgement) -> None:
        fields, coupled = self.scales
        self.scales = Scales(np.fmin(fields, judgement.norms), min(coupled, judgement.coupled.norm))

    def offer_start(self) -> bool:
        """Continue from x₀ if it is much better than the guess, and tell whether it is."""
        gains = self._judgement.total < _WORTH_A_MOVE * self._residual.truth.total
        if moves := gains and self._gauge.is_scaled:
            self._residual.move_to(self._x, self._r, self._judgement)
        return moves

    def remember(self, error: float | None) -> None:
        """The judged x is a solution."""
        if self._gauge.is_scaled:
            owner = self._last.owner if self._last else Owner()
            x = self._last.x if self._last else owner.own(self._residual.operator.new_vector())
            self._residual.export(x)
            self._last = Solution(x, self._residual.truth, self.scales, error, owner)

    def errors(self, error_energy: float, last_move: Correction | None) -> tuple[float, float]:
        """Two errors of the judged x, as shares of x − x₀: one to iterate away, one of rounding.

        `error_energy` estimates ⟨e, Qe⟩, and `last_move` adds a vector about as large as e.
        """
        residual, gauge, operator = self._residual, self._gauge, self._residual.operator
        scratch, x = Owner(), residual.x.array_r * operator.coupled
        # If x₀ is the solution, nothing varies but rounding errors.
        varies = gauge.is_scaled and self._judgement.norm > self._judgement.floor
        change = x - self._x.array_r * operator.coupled if varies else x
        load = self._r if varies else residual.b
        terms = gauge.dots(change, load.array_r) + gauge.dots(x, x * operator.row_sums)
        terms += gauge.dots(change, change * operator.row_sums)
        if last_move is not None:
            (move := scratch.own(operator.new_vector())).zeroEntries()
            last_move(move)
            terms += gauge.dots(move.array_r, move.array_r * operator.row_sums)
        totals = np.reshape(operator.ranks.sum(*terms), (-1, gauge.field_count))
        gain, size, changed, *moved = np.abs(totals[:, ~residual.left_out]).sum(axis=1).tolist()
        if not (gain > 0 and changed > 0):
            return 0.0, 0.0
        remaining = max([error_energy / gain, *(square / changed for square in moved)])
        return math.sqrt(remaining), EPSILON * math.sqrt(size) * math.sqrt(changed) / gain
