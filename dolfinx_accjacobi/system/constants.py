"""The trivial part of a solution: its Dirichlet values, and a constant for each component."""

from __future__ import annotations

import functools

import numpy as np
from petsc4py import PETSc

from ..runtime.owner import Owner
from .operator import Operator
from .vectors import SINGULAR


class ConstantProjection:
    """A Galerkin step on the few vectors that are 1 in the coupled rows of one component."""

    least_eigenvalue = 1.0  # of the scaled matrix among these vectors, once it has fitted them

    def __init__(self, operator: Operator) -> None:
        self._operator, self._space = operator, operator.space
        diagonal = np.zeros(operator.count) if operator.diagonal is None else operator.diagonal
        self._fixed = np.flatnonzero(~operator.coupled & (diagonal > 0))
        self._pivots = diagonal[self._fixed]

    def with_dirichlet_values(self, b: PETSc.Vec, x: np.ndarray) -> np.ndarray:
        """Overwrites those rows of x."""
        x[self._fixed] = b.array_r[self._fixed] / self._pivots
        return x

    def fit(self, b: PETSc.Vec) -> np.ndarray:
        """The trivial part of the solution for b."""
        inverse, reactions = self._galerkin
        loads = self._component_sums(b.array_r) - reactions @ (
            b.array_r[self._fixed] / self._pivots
        )
        constants = inverse @ self._total(loads)
        x = constants[self._space.component_of_row] * self._operator.coupled
        return self.with_dirichlet_values(b, x.astype(PETSc.ScalarType, copy=False))

    def means(self, x: np.ndarray) -> np.ndarray:
        """Each component's mean, in its coupled rows."""
        sums, counts = (self._total(self._component_sums(v)) for v in (x, np.ones(len(x))))
        return (sums / np.maximum(counts, 1))[self._space.component_of_row] * self._operator.coupled

    @functools.cached_property
    def _galerkin(self) -> tuple[np.ndarray, np.ndarray]:
        """The pseudo-inverse of the small matrix, and the constants' forces on Dirichlet rows."""
        operator, scratch, count = self._operator, Owner(), self._space.component_count
        constant, image = (scratch.own(operator.new_vector()) for _ in range(2))
        rows, reactions = [self._component_sums(operator.row_sums)], []
        for component in range(count):
            constant.array[:] = (self._space.component_of_row == component) & operator.coupled
            operator.matrix.mult(constant, image)
            rows.append(self._component_sums(image.array_r))
            reactions.append(image.array_r[self._fixed].conj())
        totals = self._total(np.ravel(rows)).reshape(-1, count)
        scale = np.where(totals[0].real > 0, totals[0].real, np.inf) ** -0.5
        values, vectors = np.linalg.eigh(np.nan_to_num(scale[:, None] * totals[1:].T * scale))
        self.least_eigenvalue = values.min(initial=1.0, where=values > SINGULAR)
        kept = scale[:, None] * vectors[:, values > SINGULAR]  # a free constant stays zero
        return kept / values[values > SINGULAR] @ kept.conj().T, np.array(reactions)

    def _component_sums(self, entries: np.ndarray) -> np.ndarray:
        entries, count = entries * self._operator.coupled, self._space.component_count
        if count == 1:
            return entries.sum(keepdims=True)
        sums = np.bincount(self._space.component_of_row, entries.real, count)
        if np.iscomplexobj(entries):
            return sums + 1j * np.bincount(self._space.component_of_row, entries.imag, count)
        return sums

    def _total(self, terms: np.ndarray) -> np.ndarray:
        pairs = np.array(self._operator.ranks.sum(*terms.real, *terms.imag)).reshape(2, -1)
        return pairs[0] + 1j * pairs[1] if np.iscomplexobj(terms) else pairs[0]
