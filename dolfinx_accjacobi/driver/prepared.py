"""All that is built from a matrix."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

from petsc4py import PETSc

from ..metrics.metric import MetricInputs
from ..metrics.preconditioner import attach
from ..options import Options
from ..runtime import events
from ..runtime.machine import machine_of
from ..runtime.owner import Owner, release_shared
from ..runtime.ranks import Ranks
from ..stopping.convergence import AT_FLOOR
from ..sweeps.storage import Storage
from ..system import nullspace as spaces
from ..system import validation
from ..system.constants import ConstantProjection
from ..system.fields import attached_space
from ..system.matrices import make_operator, version_of
from ..system.norms import ResidualNorm
from ..system.operator import AssembledOperator
from ..system.residual import TrueResidual
from .past import PastSolutions
from .selection import Selection

Nullspace: TypeAlias = PETSc.NullSpace | Sequence[PETSc.Vec]


def _live(space: PETSc.NullSpace) -> PETSc.NullSpace | None:
    return space if space.handle else None


def version(matrix: PETSc.Mat, pc: PETSc.PC | None) -> tuple[object, ...]:
    """Differs whenever a `PreparedSystem` must be updated."""
    spaces = matrix.getNullSpace().handle, matrix.getNearNullSpace().handle
    of_pc = None if pc is None else (pc.handle, pc.getType(), version_of(attach(pc, matrix)))
    return version_of(matrix), spaces, of_pc


class PreparedSystem(Owner):
    """A checked matrix with its metrics, null space and work vectors. Collective."""

    def __init__(
        self,
        ranks: Ranks,
        options: Options,
        nullspace: Nullspace | None,
        preconditions: bool = False,
    ) -> None:
        """A preconditioner takes a null space only as modes, which need not be exact."""
        self._preconditions = preconditions
        self._ranks, self._options, self._declared = ranks, options, nullspace
        self._machine, self.selection = machine_of(ranks), Selection()
        self._storage: Storage | None = None

    def update(self, matrix: PETSc.Mat, pc: PETSc.PC | None) -> None:
        """Take a matrix, or its new values. After an error the whole object is void."""
        ranks, options = self._ranks, self._options
        with events.SETUP:
            self.release()
            release_shared(ranks)
            # Holding these keeps their addresses, which `version` compares, from being reused.
            self._held = matrix, _live(matrix.getNullSpace()), _live(matrix.getNearNullSpace())
            self._space = attached_space(matrix)
            declared = self._held[1] if self._declared is None else self._declared
            stand_in = None if pc is None else attach(pc, matrix)
            self.operator = operator = make_operator(matrix, ranks, stand_in)
            self.is_assembled = isinstance(operator, AssembledOperator)
            self._probe = validation.Probe(operator) if options.check_symmetry else None
            self.is_symmetric = self._probe is None or self._probe.is_symmetric
            self.is_singular, nullspace = declared is not None, None
            if declared is not None:
                ranks.refuse(spaces.nullspace_complaint(declared, matrix))
                nullspace = self.own(spaces.own_copy(declared, operator))
                if self.is_symmetric and not self._preconditions:
                    spaces.check_nullspace(nullspace, operator)
            self.residual = TrueResidual(ResidualNorm(operator, options.norm), nullspace)
            self.constants = ConstantProjection(operator)
            self.past = PastSolutions(operator, options.past_solutions)
            self.hides_errors: dict[str, bool] = {}  # the conditioning check, for each metric
            if isinstance(operator, AssembledOperator):
                self._storage = self._storage or Storage(operator)
                self._storage.update(operator)
            else:
                self._storage = None
            modes = self._held[2] or _as_modes(nullspace, matrix.getBlockSize())
            inputs = MetricInputs(operator, self._storage, options, self._machine, pc, modes)
            self.selection.update(inputs)
            self.version = version(matrix, pc)

    def stays_for(self, matrix: PETSc.Mat, pc: PETSc.PC | None) -> bool:
        """Whether the matrix was only assembled again with the same values, as scripts often do."""
        operator, now = self.operator, version(matrix, pc)
        if not (isinstance(operator, AssembledOperator) and self._probe):
            return False
        is_alike = operator.matrix == matrix and now[1:] == self.version[1:]
        is_alike = is_alike and attached_space(matrix) is self._space
        if self._ranks.any(not (is_alike and operator.rows.are_current())):
            return False
        if not (operator.has_same_diagonal() and self._probe.repeats()):
            return False
        self.version = now
        return True

    def is_contradicted(self) -> bool:
        """Whether the matrix has changed unknown to PETSc, as through an array that it shares."""
        return self._storage is not None and not self.residual.drift() <= AT_FLOOR


def _as_modes(space: PETSc.NullSpace | None, node_size: int) -> PETSc.NullSpace | None:
    """The null space as a near null space, unless it is too small or too large to be one."""
    return space if space and node_size <= len(space.getVecs()) <= 2 * node_size else None
