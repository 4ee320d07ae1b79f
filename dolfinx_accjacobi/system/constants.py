"""The trivial part of a solution: its Dirichlet values, and a constant for each component."""

import functools
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from .operator import Operator
from .vectors import SINGULAR


class _Galerkin(NamedTuple):
    inverse: np.ndarray  # the pseudo-inverse of the small matrix
    images: np.ndarray  # of the constants
    reactions: np.ndarray  # their forces on the Dirichlet rows
    least_eigenvalue: float
    is_separate: bool  # there are none on any rank, as there would be under a huge penalty


class ConstantProjection:
    """A Galerkin step on the few vectors that are 1 in the coupled rows of one component."""

    def __init__(self, operator: Operator) -> None:
        self._operator, self._space = operator, operator.space
        diagonal = np.zeros(operator.count) if operator.diagonal is None else operator.diagonal
        self._fixed = np.flatnonzero(~operator.coupled & (diagonal > 0))
        self._pivots = diagonal[self._fixed]

    @property
    def least_eigenvalue(self) -> float:
        """That of the scaled matrix among these vectors, but for free ones. Collective."""
        return self._galerkin.least_eigenvalue

    def with_dirichlet_values(self, b: PETSc.Vec, x: np.ndarray) -> np.ndarray:
        """Overwrites those rows of x."""
        x[self._fixed] = b.array_r[self._fixed] / self._pivots
        return x

    def image_with_dirichlet_values(self, b: PETSc.Vec, image: np.ndarray) -> np.ndarray | None:
        """The same for A·x, where A is symmetric, unless those values reach other rows."""
        image[self._fixed] = b.array_r[self._fixed]
        return image if self._galerkin.is_separate else None

    def fit(self, b: PETSc.Vec) -> np.ndarray:
        """The best constant for each component."""
        galerkin, values = self._galerkin, b.array_r[self._fixed] / self._pivots
        loads = self._component_sums(b.array_r) - np.einsum("ki,i", galerkin.reactions, values)
        return galerkin.inverse @ self._operator.ranks.sums(loads)

    def vector(self, constants: np.ndarray) -> np.ndarray:
        """With these values in the coupled rows."""
        constants = constants.astype(PETSc.ScalarType)
        if len(constants) == 1:
            return self._operator.on_coupled(constants.repeat(self._operator.count))
        return self._operator.on_coupled(constants.take(self._space.component_of_row))

    def image(self, constants: np.ndarray) -> np.ndarray:
        """That vector's product with A."""
        return np.einsum("k,ki", constants, self._galerkin.images)

    def means(self, x: np.ndarray) -> np.ndarray:
        """Each component's mean, in its coupled rows."""
        sums, counts = (
            self._operator.ranks.sums(self._component_sums(v)) for v in (x, np.ones(len(x)))
        )
        return self.vector(sums / np.maximum(counts, 1))

    @functools.cached_property
    def _galerkin(self) -> _Galerkin:
        operator, count = self._operator, self._space.component_count
        images = operator.products(np.array([self.vector(unit) for unit in np.eye(count)]))
        reactions = images[:, self._fixed].conj()
        rows = np.ravel([self._component_sums(row) for row in (operator.row_sums, *images)])
        *sums, reacts = self._operator.ranks.sums(np.append(rows, reactions.any()))
        totals = np.reshape(sums, (-1, count))
        scale = np.where(totals[0].real > 0, totals[0].real, np.inf) ** -0.5
        values, vectors = np.linalg.eigh(np.nan_to_num(scale[:, None] * totals[1:].T * scale))
        least = values.min(initial=1.0, where=values > SINGULAR)
        kept = scale[:, None] * vectors[:, values > SINGULAR]  # a free constant stays zero
        inverse = kept / values[values > SINGULAR] @ kept.conj().T
        return _Galerkin(inverse, images, reactions, least, is_separate=not reacts)

    def _component_sums(self, entries: np.ndarray) -> np.ndarray:
        entries, count = self._operator.on_coupled(entries.copy()), self._space.component_count
        if count == 1:
            return np.einsum("i->", entries)[None]
        sums = np.bincount(self._space.component_of_row, entries.real, count)
        if np.iscomplexobj(entries):
            return sums + 1j * np.bincount(self._space.component_of_row, entries.imag, count)
        return sums
