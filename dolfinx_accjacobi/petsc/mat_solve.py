"""KSPMatSolve for a Python KSP, which petsc4py leaves to a loop over KSPSolve.

It takes one entry in the KSP's table of operations. Where that table is not as expected, the loop
stays.
"""

from __future__ import annotations

import ctypes
import functools
from ctypes import c_int, c_void_p

from petsc4py import PETSc

from ..runtime import native
from ..runtime.owner import Owner

_WORD = ctypes.sizeof(c_void_p)
_SOLVE, _MAT_SOLVE = 2, 3  # after the two that build the solution and the residual
_LONGEST_HEADER = 150  # words, which is less than any KSP has
_NOT_CONVERGED, _IN_A_LIBRARY = 91, 76  # PETSc's codes


@functools.cache
def _table_offset() -> int | None:
    """In words. PETSc's own preonly has such an entry, and its bicg has none."""
    scratch, found = Owner(), []
    first = [native.address_of(f"KSPBuild{name}Default") for name in ("Solution", "Residual")]
    for kind in ("preonly", "bicg"):
        (ksp := scratch.own(PETSc.KSP().create(PETSc.COMM_SELF))).setType(kind)
        words = list((c_void_p * _LONGEST_HEADER).from_address(ksp.handle))
        starts = (k for k in range(len(words) - _MAT_SOLVE) if words[k : k + 2] == first)
        found += [(start, bool(words[start + _MAT_SOLVE])) for start in starts]
    offset = found[0][0] if found else None
    return offset if found == [(offset, True), (offset, False)] else None


def _entry(ksp: PETSc.KSP, operation: int) -> c_void_p:
    offset = _table_offset()
    if offset is None:
        return c_void_p()
    return c_void_p.from_address(ksp.handle + (offset + operation) * _WORD)


def install(ksp: PETSc.KSP) -> None:
    """From now on, KSPMatSolve calls `matSolve` of the KSP's context."""
    _entry(ksp, _MAT_SOLVE).value = ctypes.cast(_mat_solve, c_void_p).value


def remove(ksp: PETSc.KSP) -> None:
    _entry(ksp, _MAT_SOLVE).value = None


def call_solve(ksp: PETSc.KSP) -> None:
    """Call the context's `solve` or `solveTranspose`, as petsc4py would at this moment."""
    ctypes.PYFUNCTYPE(c_int, c_void_p)(_entry(ksp, _SOLVE).value or 0)(ksp.handle)


@ctypes.CFUNCTYPE(c_int, c_void_p, c_void_p, c_void_p)
def _mat_solve(*handles: int) -> int:
    """No exception can leave a callback, so it becomes one of PETSc's errors."""
    scratch = Owner()
    try:
        ksp, b, x = (
            scratch.own(native.wrapped(handle, kind, scratch.own(kind().create(PETSc.COMM_SELF))))
            for handle, kind in zip(handles, (PETSc.KSP, PETSc.Mat, PETSc.Mat), strict=True)
        )
        ksp.getPythonContext().matSolve(ksp, b, x)
    except BaseException as error:
        cause = error.__cause__ or error
        code = _NOT_CONVERGED if hasattr(cause, "report") else _IN_A_LIBRARY
        return native.report_error(code, f"{type(cause).__name__}: {cause}")
    finally:
        scratch.release()
    return 0
