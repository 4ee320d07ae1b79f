"""Declared null spaces: their construction, their check, and their removal from b."""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from ..errors import InvalidSystemError
from .operator import Operator
from .validation import vector_complaint
from .vectors import EPSILON, local_dot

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
