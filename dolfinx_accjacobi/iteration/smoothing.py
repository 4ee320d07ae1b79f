"""A fixed number of sweeps with no reduction: a preconditioner, or a multigrid smoother."""

from __future__ import annotations

from petsc4py import PETSc

from ..options import Options
from ..runtime import events
from ..runtime.ranks import Ranks
from ..system import validation
from .momentum import Step, fixed_steps
from .setup import System

_DEFAULT_SWEEPS = {"diagonal": 20, "jacobi": 20}


class Smoother:
    """A linear, symmetric, positive definite approximation of A⁻¹. Building it is collective."""

    def __init__(
        self, matrix: PETSc.Mat, options: Options, pc: PETSc.PC | None, earlier: Smoother | None
    ) -> None:
        ranks = Ranks(matrix)
        ranks.refuse(validation.matrix_complaint(matrix))
        self.system: System = System(
            matrix, ranks, options, pc, None, earlier.system if earlier else None
        )
        self.metric = self.system.selection.current.metric
        if self.metric.indefinite:
            ranks.refuse("The matrix is indefinite. Precondition with a definite one.")
        with events.SETUP:
            self._sweep = self.metric.unsynchronised_sweep()
        self._momentum = options.momentum
        default = _DEFAULT_SWEEPS.get(self.metric.name, 1)
        self.sweeps = default if isinstance(options.sweeps, str) else options.sweeps
        self._steps: dict[int, list[Step]] = {}

    @property
    def kernels(self) -> str:
        return "fused" if self.metric.setting.compiled else "petsc"

    def apply(self, b: PETSc.Vec, x: PETSc.Vec, sweeps: int, from_guess: bool = False) -> None:
        if sweeps not in self._steps:
            steps = fixed_steps(self._momentum, sweeps)
            self._steps[sweeps] = [step.shortened(self.metric.upper) for step in steps]
        work = self.system.residual
        # The sweeps take plain vectors; nested ones go through copies.
        nested = "nest" in (b.getType(), x.getType())
        if not from_guess:
            x.zeroEntries()
        if not (from_guess or nested):
            self._sweep.approximate(self._steps[sweeps], b, x)
            return
        work.b.array[:], work.x.array[:] = b.array_r, x.array_r
        if from_guess:
            work.recompute()
        self._sweep.approximate(self._steps[sweeps], work.r if from_guess else work.b, work.x)
        with x as entries:
            entries[:] = work.x.array_r
