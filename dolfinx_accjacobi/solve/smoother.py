"""A fixed number of sweeps with no reduction: a preconditioner, or a multigrid smoother."""

import functools

import numpy as np
from petsc4py import PETSc

from ..errors import UnsuitedMatrixError
from ..methods.accelerated import Accelerated, Nesterov
from ..metrics.metric import NotSemidefinite
from ..options import Options
from ..runtime import events
from ..runtime.ranks import Owner, Ranks
from ..sweeps.sweep import Step, smoothing_steps
from ..system import matrices
from ..system.matrices import has_entries
from .engine import Engine

_DEFAULT_SWEEPS = {"diagonal": 20, "jacobi": 20}  # the fastest under CG on stiffness matrices


class Smoother(Owner):
    """A linear, symmetric, positive definite approximation of A⁻¹. All calls are collective."""

    def __init__(
        self, matrix: PETSc.Mat, options: Options, stands_alone: bool = False, cycles: int = 1
    ) -> None:
        """`auto` is the diagonal J, unless it `stands_alone` as a PC and a cycle is faster."""
        ranks = Ranks(matrix)
        self._default_sweeps = _DEFAULT_SWEEPS | {"multilevel": cycles}
        self._chooses = options.metric == options.sweeps == "auto" and stands_alone
        if options.momentum == "conjugate":
            ranks.refuse(
                "momentum='conjugate' is not a fixed linear operator, which a PC or a smoother "
                "must be. Take 'auto', or use the KSP."
            )
        if options.metric == "auto" and has_entries(matrix):
            options = options.replace(metric="diagonal")
        if options.local_solver == "auto":
            options = options.replace(local_solver="cholesky")
        self._options = options
        self.engine = Engine(ranks, options, preconditions=True)

    def update(self, matrix: PETSc.Mat, pc: PETSc.PC | None) -> None:
        """After an error the whole object is void."""
        self.engine.ranks.refuse(matrices.matrix_complaint(matrix))
        if self.engine.stays_for(matrix, pc):
            return
        with events.SETUP:
            self.engine.update(matrix, pc)
        if self._chooses and has_entries(matrix):
            self.engine.selection.plan_preconditioner()
        try:
            with events.SETUP:
                self.metric = self.engine.selection.metric()
                self._sweep = self.metric.linear_workspace()
                self._upper = self.metric.upper
        except NotSemidefinite:
            complaint = "The matrix is indefinite. Precondition with a definite one."
            raise UnsuitedMatrixError(complaint) from None
        is_compiled = self.metric.name == "multilevel" and self.metric.inputs.compiled
        self.kernels = "fused" if is_compiled else self._sweep.kernels
        sweeps = self._options.sweeps
        default = self._default_sweeps.get(self.metric.name, 1)
        self.sweeps = default if isinstance(sweeps, str) else sweeps
        self._steps: dict[int, list[Step]] = {}
        self.release()
        # For a guess, for nested vectors, and for loads whose signs must change.
        self._copies = self.engine.operator.new_vectors(self, 2)

    @np.errstate(all="ignore")  # an overflow is the outer method's to deal with
    def apply(self, b: PETSc.Vec, x: PETSc.Vec, sweeps: int, from_guess: bool = False) -> None:
        if sweeps not in self._steps:
            self._steps[sweeps] = self._fixed_steps(sweeps)
        operator, steps = self.engine.operator, self._steps[sweeps]
        if not from_guess:
            x.zeroEntries()
        if not (from_guess or "nest" in (b.getType(), x.getType()) or operator.signs is not None):
            self._sweep.approximate(steps, b, x)
            return
        r, plain_x = self._copies
        load = b.array_r if operator.signs is None else b.array_r * operator.signs
        plain_x.array[:] = x.array_r
        if from_guess:
            operator.multiply_original(plain_x, r)
        np.subtract(load, r.array_r if from_guess else 0, out=r.array)
        self._sweep.approximate(steps, r, plain_x)
        with x as entries:
            entries[:] = plain_x.array_r

    @np.errstate(all="ignore")
    def apply_to_columns(self, loads: np.ndarray, out: np.ndarray) -> None:
        """With its own number of sweeps, for the rows of these tables."""
        operator, metric = self.engine.operator, self.metric
        if operator.signs is None and not metric.is_cheap:
            velocity, z = np.zeros((2, *out.shape), out.dtype)
            out.fill(0)
            for number, (beta, plain, alpha) in enumerate(self._fixed_steps(self.sweeps)):
                image = operator.products(np.ascontiguousarray(out)) if number else 0
                metric.apply_to_columns(loads - image, z)
                velocity = z + beta * velocity if beta else z.copy()
                out += plain * z + alpha * velocity if plain else alpha * velocity
            return
        sweep = functools.partial(self.apply, sweeps=self.sweeps)
        for load, result in zip(loads, out, strict=True):
            result[:] = operator.through_vectors(sweep, load)

    def _fixed_steps(self, count: int) -> list[Step]:
        if self._options.momentum in ("auto", "chebyshev"):
            steps = smoothing_steps(count, over_cycle=self.metric.name == "multilevel")
            return [step.shortened(self._upper) for step in steps]
        momentum = Accelerated(self._upper)
        if self._options.momentum == "nesterov":
            momentum = Nesterov(restart=False, period=0, upper=self._upper)
        return [momentum.next_step() for _ in range(count)]
