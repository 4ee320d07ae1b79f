"""`python -m dolfinx_accjacobi compile` fills the cache of kernels, by solving small systems.

The public interface makes sure that it compiles what solves call, and as they call it.
"""

import argparse
import dataclasses
import itertools
import sys
import warnings
from typing import Any

import numpy as np
from petsc4py import PETSc

from . import KSP, PC, Options, Solver
from .choice.costs import FEWEST_COLUMNS
from .runtime.cache import COMPILATION
from .sweeps.interface import symmetric_product
from .system.fields import SPACE_ATTRIBUTE, CoarseSpace, space_of
from .system.rows import CSR, IS_COMPLEX, as_dense

_BLOCK_SIZES = (1, 2, 3)  # larger blocks are stored as these
# For each block size: rigid body modes, and counts that have no kernels of their own.
_MODE_COUNTS = {1: (2,), 2: (3, 4), 3: (5, 6, 7)}
_SMALL_SIDE = 20  # nodes
_THREE_LEVEL_SIDE = 64
_FAINT = 1e-8  # a support that leaves a matrix too ill-conditioned for 16-bit smoothers
_FEW_ITERATIONS = 3  # a kernel is compiled at its first call


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m dolfinx_accjacobi")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("compile", help="compile all kernels for this processor, and cache them")
    parser.parse_args()
    COMPILATION.is_announced = True  # the notice would recommend this very command
    warnings.filterwarnings("ignore", "The solution's estimated error")  # nobody reads these
    if not IS_COMPLEX:  # only a solve on several ranks has an interface
        symmetric_product(np.eye(2), np.ones(2), np.ones(2))
    for block in _BLOCK_SIZES:
        print(f"Kernels for block size {block}", flush=True)
        _compile_for(block)
    print(f"All kernels are cached. Compiling took {COMPILATION.seconds:.1f} s.")


def _compile_for(block: int) -> None:
    small = _grid_matrix(_SMALL_SIDE, block)
    large = _grid_matrix(_THREE_LEVEL_SIDE, block)
    for precision in _words("precision"):
        for metric, name in itertools.product(_words("metric"), ("momentum", "local_solver")):
            for word in _words(name):
                options = _options(metric=metric, precision=precision, **{name: word})
                _run_every_interface(small, options)
        for count in (0, *_MODE_COUNTS[block]):
            large.setNearNullSpace(_modes(large, count) if count else PETSc.NullSpace())
            _run_every_interface(large, _options(metric="multilevel", precision=precision))
    faint = _grid_matrix(_SMALL_SIDE, block, _FAINT)
    larger = _grid_matrix(_SMALL_SIDE, block + 1)
    for matrix in (_with_first_order(small.copy()), faint, larger):
        _solve(matrix, _options(metric="multilevel"), *_vectors(matrix))
    easy = _grid_matrix(_THREE_LEVEL_SIDE, block)
    easy.shift(1 / _FAINT)  # so that `auto` stays with its trial
    _solve(easy, _options(metric="auto"), *_vectors(easy))
    # Long runs restart, leave single precision and change their metric.
    for metric, momentum in itertools.product(("auto", "diagonal"), _words("momentum")):
        options = _options(metric=metric, momentum=momentum, rtol=0, max_it=500)
        _solve(small, options, *_vectors(small))


def _words(option: str) -> tuple[str, ...]:
    """The values that an option may take by name."""
    (field,) = (field for field in dataclasses.fields(Options) if field.name == option)
    return field.metadata["values"].words


def _options(**fields: Any) -> Options:
    if not IS_COMPLEX:
        fields["kernels"] = "fused"  # which matrices this small would not get by themselves
    if fields["metric"] == "pc":
        fields["metric"] = PETSc.PC().create(PETSc.COMM_SELF)
        fields["metric"].setType("jacobi")
    return Options(**fields)


def _run_every_interface(matrix: PETSc.Mat, options: Options) -> None:
    options = options.replace(max_it=_FEW_ITERATIONS, sweeps=_FEW_ITERATIONS)
    b, x = _vectors(matrix)
    _solve(matrix, options, b, x)
    if options.momentum == "auto" and options.metric == "multilevel":
        _solve_columns(matrix, options)
    if options.momentum == "conjugate":  # not linear, so it cannot smooth or precondition
        return
    ksp = PETSc.KSP().createPython(KSP(options), comm=PETSc.COMM_SELF)
    ksp.setOperators(matrix)
    ksp.setNormType(PETSc.KSP.NormType.NONE)  # as in a multigrid smoother
    ksp.setTolerances(max_it=_FEW_ITERATIONS)
    ksp.solve(b, x)
    ksp.destroy()
    pc = _new_pc(matrix, options)
    pc.apply(b, x)
    pc.destroy()


def _solve(matrix: PETSc.Mat, options: Options, b: Any, x: Any) -> None:
    with Solver(matrix, options, error_if_not_converged=False) as solver:
        solver.solve(b, x)
    if COMPILATION.has_lost_kernels:
        sys.exit(1)  # the cache has said why


def _solve_columns(matrix: PETSc.Mat, options: Options) -> None:
    loads = np.random.default_rng(0).random((FEWEST_COLUMNS, matrix.getSize()[0]))
    b = as_dense(loads.astype(PETSc.ScalarType), matrix)
    x = b.duplicate()
    _solve(matrix, options, b, x)
    pc = _new_pc(matrix, options.replace(sweeps=1))
    pc.matApply(b, x)
    pc.destroy()


def _new_pc(matrix: PETSc.Mat, options: Options) -> PETSc.PC:
    pc = PETSc.PC().createPython(PC(options), comm=PETSc.COMM_SELF)
    pc.setOperators(matrix)
    return pc


def _vectors(matrix: PETSc.Mat) -> tuple[PETSc.Vec, PETSc.Vec]:
    """A random right-hand side, and a zero start."""
    x, b = matrix.createVecs()
    b.array[:] = np.random.default_rng(0).random(b.getSize())
    return b, x


def _grid_matrix(side: int, block: int, support: float = 1.0) -> PETSc.Mat:
    """A Laplacian with full blocks. Like a structured mesh's, it has stored zeros."""
    stencil = np.array([[0, -1, -1], [-1, 6, -1], [-1, -1, 0]])
    x, y, i, dx, dy, j = np.indices((side, side, block, 3, 3, block))
    to_x = x + dx - 1
    to_y = y + dy - 1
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


def _modes(matrix: PETSc.Mat, count: int) -> PETSc.NullSpace:
    """Translations, and then arbitrary vectors: kernels depend only on how many there are."""
    size = matrix.getSize()[0]
    block = matrix.getBlockSize()
    columns = np.random.default_rng(0).random((size, count))
    columns[:, :block] = np.tile(np.eye(block), (size // block, 1))
    vectors = [matrix.createVecRight() for _ in range(count)]
    for vector, column in zip(vectors, np.linalg.qr(columns)[0].T, strict=True):
        vector.array[:] = column
    return PETSc.NullSpace().create(vectors=vectors, comm=PETSc.COMM_SELF)


if __name__ == "__main__":
    main()
