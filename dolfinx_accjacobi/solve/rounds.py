"""Under bounds, the paper's clipped sweeps alternate with CG on the free unknowns.

The sweeps move the edge of the active set, and lower the energy in any case. CG removes the smooth
error between the active rows. This follows the truncated multigrid of Gräser and Kornhuber (2009).
"""

import dataclasses

import numpy as np
from petsc4py import PETSc

from ..choice.costs import DECAY_OF_A_ROUND, SWEEPS_IN_A_ROUND
from ..methods.accelerated import Accelerated, Nesterov
from ..methods.cg import ConjugateGradients
from ..metrics.diagonal import DiagonalMetric
from ..metrics.metric import Metric, NotSemidefinite
from ..sweeps.sweep import Step, Sums, Workspace
from ..system.bounds import Bounds
from ..system.rows import local_dot

_MOST_STEPS = 100  # of CG in a round
_ROUGH = 0.04  # of CG's gain in energy: a smaller step ends it while the active set still changes
_NEGATIVE = -1e-6  # a Rayleigh quotient of J⁻¹A that no rounding explains
_FLAT_STEP = 1e4  # along a direction without curvature, in which a body falls until a bound holds
_LENGTHS = 0.6 ** (np.arange(20) ** 1.5)  # of a correction: a slender or free body needs short ones
_ENOUGH = 0.7  # of the gain that a length would have without the clip


class Alternating(Accelerated):
    """The paper's loop, with a whole round in the place of a sweep."""

    name = "nesterov"

    def patience(self) -> int:
        return 1

    def lasting_rate(self, observed: float) -> float:
        """The search for the active set would be as slow with any J. Only a round's work counts."""
        return DECAY_OF_A_ROUND


class Rounds(Workspace):
    """Its y always lies within the `bounds`."""

    is_recursive = False
    bounds: Bounds

    def __init__(self, metric: Metric) -> None:
        self._metric = metric
        self._operator = operator = metric.operator
        inputs = metric.inputs
        if metric.name == "direct":  # beside which the sweeps would not repay loading kernels
            inputs = dataclasses.replace(inputs, options=inputs.options.replace(kernels="petsc"))
        self._sweeps = DiagonalMetric(inputs).workspace(for_cg=False)
        self.kernels = self._sweeps.kernels
        self.precision = self._sweeps.precision
        self._load, self._move = operator.new_vectors(self, 2)

    def start(self, residual: PETSc.Vec, weights: np.ndarray, magnitude: float) -> None:
        self._weights = weights
        self._method = ConjugateGradients()  # of the last round
        self._has_gained = True
        self.load(residual)

    def load(self, residual: PETSc.Vec) -> None:
        self._r = residual.array_r.copy()
        self._y = np.zeros_like(self._r)

    def propose(self, step: Step, measure: bool) -> Sums:
        r, row_sums = self._r * ~self.bounds.active(self._y, self._r), self._operator.row_sums
        weighted, size = r * self._weights, self._y * row_sums * self._weights
        energy = local_dot(r, r / row_sums)
        return Sums(local_dot(weighted, weighted), energy, local_dot(size, size), slope=0.0)

    def accept(self, step: Step) -> None:
        if is_first := not self._method.steps:
            self._sweep()
        active = self.bounds.active(self._y, self._r)
        if self._has_gained:
            active &= ~self._released(active)
        has_changed = self._metric.hold(active & self._operator.coupled)
        self._search(*self._correction(~active, is_rough=has_changed or is_first))
        self._sweep()

    def _released(self, active: np.ndarray) -> np.ndarray:
        """The active rows of every aggregate that is pulled off its bound as a whole.

        Sweeps free a row only after its neighbour, which would take ever longer on finer meshes.
        """
        released, (lower, upper) = np.zeros_like(active), self.bounds
        for sign, is_off in ((1, self._y < upper), (-1, self._y > lower)):
            if (rows := active & is_off).any():
                pull = sign * self._r * (rows | ~active)
                for labels in self._metric.aggregates:
                    released |= rows & (np.bincount(labels, pull) > 0)[labels]
        return released

    def _correction(self, free: np.ndarray, is_rough: bool) -> tuple[np.ndarray, float]:
        """CG's correction of the free rows, and twice the energy that it would gain."""
        work, ranks = self._metric.workspace(for_cg=True), self._operator.ranks
        self._method = method = ConjugateGradients()
        self._start(work, self._r * free, free, self._weights * free)
        total = 0.0
        while method.steps < _MOST_STEPS:
            method.steps += 1
            sums = Sums(*ranks.sum(*work.precondition()))
            alpha, beta = method.coefficients(sums)
            if method.curvature < _NEGATIVE:
                raise NotSemidefinite
            work.advance(alpha or _FLAT_STEP * (sums.energy > 0), beta)
            total += (gain := alpha * sums.energy)
            is_solved = ranks.sum(work.known_residual())[0] <= self.aim**2
            if is_solved or gain <= _ROUGH * total * is_rough:
                break
        self._metric.steps_in_a_round = method.steps
        self._move.zeroEntries()
        work.add_to(self._move)
        return self._move.array_r * free, total

    def _search(self, correction: np.ndarray, promise: float) -> None:
        """Take the best of ever shorter clipped corrections, down to one that needs no clip."""
        y, r, ranks = self._y, self._r, self._operator.ranks
        reach = (np.where(correction < 0, *self.bounds) - y) / correction
        shortest = -ranks.max(-reach.min(initial=1, where=reach > 0))[0]
        best = 0.0
        for length in (*_LENGTHS[shortest < _LENGTHS], shortest):
            trial, rest = self._moved(y + length * correction, y, r)
            (gain,) = ranks.sum(local_dot(trial - y, r + rest))
            if gain > best:
                best, self._y, self._r = gain, trial, rest
            if gain < best > 0 or gain > _ENOUGH * length * (2 - length) * promise:
                break
        self._has_gained = best > 0

    def _sweep(self) -> None:
        """Nesterov's steps with the clip, after which the energy is never higher than before."""
        y, r, work, momentum = self._y, self._r, self._sweeps, Nesterov(restart=False, period=0)
        work.bounds = self.bounds.around(y, work.dtype)
        self._start(work, r, ~self.bounds.active(y, r), self._weights)
        for _ in range(SWEEPS_IN_A_ROUND):
            work.propose(step := momentum.next_step(), measure=False)
            work.accept(step)
        self._move.array[:] = y
        work.add_to(self._move, momentum.lag)
        self._y, self._r = self._moved(self._move.array_r.copy(), y, r)

    def _start(self, work: Workspace, r: np.ndarray, free: np.ndarray, weights: np.ndarray) -> None:
        scaled = r * self._operator.scale * free
        (square,) = self._operator.ranks.sum(local_dot(scaled, scaled))
        self._load.array[:] = r
        work.start(self._load, weights, square**0.5)

    def _moved(self, new: np.ndarray, y: np.ndarray, r: np.ndarray) -> tuple[np.ndarray, ...]:
        """`new`, clipped in place, and its residual, from that of y."""
        np.subtract(self.bounds.clip(new), y, out=self._move.array)
        self._operator.matrix.mult(self._move, self._load)
        return new, r - self._load.array_r

    def add_to(self, x: PETSc.Vec, lag: float = 0.0) -> None:
        x.array[:] += self._y

    def add_direction(self, x: PETSc.Vec, factor: float) -> None:
        """Rounds form no geometric series, so this adds what the metric makes of the error."""
        r = self._r * ~self.bounds.active(self._y, self._r)
        x.array[:] += self._metric.solve(r) / self._method.least_eigenvalue(0.0)
