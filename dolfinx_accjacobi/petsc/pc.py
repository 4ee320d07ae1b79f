"""Sweeps as a PETSc PC: -pc_type python -pc_python_type dolfinx_accjacobi.PC."""

import math
import re

from petsc4py import PETSc

from ..errors import NumericalError
from ..options import Options
from ..report import Reason
from ..runtime import native
from ..runtime.ranks import Ranks
from ..solve.smoother import Smoother
from ..system.rows import rows_of_dense
from .call import conjugated
from .database import read_options, view_options

_SYMMETRIC_METHODS = re.compile(r"(pipe|pipel|pipepr|gropp)?cg2?|(pipe)?cr|minres|symmlq")
_SMOOTHERS_PREFIX = re.compile(r"mg_(levels|fine)_")
_EIGENSOLVERS_PREFIX = re.compile(r"(.*_)?st_")
_EIGENSOLVERS_CYCLES = 2  # its iterations cost far more than a cycle, and this spares a third


class PC:
    """The Python context of a PC: a fixed, symmetric, positive definite polynomial in J⁻¹A.

    A matrix that it cannot take makes it fail as PETSc's own do, with a warning that says why.
    """

    def __init__(self, options: Options | None = None) -> None:
        self.options = options or Options()
        self._smoother: Smoother | None = None
        self._has_failed = False

    def create(self, pc: PETSc.PC) -> None:
        native.detach_at_exit(pc, True)

    def setFromOptions(self, pc: PETSc.PC) -> None:
        with Ranks(pc).together():
            self.options = read_options(pc, "pc", self.options)
        self.reset(pc)

    def setUp(self, pc: PETSc.PC) -> None:
        metric = self.options.metric
        inner = None if isinstance(metric, str) else metric
        matrix = pc.getOperators()[1]
        smoother, self._smoother = self._smoother, None  # unless the update succeeds
        prefix = pc.getOptionsPrefix() or ""
        stands_alone = not _SMOOTHERS_PREFIX.search(prefix)
        cycles = _EIGENSOLVERS_CYCLES if _EIGENSOLVERS_PREFIX.fullmatch(prefix) else 1
        smoother = smoother or Smoother(matrix, self.options, stands_alone, cycles)
        try:
            smoother.update(matrix, inner)
        except NumericalError as refusal:
            self._fail(pc, str(refusal))
        else:
            self._smoother = smoother
            self._fail(pc, None)

    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if self._smoother is not None and not self._smoother.engine.is_symmetric:
            needs_symmetry = _SYMMETRIC_METHODS.fullmatch(ksp.getType())
            self._fail(pc, Reason.NONSYMMETRIC.explanation if needs_symmetry else None)

    def postSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """The next solve would read the failure before it has seen new values."""
        native.set_failed(pc, False)

    def _fail(self, pc: PETSc.PC, cause: str | None) -> None:
        self._has_failed = cause is not None
        native.set_failed(pc, self._has_failed)
        if cause is not None:
            Ranks(pc).warn(cause)

    def reset(self, pc: PETSc.PC) -> None:
        self._smoother, self._has_failed = None, False

    def destroy(self, pc: PETSc.PC) -> None:
        self.reset(pc)
        native.detach_at_exit(pc, False)

    def _ready(self, pc: PETSc.PC) -> Smoother | None:
        # A context that replaces another gets no setUp.
        if not (self._smoother or self._has_failed):
            self.setUp(pc)
        if self._smoother is None or self._has_failed:
            native.set_failed(pc, True)
            return None
        return self._smoother

    def apply(self, pc: PETSc.PC, r: PETSc.Vec, z: PETSc.Vec) -> None:
        with native.recoverable(pc, r):
            if smoother := self._ready(pc):
                smoother.apply(r, z, smoother.sweeps)
            else:
                z.set(math.inf)

    def matApply(self, pc: PETSc.PC, r: PETSc.Mat, z: PETSc.Mat) -> None:
        out = rows_of_dense(z, readonly=False)
        if smoother := self._ready(pc):
            smoother.apply_to_columns(rows_of_dense(r), out)
        else:
            out.fill(math.inf)

    def applyTranspose(self, pc: PETSc.PC, r: PETSc.Vec, z: PETSc.Vec) -> None:
        with conjugated(r, z, transposed=True) as load:
            self.apply(pc, load, z)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        lines = []
        if (ran := self._smoother) is not None:
            lines.append(f"{ran.sweeps} sweeps, metric {ran.metric.name}, {ran.kernels} kernels")
            lines += ran.metric.describe()
        view_options(self.options, viewer, *lines)
