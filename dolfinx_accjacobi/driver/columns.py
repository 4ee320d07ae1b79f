"""Many right-hand sides at once.

A run over all of them only proposes a start for each. Each then has a solve of its own, which
judges that start by the usual rule, and goes on from it if need be.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator

import numpy as np
from petsc4py import PETSc

from ..choice.costs import FEWEST_COLUMNS, Cost
from ..choice.plan import Run
from ..errors import NumericalError
from ..methods.cg import ConjugateGradients
from ..metrics.metric import Metric, NotSemidefinite
from ..options import Options
from ..runtime import events
from ..runtime.owner import Owner
from ..stopping.convergence import LEEWAY, Tolerances
from ..stopping.schedule import decay_needed, usual_decay
from ..sweeps.layout import LANES
from ..sweeps.sweep import DOUBLE, Products
from ..system.vectors import EPSILON, rows_of_dense
from .prepared import PreparedSystem
from .reference import Start, reference_for

_MARGIN = 0.3  # of the tolerance: each column's own test has more norms than the one that steers
_STEPS_FOR_A_RATE = 8
_MOST_STEPS = 500  # what is this slow needs the diagnosis of a solve of its own


class Columns(Owner):
    """The loads and guesses in two dense matrices. All calls are collective."""

    def __init__(self, b: PETSc.Mat, x: PETSc.Mat, options: Options) -> None:
        self._matrices, self._is_wanted = (b, x), not options.keeps_guess
        self._loads, self._guesses = rows_of_dense(b), rows_of_dense(x, readonly=False)
        self._starts: dict[int, Start] = {}
        self._planned = self.index = 0  # the columns that have had their run, and the present one

    def pairs(self) -> Iterator[tuple[PETSc.Vec, PETSc.Vec]]:
        """Each column's b and x. What x holds afterwards goes back into its matrix."""
        b, x = (self.own(matrix.createVecLeft()) for matrix in self._matrices)
        for index, guess in enumerate(self._guesses):
            self.index = index
            with b as load, x as entries:
                load[:], entries[:] = self._loads[self.index], guess
            yield b, x
            guess[:] = x.array_r
        self._matrices[1].stateIncrease()

    def plan(self, system: PreparedSystem, tolerances: Tolerances) -> None:
        """Build the metric that suits their number."""
        if self.index == 0 and system.is_symmetric:
            system.selection.begin(usual_decay(tolerances), len(self._loads))
            with events.SETUP, contextlib.suppress(NotSemidefinite):
                system.selection.metric()

    def start(self, system: PreparedSystem, tolerances: Tolerances) -> Start | None:
        """For the present column. What is wrong with the system, its own solve will say."""
        if self._is_wanted and system.is_symmetric and self.index >= self._planned:
            self._planned = min(self.index + LANES, len(self._loads))
            with contextlib.suppress(NotSemidefinite, NumericalError):
                self._run(system, tolerances, range(self.index, self._planned))
        return self._starts.pop(self.index, None)

    def _run(self, system: PreparedSystem, tolerances: Tolerances, batch: range) -> None:
        metric = system.selection.metric()
        is_together = metric.is_exact or (len(batch) >= FEWEST_COLUMNS and metric.wide)
        if not (is_together and tolerances.max_it):
            return
        part = slice(batch.start, batch.stop)
        run = _Batch(system, tolerances, self._loads[part], self._guesses[part])
        if metric.is_exact:
            run.solve_exactly(metric)
        elif not run.iterate(metric, len(self._loads) - batch.start):
            self._run(system, tolerances, batch)  # with a better metric
            return
        self._starts = dict(zip(batch, map(Start, run.solutions, run.steps.tolist()), strict=True))


class _Batch:
    """Up to LANES columns, each from its guess or its reference solution, in its own scaling."""

    def __init__(
        self, system: PreparedSystem, tolerances: Tolerances, loads: np.ndarray, guesses: np.ndarray
    ) -> None:
        self._system, self._tolerances, residual = system, tolerances, system.residual
        self.solutions, self._residuals = np.empty((2, *loads.shape), loads.dtype)
        self.steps, self._magnitudes, self._scales = np.zeros(len(loads), int), [], []
        scratch = Owner()
        b, x = (scratch.own(system.operator.new_vector()) for _ in range(2))
        for k, (b.array[:], x.array[:]) in enumerate(zip(loads, guesses, strict=True)):
            norms, reference = residual.start(b, x), reference_for(system, None, keeps_guess=False)
            self.solutions[k], self._residuals[k] = residual.x.array_r, residual.r.array_r
            if (trivial := reference.trivial) and trivial.norms.total < norms.total / 2:
                self.solutions[k], self._residuals[k], norms, _ = trivial
            self._magnitudes.append(norms.magnitude)
            self._scales.append(residual.in_private_units(math.hypot(*reference.scales.fields)))

    def solve_exactly(self, metric: Metric) -> None:
        metric.apply_to_columns(self._residuals, self._residuals)
        self.solutions += self._residuals
        self.steps += 1

    def iterate(self, metric: Metric, columns_left: int) -> bool:
        """CG for each column. False if the plan has changed to a metric that should do better."""
        from ..sweeps.fused_cg import WideCGWorkspace  # imports Numba

        system, count, inverse = self._system, len(self.steps), metric.wide
        assert inverse is not None
        matrix = metric.inputs.stored(metric.name).sliced(DOUBLE)
        weights = system.residual.norm.weights
        work = WideCGWorkspace(matrix, inverse, self._residuals, weights, self._magnitudes)
        methods = [ConjugateGradients() for _ in range(count)]
        is_running, decays = np.ones(count, bool), []
        for step in range(min(self._tolerances.max_it, _MOST_STEPS)):
            work.precondition()
            sums = system.operator.ranks.sums(work.sums[:, :count].ravel()).reshape(-1, count)
            norms, sizes = np.sqrt(sums[[0, 2]]) * work.units
            targets = self._targets(sizes, metric)
            is_running &= norms > targets
            work.alphas[:] = work.betas[:] = 0
            for k in np.flatnonzero(is_running):
                work.alphas[k], work.betas[k] = methods[k].coefficients(Products(*sums[:, k]))
            is_running &= work.alphas[:count] != 0
            if not is_running.any():
                break
            work.advance()
            self.steps += is_running
            decays.append(max(map(decay_needed, norms[is_running], targets[is_running])))
            if step >= _STEPS_FOR_A_RATE:
                slowest = methods[int(is_running.argmax())]
                rate = slowest.lasting_rate((decays[step // 2] - decays[-1]) / (step - step // 2))
                cost = Cost(0, metric.work, 0).for_columns(columns_left, at_once=True)
                run = Run(step, cost.per_solve, rate)
                if plan := system.selection.better_plan(run, decays[-1], columns_left):
                    system.selection.plan = plan
                    return False
        work.add_to(self.solutions)
        return True

    def _targets(self, sizes: np.ndarray, metric: Metric) -> np.ndarray:
        """A start is trusted only if its residual could lie wholly in the lowest mode."""
        tolerances, scales = self._tolerances, np.array(self._scales)
        if self._system.residual.norm.is_scaled:
            least = min(metric.least_eigenvalue, self._system.constants.least_eigenvalue)
            scales = np.where(sizes > 0, np.minimum(scales, LEEWAY * least * sizes), scales)
        rtol = 0.0 if tolerances.to_rounding else tolerances.rtol
        return _MARGIN * np.maximum(rtol * scales, EPSILON * sizes)
