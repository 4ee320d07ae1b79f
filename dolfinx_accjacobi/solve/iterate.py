"""The iterate, with its true residual in PETSc's own precision: what every verdict rests on."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..runtime import events
from ..runtime.ranks import Owner
from ..system import matrices
from ..system import nullspace as spaces
from ..system.bounds import Bounds
from ..system.norms import Norms, ResidualNorm

Correction = Callable[[PETSc.Vec], None]  # adds itself to a vector
AT_FLOOR = 10  # times the rounding floor: momentum lifts the noise in a residual this far
_SAFE_SIZE = float(np.finfo(PETSc.RealType).max) ** 0.25  # leaves room for squares and growth
_LARGEST_EXPONENT = 1000  # of a factor that is still finite


class Candidate(NamedTuple):
    """Another x, with its residual, scaled like the iterate's vectors."""

    x: np.ndarray
    r: np.ndarray
    norms: Norms
    is_true: bool  # r is b less PETSc's product with this very x


class Iterate(Owner):
    """Owns x, its residual r, the count of iterations and their history. Others only read them.

    b and x are private copies, times a `factor` that keeps their squares from overflowing. Every
    norm is in the user's units. A method corrects a base, and x is the sum of the two.
    Under `bounds`, x is that sum clipped, and the norms are those of the projected residual.
    """

    norms: Norms  # of the x that was measured last
    rhs_norms: Norms

    def __init__(self, norm: ResidualNorm, nullspace: PETSc.NullSpace | None) -> None:
        self.norm = norm
        self.operator = operator = norm.operator
        self.b, self.x, self.r, self._base = operator.new_vectors(self, 4)
        self._declared = nullspace

    def start(self, b: np.ndarray, guess: np.ndarray, bounds: Bounds | None = None) -> Norms:
        """Take and check the user's entries, and measure the guess."""
        self.bounds = bounds
        self._nullspace = None if bounds else self._declared  # bounds may hold a free body
        self.factor = 1.0
        self.count = 0
        self.history: list[tuple[int, float]] = []
        self.left_out = np.zeros(self.norm.field_count, bool)  # fields whose r is hidden as zero
        self._idle_rows: np.ndarray | None = None
        self.b.array[:] = b if self.operator.signs is None else b * self.operator.signs
        self.x.array[:] = guess
        rhs_norms = self._rhs_norms()
        if not (1 / _SAFE_SIZE < rhs_norms.total < _SAFE_SIZE and rhs_norms.floor < _SAFE_SIZE):
            matrices.require_finite(self.operator.ranks, b=self.b, x=self.x)
            self._rescale()
            rhs_norms = self._rhs_norms()
        if self._nullspace is not None:
            spaces.make_consistent(self._nullspace, self.operator, self.b)
            rhs_norms = self._rhs_norms()
        self.norms = self.rhs_norms = rhs_norms
        self._idle_rows = self.norm.idle_rows(rhs_norms.fields > 0)
        if rhs_norms.total == 0:
            self.x.zeroEntries()
        self._clip(self.x)
        self.rebase()
        if bounds or (rhs_norms.total > 0 and rhs_norms.floor > 0):
            return self.measure()
        self.b.copy(self.r)
        return rhs_norms

    def _load(self) -> np.ndarray:
        """What the tolerance refers to: b, and bounds that exclude zero, as Dirichlet values."""
        if self.bounds is None:
            return self.b.array_r
        nearest = self.operator.on_coupled(np.clip(0, *self.bounds))
        return np.abs(self.b.array_r) + np.abs(nearest) * self.operator.row_sums

    def _rhs_norms(self) -> Norms:
        return self.norm.measure(self._load(), self.x.array_r, self.left_out, self.factor)

    def _rescale(self) -> None:
        """Bring b to a size whose square neither overflows nor vanishes."""
        sizes = np.abs(self._load()) * self.norm.weights
        (largest,) = self.operator.ranks.max(sizes.max(initial=0))
        if largest > 0:
            self.factor = math.ldexp(1.0, min(-math.frexp(largest)[1], _LARGEST_EXPONENT))
            self.b.scale(self.factor)
            self.x.scale(self.factor)
            for bound in self.bounds or ():
                bound *= self.factor

    def record(self, norm: float) -> bool:
        """Enter a norm into the history, unless this iteration has one."""
        if is_new := not self.history or self.history[-1][0] != self.count:
            self.history.append((self.count, norm))
        return is_new

    def norm_of(self, square: float) -> float:
        """The root of a sum of squares over the private vectors, in the user's units."""
        return math.sqrt(square) / self.factor

    def unscaled(self, entries: np.ndarray) -> np.ndarray:
        """A private vector's entries in the user's units, which may be the very same array."""
        return entries if self.factor == 1 else entries / self.factor

    def export(self, x: PETSc.Vec, correction: Correction | None = None) -> None:
        """Write the corrected base, or else the measured x, into a vector of the user's kind."""
        source, scratch = self.x, Owner()
        if correction is not None:
            correction(source := scratch.own(self._base.copy()))
            self._clip(source)
        with x as entries:  # also copies back into a nested Vec
            entries[:] = self.unscaled(source.array_r)

    def measure(self, correction: Correction | None = None) -> Norms:
        """x = base + correction, and r = b − Ax with its norms."""
        self._correct(correction)
        self.norms = self._norms_of(self.r.array_r, self.x.array_r)
        self._hidden(self.r.array)
        return self.norms

    def rebase(self, correction: Correction | None = None) -> PETSc.Vec:
        """Make the measured x the base, or the one with this correction. Gives its residual."""
        if correction is not None:
            self._correct(correction)
            self._hidden(self.r.array)
        self.x.copy(self._base)
        return self.r

    def move_to(self, candidate: Candidate) -> None:
        self.x.array[:] = candidate.x
        self.r.array[:] = candidate.r
        self.norms = candidate.norms
        self.left_out = np.zeros_like(self.left_out)
        self.rebase()
        if not candidate.is_true:
            self.measure()

    def return_to(self, x: np.ndarray | float) -> None:
        """Go on from entries that x had earlier."""
        self._base.array[:] = x
        self._clip(self._base)
        self.measure()

    def candidate(self, entries: np.ndarray, image: np.ndarray | None = None) -> Candidate:
        """Measure another x, from its scaled entries. A known `image` spares the product.

        Penalised rows get about their values, and then count as solved, as Dirichlet rows would.
        """
        rows, scratch = self.operator.penalised, Owner()
        if image is not None and rows is self._nullspace is self._idle_rows is self.bounds is None:
            rest = np.subtract(self.b.array_r, image, out=image)
            return Candidate(entries, rest, self._norms_of(rest, entries), is_true=False)
        x, r = self.operator.new_vectors(scratch, 2)
        x.array[:] = entries
        self._normalise(x)
        self._subtract_product(x, r)
        if rows is not None:
            x.array[rows] += r.array_r[rows] / self.operator.row_sums[rows]
            self._subtract_product(x, r)
            r.array[rows] = 0
        entries[:] = x.array_r
        rest = r.array_r.copy()
        return Candidate(entries, rest, self._norms_of(rest, entries), is_true=rows is None)

    def _correct(self, correction: Correction | None) -> None:
        self._base.copy(self.x)
        if correction is not None:
            correction(self.x)
        self._normalise(self.x)
        self._subtract_product(self.x, self.r)

    def _clip(self, x: PETSc.Vec) -> None:
        if self.bounds is not None:
            self.bounds.clip(x.array)

    def projected(self, r: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The residual of x, without the reactions of its active bounds."""
        return r if self.bounds is None else r * ~self.bounds.active(x, r)

    def unhindered(self, move: np.ndarray) -> np.ndarray:
        """The part of a move that no bound would ever stop."""
        return move if self.bounds is None else move * np.isinf(np.where(move < 0, *self.bounds))

    def _normalise(self, x: PETSc.Vec) -> None:
        self._clip(x)
        if self._idle_rows is not None:
            x.array[self._idle_rows] = 0
        if self._nullspace is not None:
            self._nullspace.remove(x)
            self.operator.ranks.reductions += 1

    def _subtract_product(self, x: PETSc.Vec, r: PETSc.Vec) -> None:
        with events.PRODUCT:
            self.operator.multiply_original(x, r)
        r.aypx(-1.0, self.b)

    def _hidden(self, entries: np.ndarray) -> np.ndarray:
        """Zeroes the fields that are left out, in place."""
        if self.left_out.any():
            entries[self.norm.rows_of(self.left_out)] = 0
        return entries

    def _norms_of(self, r: np.ndarray, x: np.ndarray) -> Norms:
        return self.norm.measure(self.projected(r, x), x, self.left_out, self.factor)
