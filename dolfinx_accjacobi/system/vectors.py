"""Arithmetic on a rank's entries of a vector."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from ..runtime import jit

EPSILON = float(np.finfo(PETSc.RealType).eps)
# Rayleigh quotients of the scaled matrix: that of its rounding errors, and that of a vector which
# an iteration has brought close to its null space.
NOISE, SINGULAR = 20 * EPSILON, 500 * EPSILON
IS_COMPLEX = bool(np.issubdtype(PETSc.ScalarType, np.complexfloating))
# An unsigned index spares a kernel the test for a negative one. Outside the compiler, NumPy 1
# would make a float of its sum with a signed one.
uint64: Any = np.uint64 if jit.is_enabled() else int


def as_dense(vectors: np.ndarray, matrix: PETSc.Mat) -> PETSc.Mat:
    """The rows of a table as the columns of a dense Mat for `matrix`, which shares their memory."""
    sizes = matrix.getSizes()[0], (None, len(vectors))
    return PETSc.Mat().createDense(sizes, array=vectors.ravel(), comm=matrix.getComm())


def rows_of_dense(dense: PETSc.Mat, readonly: bool = True) -> np.ndarray:
    """A view of a dense Mat as a table, whose rows are this rank's parts of the columns."""
    return dense.getDenseArray(readonly).T


def read_only(entries: np.ndarray) -> np.ndarray:
    """A read-only view, so that a kernel is not compiled again for a writable array."""
    (view := entries.view()).flags.writeable = False
    return view


def local_dot(left: np.ndarray, right: np.ndarray, weights: np.ndarray | None = None) -> float:
    """Re ⟨left, right⟩, without BLAS, whose threads would fight the other ranks for cores."""
    if weights is None and are_compiled(left, right):
        return _dot(read_only(left), read_only(right))
    if weights is None:
        return float(np.einsum("i,i", left.conj(), right).real)
    return float(np.einsum("i,i,i", left.conj(), right, weights).real)


def are_compiled(*arrays: np.ndarray) -> bool:
    """Whether a loaded kernel takes these, in a third of NumPy's time."""
    return jit.is_running() and all(a.dtype == float and a.flags.c_contiguous for a in arrays)


@jit.summing_kernel
def _dot(left: np.ndarray, right: np.ndarray) -> float:
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total
