"""The set-up cache: all that is built from a matrix, kept while the matrix is unchanged."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

from petsc4py import PETSc

from ..metrics.metric import Setting
from ..metrics.preconditioner import attach
from ..metrics.selection import Selection
from ..options import Options
from ..runtime import events
from ..runtime.owner import Owner
from ..runtime.ranks import Ranks
from ..sweeps.storage import Storage
from ..system import nullspace as spaces
from ..system import validation
from ..system.fields import space_of
from ..system.matrices import make_operator, version_of
from ..system.norms import Gauge
from ..system.operator import AssembledOperator, Operator
from ..system.residual import TrueResidual
from .baseline import Baseline
from .probe import Probe

Nullspace: TypeAlias = PETSc.NullSpace | Sequence[PETSc.Vec]


def _live(space: PETSc.NullSpace) -> PETSc.NullSpace | None:
    return space if space.handle else None


def version(matrix: PETSc.Mat, pc: PETSc.PC | None) -> tuple[object, ...]:
    """Differs whenever a `SetUp` must be built again."""
    spaces = matrix.getNullSpace().handle, matrix.getNearNullSpace().handle
    of_pc = None if pc is None else (pc.handle, pc.getType(), version_of(attach(pc, matrix)))
    return version_of(matrix), spaces, of_pc


class SetUp(Owner):
    """A checked matrix with its metrics, null space and work vectors. Collective."""

    def __init__(
        self,
        matrix: PETSc.Mat,
        ranks: Ranks,
        options: Options,
        pc: PETSc.PC | None,
        declared: Nullspace | None,
        earlier: SetUp | None,
    ) -> None:
        with events.SETUP:
            # Holding these keeps their addresses, which `version` compares, from being reused.
            self._held = matrix, _live(matrix.getNullSpace()), _live(matrix.getNearNullSpace())
            declared = self._held[1] if declared is None else declared
            stand_in = None if pc is None else attach(pc, matrix)
            previous = earlier.operator if earlier else None
            operator = make_operator(matrix, ranks, stand_in, previous)
            self.operator: Operator = operator
            validation.check_entries(operator)
            if options.check_symmetry:
                validation.check_symmetry(operator)
            nullspace = None
            if declared is not None:
                ranks.refuse(spaces.nullspace_complaint(declared, matrix))
                nullspace = self.own(spaces.own_copy(declared, operator))
                spaces.check_nullspace(nullspace, operator)
            space = space_of(matrix)
            self.residual = TrueResidual(Gauge(operator, space, options.norm), nullspace)
            self.baseline: Baseline = Baseline(
                self.residual, space, earlier.baseline if earlier else None
            )
            self.probe = Probe(space)
            self._storage: Storage | None = None
            if isinstance(operator, AssembledOperator):
                self._storage = Storage(operator, earlier._storage if earlier else None)
            modes = self._held[2] or _as_modes(nullspace, matrix.getBlockSize())
            setting = Setting(operator, self._storage, space, options, pc, modes)
            self.selection: Selection = Selection(setting, earlier.selection if earlier else None)
            self.version = version(matrix, pc)


def _as_modes(space: PETSc.NullSpace | None, node_size: int) -> PETSc.NullSpace | None:
    """The null space as a near null space, unless it is too small or too large to be one."""
    return space if space and node_size <= len(space.getVecs()) <= 2 * node_size else None
