"""A rank's part of a PETSc vector or matrix as arrays, and arithmetic on those."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from ..runtime import jit, native

EPSILON = float(np.finfo(PETSc.RealType).eps)
# Rayleigh quotients of the scaled matrix: that of its rounding errors, and that of a vector which
# an iteration has brought close to its null space.
NOISE, SINGULAR = 20 * EPSILON, 500 * EPSILON
IS_COMPLEX = bool(np.issubdtype(PETSc.ScalarType, np.complexfloating))
# An unsigned index spares a kernel the test for a negative one. Outside the compiler, NumPy 1
# would make a float of its sum with a signed one.
uint64: Any = np.uint64 if jit.is_enabled() else int
_ROWS_AT_ONCE = 4096  # so that temporary arrays stay in cache
_SAMPLING_STRIDE = 211  # a prime, which no row length divides
_DENSE = 10  # a dense row is this much longer than both the mean row and the root of the size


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


class CSR(NamedTuple):
    indptr: np.ndarray
    indices: np.ndarray
    values: np.ndarray

    def row_numbers(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.indptr) - 1), np.diff(self.indptr))

    def absolute_sums(self, weights: np.ndarray | None = None) -> np.ndarray:
        """The sum of each row's absolute values, with `weights` for the columns if given."""
        if weights is None and jit.is_running():
            _sum_absolute(self, sums := np.empty(len(self.indptr) - 1, PETSc.RealType))
            return sums
        return self._row_sums(np.abs, weights, PETSc.RealType)

    def precise_product(self, x: np.ndarray) -> np.ndarray:
        """The product with x, in extended precision."""
        x = x.astype(np.promote_types(x.dtype, np.longdouble))
        return self._row_sums(lambda values: values.astype(x.dtype), x, x.dtype)

    def _row_sums(
        self, convert: Callable[[np.ndarray], np.ndarray], factors: np.ndarray | None, dtype: Any
    ) -> np.ndarray:
        sums = np.zeros(len(self.indptr) - 1, dtype)
        for first in range(0, len(sums) if len(self.values) else 0, _ROWS_AT_ONCE):
            bounds = self.indptr[first : first + _ROWS_AT_ONCE + 1]
            filled = np.flatnonzero(bounds[1:] > bounds[:-1])
            terms = convert(self.values[bounds[0] : bounds[-1]])
            if factors is not None:
                terms *= factors.take(self.indices[bounds[0] : bounds[-1]])
            sums[first + filled] = np.add.reduceat(terms, bounds[filled] - bounds[0])
        return sums


class Rows:
    """Views of an AIJ matrix: the `owned` columns, and the `ghost` ones, numbered by `ghosts`.

    An entry counts as zero if it is no larger than `tolerance` times its row's absolute sum.
    """

    def __init__(self, matrix: PETSc.Mat, tolerance: float = 0.0) -> None:
        owned, ghost, self.ghosts = native.aij_arrays(matrix)
        self.owned, self.ghost = CSR(*owned), CSR(*ghost)
        self.count = matrix.getLocalSize()[0]
        self.stored = len(self.owned.values) + len(self.ghost.values)
        self._tolerance = tolerance
        self._matrix = matrix  # owns the memory
        self._type = matrix.getType()
        self._nonzero_state = native.nonzero_state(matrix)

    @functools.cached_property
    def sums(self) -> np.ndarray:
        """The sum of each row's absolute values."""
        with np.errstate(all="ignore"):  # the checks name an overflow
            sums = self.owned.absolute_sums()
            return np.add(sums, self.ghost.absolute_sums(), out=sums) if len(self.ghosts) else sums

    @functools.cached_property
    def drop_tolerances(self) -> np.ndarray:
        return self._tolerance * self.sums

    def are_current(self) -> bool:
        """Whether the matrix still has these very arrays."""
        if self._matrix.getType() != self._type:
            return False
        now = Rows(self._matrix)
        pairs = zip((*self.owned, *self.ghost), (*now.owned, *now.ghost), strict=True)
        return now._nonzero_state == self._nonzero_state and all(
            (old.ctypes.data, len(old)) == (new.ctypes.data, len(new))
            for old, new in pairs
            if new.base is not None
        )

    def estimated_nonzeros(self) -> float:
        sample = self.owned.values[:: _SAMPLING_STRIDE if self.stored > _ROWS_AT_ONCE else 1]
        return self.stored * np.count_nonzero(sample) / max(len(sample), 1)

    def lengths(self) -> np.ndarray:
        return np.diff(self.owned.indptr) + np.diff(self.ghost.indptr)

    def on_interface(self) -> np.ndarray:
        """Which rows have ghost columns."""
        return self.ghost.indptr[1:] != self.ghost.indptr[:-1]


@jit.kernel
def _sum_absolute(matrix: CSR, sums: np.ndarray) -> None:
    """Each row is summed in two chains of additions, which the processor overlaps."""
    indptr, _, values = matrix
    for row in range(len(sums)):
        first, last = indptr[row], indptr[row + 1]
        even, odd = abs(values[uint64(first)]) if (last - first) % 2 else 0.0, 0.0
        for k in range(first + (last - first) % 2, last, 2):
            even, odd = even + abs(values[uint64(k)]), odd + abs(values[uint64(k + 1)])
        sums[row] = even + odd


def are_dense(lengths: np.ndarray, entries: float, size: int) -> np.ndarray:
    """Which rows of these lengths belong to global unknowns, in a matrix of that size."""
    return lengths > _DENSE * max(entries / max(size, 1), size**0.5)


def unknowns_of(nodes: np.ndarray, size: int) -> np.ndarray:
    """The numbers of the unknowns of these nodes."""
    if size == 1:
        return nodes
    return (nodes[:, None] * size + np.arange(size, dtype=nodes.dtype)).ravel()


def offsets(lengths: np.ndarray) -> np.ndarray:
    """The `indptr` of rows with these lengths."""
    indptr = np.zeros(len(lengths) + 1, PETSc.IntType)
    np.cumsum(lengths, out=indptr[1:])
    return indptr


def runs(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The ranges with these starts and lengths, one after another."""
    indptr = offsets(lengths)
    return np.repeat(starts - indptr[:-1], lengths) + np.arange(indptr[-1], dtype=indptr.dtype)


def merged(count: int, pieces: Sequence[tuple[np.ndarray | slice, CSR]]) -> CSR:
    """A matrix of `count` rows. Each piece appends its rows to those that it names."""
    lengths = np.zeros(count, PETSc.IntType)
    for rows, piece in pieces:
        lengths[rows] += np.diff(piece.indptr)
    indptr = offsets(lengths)
    whole = CSR(indptr, np.empty(indptr[-1], PETSc.IntType), np.empty(indptr[-1], PETSc.ScalarType))
    ends = indptr[:-1].copy()
    for rows, piece in pieces:
        entries = runs(ends[rows], added := np.diff(piece.indptr))
        whole.indices[entries], whole.values[entries] = piece.indices, piece.values
        ends[rows] += added
    return whole


def empty_part(rows: int) -> CSR:
    indptr = np.zeros(rows + 1, PETSc.IntType)
    return CSR(indptr, np.zeros(0, PETSc.IntType), np.zeros(0, PETSc.ScalarType))


def aij_from_entries(comm: PETSc.Comm, sizes: tuple[int, int], *entries: np.ndarray) -> PETSc.Mat:
    """A Mat of these local sizes, from local rows, global columns and values. Collective."""
    rows, columns, values = entries
    order = np.argsort(rows * (columns.max(initial=0) + 1) + columns, kind="stable")
    indptr = offsets(np.bincount(rows, minlength=sizes[0]))
    csr = indptr, columns[order].astype(PETSc.IntType), values[order]
    return PETSc.Mat().createAIJ([(size, None) for size in sizes], csr=csr, comm=comm)
