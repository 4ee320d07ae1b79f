"""`python -m dolfinx_accjacobi compile` fills the cache of kernels, by solving small systems.

The public interface makes sure that it compiles what solves call, and as they call it.
"""

import argparse
import dataclasses
import sys
import warnings
from typing import Any

import numpy as np
from petsc4py import PETSc

from . import PC, Options, Solver
from .choice.costs import FEWEST_COLUMNS
from .runtime.cache import COMPILATION
from .sweeps.interface import symmetric_product
from .system.fields import SPACE_ATTRIBUTE, CoarseSpace, space_of
from .system.nullspace import orthonormal_space
from .system.rows import CSR, IS_COMPLEX, as_dense

# For each block size that is compiled: rigid body modes, and counts with no kernels of their own.
_MODE_COUNTS = {1: (1, 2), 2: (2, 3, 4), 3: (3, 5, 6, 7)}
_SIDE = 64  # nodes, which make three levels
_FAINT = 1e-8  # a support that leaves a matrix too ill-conditioned for 16-bit smoothers
_FEW_ITERATIONS = 3  # a kernel is compiled at its first call


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m dolfinx_accjacobi")
    parser.add_argument("command", choices=["compile"], help="cache all kernels for this processor")
    parser.parse_args()
    COMPILATION.is_announced = True  # the notice would recommend this very command
    warnings.filterwarnings("ignore", "The solution's estimated error")  # nobody reads these
    if not IS_COMPLEX:  # only a solve on several ranks has an interface
        symmetric_product(np.eye(2), np.ones(2), np.ones(2))
    for block in _MODE_COUNTS:
        print(f"Kernels for block size {block}", flush=True)
        _compile_for(block)
    print(f"All kernels are cached. Compiling took {COMPILATION.seconds:.1f} s.")


def _compile_for(block: int) -> None:
    (easy := _grid_matrix(block)).shift(1 / _FAINT)  # so that `auto` stays with its trial
    _run(easy)
    matrices = [_grid_matrix(block + 1), _with_first_order(_grid_matrix(block))]
    matrices += [_with_modes(_grid_matrix(block), count) for count in _MODE_COUNTS[block]]
    for precision in ("mixed", "double"):
        _run(_grid_matrix(block), metric="block", local_solver="multilevel", precision=precision)
        for momentum in ("auto", "conjugate", "nesterov"):
            _run(_grid_matrix(block), metric="diagonal", momentum=momentum, precision=precision)
            for matrix in (*matrices, _grid_matrix(block, _FAINT)):
                _run(matrix, metric="multilevel", momentum=momentum, precision=precision)


def _run(matrix: PETSc.Mat, **fields: Any) -> None:
    """A few steps for one load and for several, by the solver and by the PC."""
    fields["kernels"] = "auto" if IS_COMPLEX else "fused"  # which small matrices would not get
    options = Options(max_it=_FEW_ITERATIONS, error_if_not_converged=False, **fields)
    for count in (1, FEWEST_COLUMNS):
        loads = np.random.default_rng(0).random((count, matrix.getSize()[0]))
        b = as_dense(loads.astype(PETSc.ScalarType), matrix)
        Solver(matrix, options).solve(b, b.duplicate())
        if options.momentum == "auto":
            pc = PETSc.PC().createPython(PC(options), comm=PETSc.COMM_SELF)
            pc.setOperators(matrix)
            pc.matApply(b, b.duplicate())
            pc.destroy()
    if COMPILATION.has_lost_kernels:
        sys.exit(1)  # the cache has said why


def _grid_matrix(block: int, support: float = 1.0) -> PETSc.Mat:
    """A Laplacian with full blocks. Like a structured mesh's, it has stored zeros."""
    stencil = np.array([[0, -1, -1], [-1, 6, -1], [-1, -1, 0]])
    x, y, i, dx, dy, j = np.indices((_SIDE, _SIDE, block, 3, 3, block))
    to_x = x + dx - 1
    to_y = y + dy - 1
    inside = (np.minimum(to_x, to_y) >= 0) & (np.maximum(to_x, to_y) < _SIDE)
    indptr = np.append(0, inside.sum(axis=(3, 4, 5)).cumsum()).astype(PETSc.IntType)
    indices = ((to_x * _SIDE + to_y) * block + j)[inside].astype(PETSc.IntType)
    missing = (stencil[dx, dy] * ~inside).sum(axis=(3, 4), keepdims=True)
    entries = stencil[dx, dy] + (1 - support) * missing * (stencil[dx, dy] > 0)
    values = (entries * (0.25 + (i == j)))[inside].astype(PETSc.ScalarType)
    csr = indptr, indices, values
    matrix = PETSc.Mat().createAIJ(len(indptr) - 1, block, csr=csr, comm=PETSc.COMM_SELF)
    matrix.assemble()
    return matrix


def _with_first_order(matrix: PETSc.Mat) -> PETSc.Mat:
    """Attaches a first-order subspace as `attach_space` does, with a vertex for two nodes."""
    space = space_of(matrix)
    block = matrix.getBlockSize()
    nodes = np.arange(matrix.getSize()[0] // block + 1, dtype=PETSc.IntType)
    weights = CSR(nodes, nodes[:-1] // 2, np.ones(len(nodes) - 1, PETSc.ScalarType))
    owned = len(nodes) // 2
    coarse = CoarseSpace(weights, np.arange(owned), 0, owned, block, space.component_of_row)
    space = dataclasses.replace(space, node_size=block, coarse_spaces=lambda **_: [coarse])
    matrix.setAttr(SPACE_ATTRIBUTE, space)
    return matrix


def _with_modes(matrix: PETSc.Mat, count: int) -> PETSc.Mat:
    """Translations, and then arbitrary vectors: kernels depend only on how many there are."""
    size = matrix.getSize()[0]
    block = matrix.getBlockSize()
    columns = np.random.default_rng(0).random((size, count))
    columns[:, :block] = np.tile(np.eye(block), (size // block, 1))
    rows = np.array(columns.T, PETSc.ScalarType, order="C")
    vectors = [PETSc.Vec().createWithArray(row, comm=PETSc.COMM_SELF).copy() for row in rows]
    matrix.setNearNullSpace(orthonormal_space(vectors))
    return matrix


if __name__ == "__main__":
    main()
