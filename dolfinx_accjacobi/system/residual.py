"""The solution, and its true residual in PETSc's own precision: what every verdict rests on."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..runtime import events
from ..runtime.owner import Owner
from . import nullspace as spaces
from . import validation
from .operator import Operator
from .vectors import EPSILON, local_dot

Correction = Callable[[PETSc.Vec], None]  # adds itself to a vector
_UNEVEN = 100  # rows that differ more than this get the second test of `Judgement.imbalance`
_SAFE_SIZE = float(np.finfo(PETSc.RealType).max) ** 0.25


class Judgement(NamedTuple):
    norm: float
    floor: float  # the norm that rounding x alone may cause
    magnitude: float  # of the residual in the sweeps' scaling
    # The scaled norm hardly sees a load on a stiff inclusion. This is the plain relative
    # residual of the coupled rows, or 0 if it is at rounding level or the rows are alike.
    imbalance: float


class TrueResidual(Owner):
    """Private copies of b and x, so that the user's stay intact.

    They are scaled so that no square overflows, and only this class knows by how much: every
    norm that it gives is in the user's units. A sweep corrects the base, and x is their sum.
    """

    truth: Judgement  # of the x that was judged last

    def __init__(self, operator: Operator, norm: str, nullspace: PETSc.NullSpace | None) -> None:
        self.operator, self._nullspace = operator, nullspace
        self.b, self.x, self.r, self._base = (self.own(operator.new_vector()) for _ in range(4))
        scaled = norm == "scaled"
        self.weights = 1 / operator.row_sums if scaled else np.ones_like(operator.row_sums)
        self._uneven = scaled and operator.spread > _UNEVEN
        self._factor = 1.0
        self.rhs_norm = self._coupled_rhs = 0.0

    def start(self, b: PETSc.Vec, guess: PETSc.Vec) -> Judgement:
        """Take and check the user's vectors, and judge the guess."""
        self._factor, self.guess = 1.0, guess
        self.b.array[:] = b.array_r
        self.x.array[:] = guess.array_r
        of_b = self._measure(self.b)
        if not (1 / _SAFE_SIZE < of_b.norm < _SAFE_SIZE and of_b.floor < _SAFE_SIZE):
            validation.require_finite(self.operator.ranks, b=b, x=guess)
            self._rescale()
            of_b = self._measure(self.b)
        if self._nullspace is not None:
            spaces.make_consistent(self._nullspace, self.operator, self.b)
            of_b = self._measure(self.b)
        self.rhs_norm = of_b.norm
        self._coupled_rhs = self._coupled_norm
        if of_b.norm == 0:
            self.x.zeroEntries()
        self.rebase()
        if of_b.norm == 0 or self._x_norm == 0:
            self.b.copy(self.r)
            self.truth = of_b._replace(imbalance=float(self._uneven and self._coupled_rhs > 0))
            return self.truth
        return self.judge()

    def _rescale(self) -> None:
        """Bring b to a size whose square neither overflows nor vanishes."""
        sizes = np.abs(self.b.array_r) * self.weights
        (largest,) = self.operator.ranks.max(sizes.max(initial=0))
        if largest > 0:
            self._factor = math.ldexp(1.0, min(-math.frexp(largest)[1], 1000))
            self.b.scale(self._factor)
            self.x.scale(self._factor)

    def of_pair(self, b: PETSc.Vec, x: PETSc.Vec, is_nonzero: bool) -> tuple[PETSc.Vec, PETSc.Vec]:
        """Plain vectors with b − Qx and x, unchecked and unscaled, and with no reduction."""
        self.b.array[:], self.x.array[:] = b.array_r, x.array_r
        if is_nonzero:
            self._subtract_product()
        return self.r if is_nonzero else self.b, self.x

    def norm_of(self, square: float) -> float:
        """The root of a sum of squares over the private vectors, in the user's units."""
        return math.sqrt(square) / self._factor

    def export(self, x: PETSc.Vec, correction: Correction | None = None) -> None:
        """Write the corrected base, or else the judged x, into a vector of the user's kind."""
        source, scratch = self.x, Owner()
        if correction is not None:
            correction(source := scratch.own(self._base.copy()))
        with x as entries:  # also copies back into a nested Vec
            entries[:] = source.array_r if self._factor == 1 else source.array_r / self._factor

    def rebase(self) -> None:
        self.x.copy(self._base)

    def return_to_guess(self) -> None:
        self._base.array[:] = self.guess.array_r * self._factor
        self.judge()

    def recompute(self, correction: Correction | None = None) -> None:
        """x = base + correction, and r = b − Qx."""
        self._base.copy(self.x)
        if correction is not None:
            correction(self.x)
        if self._nullspace is not None:
            self._nullspace.remove(self.x)
            self.operator.ranks.count_reduction()
        self._subtract_product()

    def _subtract_product(self) -> None:
        with events.PRODUCT:
            self.operator.matrix.mult(self.x, self.r)
        self.r.aypx(-1.0, self.b)

    def judge(self, correction: Correction | None = None) -> Judgement:
        self.recompute(correction)
        self.truth = self._measure(self.r)
        return self.truth

    def _measure(self, r: PETSc.Vec) -> Judgement:
        operator = self.operator
        with np.errstate(all="ignore"):
            size = self.x.array_r * operator.row_sums
            parts = [r.array_r * self.weights, size * self.weights, r.array_r * operator.scale]
            if self._uneven:
                parts += r.array_r * operator.coupled, size * operator.coupled
            totals = operator.ranks.sum(*(local_dot(part, part) for part in parts))
        norm, self._x_norm, _, *coupled = map(self.norm_of, totals)
        self._coupled_norm, coupled_size = coupled or (0.0, 0.0)
        counts = self._coupled_rhs > 0 and self._coupled_norm > EPSILON * coupled_size
        imbalance = self._coupled_norm / self._coupled_rhs if counts else 0.0
        return Judgement(norm, EPSILON * self._x_norm, math.sqrt(totals[2]), imbalance)
