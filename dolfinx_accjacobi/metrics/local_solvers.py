"""How a rank applies its block. Each is a fixed linear operator, and none communicates."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from ..errors import InvalidSystemError
from ..options import Options
from ..runtime.owner import Owner
from ..runtime.scoped_options import temporary_options
from ..system.operator import AssembledOperator
from ..system.pattern import without_zeros
from ..system.validation import random_entries
from ..system.vectors import EPSILON
from .costs import separator_size

SUB_PREFIX = "accjacobi_sub_"
_IS_REAL = not np.issubdtype(PETSc.ScalarType, np.complexfloating)
# Makes a singular block definite. Any shift keeps J − Q semidefinite; a smaller one would
# blow up the rounding errors in the null space.
_REGULARISATION = EPSILON**0.36


class LocalSolver(Owner):
    """A sequential PC on the block Qⁱⁱ + diag(shift)."""

    indefinite = False

    def __init__(self, operator: AssembledOperator, shift: np.ndarray, options: Options) -> None:
        self._count = operator.count
        self.work = 6.0 * operator.rows.stored
        if self._count:
            self._r, self._z = (
                self.own(PETSc.Vec().createSeq(self._count, comm=PETSc.COMM_SELF)) for _ in range(2)
            )
            self._set_up(operator, shift, options)

    def _set_up(self, operator: AssembledOperator, shift: np.ndarray, options: Options) -> None:
        raise NotImplementedError

    def _new_pc(self, operator: AssembledOperator, shift: np.ndarray, kind: str) -> PETSc.Mat:
        floors = np.zeros_like(operator.rows.floors)  # factorisations need a symmetric pattern
        arrays = tuple(without_zeros(operator.rows.owned, floors, shift))
        block = PETSc.Mat().createAIJWithArrays(self._count, arrays, comm=PETSc.COMM_SELF)
        # With inodes, SOR inverts small diagonal blocks, which may be singular.
        block.setOption(PETSc.Mat.Option.USE_INODES, False)
        self._pc_owner = Owner()  # of its own, so that a second attempt frees the first
        self._pc = self._pc_owner.own(PETSc.PC().create(PETSc.COMM_SELF))
        self._pc.setOperators(block)
        self._pc.setType(kind)
        return block

    def solve(self, r: PETSc.Vec, z: PETSc.Vec) -> None:
        if self._count:
            self._r.array[:] = r.array_r
            self._pc.apply(self._r, self._z)
            z.array[:] = self._z.array_r


class GaussSeidel(LocalSolver):
    """One symmetric sweep, (D + L)D⁻¹(D + Lᴴ), which is never below the block."""

    def _set_up(self, operator: AssembledOperator, shift: np.ndarray, options: Options) -> None:
        self._new_pc(operator, shift + (operator.diagonal == 0) * operator.row_sums, "sor")
        self._pc.setUp()


class UserPC(LocalSolver):
    """Any PETSc PC: incomplete Cholesky unless the sub-options say otherwise."""

    def _set_up(self, operator: AssembledOperator, shift: np.ndarray, options: Options) -> None:
        shift = shift + _REGULARISATION * operator.row_sums
        self._new_pc(operator, shift, "icc" if _IS_REAL else "ilu")
        self._pc.setFactorShift(PETSc.Mat.FactorShiftType.POSITIVE_DEFINITE)
        self._pc.setOptionsPrefix(SUB_PREFIX)
        with temporary_options(SUB_PREFIX, options.sub_options or {}):
            try:
                self._pc.setFromOptions()
                self._pc.setUp()
            except PETSc.Error as error:
                raise InvalidSystemError(
                    f"PETSc could not set up the block's PC. Check the sub-options.\n{error}"
                ) from None
        if self._pc.getType() == "ksp":
            raise InvalidSystemError(
                "An inner Krylov solve is not a fixed linear operator, which a block must be. "
                "Choose another sub_pc_type, such as icc."
            )


class Cholesky(LocalSolver):
    """An exact factorisation; LU for complex blocks, which PETSc's Cholesky does not take."""

    def _set_up(self, operator: AssembledOperator, shift: np.ndarray, options: Options) -> None:
        if self._factorises(operator, shift):
            return
        if not self._factorises(operator, shift + _REGULARISATION * operator.row_sums):
            self.indefinite = True

    def _factorises(self, operator: AssembledOperator, shift: np.ndarray) -> bool:
        """Factorise, and tell whether the block is safely positive definite."""
        block = self._new_pc(operator, shift, "cholesky" if _IS_REAL else "lu")
        # MUMPS factorises much faster unless the block is small or flat, but solves more slowly.
        front = separator_size(operator)
        is_bulky = front > min(1000, max(150, (6 * self._count) ** 0.5))
        if by_mumps := is_bulky and PETSc.Sys.hasExternalPackage("mumps"):
            block.setOption(PETSc.Mat.Option.SYMMETRIC, _IS_REAL)
            self._pc.setFactorSolverType("mumps")
        else:
            self._pc.setFactorOrdering("nd")
            self._pc.setFactorShift(PETSc.Mat.FactorShiftType.NONE)
            self._pc.setFactorPivot(zeropivot=0.0)  # an absolute threshold would depend on units
        self._pc.setUp()
        probe = random_entries(operator, seed=5)
        self._r.array[:] = probe / operator.scale
        self._pc.apply(self._r, self._z)
        with np.errstate(all="ignore"):
            growth = np.abs(self._z.array_r / operator.scale).max()
        if not growth < 1e-4 / EPSILON:
            return False
        factor = self._pc.getFactorMatrix()
        self.work = 6.0 * factor.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"] + self.work
        if _IS_REAL:
            return (factor.getMumpsInfog(12) if by_mumps else factor.getInertia()[0]) == 0
        if by_mumps:
            return True  # its LU exchanges rows, so the pivots' signs tell nothing
        factor.getDiagonal(self._z)
        return bool((self._z.array_r.real > 0).all())


LOCAL_SOLVERS = {"cholesky": Cholesky, "sgs": GaussSeidel, "pc": UserPC}
