"""All that reads or writes raw memory: the parts of PETSc's C interface that petsc4py lacks."""

import atexit
import contextlib
import ctypes
import functools
from collections.abc import Iterator
from ctypes import POINTER, byref, c_char_p, c_int, c_void_p
from typing import Any, TypeVar

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

# The extension module links the very PETSc that is running; symbol look-up follows its links.
_library = ctypes.PyDLL(PETSc.__file__)
_Index = np.ctypeslib.as_ctypes_type(PETSc.IntType)
Arrays = tuple[np.ndarray, np.ndarray, np.ndarray]
T = TypeVar("T")

_WORD = ctypes.sizeof(c_void_p)
_SOLVE, _MAT_SOLVE = 2, 3  # in a KSP's table of operations, after those that build x and r
_LONGEST_HEADER = 150  # words before that table, which is fewer than any KSP has
_NO_MEMORY, _IN_A_LIBRARY, _ZERO_PIVOT, _NOT_CONVERGED = 55, 76, 81, 91  # PETSc's error codes
_LU, _CHOLESKY = 1, 2  # its types of factor
_FACTORISATION = "Cholesky" if PETSc.ScalarType == PETSc.RealType else "LU"
_FACTOR_EVENT = PETSc.Log.Event("MatLUFactorNum" if _FACTORISATION == "LU" else "MatCholFctrNum")
_alive: dict[int, tuple[str, bytes]] = {}  # the handles of our KSPs and PCs


def _call(name: str, *arguments: Any) -> None:
    """PETSc objects among the arguments stand for their handles."""
    raw = (c_void_p(a.handle) if isinstance(a, PETSc.Object) else a for a in arguments)
    if code := getattr(_library, name)(*raw):
        raise MemoryError(f"{name} has no memory.") if code == _NO_MEMORY else PETSc.Error(code)


def _read(kind: Any, name: str, *arguments: Any, unwanted: int = 0) -> Any:
    """The first result of a getter, which has this C type. So many `unwanted` ones follow it."""
    _call(name, *arguments, byref(result := kind()), *[None] * unwanted)
    return result.value


def _quiet_call(name: str, *arguments: Any) -> int:
    """Gives PETSc's error code, and prints no trace."""
    PETSc.Sys.pushErrorHandler("python")
    try:
        _call(name, *arguments)
    except PETSc.Error as error:
        return error.ierr
    finally:
        PETSc.Sys.popErrorHandler()
    return 0


def _address_of(function: str) -> int | None:
    return ctypes.cast(getattr(_library, function), c_void_p).value


def _view(address: c_void_p, count: int, dtype: Any) -> np.ndarray:
    if count == 0 or address.value is None:
        return np.zeros(count, dtype)
    memory = (ctypes.c_char * (count * np.dtype(dtype).itemsize)).from_address(address.value)
    return np.frombuffer(memory, dtype)


def _sequential_arrays(matrix: PETSc.Mat | c_void_p, rows: int) -> Arrays:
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
    rows = matrix.getLocalSize()[0]
    if matrix.getType() == "seqaij":
        nothing = np.zeros(0, PETSc.IntType)
        no_ghosts = np.zeros(rows + 1, PETSc.IntType), nothing, np.zeros(0, PETSc.ScalarType)
        return _sequential_arrays(matrix, rows), no_ghosts, nothing
    owned, ghost, numbers, ghost_count = c_void_p(), c_void_p(), c_void_p(), _Index()
    _call("MatMPIAIJGetSeqAIJ", matrix, byref(owned), byref(ghost), byref(numbers))
    _call("MatGetSize", ghost, None, byref(ghost_count))
    ghosts = _view(numbers, ghost_count.value, PETSc.IntType)
    return _sequential_arrays(owned, rows), _sequential_arrays(ghost, rows), ghosts


@contextlib.contextmanager
def aij_values(matrix: PETSc.Mat, part: int) -> Iterator[np.ndarray]:
    """Those of `aij_arrays(matrix)[part]`, to be written. PETSc then drops its cached diagonals."""
    blocks = c_void_p(matrix.handle), c_void_p()
    if matrix.getType() == "mpiaij":
        _call("MatMPIAIJGetSeqAIJ", matrix, *map(byref, blocks), None)
    count = len(aij_arrays(matrix)[part][2])
    _call("MatSeqAIJGetArray", blocks[part], byref(values := c_void_p()))
    yield _view(values, count, PETSc.ScalarType)
    _call("MatSeqAIJRestoreArray", blocks[part], byref(values))


def nonzero_state(matrix: PETSc.Mat) -> int:
    """Rises when the pattern changes."""
    return _read(ctypes.c_int64, "MatGetNonzeroState", matrix)


def log_counter(name: str) -> ctypes.c_double:
    """One of the totals behind -log_view, or a stand-in if PETSc was built without logging."""
    for symbol in (f"petsc_{name}_th", f"petsc_{name}"):
        if hasattr(_library, symbol):
            return ctypes.c_double.in_dll(_library, symbol)
    return ctypes.c_double()


def new_factor(matrix: PETSc.Mat, package: str) -> PETSc.Mat:
    """An empty factor: LU for complex scalars, since PETSc's Cholesky is not Hermitian."""
    factor, kind = c_void_p(), _LU if _FACTORISATION == "LU" else _CHOLESKY
    _call("MatSetErrorIfFailure", matrix, False)
    _call("MatGetFactor", matrix, package.encode(), kind, byref(factor))
    try:
        return wrapped(factor.value or 0, PETSc.Mat)
    finally:
        _call("MatDestroy", byref(factor))


def analyse(factor: PETSc.Mat, matrix: PETSc.Mat, order: PETSc.IS | None) -> None:
    """The symbolic factorisation. Without an `order`, the package finds its own."""
    orders = [order] * (2 if _FACTORISATION == "LU" else 1)
    _call(f"Mat{_FACTORISATION}FactorSymbolic", factor, matrix, *orders, None)


def factorise(factor: PETSc.Mat, matrix: PETSc.Mat) -> bool:
    """The numeric factorisation, with no shift. False if it has failed, as on a zero pivot."""
    _call("MatFactorClearError", factor)
    if code := _quiet_call(f"Mat{_FACTORISATION}FactorNumeric", factor, matrix, None):
        _FACTOR_EVENT.end()  # which the error has left open
        if code != _ZERO_PIVOT:
            raise PETSc.Error(code)
    return not (code or _read(c_int, "MatFactorGetError", factor))


def set_schur_rows(factor: PETSc.Mat, rows: PETSc.IS) -> None:
    _call("MatFactorSetSchurIS", factor, rows)


def invert_schur(factor: PETSc.Mat, size: int) -> bool:
    """Replace a factor's Schur complement by its inverse, and tell whether it has one."""
    schur = schur_array(factor, size)
    # LAPACK pivots by size, so units must not show. Powers of two round nothing.
    scale = np.ldexp(1.0, -(np.frexp(np.abs(schur.diagonal()))[1] // 2))
    schur *= np.outer(scale, scale)
    if _quiet_call("MatFactorInvertSchurComplement", factor):
        return False
    schur_array(factor, size)[:] *= np.outer(scale, scale)
    return True


def schur_array(factor: PETSc.Mat, size: int) -> np.ndarray:
    """A view of a factor's Schur complement, or of what has replaced it."""
    schur, values = c_void_p(), c_void_p()
    _call("MatFactorGetSchurComplement", factor, byref(schur), byref(c_int()))
    _call("MatDenseGetArray", schur, byref(values))
    array = _view(values, size * size, PETSc.ScalarType).reshape(size, size).T
    _call("MatDenseRestoreArray", schur, byref(values))
    return array


def support_norm(ksp: PETSc.KSP, norm: int, priority: int) -> None:
    """Let a Python KSP take this norm type with left preconditioning."""
    arguments = c_int(norm), c_int(PETSc.PC.Side.LEFT), _Index(priority)
    _call("KSPSetSupportedNorm", ksp, *arguments)


@contextlib.contextmanager
def recoverable(solver: PETSc.KSP | PETSc.PC, load: PETSc.Vec) -> Iterator[None]:
    """An exception skips PETSc's clean-up after a callback, which would break the next solve."""
    try:
        yield
    except BaseException:
        has_locks = hasattr(_library, "VecLockReadPop")  # older optimised builds have none
        if has_locks and _read(_Index, "VecLockGet", load) > 0:
            _call("VecLockReadPop", load)
        if isinstance(solver, PETSc.KSP):  # PETSc refuses a third PCPreSolve that is left open
            _call("PCPostSolve", solver.getPC(), solver)
        raise


def detach_at_exit(solver: PETSc.KSP | PETSc.PC, is_alive: bool) -> None:
    """PETSc 3.18 destroys leftover solvers after Python has gone, and crashes if they call it."""
    _alive.pop(solver.handle, None)
    if is_alive:
        is_ksp = isinstance(solver, PETSc.KSP)
        _alive[solver.handle] = ("KSPSetType", b"preonly") if is_ksp else ("PCSetType", b"none")


@atexit.register
def _detach_survivors() -> None:
    while _alive and not PETSc.Sys.isFinalized():
        handle, (function, plain_type) = _alive.popitem()
        _call(function, c_void_p(handle), plain_type)


def is_reused(pc: PETSc.PC) -> bool:
    """Whether the PC is to keep its set-up when the matrix changes."""
    return bool(_read(c_int, "PCGetReusePreconditioner", pc))


def set_failed(pc: PETSc.PC, has_failed: bool) -> None:
    """A KSP then ends with DIVERGED_PC_FAILED."""
    setup_error = -1
    _call("PCSetFailedReason", pc, c_int(setup_error * has_failed))


def has_operators(ksp: PETSc.KSP) -> bool:
    """`getOperators` would create empty ones."""
    return bool(_read(c_int, "KSPGetOperatorsSet", ksp, unwanted=1))


def keeps_history(ksp: PETSc.KSP) -> bool:
    return bool(_read(c_void_p, "KSPGetResidualHistory", ksp, unwanted=1))


def has_own_test(ksp: PETSc.KSP) -> bool:
    """Whether Python or C code, such as a trust region's, has replaced the convergence test."""
    test = _read(c_void_p, "KSPGetConvergenceTest", ksp, unwanted=2)
    return test != _address_of("KSPConvergedDefault")


def skip_pc_options(ksp: PETSc.KSP) -> None:
    """From now on, the KSP's `setFromOptions` leaves its PC out."""
    _call("KSPSetSkipPCSetFromOptions", ksp, True)


def database_entries() -> dict[str, str | None]:
    """The options database, with nothing marked as used that was not.

    petsc4py's `getAll` parses a text, and loses all that follows an odd quote.
    """
    count, names, values = _Index(), POINTER(c_char_p)(), POINTER(c_char_p)()
    _call("PetscOptionsLeftGet", None, byref(count), byref(names), byref(values))
    entries = {names[k]: values[k] for k in range(count.value)}
    _call("PetscOptionsLeftRestore", None, byref(count), byref(names), byref(values))
    text, value = c_char_p(), c_char_p()
    _call("PetscOptionsGetAll", None, byref(text))
    words = (text.value or b"").split()
    free = ctypes.PYFUNCTYPE(c_int, c_char_p, c_int, c_char_p, c_char_p)
    free.in_dll(_library, "PetscTrFree")(text, 0, b"", b"")
    for word in words:
        if word.startswith(b"-") and is_used(word[1:].decode()):
            _call("PetscOptionsFindPair", None, None, word, byref(value), None)
            entries[word[1:]] = value.value
    return {name.decode().lower(): entry and entry.decode() for name, entry in entries.items()}


def is_used(option: str) -> bool:
    return bool(_read(c_int, "PetscOptionsUsed", None, option.encode()))


def push_database() -> c_void_p:
    """Put an empty options database in the place of the present one."""
    database = c_void_p()
    _call("PetscOptionsCreate", byref(database))
    _call("PetscOptionsPush", database)
    return database


def pop_database(database: c_void_p) -> None:
    _call("PetscOptionsPop")
    _call("PetscOptionsDestroy", byref(database))


def wrapped(handle: int, kind: type[T]) -> T:
    """A new reference to a PETSc object, as its petsc4py class or a subclass of that.

    petsc4py has no call for this, and a new object would not do: a SNES gives its
    Eisenstat-Walker hooks only to the KSP that it has created.
    """
    target: Any = kind()
    base = next(each for each in kind.__mro__ if each.__module__ == PETSc.__name__)
    slot = c_void_p.from_address(id(target) + _handle_offset(base))
    _call("PetscObjectReference", c_void_p(handle))
    slot.value = handle
    return target


@functools.cache
def _handle_offset(kind: Any) -> int:
    """Where a class of petsc4py's keeps its handle, in bytes: one word, which `destroy` clears."""
    sample = kind().create(PETSc.COMM_SELF)
    words = (c_void_p * (kind.__basicsize__ // _WORD)).from_address(id(sample))
    places = [k for k, word in enumerate(words) if word == sample.handle]
    sample.destroy()
    if len(places) != 1 or words[places[0]]:
        raise RuntimeError("This petsc4py lays its objects out in an unknown way. Take another.")
    return places[0] * _WORD


@functools.cache
def _table_offset() -> int | None:
    """Where a KSP has its table of operations, in words, or None if that is not as expected.

    PETSc's own preonly has an entry for KSPMatSolve, and its bicg has none.
    """
    first = [_address_of(f"KSPBuild{name}Default") for name in ("Solution", "Residual")]
    found = []
    for kind in ("preonly", "bicg"):
        (ksp := PETSc.KSP().create(PETSc.COMM_SELF)).setType(kind)
        words = list((c_void_p * _LONGEST_HEADER).from_address(ksp.handle))
        ksp.destroy()
        starts = (k for k in range(len(words) - _MAT_SOLVE) if words[k : k + 2] == first)
        found += [(start, bool(words[start + _MAT_SOLVE])) for start in starts]
    offset = found[0][0] if found else None
    return offset if found == [(offset, True), (offset, False)] else None


def route_mat_solve(ksp: PETSc.KSP, to_context: bool) -> None:
    """Let KSPMatSolve call `matSolve` of a Python KSP's context, or loop over the columns again.

    Where the table of operations is not as expected, PETSc's loop stays.
    """
    if (offset := _table_offset()) is not None:
        entry = c_void_p.from_address(ksp.handle + (offset + _MAT_SOLVE) * _WORD)
        entry.value = ctypes.cast(_mat_solve, c_void_p).value if to_context else None


def call_solve(ksp: PETSc.KSP) -> None:
    """Inside `matSolve`, call the context's `solve` or `solveTranspose`, as petsc4py would."""
    entry = ksp.handle + ((_table_offset() or 0) + _SOLVE) * _WORD
    ctypes.PYFUNCTYPE(c_int, c_void_p).from_address(entry)(ksp.handle)


@ctypes.CFUNCTYPE(c_int, c_void_p, c_void_p, c_void_p)
def _mat_solve(*handles: int) -> int:
    """No exception can leave a callback, so it becomes one of PETSc's errors."""
    objects: list[Any] = []
    try:
        objects += map(wrapped, handles, (PETSc.KSP, PETSc.Mat, PETSc.Mat))
        objects[0].getPythonContext().matSolve(*objects)
    except BaseException as error:
        cause = error.__cause__ or error
        code = _NOT_CONVERGED if hasattr(cause, "report") else _IN_A_LIBRARY
        return _start_error(code, f"{type(cause).__name__}: {cause}")
    finally:
        for each in objects:
            each.destroy()
    return 0


def _start_error(code: int, message: str) -> int:
    """PetscError is variadic, so some platforms need to know where its fixed arguments end."""
    communicator = c_int if MPI._sizeof(MPI.Comm) == ctypes.sizeof(c_int) else c_void_p
    _library.PetscError.argtypes = [communicator, c_int, c_char_p, c_char_p, c_int, c_int, c_char_p]
    where = MPI._handleof(MPI.COMM_SELF), 0, b"dolfinx_accjacobi", b"dolfinx_accjacobi"
    return _library.PetscError(*where, code, 0, b"%s", message.encode())
