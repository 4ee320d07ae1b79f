"""All that outlives a solve: the checked matrix, its metric, and what past solves have shown."""

from collections.abc import Sequence
from typing import TypeAlias

from petsc4py import PETSc

from ..choice.selection import Selection
from ..metrics.diagonal import attach
from ..metrics.metric import MetricInputs
from ..options import Options
from ..runtime.machine import machine_of
from ..runtime.ranks import Owner, Ranks, release_shared
from ..sweeps.storage import Storage
from ..system import matrices
from ..system import nullspace as spaces
from ..system.fields import attached_space
from ..system.matrices import make_operator, version_of
from ..system.norms import ResidualNorm
from ..system.nullspace import ConstantProjection
from ..system.operator import AssembledOperator
from .iterate import Iterate
from .starts import PastSolutions, Solution

Nullspace: TypeAlias = PETSc.NullSpace | Sequence[PETSc.Vec]


def version(matrix: PETSc.Mat, pc: PETSc.PC | None) -> tuple[object, ...]:
    """Differs whenever an `Engine` must be updated."""
    spaces = matrix.getNullSpace().handle, matrix.getNearNullSpace().handle
    of_pc = None if pc is None else (pc.handle, pc.getType(), version_of(attach(pc, matrix)))
    return version_of(matrix), spaces, of_pc


class Engine(Owner):
    """The set-up behind `Solver`, the KSP and the PC. All calls are collective.

    One that `preconditions` takes a null space only as modes, which need not be exact.
    """

    def __init__(
        self,
        ranks: Ranks,
        options: Options,
        nullspace: Nullspace | None = None,
        preconditions: bool = False,
    ) -> None:
        ranks.require_same(options.shared)
        if ranks.any(options.callback) and options.callback is None:
            options = options.replace(callback=lambda *_: None)  # to keep step with the others
        self.ranks = ranks
        self.options = options
        self.has_warned = False  # of a doubtful error
        self._declared = nullspace
        self._preconditions = preconditions
        self.forget()

    def forget(self) -> None:
        """Free the set-up. The next solve builds it again."""
        self.release()
        for name in ("operator", "iterate", "constants", "past", "_probe", "_held", "_space"):
            vars(self).pop(name, None)
        self.version: tuple[object, ...] | None = None
        self.last: Solution | None = None
        self.selection = Selection()
        self._storage: Storage | None = None

    def prepare(
        self, matrix: PETSc.Mat, pc: PETSc.PC | None, b: PETSc.Vec, x: PETSc.Vec, keeps_metric: bool
    ) -> bool:
        """Check the arguments of a solve, and update if any rank has seen a change. True if so."""
        matrices.require_matrix(matrix)
        complaint = (
            matrices.matrix_complaint(matrix)
            or matrices.vector_complaint("b", b, matrix)
            or matrices.vector_complaint("x", x, matrix)
        )
        is_refused, has_changed = self.ranks.max(
            bool(complaint), self.version != version(matrix, pc)
        )
        if is_refused:
            self.ranks.refuse(complaint)
        is_current = not has_changed or self.stays_for(matrix, pc)
        if is_stale := not is_current or (self.selection.is_kept and not keeps_metric):
            self.update(matrix, pc, keeps_metric)
        return is_stale

    def update(self, matrix: PETSc.Mat, pc: PETSc.PC | None, keeps_metric: bool = False) -> None:
        """Take a matrix, or its new values. With `keeps_metric`, J stays that of the old ones."""
        try:
            self._take(matrix, pc, keeps_metric)
        except BaseException:
            self.forget()
            raise
        shape = self.operator.count, self.iterate.norm.field_count
        if self.last and self.ranks.any((len(self.last.x), len(self.last.norms.fields)) != shape):
            self.last = None
        self.last = self.last and self.last._replace(b=None, image=None)

    def _take(self, matrix: PETSc.Mat, pc: PETSc.PC | None, keeps_metric: bool) -> None:
        ranks, options = self.ranks, self.options
        self.release()
        release_shared(ranks)
        if self.version is None:
            self._machine = machine_of(ranks)
        # Holding these keeps their addresses, which `version` compares, from being reused.
        self._held = matrix, matrix.getNullSpace(), matrix.getNearNullSpace()
        own_nullspace, modes = (space if space.handle else None for space in self._held[1:])
        self._space = attached_space(matrix)
        stand_in = None if pc is None else attach(pc, matrix)
        self.operator = operator = make_operator(matrix, ranks, stand_in)
        self._probe = matrices.Probe(operator) if options.check_symmetry else None
        self.is_symmetric = self._probe is None or self._probe.is_symmetric
        declared = own_nullspace if self._declared is None else self._declared
        self.nullspace = None
        if declared is not None:
            ranks.refuse(spaces.nullspace_complaint(declared, matrix))
            self.nullspace = self.own(spaces.own_copy(declared, operator))
            if self.is_symmetric and not self._preconditions:
                spaces.check_nullspace(self.nullspace, operator)
            if 1 <= len(self.nullspace.getVecs()) / matrix.getBlockSize() <= 2:
                modes = modes or self.nullspace  # about as many as a body has rigid motions
        self.iterate = Iterate(ResidualNorm(operator, options.norm), self.nullspace)
        if not self._preconditions:
            self.constants = ConstantProjection(operator)
        self.past = PastSolutions(operator, options.past_solutions)
        self.amplifications: dict[str, float] = {}  # the conditioning check, for each metric
        keeps_metric = keeps_metric and self.is_symmetric and self.selection.may_keep(operator)
        self._storage = Storage(operator) if isinstance(operator, AssembledOperator) else None
        inputs = MetricInputs(operator, self._storage, options, self._machine, pc, modes)
        self.selection.update(inputs, keeps_metric)
        self.version = version(matrix, pc)

    def stays_for(self, matrix: PETSc.Mat, pc: PETSc.PC | None) -> bool:
        """Whether the matrix was only assembled again with the same values, as scripts often do."""
        if self.version is None or self._storage is None or self._probe is None:
            return False
        operator, now = self._storage.operator, version(matrix, pc)
        is_alike = operator.matrix == matrix and now[1:] == self.version[1:]
        is_alike = is_alike and attached_space(matrix) is self._space
        if self.ranks.any(not (is_alike and operator.rows.are_current())):
            return False
        if is_same := self._has_same_values(operator):
            self.version = now
        return is_same

    def _has_same_values(self, operator: AssembledOperator) -> bool:
        return operator.has_same_diagonal() and (self._probe is None or self._probe.repeats())

    def has_changed_unseen(self) -> bool:
        """PETSc does not notice a change through an array that the matrix shares.

        No answer can be wrong for that, since the true residual is the matrix's own. But the set-up
        no longer fits, so a solve that has not gone as planned asks this.
        """
        return self._storage is not None and not self._has_same_values(self._storage.operator)
