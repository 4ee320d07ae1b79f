"""How a rank applies its block. Each is a fixed linear operator, and none communicates."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import numpy as np
from petsc4py import PETSc

from ..errors import InvalidSystemError
from ..runtime.owner import Owner
from ..runtime.ranks import Ranks
from ..runtime.scoped_options import temporary_options
from ..sweeps.storage import Storage
from ..sweeps.sweep import Solve
from ..system.fields import space_of
from ..system.nullspace import own_copy
from ..system.operator import AssembledOperator
from ..system.vectors import IS_COMPLEX
from . import costs
from .cholesky import REGULARISATION, Factor, shifted
from .metric import Metric, Setting

if TYPE_CHECKING:
    from ..sweeps.fused import PackedSolve

SUB_PREFIX = "accjacobi_sub_"
_TRIANGULAR_ENTRY = 6.0  # the work of an entry of the block in two triangular solves


class LocalSolver(Owner):
    """Applies the inverse of the block Qⁱⁱ + diag(shift), or of a matrix above it."""

    is_indefinite = is_exact = is_single = False
    packed: PackedSolve | None = None  # the same solve on the compiled sweeps' own vectors

    def __init__(self, setting: Setting, shift: np.ndarray, earlier: LocalSolver | None) -> None:
        self._operator = operator = setting.assembled("a block")
        self.work = _TRIANGULAR_ENTRY * operator.rows.stored
        if operator.count == 0:
            self.is_exact = True
            return
        self._block = self.own(operator.matrix.getDiagonalBlock())
        self._r, self._z = map(self.own, self._block.createVecs())
        is_alike = type(earlier) is type(self) and earlier and earlier._operator.count
        self._solve = self._set_up(setting, shift, earlier if is_alike else None)

    @staticmethod
    def prepare(setting: Setting) -> None:
        """Do the collective work that the set-up relies on, since a rank may have no rows."""

    def _set_up(self, setting: Setting, shift: np.ndarray, earlier: LocalSolver | None) -> Solve:
        raise NotImplementedError

    def _new_pc(self, shift: np.ndarray, kind: str) -> PETSc.PC:
        block = self.own(shifted(self._block, shift))
        # With inodes, SOR inverts small diagonal blocks, which may be singular.
        block.setOption(PETSc.Mat.Option.USE_INODES, False)
        pc = self.own(PETSc.PC().create(PETSc.COMM_SELF))
        pc.setOperators(block)
        pc.setType(kind)
        return pc

    def solve(self, r: PETSc.Vec, z: PETSc.Vec) -> None:
        if self._operator.count:
            self._r.array[:] = r.array_r
            self._solve(self._r, self._z)
            z.array[:] = self._z.array_r


class GaussSeidel(LocalSolver):
    """One symmetric sweep, (D + L)D⁻¹(D + Lᴴ), which is never below the block."""

    def _set_up(self, setting: Setting, shift: np.ndarray, earlier: LocalSolver | None) -> Solve:
        pc = self._new_pc(shift, "sor")
        pc.setUp()
        return pc.apply


class UserPC(LocalSolver):
    """Any PETSc PC: incomplete Cholesky unless the sub-options say otherwise."""

    def _set_up(self, setting: Setting, shift: np.ndarray, earlier: LocalSolver | None) -> Solve:
        shift = shift + REGULARISATION * self._operator.row_sums
        pc = self._new_pc(shift, "ilu" if IS_COMPLEX else "icc")
        pc.setFactorShift(PETSc.Mat.FactorShiftType.POSITIVE_DEFINITE)
        pc.setOptionsPrefix(SUB_PREFIX)
        with temporary_options(SUB_PREFIX, setting.options.sub_options or {}):
            try:
                pc.setFromOptions()
                pc.setUp()
            except PETSc.Error as error:
                raise InvalidSystemError(
                    f"PETSc could not set up the block's PC. Check the sub-options.\n{error}"
                ) from None
        if pc.getType() == "ksp":
            raise InvalidSystemError(
                "An inner Krylov solve is not a fixed linear operator, which a block must be. "
                "Choose another sub_pc_type, such as icc."
            )
        return pc.apply


class Cholesky(LocalSolver):
    """An exact factorisation."""

    def _set_up(self, setting: Setting, shift: np.ndarray, earlier: LocalSolver | None) -> Solve:
        shape, (by_mumps, last) = setting.survey.block, self._plan(setting)
        old = earlier._factor if isinstance(earlier, Cholesky) else None
        self._factor: Factor = Factor(
            self._operator, self._block, shift, shape, by_mumps, old, last
        )
        self.is_indefinite, self.is_exact = not self._factor.is_definite, self._factor.is_exact
        self.work = costs.factorisation(shape, by_mumps).per_solve
        return self._factor.solve

    def _plan(self, setting: Setting) -> tuple[bool, np.ndarray | None]:
        """Whether MUMPS factorises, and the rows that it eliminates last."""
        steps = costs.block_steps(self._operator, setting.survey, setting.is_conjugate)
        return costs.suits_mumps(setting.survey.block, 1 + steps * costs.USUAL_DECAY), None

    def inverse_on(self, rows: np.ndarray) -> np.ndarray:
        return self._factor.inverse_on(rows) if len(rows) else np.zeros((0, 0), PETSc.ScalarType)


class Condensed(Cholesky):
    """Ends with the interface, whose Schur complement is then a by-product."""

    def _plan(self, setting: Setting) -> tuple[bool, np.ndarray | None]:
        interface = np.flatnonzero(self._operator.rows.ghost.absolute_sums())
        return costs.condenses_by_mumps(setting.survey), interface


class Multilevel(LocalSolver):
    """One V-cycle of the block's own hierarchy, which is never below the block."""

    @staticmethod
    def prepare(setting: Setting) -> None:
        if setting.compiled:
            _ = setting.assembled("a block").pattern  # cached for `share_layout`

    def _set_up(self, setting: Setting, shift: np.ndarray, earlier: LocalSolver | None) -> Solve:
        from .vcycle import MultilevelMetric  # imports Numba

        old = earlier._cycle if isinstance(earlier, Multilevel) else None
        block = shifted(self._block, shift, keeps_zeros=True)
        before = old.setting.stored("a block") if old else None
        size = self._operator.node_size
        operator = AssembledOperator(block, Ranks(block), size, before.operator if before else None)
        operator.own(block)
        modes = setting.near_nullspace
        storage = Storage(operator, before)
        # The shift restores the row sums, so the block also has the whole matrix's scaling.
        is_packed = setting.compiled and storage.share_layout(setting.stored("a block"))
        local = dataclasses.replace(
            setting,
            operator=operator,
            storage=storage,
            space=space_of(block),
            near_nullspace=modes and self.own(own_copy(modes, operator)),
        )
        self._cycle: Metric = (
            metric := MultilevelMetric(local, old, is_light=setting.survey.interface > 0)
        )
        self.packed = metric.packed if is_packed else None
        self.work, self.is_single = self._cycle.work, local.in_single
        return self._cycle.solve


LOCAL_SOLVERS: dict[str, type[LocalSolver]] = {
    "cholesky": Cholesky,
    "condensed": Condensed,
    "multilevel": Multilevel,
    "sgs": GaussSeidel,
    "pc": UserPC,
}
