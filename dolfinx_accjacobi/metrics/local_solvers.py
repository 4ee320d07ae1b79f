"""How a rank applies its block. Each is a fixed linear operator, and none communicates."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import numpy as np
from petsc4py import PETSc

from ..choice import costs
from ..errors import InvalidSystemError
from ..runtime.database import private_options
from ..runtime.owner import Owner
from ..runtime.ranks import Ranks
from ..sweeps.storage import Storage
from ..system.nullspace import own_copy
from ..system.operator import Apply, AssembledOperator
from ..system.vectors import IS_COMPLEX
from .cholesky import REGULARISATION, Factor, shifted
from .metric import MetricInputs

if TYPE_CHECKING:
    from ..sweeps.sweep import PackedInverse
    from .vcycle import MultilevelMetric

SUB_PREFIX = "accjacobi_sub_"
_TRIANGULAR_ENTRY = 6.0  # the work of an entry of the block in two triangular solves


class LocalSolver(Owner):
    """Applies the inverse of the block Aⁱⁱ + diag(shift), or of a matrix above it."""

    is_indefinite = is_exact = is_single = False
    packed: PackedInverse | None = None  # the same solve on the compiled sweeps' own vectors

    def update(self, inputs: MetricInputs, shift: np.ndarray) -> None:
        self.release()
        self._operator = operator = inputs.assembled("a block")
        self.work, self.is_exact = _TRIANGULAR_ENTRY * operator.rows.stored, operator.count == 0
        if operator.count:
            self._block = self.own(operator.matrix.getDiagonalBlock())
            self._r, self._z = map(self.own, self._block.createVecs())
            self._solve = self._set_up(inputs, shift)

    def describe(self) -> list[str]:
        return []

    @staticmethod
    def prepare(inputs: MetricInputs) -> None:
        """Do the collective work that the set-up relies on, since a rank may have no rows."""

    def _set_up(self, inputs: MetricInputs, shift: np.ndarray) -> Apply:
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

    def _set_up(self, inputs: MetricInputs, shift: np.ndarray) -> Apply:
        pc = self._new_pc(shift, "sor")
        pc.setUp()
        return pc.apply


class UserPC(LocalSolver):
    """Any PETSc PC: incomplete Cholesky unless the sub-options say otherwise."""

    def _set_up(self, inputs: MetricInputs, shift: np.ndarray) -> Apply:
        shift = shift + REGULARISATION * self._operator.row_sums
        pc = self._new_pc(shift, "ilu" if IS_COMPLEX else "icc")
        pc.setFactorShift(PETSc.Mat.FactorShiftType.POSITIVE_DEFINITE)
        pc.setOptionsPrefix(SUB_PREFIX)
        with private_options(SUB_PREFIX, inputs.options.sub_options or {}):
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

    def __init__(self) -> None:
        self._factor = Factor()

    def _set_up(self, inputs: MetricInputs, shift: np.ndarray) -> Apply:
        shape, (package, last) = inputs.statistics.block, self._plan(inputs)
        self._factor.update(self._operator, self._block, shift, shape, package, last)
        self.is_indefinite, self.is_exact = not self._factor.is_definite, self._factor.is_exact
        self.work = costs.factorisation(shape, package, inputs.machine.alone()).per_solve
        return self._factor.solve

    def _plan(self, inputs: MetricInputs) -> tuple[str, np.ndarray | None]:
        """The package that factorises, and the rows that it eliminates last."""
        solves = costs.USUAL_DECAY if inputs.statistics.interface else 1
        return costs.best_package(inputs.statistics.block, solves, inputs.machine.alone()), None

    def inverse_on(self, rows: np.ndarray) -> np.ndarray:
        return self._factor.inverse_on(rows) if len(rows) else np.zeros((0, 0), PETSc.ScalarType)


class Condensed(Cholesky):
    """Ends with the interface, whose Schur complement is then a by-product."""

    def _plan(self, inputs: MetricInputs) -> tuple[str, np.ndarray | None]:
        interface = np.flatnonzero(self._operator.rows.ghost.absolute_sums())
        # The other packages take a solve for each row of the interface.
        if len(interface) and "mumps" in inputs.machine.packages:
            return "mumps", interface
        return super()._plan(inputs)


class Multilevel(LocalSolver):
    """One V-cycle of the block's own hierarchy, which is never below the block."""

    _metric: MultilevelMetric | None = None

    @staticmethod
    def prepare(inputs: MetricInputs) -> None:
        if inputs.compiled:
            _ = inputs.assembled("a block").pattern  # cached for `share_layout`

    def _set_up(self, inputs: MetricInputs, shift: np.ndarray) -> Apply:
        from .vcycle import MultilevelMetric  # imports Numba

        block = shifted(self._block, shift, keeps_zeros=True)
        whole = self._operator
        space = dataclasses.replace(whole.space, coarse_spaces=None)
        operator = AssembledOperator(block, Ranks(block), space, whole.node_size)
        operator.own(block)
        if whole.roots is not None:
            operator.equilibrate(whole.roots)
        modes = inputs.near_nullspace
        storage = self._metric.inputs.stored("a block") if self._metric else Storage(operator)
        storage.update(operator)
        # Where the shift restores the row sums, the block also has the whole matrix's scaling.
        is_alike = inputs.compiled and np.allclose(operator.row_sums / whole.row_sums, 1)
        is_packed = is_alike and storage.share_layout(inputs.stored("a block"))
        local = dataclasses.replace(
            inputs,
            operator=operator,
            storage=storage,
            near_nullspace=modes and self.own(own_copy(modes, operator)),
        )
        if self._metric:
            self._metric.update(local)
        else:
            self._metric = MultilevelMetric(local, is_light=inputs.statistics.interface > 0)
        self.packed = self._metric.packed if is_packed else None
        self.work, self.is_single = self._metric.work, local.in_single
        return self._metric.apply

    def describe(self) -> list[str]:
        return ["on the first rank:", *self._metric.describe()] if self._metric else []


LOCAL_SOLVERS: dict[str, type[LocalSolver]] = {
    "cholesky": Cholesky,
    "condensed": Condensed,
    "multilevel": Multilevel,
    "sgs": GaussSeidel,
    "pc": UserPC,
}
