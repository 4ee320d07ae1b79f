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
from .norms import Norms, ResidualNorm
from .vectors import local_dot

Correction = Callable[[PETSc.Vec], None]  # adds itself to a vector
_SAFE_SIZE = float(np.finfo(PETSc.RealType).max) ** 0.25  # leaves room for squares and growth
_LARGEST_EXPONENT = 1000  # of a factor that is still finite


class Candidate(NamedTuple):
    """Another x, with its residual, scaled like the private vectors."""

    x: np.ndarray
    r: np.ndarray
    norms: Norms
    is_true: bool  # r is b less PETSc's product with this very x


class TrueResidual(Owner):
    """Private copies of b and x, so that the user's stay intact.

    They are scaled so that no square overflows, and only this class knows by how much: every
    norm that it gives is in the user's units. A sweep corrects the base, and x is their sum.
    """

    norms: Norms  # of the x that was measured last
    rhs_norms: Norms

    def __init__(self, norm: ResidualNorm, nullspace: PETSc.NullSpace | None) -> None:
        self.norm, self.operator, self._nullspace = norm, norm.operator, nullspace
        self.b, self.x, self.r, self._base = (
            self.own(self.operator.new_vector()) for _ in range(4)
        )
        self._factor = 1.0

    def start(self, b: PETSc.Vec, guess: PETSc.Vec) -> Norms:
        """Take and check the user's vectors, and measure the guess."""
        self._factor = 1.0
        self.left_out = np.zeros(self.norm.field_count, bool)
        self._idle_rows: np.ndarray | None = None
        self._take(b, guess)
        rhs_norms = self._norms_of(self.b)
        if not (1 / _SAFE_SIZE < rhs_norms.total < _SAFE_SIZE and rhs_norms.floor < _SAFE_SIZE):
            validation.require_finite(self.operator.ranks, b=b, x=guess)
            self._rescale()
            rhs_norms = self._norms_of(self.b)
        if self._nullspace is not None:
            spaces.make_consistent(self._nullspace, self.operator, self.b)
            rhs_norms = self._norms_of(self.b)
        self.rhs_norms, self._idle_rows = rhs_norms, self.norm.idle_rows(rhs_norms.fields > 0)
        if rhs_norms.total == 0:
            self.x.zeroEntries()
        self.rebase()
        if rhs_norms.total > 0 and rhs_norms.floor > 0:
            return self.measure()
        self.b.copy(self.r)
        self.norms = rhs_norms
        return rhs_norms

    def _take(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.b.array[:], self.x.array[:] = b.array_r, x.array_r
        if self.operator.signs is not None:
            self.b.array[:] *= self.operator.signs

    def _rescale(self) -> None:
        """Bring b to a size whose square neither overflows nor vanishes."""
        sizes = np.abs(self.b.array_r) * self.norm.weights
        (largest,) = self.operator.ranks.max(sizes.max(initial=0))
        if largest > 0:
            self._factor = math.ldexp(1.0, min(-math.frexp(largest)[1], _LARGEST_EXPONENT))
            self.b.scale(self._factor)
            self.x.scale(self._factor)

    def drift(self) -> float:
        """How far the last residual is from that of the same x now, in rounding floors."""
        if "norms" not in vars(self) or not 0 < self.norms.floor < math.inf:
            return 0.0
        self._subtract_product(self.x, self._base)
        gap = (self._base.array_r - self.r.array_r) * self.norm.weights
        if self.left_out.any():
            gap[self.norm.rows_of(self.left_out)] = 0
        return self.norm_of(*self.operator.ranks.sum(local_dot(gap, gap))) / self.norms.floor

    def of_pair(self, b: PETSc.Vec, x: PETSc.Vec, is_nonzero: bool) -> tuple[PETSc.Vec, PETSc.Vec]:
        """Plain vectors with b − Ax and x, unchecked and unscaled, and with no reduction."""
        self._take(b, x)
        if is_nonzero:
            self._subtract_product(self.x, self.r)
        return self.r if is_nonzero else self.b, self.x

    def norm_of(self, square: float) -> float:
        """The root of a sum of squares over the private vectors, in the user's units."""
        return math.sqrt(square) / self._factor

    def in_private_units(self, norm: float) -> float:
        return norm * self._factor

    def square_of(self, norm: float) -> float:
        return (norm * self._factor) * (norm * self._factor)

    def export(self, x: PETSc.Vec, correction: Correction | None = None) -> None:
        """Write the corrected base, or else the measured x, into a vector of the user's kind."""
        source, scratch = self.x, Owner()
        if correction is not None:
            correction(source := scratch.own(self._base.copy()))
        with x as entries:  # also copies back into a nested Vec
            entries[:] = source.array_r if self._factor == 1 else source.array_r / self._factor

    def unscaled(self) -> np.ndarray:
        """A copy of the measured x in the user's units."""
        return self.x.array_r.copy() if self._factor == 1 else self.x.array_r / self._factor

    def scaled(self, x: np.ndarray) -> np.ndarray:
        """The reverse of `unscaled`."""
        return x * self._factor

    def rebase(self) -> None:
        self.x.copy(self._base)

    def load(self) -> np.ndarray:
        """b in the user's units."""
        return self.b.array_r if self._factor == 1 else self.b.array_r / self._factor

    def image(self) -> np.ndarray | None:
        """A times the measured x, in the user's units, unless a part of r is hidden."""
        if self.left_out.any():
            return None
        image = self.b.array_r - self.r.array_r
        return image if self._factor == 1 else image / self._factor

    def move_to(self, candidate: Candidate) -> None:
        self.x.array[:], self.r.array[:] = candidate.x, candidate.r
        self.norms, self.left_out = candidate.norms, np.zeros_like(self.left_out)
        self.rebase()
        if not candidate.is_true:
            self.measure()

    def return_to(self, x: np.ndarray) -> None:
        """Continue from entries in the user's units."""
        self._base.array[:] = self.scaled(x)
        self.measure()

    def leave_out(self, fields: np.ndarray) -> None:
        """From the next measurement on, hide these fields' residuals from the sweeps."""
        self.left_out = fields

    def recompute(self, correction: Correction | None = None) -> None:
        """x = base + correction, and r = b − Ax."""
        self._correct(correction)
        self._hide()

    def measure(self, correction: Correction | None = None) -> Norms:
        self._correct(correction)
        self.norms = self._norms_of(self.r)
        self._hide()
        return self.norms

    def candidate(self, entries: np.ndarray, image: np.ndarray | None = None) -> Candidate:
        """Measure another x, from its scaled entries. A known `image` spares the product.

        Penalised rows get about their values, and then count as solved, as Dirichlet rows would.
        """
        rows, scratch = self.operator.penalised, Owner()
        if image is not None and rows is self._nullspace is self._idle_rows is None:
            rest = np.subtract(self.b.array_r, image, out=image)
            return Candidate(entries, rest, self._measured(rest, entries), is_true=False)
        x, r = (scratch.own(self.operator.new_vector()) for _ in range(2))
        x.array[:] = entries
        self._normalise(x)
        self._subtract_product(x, r)
        if rows is not None:
            x.array[rows] += r.array_r[rows] / self.operator.row_sums[rows]
            self._subtract_product(x, r)
            r.array[rows] = 0
        entries[:], rest = x.array_r, r.array_r.copy()
        return Candidate(entries, rest, self._measured(rest, entries), is_true=rows is None)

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
            self.operator.multiply_original(x, r)
        r.aypx(-1.0, self.b)

    def _hide(self) -> None:
        if self.left_out.any():
            self.r.array[self.norm.rows_of(self.left_out)] = 0

    def _norms_of(self, r: PETSc.Vec) -> Norms:
        return self._measured(r.array_r, self.x.array_r)

    def _measured(self, r: np.ndarray, x: np.ndarray) -> Norms:
        return self.norm.measure(r, x, self.left_out, self._factor)
