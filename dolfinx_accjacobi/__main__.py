"""`python -m dolfinx_accjacobi compile` fills the cache of kernels, by solving small systems.

The public interface makes sure that it compiles what solves call, and as they call it.
"""

from __future__ import annotations

import argparse
import dataclasses
import itertools
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from petsc4py import PETSc

from . import KSP, PC, Options, Solver
from .choice.costs import FEWEST_COLUMNS
from .runtime import cache
from .runtime.compile_clock import CLOCK, compile_seconds
from .sweeps.symmetric import BorderedMatrix
from .system.fields import SPACE_ATTRIBUTE, CoarseSpace, space_of
from .system.rows import CSR
from .system.vectors import IS_COMPLEX, as_dense

_BLOCK_SIZES = (1, 2, 3)  # larger blocks are stored as these
# For each block size: rigid body modes, and counts that have no kernels of their own.
_MODE_COUNTS = {1: (2,), 2: (3, 4), 3: (5, 6)}
_SMALL_SIDE = 20  # nodes
_THREE_LEVEL_SIDE = 64
_FAINT = 1e-8  # a support that leaves a matrix too ill-conditioned for 16-bit smoothers
_FEW_ITERATIONS = 3  # a kernel is compiled at its first call


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m dolfinx_accjacobi")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("compile", help="compile all kernels for this processor, and cache them")
    parser.parse_args()
    CLOCK.omit_notice()
    warnings.filterwarnings("ignore", "The solution's estimated error")  # nobody reads these
    if not IS_COMPLEX:  # only a solve on several ranks has an interface
        BorderedMatrix(np.eye(1)).multiply(np.ones(2), np.ones(2), np.ones(2))
    for block in _BLOCK_SIZES:
        print(f"Kernels for block size {block}", flush=True)
        _compile_for(block)
        if cache.failures():
            sys.exit(1)  # the cache has said why
    print(f"All kernels are cached. Compiling took {compile_seconds():.1f} s.")


def _compile_for(block: int) -> None:
    small, large = (_grid_matrix(side, block) for side in (_SMALL_SIDE, _THREE_LEVEL_SIDE))
    for precision in _words("precision"):
        for options in _variations(Options(precision=precision)):
            _run_every_interface(small, options)
            if cache.failures():
                return
        for count in (0, *_MODE_COUNTS[block]):
            large.setNearNullSpace(_modes(large, count) if count else PETSc.NullSpace())
            _run_every_interface(large, Options(metric="multilevel", precision=precision))
    faint = _grid_matrix(_SMALL_SIDE, block, _FAINT)
    for matrix in (_with_first_order(small.copy()), faint, _tied(block), _tied(block + 1)):
        _solve(matrix, Options(metric="multilevel"))
    # Long runs restart, leave single precision and change their metric.
    for metric, momentum in itertools.product(("auto", "diagonal"), _words("momentum")):
        _solve(small, Options(metric=metric, momentum=momentum, rtol=0, max_it=500))


def _words(option: str) -> tuple[str, ...]:
    (field,) = (field for field in dataclasses.fields(Options) if field.name == option)
    return field.metadata["values"].words


def _variations(base: Options) -> Iterator[Options]:
    for metric in _words("metric"):
        for momentum in _words("momentum"):
            yield base.replace(metric=metric, momentum=momentum)
        for local_solver in _words("local_solver"):
            yield base.replace(metric=metric, local_solver=local_solver)


def _run_every_interface(matrix: PETSc.Mat, options: Options) -> None:
    options = options.replace(max_it=_FEW_ITERATIONS, sweeps=_FEW_ITERATIONS)
    _solve(matrix, options)
    if options.momentum == "auto" and options.metric == "multilevel":
        _solve_columns(matrix, _completed(options))
    if options.momentum == "conjugate":  # not linear, so it cannot smooth or precondition
        return
    options = _completed(options)
    x, b = _vectors(matrix)
    ksp = PETSc.KSP().createPython(KSP(options), comm=PETSc.COMM_SELF)
    ksp.setOperators(matrix)
    ksp.setNormType(PETSc.KSP.NormType.NONE)  # as in a multigrid smoother
    ksp.setTolerances(max_it=_FEW_ITERATIONS)
    ksp.solve(b, x)
    ksp.destroy()
    pc = PETSc.PC().createPython(PC(options), comm=PETSc.COMM_SELF)
    pc.setOperators(matrix)
    pc.apply(b, x)
    pc.destroy()


def _solve(matrix: PETSc.Mat, options: Options) -> None:
    x, b = _vectors(matrix)
    with Solver(matrix, _completed(options), error_if_not_converged=False) as solver:
        solver.solve(b, x)


def _solve_columns(matrix: PETSc.Mat, options: Options) -> None:
    loads = np.random.default_rng(0).random((FEWEST_COLUMNS, matrix.getSize()[0]))
    b = as_dense(loads.astype(PETSc.ScalarType), matrix)
    with Solver(matrix, options, error_if_not_converged=False) as solver:
        solver.solve(b, x := b.duplicate())
    pc = PETSc.PC().createPython(PC(options.replace(sweeps=1)), comm=PETSc.COMM_SELF)
    pc.setOperators(matrix)
    pc.matApply(b, x)
    pc.destroy()


def _completed(options: Options) -> Options:
    changes: dict[str, Any] = {}
    if not IS_COMPLEX:
        changes["kernels"] = "fused"  # which matrices this small would not get by themselves
    if options.metric == "pc":
        changes["metric"] = PETSc.PC().create(PETSc.COMM_SELF)
        changes["metric"].setType("jacobi")
    return options.replace(**changes)


def _vectors(matrix: PETSc.Mat) -> tuple[PETSc.Vec, PETSc.Vec]:
    x, b = matrix.createVecs()
    b.array[:] = np.random.default_rng(0).random(b.getSize())
    return x, b


def _grid_matrix(side: int, block: int, support: float = 1.0) -> PETSc.Mat:
    """A Laplacian with full blocks. Like a structured mesh's, it has stored zeros."""
    stencil = np.array([[0, -1, -1], [-1, 6, -1], [-1, -1, 0]])
    x, y, i, dx, dy, j = np.indices((side, side, block, 3, 3, block))
    to_x, to_y = x + dx - 1, y + dy - 1
    inside = (np.minimum(to_x, to_y) >= 0) & (np.maximum(to_x, to_y) < side)
    indptr = np.append(0, inside.sum(axis=(3, 4, 5)).cumsum()).astype(PETSc.IntType)
    indices = ((to_x * side + to_y) * block + j)[inside].astype(PETSc.IntType)
    missing = (stencil[dx, dy] * ~inside).sum(axis=(3, 4), keepdims=True)
    entries = stencil[dx, dy] + (1 - support) * missing * (stencil[dx, dy] > 0)
    values = (entries * (0.25 + (i == j)))[inside].astype(PETSc.ScalarType)
    csr = indptr, indices, values
    matrix = PETSc.Mat().createAIJ(len(indptr) - 1, block, csr=csr, comm=PETSc.COMM_SELF)
    matrix.assemble()
    return matrix


def _tied(block: int) -> PETSc.Mat:
    """With a penalty across the axes of the first node."""
    matrix, rows = _grid_matrix(_SMALL_SIDE, block), range(block)
    matrix.setValues(rows, rows, np.full((block, block), 1 / _FAINT), addv=True)
    matrix.assemble()
    return matrix


def _with_first_order(matrix: PETSc.Mat) -> PETSc.Mat:
    """As `attach_space` leaves it, with a vertex for every other node."""
    space, block = space_of(matrix), matrix.getBlockSize()
    nodes = np.arange(matrix.getSize()[0] // block + 1, dtype=PETSc.IntType)
    weights = CSR(nodes, nodes[:-1] // 2, np.ones(len(nodes) - 1, PETSc.ScalarType))
    modes = np.tile(np.eye(block, dtype=PETSc.ScalarType), (len(nodes) // 2, 1))
    coarse = CoarseSpace(
        weights, np.arange(len(nodes) // 2), 0, modes, block, space.component_of_row
    )
    space = dataclasses.replace(space, node_size=block, coarse_spaces=lambda: [coarse])
    matrix.setAttr(SPACE_ATTRIBUTE, space)
    return matrix


def _modes(matrix: PETSc.Mat, count: int) -> PETSc.NullSpace:
    """Translations, and then arbitrary vectors: kernels depend only on how many there are."""
    size, block = matrix.getSize()[0], matrix.getBlockSize()
    columns = np.random.default_rng(0).random((size, count))
    columns[:, :block] = np.tile(np.eye(block), (size // block, 1))
    vectors = [matrix.createVecRight() for _ in range(count)]
    for vector, column in zip(vectors, np.linalg.qr(columns)[0].T, strict=True):
        vector.array[:] = column
    return PETSc.NullSpace().create(vectors=vectors, comm=PETSc.COMM_SELF)


if __name__ == "__main__":
    main()
