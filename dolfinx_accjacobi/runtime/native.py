"""The few functions of PETSc's C interface that petsc4py does not wrap."""

from __future__ import annotations

import ctypes
from ctypes import byref, c_int, c_void_p
from typing import Any, TypeVar

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

# The extension module links the very PETSc that is running; symbol look-up follows its links.
_library = ctypes.PyDLL(PETSc.__file__)
_Index = np.ctypeslib.as_ctypes_type(PETSc.IntType)
Arrays = tuple[np.ndarray, np.ndarray, np.ndarray]
T = TypeVar("T")


def _call(name: str, *arguments: Any) -> None:
    if code := getattr(_library, name)(*arguments):
        raise PETSc.Error(code)


def _view(address: c_void_p, count: int, dtype: Any) -> np.ndarray:
    if count == 0 or address.value is None:
        return np.zeros(count, dtype)
    memory = (ctypes.c_char * (count * np.dtype(dtype).itemsize)).from_address(address.value)
    return np.frombuffer(memory, dtype)


def _sequential_arrays(matrix: c_void_p, rows: int) -> Arrays:
    starts, columns, values = c_void_p(), c_void_p(), c_void_p()
    arguments = (matrix, _Index(0), c_int(0), c_int(0), byref(_Index()))
    arguments += (byref(starts), byref(columns), byref(c_int()))  # type: ignore[assignment]
    _call("MatGetRowIJ", *arguments)
    _call("MatSeqAIJGetArrayRead", matrix, byref(values))
    indptr = _view(starts, rows + 1, PETSc.IntType)
    count = int(indptr[-1])
    arrays = indptr, _view(columns, count, PETSc.IntType), _view(values, count, PETSc.ScalarType)
    _call("MatSeqAIJRestoreArrayRead", matrix, byref(values))
    _call("MatRestoreRowIJ", *arguments)
    return arrays


def aij_arrays(matrix: PETSc.Mat) -> tuple[Arrays, Arrays, np.ndarray]:
    """The CSR arrays of this rank's owned and ghost columns, and the ghosts' global numbers.

    These are views, where `getValuesCSR` would take as long as several iterations to copy.
    They hold until the matrix is changed or destroyed, and must not be written to.
    """
    handle, rows = c_void_p(matrix.handle), matrix.getLocalSize()[0]
    if matrix.getType() == "seqaij":
        nothing = np.zeros(0, PETSc.IntType)
        no_ghosts = np.zeros(rows + 1, PETSc.IntType), nothing, np.zeros(0, PETSc.ScalarType)
        return _sequential_arrays(handle, rows), no_ghosts, nothing
    owned, ghost, numbers, ghost_count = c_void_p(), c_void_p(), c_void_p(), _Index()
    _call("MatMPIAIJGetSeqAIJ", handle, byref(owned), byref(ghost), byref(numbers))
    _call("MatGetSize", ghost, None, byref(ghost_count))
    ghosts = _view(numbers, ghost_count.value, PETSc.IntType)
    return _sequential_arrays(owned, rows), _sequential_arrays(ghost, rows), ghosts


def nonzero_state(matrix: PETSc.Mat) -> int:
    """Rises when the pattern changes."""
    state = ctypes.c_int64()
    _call("MatGetNonzeroState", c_void_p(matrix.handle), byref(state))
    return state.value


def log_counter(name: str) -> ctypes.c_double:
    """One of the totals behind -log_view, or a stand-in if PETSc was built without logging."""
    for symbol in (f"petsc_{name}_th", f"petsc_{name}"):
        if hasattr(_library, symbol):
            return ctypes.c_double.in_dll(_library, symbol)
    return ctypes.c_double()


def has_failed(factor: PETSc.Mat) -> bool:
    error = c_int()
    _call("MatFactorGetError", c_void_p(factor.handle), byref(error))
    return bool(error.value)


def meets_no_zero_pivot(pc: PETSc.PC) -> bool:
    """Set up a Cholesky factor whose package reports such a pivot as an error."""
    zero_pivot = 81
    PETSc.Sys.pushErrorHandler("python")  # which prints nothing
    try:
        code = _library.PCSetUp(c_void_p(pc.handle))
    finally:
        PETSc.Sys.popErrorHandler()
    if code not in (0, zero_pivot):
        raise PETSc.Error(code)
    return code == 0


def set_schur_rows(factor: PETSc.Mat, rows: PETSc.IS) -> None:
    _call("MatFactorSetSchurIS", c_void_p(factor.handle), c_void_p(rows.handle))


def invert_schur(factor: PETSc.Mat, size: int) -> bool:
    """Replace a factor's Schur complement by its inverse, and tell whether it has one."""
    schur = schur_array(factor, size)
    # LAPACK pivots by size, so units must not show. Powers of two round nothing.
    scale = np.ldexp(1.0, -(np.frexp(np.abs(schur.diagonal()))[1] // 2))
    schur *= np.outer(scale, scale)
    PETSc.Sys.pushErrorHandler("python")  # which prints nothing
    try:
        if _library.MatFactorInvertSchurComplement(c_void_p(factor.handle)):
            return False
    finally:
        PETSc.Sys.popErrorHandler()
    schur_array(factor, size)[:] *= np.outer(scale, scale)
    return True


def schur_array(factor: PETSc.Mat, size: int) -> np.ndarray:
    """A view of a factor's Schur complement, or of what has replaced it."""
    handle, schur, status, values = c_void_p(factor.handle), c_void_p(), c_int(), c_void_p()
    _call("MatFactorGetSchurComplement", handle, byref(schur), byref(status))
    _call("MatDenseGetArray", schur, byref(values))
    array = _view(values, size * size, PETSc.ScalarType).reshape(size, size).T
    _call("MatDenseRestoreArray", schur, byref(values))
    return array


def support_norm(ksp: PETSc.KSP, norm: int, priority: int) -> None:
    """Let a Python KSP take this norm type with left preconditioning."""
    arguments = c_int(norm), c_int(PETSc.PC.Side.LEFT), _Index(priority)
    _call("KSPSetSupportedNorm", c_void_p(ksp.handle), *arguments)


def release_read_lock(vector: PETSc.Vec) -> None:
    """Undo the lock that PETSc leaves on its input when a Python callback raises."""
    if hasattr(_library, "VecLockReadPop"):  # older optimised builds have no locks
        locks = _Index()
        _call("VecLockGet", c_void_p(vector.handle), byref(locks))
        if locks.value > 0:
            _call("VecLockReadPop", c_void_p(vector.handle))


def finish_presolve(ksp: PETSc.KSP) -> None:
    """Close the PCPreSolve of a solve that raises. PETSc refuses a third that is left open."""
    _call("PCPostSolve", c_void_p(ksp.getPC().handle), c_void_p(ksp.handle))


def is_reused(pc: PETSc.PC) -> bool:
    """Whether the PC is to keep its set-up when the matrix changes."""
    flag = c_int()
    _call("PCGetReusePreconditioner", c_void_p(pc.handle), byref(flag))
    return bool(flag.value)


def set_type(kind: str, handle: int, name: str) -> None:
    """KSPSetType or PCSetType, on an object that Python no longer has a name for."""
    _call(f"{kind}SetType", c_void_p(handle), name.encode())


def set_failed(pc: PETSc.PC, has_failed: bool) -> None:
    """A KSP then ends with DIVERGED_PC_FAILED."""
    setup_error = -1
    _call("PCSetFailedReason", c_void_p(pc.handle), c_int(setup_error * has_failed))


def has_operators(ksp: PETSc.KSP) -> bool:
    """`getOperators` would create empty ones."""
    flag = c_int()
    _call("KSPGetOperatorsSet", c_void_p(ksp.handle), byref(flag), None)
    return bool(flag.value)


def keeps_history(ksp: PETSc.KSP) -> bool:
    array = c_void_p()
    _call("KSPGetResidualHistory", c_void_p(ksp.handle), byref(array), byref(_Index()))
    return bool(array.value)


def recast(source: PETSc.Object, kind: type[T]) -> T:
    """Another reference to the same PETSc object, as a subclass of its petsc4py class.

    petsc4py has no call for this, and a new object would not do: a SNES gives its
    Eisenstat-Walker hooks only to the KSP that it has created.
    """
    return wrapped(source.handle, kind, like=source)


def wrapped(handle: int, kind: type[T], like: PETSc.Object) -> T:
    """A new reference to a PETSc object. `like` is a live one of the same class."""
    target, words = kind(), c_void_p * (type(like).__basicsize__ // ctypes.sizeof(c_void_p))
    place = list(words.from_address(id(like))).index(like.handle)
    _call("PetscObjectReference", c_void_p(handle))
    words.from_address(id(target))[place] = handle
    return target


def address_of(function: str) -> int | None:
    return ctypes.cast(getattr(_library, function), c_void_p).value


def report_error(code: int, message: str) -> int:
    """Start one of PETSc's errors, whose message petsc4py then shows."""
    communicator = c_void_p(MPI._handleof(MPI.COMM_SELF))
    where = c_int(0), b"dolfinx_accjacobi", b"dolfinx_accjacobi"
    return _library.PetscError(communicator, *where, code, 0, b"%s", message.encode())
