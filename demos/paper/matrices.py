"""The experiments' matrices: made or read on rank 0, then dealt out by rows."""

import itertools
from pathlib import Path

from mpi4py import MPI

import numpy as np
from matrix_market import read_matrix
from petsc4py import PETSc
from scipy import sparse

from common import COMM
from common.console import InputError


def laplacian(adjacency: sparse.spmatrix) -> sparse.csr_matrix:
    """The Laplacian of the simple graph: weights, directions and self-loops are ignored."""
    upper = sparse.triu(abs(adjacency) + abs(adjacency.T), k=1)
    edges = ((upper + upper.T) != 0).astype(float)
    return sparse.csr_matrix(sparse.diags(np.ravel(edges.sum(axis=1))) - edges)


def read_laplacian(path: Path) -> sparse.csr_matrix:
    matrix = laplacian(read_matrix(path))
    if not matrix.count_nonzero():
        raise InputError(f"The graph in {path} has no edges.")
    return matrix


def read_definite(path: Path) -> sparse.csr_matrix:
    """Refuses what is plainly not positive definite. The solver finds the subtler cases."""
    matrix, hint = read_matrix(path), "If it is a graph, pass it to laplacians.py."
    if abs(matrix - matrix.T).max() > 1e-12 * abs(matrix).max():
        raise InputError(f"The matrix in {path} is not symmetric. {hint}")
    if matrix.diagonal().min() <= 0:
        row = matrix.diagonal().argmin()
        raise InputError(
            f"The matrix in {path} is not positive definite: "
            f"diagonal entry {row + 1} is {matrix[row, row]:g}. {hint}"
        )
    if matrix.nnz > matrix.shape[0] and (matrix.data == 1).all():
        raise InputError(f"{path} holds a pattern, not a positive definite matrix. {hint}")
    return matrix


def distribute(matrix: sparse.csr_matrix | None, comm: MPI.Comm = COMM) -> PETSc.Mat:
    """Give each rank an equal share of the rows of rank 0's matrix."""
    shares = None
    if comm.rank == 0:
        bounds = np.arange(comm.size + 1) * matrix.shape[0] // comm.size
        shares = [matrix[first:end] for first, end in itertools.pairwise(bounds)]
    rows = comm.scatter(shares).sorted_indices()
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ((rows.shape, rows.shape), csr=csr, comm=comm)
