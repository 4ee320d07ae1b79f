"""From any PETSc matrix to an operator that the sweeps take."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from ..runtime.ranks import Ranks
from .operator import AssembledOperator, Operator
from .validation import blocks_of

_WITH_ENTRIES = ("aij", "dense", "sell", "diagonal")
_ASSUMED_ROW_LENGTH = 30  # of a matrix-free operator


def has_entries(matrix: PETSc.Mat) -> bool:
    """Decided by type: asking a matrix for rows that it lacks can crash or spoil it."""
    types = [block.getType() for block in blocks_of(matrix)]
    return all(name == "is" or any(word in name for word in _WITH_ENTRIES) for name in types)


def version_of(matrix: PETSc.Mat) -> tuple[tuple[int, int], ...]:
    """Changes whenever the matrix does. A nest's own state misses changes of its blocks."""
    return tuple((part.handle, part.stateGet()) for part in (matrix, *blocks_of(matrix)))


def make_operator(matrix: PETSc.Mat, ranks: Ranks, stand_in: PETSc.Mat | None) -> Operator:
    """`stand_in`, a preconditioning matrix, may lend a matrix-free operator its row sizes."""
    if has_entries(matrix):
        as_aij = matrix if matrix.getType() in ("seqaij", "mpiaij") else _aij_copy(matrix)
        node_size = 1 if matrix.getType() == "nest" else matrix.getBlockSize()
        assembled = AssembledOperator(as_aij, ranks, node_size)
        if as_aij is not matrix:
            assembled.own(as_aij)
        return _Negated(assembled) if _is_negative(assembled) else assembled
    diagonal = _diagonal_of(matrix)
    sizes = diagonal if diagonal is not None or stand_in is None else _diagonal_of(stand_in)
    count = matrix.getLocalSize()[0]
    sizes = np.ones(count, PETSc.RealType) if sizes is None else np.abs(sizes)
    return Operator(matrix, ranks, sizes, _ASSUMED_ROW_LENGTH * count, diagonal)


def _is_negative(operator: AssembledOperator) -> bool:
    """Dirichlet rows may be positive all the same."""
    diagonal = operator.diagonal
    signs = diagonal.min(initial=0) < 0, diagonal.max(initial=0, where=operator.coupled) > 0
    return operator.ranks.max(*signs) == [True, False]


class _Negated(AssembledOperator):
    """A copy of a negative operator, with the signs of those rows changed."""

    def __init__(self, negative: AssembledOperator) -> None:
        self.signs = np.where(negative.diagonal < 0, -1.0, 1.0)
        matrix, factors = self.own(negative.matrix.copy()), self.own(negative.new_vector())
        factors.array[:] = self.signs
        matrix.diagonalScale(L=factors)
        super().__init__(matrix, negative.ranks, negative.node_size)


def _aij_copy(matrix: PETSc.Mat) -> PETSc.Mat:
    return matrix.convert("aij", PETSc.Mat())  # without a target it converts in place


def _diagonal_of(matrix: PETSc.Mat) -> np.ndarray | None:
    if matrix.getType() == "python" and not hasattr(matrix.getPythonContext(), "getDiagonal"):
        return None
    vector = matrix.createVecLeft()
    PETSc.Sys.pushErrorHandler("python")  # which prints nothing
    try:
        matrix.getDiagonal(vector)
        return vector.array_r.real.copy()
    except PETSc.Error:
        return None
    finally:
        PETSc.Sys.popErrorHandler()
        vector.destroy()
