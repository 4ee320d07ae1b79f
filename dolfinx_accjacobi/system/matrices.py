"""From any PETSc matrix to an operator that the sweeps take."""

from types import SimpleNamespace

import numpy as np
from petsc4py import PETSc

from ..runtime.ranks import Ranks
from .fields import space_of
from .operator import AssembledOperator, Operator, diagonal_of
from .validation import blocks_of, check_entries, random_entries
from .vectors import local_dot

_WITH_ENTRIES = ("aij", "dense", "sell", "diagonal")
_LOPSIDED = 100  # times its diagonal entry: such a row sum adds entries of different units
_ASSUMED_ROW_LENGTH = 30  # of a matrix-free operator


def has_entries(matrix: PETSc.Mat) -> bool:
    """Whether the matrix is stored. Its type decides: asking for absent rows can spoil it."""
    types = [block.getType() for block in blocks_of(matrix)]
    return all(name == "is" or any(word in name for word in _WITH_ENTRIES) for name in types)


def version_of(matrix: PETSc.Mat) -> tuple[tuple[int, int], ...]:
    """A value that changes with the matrix. A nest's own state misses changes of its blocks."""
    return tuple((part.handle, part.stateGet()) for part in (matrix, *blocks_of(matrix)))


def make_operator(matrix: PETSc.Mat, ranks: Ranks, stand_in: PETSc.Mat | None) -> Operator:
    """The checked operator. `stand_in`, a preconditioning matrix, may lend a shell row sizes."""
    space = space_of(matrix)
    if has_entries(matrix):
        is_aij = matrix.getType() in ("seqaij", "mpiaij")
        as_aij = matrix if is_aij else matrix.convert("aij", PETSc.Mat())  # a copy, not in place
        node_size = 1 if matrix.getType() == "nest" else matrix.getBlockSize()
        assembled = AssembledOperator(as_aij, ranks, space, node_size)
        if not is_aij:
            assembled.own(as_aij)
        assembled = _negated(assembled) if _is_negative(assembled) else assembled
        assembled.source = None if assembled.matrix is matrix else matrix
        check_entries(assembled)
        is_lopsided = (assembled.rows.sums > _LOPSIDED * assembled.diagonal).any()
        if space.field_count > 1 or ranks.any(is_lopsided):
            assembled.equilibrate()
        return assembled
    diagonal = _diagonal_if_any(matrix)
    sizes = diagonal if diagonal is not None or stand_in is None else _diagonal_if_any(stand_in)
    count = matrix.getLocalSize()[0]
    sizes = np.ones(count, PETSc.RealType) if sizes is None else np.abs(sizes)
    free = Operator(matrix, ranks, space, sizes, _ASSUMED_ROW_LENGTH * count, diagonal)
    if (signs := _negative_rows(free)) is not None:
        free.matrix = free.own(row_scaled(matrix, signs))
        free.signs = signs
        free.diagonal = None if diagonal is None else np.abs(diagonal)
    check_entries(free)
    return free


def row_scaled(matrix: PETSc.Mat, factors: np.ndarray) -> PETSc.Mat:
    """diag(factors)·matrix, as a matrix-free operator."""

    def mult(_: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        matrix.mult(x, y)
        y.array[:] *= factors

    shell = PETSc.Mat().createPython(
        matrix.getSizes(), SimpleNamespace(mult=mult), matrix.getComm()
    )
    shell.setUp()
    return shell


def _negative_rows(free: Operator) -> np.ndarray | None:
    """The signs of the rows, if the matrix-free operator is negative but for Dirichlet rows."""
    ranks, diagonal = free.ranks, free.diagonal
    if diagonal is not None and not ranks.any((diagonal < 0).any()):
        return None
    is_negative = np.ones(free.count, bool) if diagonal is None else diagonal < 0
    probe = random_entries(free, seed=3) * free.scale * is_negative
    image = free.product(probe)
    energy, couplings = ranks.sum(local_dot(probe, image), bool(image[~is_negative].any()))
    return np.where(is_negative, -1.0, 1.0) if energy < 0 and not couplings else None


def _is_negative(operator: AssembledOperator) -> bool:
    """Whether the diagonal is negative, but for Dirichlet rows. Collective."""
    diagonal = operator.diagonal
    signs = diagonal.min(initial=0) < 0, diagonal.max(initial=0, where=operator.coupled) > 0
    return operator.ranks.max(*signs) == [True, False]


def _negated(negative: AssembledOperator) -> AssembledOperator:
    """A copy of a negative operator, with the signs of its negative rows changed."""
    signs = np.where(negative.diagonal < 0, -1.0, 1.0)
    factors = negative.own(negative.new_vector())
    factors.array[:] = signs
    matrix = negative.matrix.copy()
    matrix.diagonalScale(L=factors)
    positive = AssembledOperator(matrix, negative.ranks, negative.space, negative.node_size)
    positive.own(matrix)
    positive.signs = signs
    return positive


def _diagonal_if_any(matrix: PETSc.Mat) -> np.ndarray | None:
    """The diagonal of a matrix-free operator, if it supplies one."""
    if matrix.getType() == "python" and not hasattr(matrix.getPythonContext(), "getDiagonal"):
        return None
    PETSc.Sys.pushErrorHandler("python")  # which prints nothing
    try:
        return diagonal_of(matrix)
    except PETSc.Error:
        return None
    finally:
        PETSc.Sys.popErrorHandler()
