"""The vectors that A hardly resists: a declared null space, and a constant for each component."""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from ..errors import InvalidSystemError
from .matrices import vector_complaint
from .operator import Operator
from .rows import EPSILON, SINGULAR, local_dot

_CANCELLED = 100 * EPSILON  # of a vector: what a projection leaves below it is rounding
_NOT_ANNIHILATED = EPSILON**0.5  # coordinates far from the origin blur a rotation this much
_UNBALANCED = EPSILON**0.625  # of b: a larger part in the null space is the model's doing


def orthonormal_space(vectors: Sequence[PETSc.Vec]) -> PETSc.NullSpace:
    """The span of these vectors, which are overwritten and handed over."""
    basis: list[PETSc.Vec] = []
    for vector in vectors:
        length = vector.norm()
        for earlier in 2 * basis:  # twice, to remove the first pass's rounding
            vector.axpy(-vector.dot(earlier), earlier)
        if vector.normalize() > _CANCELLED * length:
            basis.append(vector)
    space = PETSc.NullSpace().create(vectors=basis, comm=vectors[0].getComm())
    for vector in vectors:
        vector.destroy()
    return space


def nullspace_complaint(declared: object, matrix: PETSc.Mat) -> str | None:
    if isinstance(declared, PETSc.NullSpace) and declared.handle:
        declared = declared.getVecs()
    elif not isinstance(declared, list | tuple) or not declared:
        return (
            f"nullspace must be a PETSc.NullSpace or a list of Vecs, not {declared!r}. "
            "Use PETSc.NullSpace().create(constant=True, comm=comm) or rigid_body_modes(V)."
        )
    assert isinstance(declared, list | tuple)
    complaints = (vector_complaint("A null space vector", vector, matrix) for vector in declared)
    return next(filter(None, complaints), None)


def basis_arrays(space: PETSc.NullSpace, count: int) -> list[np.ndarray]:
    """This rank's entries of the vectors that span a space."""
    constant = [np.ones(count)] if space.hasConstant() else []
    return constant + [vector.array_r.copy() for vector in space.getVecs()]


def own_copy(
    declared: PETSc.NullSpace | Sequence[PETSc.Vec], operator: Operator
) -> PETSc.NullSpace:
    """The same space, orthonormal and on plain vectors, whatever the user's were."""
    if isinstance(declared, PETSc.NullSpace):
        arrays = basis_arrays(declared, operator.count)
    else:
        arrays = [vector.array_r.copy() for vector in declared]
    if not arrays:
        raise InvalidSystemError("The null space has no vectors. Give it vectors or the constant.")
    vectors = [operator.new_vector() for _ in arrays]
    for vector, entries in zip(vectors, arrays, strict=True):
        vector.array[:] = entries
    return orthonormal_space(vectors)


def check_nullspace(space: PETSc.NullSpace, operator: Operator) -> None:
    """Refuse vectors that A does not annihilate: removing them would solve another problem."""
    for number, vector in enumerate(space.getVecs()):
        scaled = operator.product(vector.array_r) / operator.absolute_sums
        size = operator.ranks.sum(local_dot(scaled, scaled))[0] ** 0.5
        if not size <= _NOT_ANNIHILATED:
            raise InvalidSystemError(
                f"Vector {number} of the declared null space is not in the matrix's null space "
                f"(relative residual {size:.1e}). With Dirichlet conditions, declare none, or "
                "pass the modes to A.setNearNullSpace."
            )


def make_consistent(space: PETSc.NullSpace, operator: Operator, b: PETSc.Vec) -> None:
    """Remove the null space from b, with a warning if that is more than rounding."""
    before = b.array_r.copy()
    space.remove(b)
    space.remove(b)  # the first pass leaves rounding in proportion to what it removed
    removed, kept = before - b.array_r, b.array_r
    lost, left = operator.ranks.sum(local_dot(removed, removed), local_dot(kept, kept))
    if left <= _CANCELLED**2 * lost:
        b.zeroEntries()
    if lost > _UNBALANCED**2 * (lost + left):
        operator.ranks.warn(
            f"A fraction {(lost / (lost + left)) ** 0.5:.3g} of b lies in the null space and was "
            "removed: the load is not balanced. The solution is that of the balanced load."
        )


class ConstantProjection:
    """A Galerkin step on the few vectors that are 1 in the coupled rows of one component.

    `least_eigenvalue` is that of the scaled matrix among them, but for free ones. Collective.
    """

    def __init__(self, operator: Operator) -> None:
        self._operator, self._space = operator, operator.space
        count = operator.space.component_count
        diagonal = np.zeros(operator.count) if operator.diagonal is None else operator.diagonal
        self._fixed = np.flatnonzero(~operator.coupled & (diagonal > 0))
        self._pivots = diagonal[self._fixed]
        self._images = operator.products(np.array([self.vector(unit) for unit in np.eye(count)]))
        # Their forces on the Dirichlet rows. There are none, but under a huge penalty.
        self._reactions = self._images[:, self._fixed].conj()
        rows = np.ravel([self._component_sums(row) for row in (operator.row_sums, *self._images)])
        *sums, self._has_reactions = operator.ranks.sums(np.append(rows, self._reactions.any()))
        totals = np.reshape(sums, (-1, count))
        scale = np.where(totals[0].real > 0, totals[0].real, np.inf) ** -0.5
        values, vectors = np.linalg.eigh(np.nan_to_num(scale[:, None] * totals[1:].T * scale))
        self.least_eigenvalue = values.min(initial=1.0, where=values > SINGULAR)
        kept = scale[:, None] * vectors[:, values > SINGULAR]  # a free constant stays zero
        self._inverse = kept / values[values > SINGULAR] @ kept.conj().T

    def with_dirichlet_values(self, b: PETSc.Vec, x: np.ndarray) -> np.ndarray:
        """Overwrites those rows of x."""
        x[self._fixed] = b.array_r[self._fixed] / self._pivots
        return x

    def image_with_dirichlet_values(self, b: PETSc.Vec, image: np.ndarray) -> np.ndarray | None:
        """The same for A·x, where A is symmetric, unless those values reach other rows."""
        image[self._fixed] = b.array_r[self._fixed]
        return None if self._has_reactions else image

    def fit(self, b: PETSc.Vec) -> np.ndarray:
        """The best constant for each component."""
        values = b.array_r[self._fixed] / self._pivots
        loads = self._component_sums(b.array_r) - np.einsum("ki,i", self._reactions, values)
        return self._inverse @ self._operator.ranks.sums(loads)

    def vector(self, constants: np.ndarray) -> np.ndarray:
        """With these values in the coupled rows."""
        constants = constants.astype(PETSc.ScalarType)
        if len(constants) == 1:
            return self._operator.on_coupled(constants.repeat(self._operator.count))
        return self._operator.on_coupled(constants.take(self._space.component_of_row))

    def image(self, constants: np.ndarray) -> np.ndarray:
        """That vector's product with A."""
        return np.einsum("k,ki", constants, self._images)

    def means(self, x: np.ndarray) -> np.ndarray:
        """Each component's mean, in its coupled rows."""
        sums, counts = (
            self._operator.ranks.sums(self._component_sums(v)) for v in (x, np.ones(len(x)))
        )
        return self.vector(sums / np.maximum(counts, 1))

    def _component_sums(self, entries: np.ndarray) -> np.ndarray:
        entries, count = self._operator.on_coupled(entries.copy()), self._space.component_count
        if count == 1:
            return np.einsum("i->", entries)[None]
        sums = np.bincount(self._space.component_of_row, entries.real, count)
        if np.iscomplexobj(entries):
            return sums + 1j * np.bincount(self._space.component_of_row, entries.imag, count)
        return sums
