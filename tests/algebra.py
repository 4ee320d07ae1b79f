"""Small matrices in SciPy's and PETSc's form, and answers that owe nothing to the solver."""

from mpi4py import MPI

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc

WORLD = MPI.COMM_WORLD
IS_COMPLEX = np.issubdtype(PETSc.ScalarType, np.complexfloating)
needs_real = pytest.mark.skipif(IS_COMPLEX, reason="the compiled kernels are real")
needs_complex = pytest.mark.skipif(not IS_COMPLEX, reason="needs a complex PETSc")


def to_petsc(matrix, cuts=None, comm=WORLD, block=1):
    """Rank k gets the rows cuts[k]:cuts[k + 1] of a matrix that every rank holds."""
    matrix = sp.csr_matrix(matrix, dtype=PETSc.ScalarType, copy=True)
    matrix.sort_indices()
    size = matrix.shape[0]
    if cuts is None:
        cuts = block * (np.arange(comm.size + 1) * (size // block) // comm.size)
    rows = matrix[cuts[comm.rank] : cuts[comm.rank + 1]]
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    A = PETSc.Mat().createAIJ(((rows.shape[0], size),) * 2, block, csr=csr, comm=comm)
    A.assemble()
    return A


def vector(A, entries=0.0):
    """A Vec for A, from a number or from all its entries."""
    result = A.createVecLeft()
    first, last = result.getOwnershipRange()
    with result as local:
        local[:] = np.broadcast_to(entries, result.getSize())[first:last]
    return result


def gathered(vec):
    return np.concatenate(vec.getComm().tompi4py().allgather(vec.array_r.copy()))


def sparse(A):
    """The whole of a matrix, on every rank."""
    copy = A.convert("aij", PETSc.Mat())
    indptr, indices, values = copy.getValuesCSR()
    copy.destroy()
    rows = sp.csr_matrix((values, indices, indptr), (len(indptr) - 1, A.getSize()[1]))
    return sp.vstack(A.getComm().tompi4py().allgather(rows))


def dense(A):
    return sparse(A).toarray()


def dense_operator(A, apply):
    """The matrix of apply(r, z), column by column."""
    size = A.getSize()[0]
    r, z = vector(A), vector(A)
    first, last = r.getOwnershipRange()
    columns = []
    for k in range(size):
        r.array[:] = np.arange(first, last) == k
        apply(r, z)
        columns.append(z.array_r.copy())
    return np.vstack(WORLD.allgather(np.column_stack(columns)))


def laplacian(*sides, neumann=False):
    """Finite differences on a grid."""
    total = sp.csr_matrix((1, 1))
    for side in sides:
        line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (side, side)).tolil()
        if neumann:
            line[0, 0] = line[-1, -1] = 1
        total = sp.kronsum(total, line)
    return total.tocsr()


def graph_laplacian(size, edges, seed):
    generator = np.random.default_rng(seed)
    ends = generator.integers(size, size=(2, edges))
    weights = sp.coo_matrix((generator.uniform(0.5, 2, edges), tuple(ends)), (size, size))
    weights = (weights + weights.T).tolil()
    weights.setdiag(0)
    return (sp.diags(np.ravel(weights.sum(axis=1))) - weights).tocsr()


def waves(size):
    return np.sin(np.arange(1.0, size + 1))


class Direct:
    """The solution by a dense eigendecomposition, and errors modulo the kernel."""

    def __init__(self, matrix, rhs):
        diagonal = np.diag(matrix).real
        self._scale = np.where(diagonal > 0, diagonal, 1) ** -0.5
        values, vectors = np.linalg.eigh(self._scale[:, None] * matrix * self._scale)
        kept = values > 1e-13 * values[-1]
        self.kernel = np.linalg.qr(self._scale[:, None] * vectors[:, ~kept])[0]
        image = self._scale[:, None] * vectors[:, kept]
        solution = np.zeros_like(rhs)
        for _ in range(3):  # refinement brings small rows to their own precision
            solution += image @ (image.conj().T @ (rhs - matrix @ solution) / values[kept])
        self.solution = self._outside_kernel(solution)

    def _outside_kernel(self, x):
        return x - self.kernel @ (self.kernel.conj().T @ x)

    def error(self, x):
        x = gathered(x) if isinstance(x, PETSc.Vec) else x
        return np.abs(self._outside_kernel(x) - self.solution).max() / np.abs(self.solution).max()


class Shell:
    """A matrix-free operator that gives away nothing but its product."""

    def __init__(self, A):
        self.A = A

    def mult(self, _, x, y):
        self.A.mult(x, y)

    def as_mat(self):
        shell = PETSc.Mat().createPython(self.A.getSizes(), self, comm=self.A.getComm())
        shell.setUp()
        shell.assemble()
        return shell


class ShellWithDiagonal(Shell):
    def getDiagonal(self, _, diagonal):
        self.A.getDiagonal(diagonal)
