"""The solution, and its true residual in PETSc's own precision: what every verdict rests on."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..runtime import events
from ..runtime.jit import kernel
from ..runtime.owner import Owner
from . import nullspace as spaces
from . import validation
from .operator import Operator
from .vectors import EPSILON, local_dot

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
    """Private copies of b and x, times `factor`, so that the user's stay intact."""

    def __init__(self, operator: Operator, norm: str) -> None:
        self.operator = operator
        self.b, self.x, self.r = (self.own(operator.new_vector()) for _ in range(3))
        self.nullspace: PETSc.NullSpace | None = None
        scaled = norm == "scaled"
        self.weights = 1 / operator.row_sums if scaled else np.ones_like(operator.row_sums)
        self._uneven = scaled and operator.spread > _UNEVEN
        self.factor = 1.0
        self.rhs_norm = self._coupled_rhs = 0.0

    def start(self, b: PETSc.Vec, guess: PETSc.Vec) -> Judgement:
        """Take and check the user's vectors, and judge the guess."""
        self.factor = 1.0
        self.b.array[:] = b.array_r
        self.x.array[:] = guess.array_r
        of_b = self._judge(self.b)
        if not (1 / _SAFE_SIZE < of_b.norm < _SAFE_SIZE and of_b.floor < _SAFE_SIZE):
            validation.require_finite(self.operator.ranks, b=b, x=guess)
            self._rescale()
            of_b = self._judge(self.b)
        if self.nullspace is not None:
            spaces.make_consistent(self.nullspace, self.operator, self.b)
            of_b = self._judge(self.b)
        self.rhs_norm = of_b.norm
        self._coupled_rhs = self._coupled_norm
        if of_b.norm == 0:
            self.x.zeroEntries()
        if of_b.norm == 0 or self._x_norm == 0:
            self.b.copy(self.r)
            return of_b._replace(imbalance=float(self._uneven and self._coupled_rhs > 0))
        return self.judge()

    def _rescale(self) -> None:
        """Bring b to a size whose square neither overflows nor vanishes."""
        sizes = np.abs(self.b.array_r) * self.weights
        (largest,) = self.operator.ranks.max(sizes.max(initial=0))
        if largest > 0:
            self.factor = math.ldexp(1.0, min(-math.frexp(largest)[1], 1000))
            self.b.scale(self.factor)
            self.x.scale(self.factor)

    def restore(self, guess: PETSc.Vec) -> None:
        self.x.array[:] = guess.array_r * self.factor

    def recompute(self) -> None:
        """r = b − Qx, with no reduction."""
        with events.PRODUCT:
            self.operator.matrix.mult(self.x, self.r)
        self.r.aypx(-1.0, self.b)

    def judge(self) -> Judgement:
        if self.nullspace is not None:
            self.nullspace.remove(self.x)
            self.operator.ranks.reductions += 1
        self.recompute()
        return self._judge(self.r)

    def _judge(self, r: PETSc.Vec) -> Judgement:
        operator = self.operator
        arrays = r.array_r, self.x.array_r, self.weights, operator.row_sums, operator.scale
        terms = _squares(*arrays)
        if self._uneven:
            with np.errstate(all="ignore"):
                plain = r.array_r * operator.coupled
                size = self.x.array_r * operator.row_sums * operator.coupled
                terms += local_dot(plain, plain), local_dot(size, size)
        norm, self._x_norm, magnitude, *coupled = map(math.sqrt, operator.ranks.sum(*terms))
        self._coupled_norm, coupled_size = coupled or (0.0, 0.0)
        counts = self._coupled_rhs > 0 and self._coupled_norm > EPSILON * coupled_size
        imbalance = self._coupled_norm / self._coupled_rhs if counts else 0.0
        return Judgement(norm, EPSILON * self._x_norm, magnitude, imbalance)


@kernel
def _squares(
    r: np.ndarray, x: np.ndarray, weights: np.ndarray, row_sums: np.ndarray, scale: np.ndarray
) -> tuple[float, ...]:
    norm, size, magnitude = 0.0, 0.0, 0.0
    for i in range(len(r)):
        norm += abs(r[i] * weights[i]) ** 2
        size += abs(x[i] * weights[i] * row_sums[i]) ** 2
        magnitude += abs(r[i] * scale[i]) ** 2
    return norm, size, magnitude
