"""Many right-hand sides at once.

A run over all of them only proposes a start for each. Each then has a solve of its own, which
judges that start by the usual rule, and goes on from it if need be.
"""

import contextlib
import math
from collections.abc import Iterator

import numpy as np
from petsc4py import PETSc

from ..choice.costs import FEWEST_COLUMNS
from ..choice.plan import STEPS_FOR_A_RATE
from ..errors import NumericalError
from ..methods.cg import ConjugateGradients
from ..metrics.metric import Metric, NotSemidefinite
from ..runtime.ranks import Owner
from ..sweeps.storage import LANES
from ..sweeps.sweep import DOUBLE, Sums
from ..system.rows import EPSILON, rows_of_dense
from .engine import Engine
from .iterate import Iterate
from .starts import Reference
from .stopping import LEEWAY, Request, decay_needed

_UNDERSHOOT = 0.3  # of the tolerance: each column's own test has more norms than the batch's
_MOST_BATCH_STEPS = 500  # what is this slow needs the diagnosis of a solve of its own


class Columns(Owner):
    """The loads and guesses in two dense matrices. All calls are collective."""

    def __init__(self, b: PETSc.Mat, x: PETSc.Mat) -> None:
        self._matrices = b, x
        self._loads = rows_of_dense(b)
        self._guesses = rows_of_dense(x, readonly=False)
        self._starts: dict[int, tuple[np.ndarray, int]] = {}
        self._index = 0  # of the present column
        self._batch_end = 0

    def pairs(self) -> Iterator[tuple[PETSc.Vec, PETSc.Vec]]:
        """Each column's b and x. What x holds afterwards goes back into its matrix."""
        b, x = (self.own(matrix.createVecLeft()) for matrix in self._matrices)
        for index, guess in enumerate(self._guesses):
            self._index = index
            with b as load, x as entries:
                load[:] = self._loads[index]
                entries[:] = guess
            yield b, x
            guess[:] = x.array_r
        self._matrices[1].stateIncrease()

    def plan(self, engine: Engine, request: Request) -> None:
        """Before the first column, build the metric that suits their number."""
        if self._index == 0:
            engine.selection.begin(request.usual_decay, engine.constants, len(self._loads))
            with contextlib.suppress(NotSemidefinite):
                engine.selection.metric()

    def start(self, engine: Engine, request: Request) -> tuple[np.ndarray, int] | None:
        """The present column's scaled x, and the iterations that it took.

        What is wrong with the system, the column's own solve will say.
        """
        if self._index >= self._batch_end and request.max_it and not engine.options.keeps_guess:
            self._batch_end = min(self._index + LANES, len(self._loads))
            with contextlib.suppress(NotSemidefinite, NumericalError):
                self._solve_batch(engine, request)
        return self._starts.pop(self._index, None)

    def _solve_batch(self, engine: Engine, request: Request) -> None:
        metric, part = engine.selection.metric(), slice(self._index, self._batch_end)
        if not (metric.is_exact or (len(self._loads[part]) >= FEWEST_COLUMNS and metric.wide)):
            return
        batch = _Batch(engine, request, self._loads[part], self._guesses[part])
        if batch.solve(metric, columns_left=len(self._loads) - self._index):
            starts = zip(batch.solutions, batch.steps.tolist(), strict=True)
            self._starts = dict(enumerate(starts, self._index))
        else:
            self._solve_batch(engine, request)


class _Batch:
    """Up to LANES columns, each from its guess or its reference solution, in its own scaling."""

    def __init__(
        self, engine: Engine, request: Request, loads: np.ndarray, guesses: np.ndarray
    ) -> None:
        self._engine = engine
        self._request = request
        self.solutions, self._residuals = np.empty((2, *loads.shape), loads.dtype)
        self.steps = np.zeros(len(loads), int)
        self._magnitudes, self._scales = np.empty((2, len(loads)))
        column = Iterate(engine.iterate.norm, engine.nullspace)
        for k, pair in enumerate(zip(loads, guesses, strict=True)):
            norms = column.start(*pair)
            reference = Reference(column, engine.constants)
            self.solutions[k], self._residuals[k] = column.x.array_r, column.r.array_r
            if (trivial := reference.trivial) and trivial.norms.total < norms.total / 2:
                self.solutions[k], self._residuals[k], norms, _ = trivial
            self._magnitudes[k] = norms.magnitude
            self._scales[k] = math.hypot(*reference.scales.fields) * column.factor

    def solve(self, metric: Metric, columns_left: int) -> bool:
        """CG for each column. False if the plan has changed to a metric that should do better."""
        if metric.is_exact:
            metric.apply_to_columns(self._residuals, self._residuals)
            self.solutions += self._residuals
            self.steps += 1
            return True
        from ..sweeps.fused import WideCGWorkspace  # imports Numba

        engine, count, inverse = self._engine, len(self.steps), metric.wide
        matrix = metric.inputs.stored(metric.name).sliced(DOUBLE)
        work = WideCGWorkspace(matrix, inverse, for_cg=True)
        work.start_columns(self._residuals, engine.iterate.norm.weights, self._magnitudes)
        methods = [ConjugateGradients() for _ in range(count)]
        is_running = np.ones(count, bool)
        decays = []
        for step in range(min(self._request.max_it, _MOST_BATCH_STEPS)):
            work.precondition()
            sums = engine.ranks.sums(work.lane_sums[:, :count].ravel()).reshape(-1, count)
            norms, sizes = np.sqrt(sums[[0, 2]]) * work.units
            targets = self._targets(sizes, metric)
            is_running &= norms > targets
            alphas, betas = np.zeros((2, LANES))
            for k in np.flatnonzero(is_running):
                alphas[k], betas[k] = methods[k].coefficients(Sums(*sums[:, k]))
            is_running &= alphas[:count] != 0
            if not is_running.any():
                break
            work.advance(alphas, betas)
            self.steps += is_running
            decays.append(max(map(decay_needed, norms[is_running], targets[is_running])))
            if step >= STEPS_FOR_A_RATE:
                slowest = methods[int(is_running.argmax())]
                rate = slowest.lasting_rate((decays[step // 2] - decays[-1]) / (step - step // 2))
                if engine.selection.reconsider(step, rate, decays[-1], columns_left):
                    return False
        work.add_to_columns(self.solutions)
        return True

    def _targets(self, sizes: np.ndarray, metric: Metric) -> np.ndarray:
        """A start is trusted only if its residual could lie wholly in the lowest mode."""
        scales = self._scales
        if self._engine.iterate.norm.is_scaled:
            least = min(metric.least_eigenvalue, self._engine.constants.least_eigenvalue)
            scales = np.where(sizes > 0, np.minimum(scales, LEEWAY * least * sizes), scales)
        rtol = 0.0 if self._request.to_rounding else self._request.rtol
        return _UNDERSHOOT * np.maximum(rtol * scales, EPSILON * sizes)
