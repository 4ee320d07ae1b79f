"""The solution, and its true residual in PETSc's own precision: what every verdict rests on."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..runtime import events
from ..runtime.owner import Owner
from . import nullspace as spaces
from . import validation
from .norms import Gauge, Judgement

Correction = Callable[[PETSc.Vec], None]  # adds itself to a vector
_SAFE_SIZE = float(np.finfo(PETSc.RealType).max) ** 0.25  # leaves room for squares and growth
_LARGEST_EXPONENT = 1000  # of a factor that is still finite


class TrueResidual(Owner):
    """Private copies of b and x, so that the user's stay intact.

    They are scaled so that no square overflows, and only this class knows by how much: every
    norm that it gives is in the user's units. A sweep corrects the base, and x is their sum.
    """

    truth: Judgement  # of the x that was judged last
    of_b: Judgement

    def __init__(self, gauge: Gauge, nullspace: PETSc.NullSpace | None) -> None:
        self.gauge, self.operator, self._nullspace = gauge, gauge.operator, nullspace
        self.b, self.x, self.r, self._base = (
            self.own(self.operator.new_vector()) for _ in range(4)
        )
        self._kept: PETSc.Vec | None = None
        self._factor = 1.0

    def start(self, b: PETSc.Vec, guess: PETSc.Vec) -> Judgement:
        """Take and check the user's vectors, and judge the guess."""
        self._factor = 1.0
        self.left_out = np.zeros(self.gauge.field_count, bool)
        self._idle_rows: np.ndarray | None = None
        self._take(b, guess)
        of_b = self._measure(self.b)
        if not (1 / _SAFE_SIZE < of_b.total < _SAFE_SIZE and of_b.floor < _SAFE_SIZE):
            validation.require_finite(self.operator.ranks, b=b, x=guess)
            self._rescale()
            of_b = self._measure(self.b)
        if self._nullspace is not None:
            spaces.make_consistent(self._nullspace, self.operator, self.b)
            of_b = self._measure(self.b)
        self.of_b, self._idle_rows = of_b, self.gauge.idle_rows(of_b.norms > 0)
        if of_b.total == 0:
            self.x.zeroEntries()
        self.rebase()
        if of_b.total > 0 and of_b.floor > 0:
            return self.judge()
        self.b.copy(self.r)
        self.truth = of_b
        return of_b

    def _take(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.b.array[:], self.x.array[:] = b.array_r, x.array_r
        if self.operator.signs is not None:
            self.b.array[:] *= self.operator.signs

    def _rescale(self) -> None:
        """Bring b to a size whose square neither overflows nor vanishes."""
        sizes = np.abs(self.b.array_r) * self.gauge.weights
        (largest,) = self.operator.ranks.max(sizes.max(initial=0))
        if largest > 0:
            self._factor = math.ldexp(1.0, min(-math.frexp(largest)[1], _LARGEST_EXPONENT))
            self.b.scale(self._factor)
            self.x.scale(self._factor)

    def of_pair(self, b: PETSc.Vec, x: PETSc.Vec, is_nonzero: bool) -> tuple[PETSc.Vec, PETSc.Vec]:
        """Plain vectors with b − Qx and x, unchecked and unscaled, and with no reduction."""
        self._take(b, x)
        if is_nonzero:
            self._subtract_product(self.x, self.r)
        return self.r if is_nonzero else self.b, self.x

    def norm_of(self, square: float) -> float:
        """The root of a sum of squares over the private vectors, in the user's units."""
        return math.sqrt(square) / self._factor

    def square_of(self, norm: float) -> float:
        return (norm * self._factor) * (norm * self._factor)

    def export(self, x: PETSc.Vec, correction: Correction | None = None) -> None:
        """Write the corrected base, or else the judged x, into a vector of the user's kind."""
        source, scratch = self.x, Owner()
        if correction is not None:
            correction(source := scratch.own(self._base.copy()))
        with x as entries:  # also copies back into a nested Vec
            entries[:] = source.array_r if self._factor == 1 else source.array_r / self._factor

    def copy_in(self, x: PETSc.Vec, private: PETSc.Vec) -> None:
        """The reverse of `export`."""
        np.multiply(x.array_r, self._factor, out=private.array)

    def rebase(self) -> None:
        self.x.copy(self._base)

    def move_to(self, x: PETSc.Vec, r: PETSc.Vec, judgement: Judgement) -> None:
        """Continue from what `try_out` has judged."""
        x.copy(self.x)
        r.copy(self.r)
        self.truth, self.left_out = judgement, np.zeros_like(self.left_out)
        self.rebase()

    def return_to(self, guess: PETSc.Vec) -> None:
        self.copy_in(guess, self._base)
        self.judge()

    def keep(self) -> None:
        """Put the judged x aside."""
        self._kept = self._kept or self.own(self.operator.new_vector())
        self.x.copy(self._kept)

    def return_to_kept(self) -> None:
        assert self._kept is not None
        self._kept.copy(self._base)
        self.judge()

    def leave_out(self, fields: np.ndarray) -> None:
        """From the next judgement on, hide these fields' residuals from the sweeps."""
        self.left_out = fields

    def recompute(self, correction: Correction | None = None) -> None:
        """x = base + correction, and r = b − Qx."""
        self._correct(correction)
        self._hide()

    def judge(self, correction: Correction | None = None) -> Judgement:
        self._correct(correction)
        self.truth = self._measure(self.r)
        self._hide()
        return self.truth

    def try_out(self, x: PETSc.Vec, r: PETSc.Vec) -> Judgement:
        """Judge another private x, and leave its residual in r."""
        self._normalise(x)
        self._subtract_product(x, r)
        return self.gauge.measure(r, x, self.left_out, self._factor)

    def _correct(self, correction: Correction | None) -> None:
        self._base.copy(self.x)
        if correction is not None:
            correction(self.x)
        self._normalise(self.x)
        self._subtract_product(self.x, self.r)

    def _normalise(self, x: PETSc.Vec) -> None:
        if self._idle_rows is not None:
            x.array[self._idle_rows] = 0
        if self._nullspace is not None:
            self._nullspace.remove(x)
            self.operator.ranks.count_reduction()

    def _subtract_product(self, x: PETSc.Vec, r: PETSc.Vec) -> None:
        with events.PRODUCT:
            self.operator.matrix.mult(x, r)
        r.aypx(-1.0, self.b)

    def _hide(self) -> None:
        if self.left_out.any():
            self.r.array[self.gauge.rows_of(self.left_out)] = 0

    def _measure(self, r: PETSc.Vec) -> Judgement:
        return self.gauge.measure(r, self.x, self.left_out, self._factor)
