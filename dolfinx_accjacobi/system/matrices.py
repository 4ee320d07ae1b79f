"""From any PETSc matrix to a checked operator. The checks are collective, and precede a solve."""

from types import SimpleNamespace
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..errors import InvalidSystemError, NumericalError, UnsuitedMatrixError
from ..runtime.ranks import Ranks
from .fields import space_of
from .operator import AssembledOperator, Operator, diagonal_of
from .rows import EPSILON, IS_COMPLEX, local_dot, rows_of_dense

_ASSEMBLED_ASYMMETRY = EPSILON**0.6  # the most that the symmetry probe puts down to rounding
_MATRIX_FREE_ASYMMETRY = EPSILON**0.25  # such a product may use differences or an inner solve
_WITH_ENTRIES = ("aij", "dense", "sell", "diagonal")
_LOPSIDED = 100  # times its diagonal entry: such a row sum adds entries of different units
_ASSUMED_ROW_LENGTH = 30  # of a matrix-free operator


def require_matrix(matrix: object) -> None:
    if not isinstance(matrix, PETSc.Mat):
        raise InvalidSystemError(
            f"The matrix must be a PETSc.Mat, not {type(matrix).__name__}. "
            "Assemble it with dolfinx.fem.petsc.assemble_matrix."
        )
    if not matrix.handle or not matrix.getType():
        raise InvalidSystemError(
            "The matrix was destroyed or never set up. Pass an assembled PETSc.Mat."
        )


def blocks_of(matrix: PETSc.Mat) -> list[PETSc.Mat]:
    """The matrix itself, or all the blocks of a nest."""
    if matrix.getType() != "nest":
        return [matrix]
    blocks = (matrix.getNestSubMatrix(i, j) for i, j in np.ndindex(matrix.getNestSize()))
    return [leaf for block in blocks if block.handle for leaf in blocks_of(block)]


def matrix_complaint(matrix: PETSc.Mat) -> str | None:
    """What this rank can say against the matrix without reading it."""
    rows, columns = matrix.getSize()
    if rows != columns:
        return f"The matrix is not square ({rows} x {columns}). Use one space for test and trial."
    if not all(block.isAssembled() for block in blocks_of(matrix)):
        return "The matrix is not assembled. Call A.assemble() on all ranks first."
    if len(set(matrix.getLocalSize())) > 1:
        return "The matrix splits its rows and columns differently. Give them the same layout."
    return None


def vector_complaint(name: str, vector: object, matrix: PETSc.Mat) -> str | None:
    if not isinstance(vector, PETSc.Vec) or not vector.handle or not vector.getType():
        return (
            f"{name} must be a live PETSc.Vec, not {type(vector).__name__}. "
            "Use A.createVecRight(), or a Function's PETSc vector."
        )
    have, need = tuple(vector.getSizes()), tuple(matrix.getSizes()[0])
    if have != need:
        return (
            f"{name} has the wrong layout: (local, global) size {have}, where the matrix has "
            f"{need}. Create it with A.createVecRight()."
        )
    return None


def columns_complaint(b: PETSc.Mat, x: Any, matrix: PETSc.Mat) -> str | None:
    for name, dense in {"b": b, "x": x}.items():
        is_live = isinstance(dense, PETSc.Mat) and dense.handle
        if not (is_live and "dense" in (dense.getType() or "")):
            return f"For several loads, {name} must be a dense PETSc.Mat. Use createDense."
        have, need = tuple(dense.getSizes()[0]), tuple(matrix.getSizes()[0])
        if have != need or dense.getSize()[1] != b.getSize()[1] or not dense.getSize()[1]:
            return (
                f"{name} has (local, global) rows {have} and {dense.getSize()[1]} columns. "
                f"It needs the matrix's rows {need}, and a column for each of one or more loads."
            )
        if not np.isfinite(rows_of_dense(dense)).all():
            return f"{name} holds NaN or Inf. Check the loads, and zero the guess."
    return None


def require_finite(ranks: Ranks, **vectors: PETSc.Vec) -> None:
    for name, vector in vectors.items():
        remedy = "Zero the guess." if name == "x" else "Check the load and the boundary values."
        finite = np.isfinite(vector.array_r).all()
        complaint = f"{name} holds NaN or Inf on rank {ranks.rank}. {remedy}"
        ranks.refuse(None if finite else complaint, NumericalError)


def check_entries(operator: Operator) -> None:
    """Refuse NaN, Inf and a negative diagonal."""
    first_row = operator.matrix.getOwnershipRange()[0]
    complaint = None
    if not (finite := np.isfinite(operator.row_sums)).all():
        complaint = (
            f"The matrix holds NaN or Inf in row {first_row + finite.argmin()}. "
            "Check the coefficients, and the mesh for flat cells."
        )
    operator.ranks.refuse(complaint, NumericalError)
    if operator.diagonal is not None and operator.diagonal.min(initial=0) < 0:
        row = operator.diagonal.argmin()
        complaint = (
            f"The matrix has a negative diagonal entry ({operator.diagonal[row]:.3g} in row "
            f"{first_row + row}), so it is not positive semidefinite. Check the sign of the form; "
            "an indefinite problem needs MINRES or GMRES."
        )
    operator.ranks.refuse(complaint, UnsuitedMatrixError)


def has_zero_pivot(operator: Operator) -> bool:
    """Whether a coupled row has no diagonal entry, as in a saddle point problem. Collective."""
    diagonal = operator.diagonal
    return diagonal is not None and operator.ranks.any((operator.coupled & (diagonal == 0)).any())


def random_entries(operator: Operator, seed: int) -> np.ndarray:
    """Repeatable noise in [−½, ½), for probes."""
    generator = np.random.default_rng([seed, operator.ranks.rank])
    return generator.random(operator.count, dtype=np.float32) - np.float32(0.5)


class Probe:
    """The products with two random vectors, which are scaled so that all rows count alike."""

    def __init__(self, operator: Operator) -> None:
        self._operator = operator
        u, w = vectors = self._noise(2)
        image, other = operator.products(vectors)
        self._image = image * operator.scale
        gap, size = operator.ranks.sum(
            local_dot(u, other) - local_dot(image, w), local_dot(self._image, self._image)
        )
        if not np.isfinite(gap):
            raise NumericalError("The operator returns NaN or Inf. Check its coefficients.")
        is_assembled = isinstance(operator, AssembledOperator)
        tolerance = _ASSEMBLED_ASYMMETRY if is_assembled else _MATRIX_FREE_ASYMMETRY
        self.is_symmetric = bool(abs(gap) <= tolerance * np.sqrt(size))

    def _noise(self, count: int) -> np.ndarray:
        operator = self._operator
        vectors = np.empty((count, operator.count), PETSc.ScalarType)
        for seed, vector in enumerate(vectors):
            np.multiply(random_entries(operator, seed), operator.scale, out=vector)
            if IS_COMPLEX:
                vector += 1j * random_entries(operator, seed + 2) * operator.scale
        return vectors

    def repeats(self) -> bool:
        """Whether every row still gives the same product, but for rounding. Collective."""
        operator = self._operator
        image = operator.through_vectors(operator.multiply_original, self._noise(1)[0])
        gaps = np.abs(image * operator.scale - self._image)
        return not operator.ranks.any(not gaps.max(initial=0) <= EPSILON)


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
        if (signs := _negative_rows(assembled)) is not None:
            assembled = _negated(assembled, signs)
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


def _negative_rows(operator: Operator) -> np.ndarray | None:
    """The signs of the rows, if the operator is negative but for Dirichlet rows. Collective."""
    ranks, diagonal = operator.ranks, operator.diagonal
    if diagonal is not None and not ranks.any((diagonal < 0).any()):
        return None
    is_negative = np.ones(operator.count, bool) if diagonal is None else diagonal < 0
    probe = random_entries(operator, seed=3) * operator.scale * is_negative
    image = operator.product(probe)
    energy, couplings = ranks.sum(local_dot(probe, image), bool(image[~is_negative].any()))
    return np.where(is_negative, -1.0, 1.0) if energy < 0 and not couplings else None


def _negated(negative: AssembledOperator, signs: np.ndarray) -> AssembledOperator:
    """A copy of a negative operator, with the signs of its negative rows changed."""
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
