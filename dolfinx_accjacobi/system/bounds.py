"""Bounds lower ≤ x ≤ upper: their checks, and what they do to an iterate and its residual."""

import numbers
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from ..errors import InvalidSystemError
from .matrices import vector_complaint
from .operator import Operator
from .rows import EPSILON, IS_COMPLEX

# A Dirichlet value may lie outside its bounds by this share of the values that x must reach.
_TOUCHING = 1000 * EPSILON


class Bounds(NamedTuple):
    """This rank's entries, which may be infinite. Both are the value in a Dirichlet row."""

    lower: np.ndarray
    upper: np.ndarray

    def clip(self, x: np.ndarray) -> np.ndarray:
        """In place."""
        return np.minimum(np.maximum(x, self.lower, out=x), self.upper, out=x)

    def active(self, x: np.ndarray, r: np.ndarray) -> np.ndarray:
        """The rows in which the residual r presses x against a bound."""
        return (x <= self.lower) & (r <= 0) | (x >= self.upper) & (r >= 0)

    def around(self, x: np.ndarray, dtype: np.dtype) -> "Bounds":
        """Those of a correction of x, widened so that its rounding stops no row short of them."""
        widening = 1 + 8 * float(np.finfo(dtype).eps)
        return Bounds((self.lower - x) * widening, (self.upper - x) * widening)


def checked_bounds(given: Any, operator: Operator, b: PETSc.Vec) -> Bounds | None:
    """A copy of the user's pair, or None if it bounds nothing. Collective."""
    if given is None:
        return None
    with operator.ranks.together():
        if not (isinstance(given, tuple | list) and len(given) == 2):
            raise InvalidSystemError(f"bounds must be a pair (lower, upper), not {given!r}.")
        if IS_COMPLEX:
            raise InvalidSystemError("Complex numbers have no bounds. Use a real build of PETSc.")
        lower = _entries("The lower bound", given[0], -np.inf, operator)
        upper = _entries("The upper bound", given[1], np.inf, operator)
    bounded = (lower != -np.inf) | (upper != np.inf)
    has_bounds, has_couplings = operator.ranks.max(bounded.any(), bool(operator.coupled.any()))
    if not has_bounds:
        return None
    rows, diagonal = operator.uncoupled, operator.diagonal
    # DOLFINx gives a Dirichlet row a unit diagonal. Any other row without couplings is clipped.
    rows = rows[diagonal[rows] == 1] if diagonal is not None and has_couplings else rows[:0]
    values = b.array_r[rows]
    kept = np.clip(values, lower[rows], upper[rows])
    largest = (np.abs(each).max(initial=0) for each in (values, np.clip(0, lower, upper)))
    is_outside = np.zeros_like(bounded)
    is_outside[rows] = np.abs(values - kept) > _TOUCHING * max(operator.ranks.max(*largest))
    is_moment = bounded & np.isin(operator.space.field_of_row, operator.space.moment_fields)
    faults = {
        "A bound is NaN. For no bound, use None or infinity.": np.isnan(lower) | np.isnan(upper),
        "No value lies between the bounds. Give them as (lower, upper).": (
            (lower > upper) | (lower == np.inf) | (upper == -np.inf)
        ),
        "A Dirichlet value lies outside its bounds. Widen them there.": is_outside,
        "The element's unknowns are not values at points. Bound a Lagrange space.": is_moment,
    }
    first_row = operator.matrix.getOwnershipRange()[0]
    found = (f"Row {first_row + at.argmax()}: {fault}" for fault, at in faults.items() if at.any())
    operator.ranks.refuse(next(found, None))
    lower[rows] = upper[rows] = kept
    return Bounds(lower, upper)


def _entries(name: str, bound: Any, absent: float, operator: Operator) -> np.ndarray:
    if not (bound is None or isinstance(bound, numbers.Real)):
        if complaint := vector_complaint(name, bound, operator.matrix):
            raise InvalidSystemError(f"{complaint} A number or None will do too.")
        bound = bound.array_r
    entries = np.full(operator.count, absent if bound is None else bound, PETSc.RealType)
    entries[np.abs(entries) >= PETSc.INFINITY] *= np.inf  # PETSc's own is a finite number
    return entries
