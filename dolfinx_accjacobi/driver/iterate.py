"""The iterate of one solve, and the verdict on it. Nothing else changes the true residual."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..metrics.metric import Metric
from ..options import Options
from ..report import Reason
from ..stopping import convergence
from ..stopping.convergence import LEEWAY, PROGRESS, Goal, Observation
from ..stopping.schedule import decay_needed
from ..stopping.stagnation import RestartAction, Result
from ..system.norms import Norms
from ..system.residual import Candidate, Correction, TrueResidual
from .conditioning import measured_error
from .monitors import Caller, Monitors
from .reference import ErrorBound, Errors, Reference, Solution, Start, estimate_errors

_WORTH_A_MOVE = 0.5  # of the guess's residual: for less gain, a smooth start is better left alone
_MOST_IDLE_RUNS = 16  # more than there are metrics, methods and precisions to change to
_WORTH_MEASURING = 1e-5
_SPOILT = 100  # a failed run that has raised the residual this many times is thrown away


class Iterate:
    """Creating it checks b and the guess. Others may read `residual`."""

    def __init__(
        self, residual: TrueResidual, options: Options, caller: Caller, b: PETSc.Vec, x: PETSc.Vec
    ) -> None:
        self.residual, self._caller = residual, caller
        self.first = residual.start(b, x)
        self._guess = residual.unscaled() if self.first.floor else np.zeros(1)
        self.monitors = Monitors(options, caller, residual, x)
        self.head_start = 0.0  # the fall of log ‖r‖ that a proposed start has brought
        self.may_grow = False  # the residual, in a healthy run of the present method
        self._to_rounding = False  # although the caller has not asked for it
        self._earlier = self.first.fields + math.inf  # at the last verdict
        self._errors: Errors | None = None
        self._least, self._idle_runs = self._earlier, 0  # each field's, after a run
        self._best: tuple[float, np.ndarray] | None = None  # met rtol, on the way to the floor

    def begin(
        self,
        reference: Reference,
        keeps_guess: bool,
        least: float,
        propose: Callable[[], Start | None],
        hides_errors: Callable[[], bool],
    ) -> Reason | None:
        """Test the guess, and then move to a proposed start or the reference, if much better.

        `least` estimates the least eigenvalue of the scaled matrix.
        """
        is_guess = self.residual.norm.is_scaled and not reference.known_errors
        self._without_run = ErrorBound(least_eigenvalue=least, is_guess=is_guess)
        self._reference = reference
        self.verdict = convergence.first_verdict(self.goal)
        result = self.test()
        if not (keeps_guess or isinstance(result, Reason)) and (better := self._better(propose)):
            self.residual.move_to(better)
            self.verdict = self.verdict._replace(left_out=self.residual.left_out)
            self.first, self._errors = self.residual.norms, None
            result = self.test()
            if result is Reason.CONVERGED_RTOL and self.head_start and hides_errors():
                result = self.test_to_rounding()
        if result is RestartAction.NOTHING:
            self.residual.measure()  # the fields that are left
        self._without_run = self._without_run._replace(is_guess=False)
        return result if isinstance(result, Reason) else None

    def _better(self, propose: Callable[[], Start | None]) -> Candidate | None:
        residual, better, best = self.residual, self._reference.solution, self.first.total
        if better and better.norms.total < _WORTH_A_MOVE * best:
            best = better.norms.total
        else:
            better = None
        if not self._reference.known_errors and (start := propose()):
            proposed = residual.candidate(start.x)
            if proposed.norms.total < best:
                self.head_start = decay_needed(best, proposed.norms.total)
                self.monitors.count = start.iterations
                return proposed
        return better

    @property
    def goal(self) -> Goal:
        residual, tolerances = self.residual, self._caller.tolerances
        if self._to_rounding:
            tolerances = tolerances._replace(to_rounding=True)
        return Goal(tolerances, residual.norm.is_scaled, residual.rhs_norms, self._reference.scales)

    @property
    def at_limit(self) -> bool:
        return self.monitors.count >= self._caller.tolerances.max_it

    @property
    def estimated_error(self) -> float | None:
        return self._errors and max(self._errors.truncation, self._errors.rounding)

    def doubt(self, error: float | None) -> str | None:
        if error is None or self._errors is None:
            return None
        is_rounding = self.verdict.at_floor or error == self._errors.rounding
        return convergence.doubt(self._caller.tolerances, error, is_rounding)

    def confirm_error(self, metric: Metric) -> None:
        """The rounding error is a worst case. Where it looks large, it is measured."""
        errors = self._errors
        if self.monitors.count == 0 and self._reference.known_errors:
            self._errors = self._reference.known_errors
        elif errors and errors.rounding > _WORTH_MEASURING:
            if metric.rounding_share is None:
                measured = measured_error(metric, self.residual, self._reference, errors.rounding)
                metric.rounding_share = measured / errors.rounding
            rounding = metric.rounding_share * errors.rounding
            self._errors = Errors(0.0, errors.truncation * (not self.verdict.at_floor), rounding)

    def solution(self) -> Solution:
        residual, scales = self.residual, self._reference.scales
        vectors = residual.unscaled(), residual.b.array_r.copy(), residual.image()
        return Solution(*vectors, residual.norms, scales, self._errors)

    def measure(self, correction: Correction | None) -> Norms:
        """Compute the true residual of the base with a method's correction."""
        return self.residual.measure(correction)

    def rebase(self, correction: Correction | None = None) -> PETSc.Vec:
        """Make the measured x the base, or the one with this correction. Gives its residual."""
        if correction is not None:
            self.residual.recompute(correction)
        self.residual.rebase()
        return self.residual.r

    def restart(self, correction: Correction | None) -> bool:
        """Keep what a run has gained, if anything. False once run after run has gained nothing."""
        norms = self.measure(correction)
        has_gained = (norms.fields < PROGRESS * self._least).any()
        self._least = np.fmin(self._least, norms.fields)
        self._idle_runs = 0 if has_gained else self._idle_runs + 1
        if norms.total < _SPOILT * self.first.total and math.isfinite(norms.floor):
            self.residual.rebase()
        else:
            self.residual.return_to(self._guess)
        return self._idle_runs < _MOST_IDLE_RUNS

    def target(self, floor: float) -> float:
        return convergence.target(self.goal, self.verdict, floor)

    def may_stop(self, estimate: float, floor: float) -> bool:
        """Whether a method's own residual makes the true one worth computing."""
        if (is_near := estimate <= self.target(floor)) or self.verdict.left_out.any():
            return is_near
        answer = self._caller.test(self.monitors.count, estimate, self.may_grow)
        return answer not in (None, Reason.CONVERGED_RTOL)

    def test(self, bound: ErrorBound | None = None) -> Result | None:
        """Apply the stopping rule to the measured x. `bound` comes from a run."""
        norms, goal = self.residual.norms, self.goal
        if not math.isfinite(norms.total):
            return Reason.DIVERGED if self.at_limit else Reason.NOT_FINITE
        self.monitors.record(norms.total)
        answer = self._caller.test(
            self.monitors.count, norms.total, self.may_grow, norms.plain.norm
        )
        if answer not in (None, Reason.CONVERGED_RTOL):
            return answer
        if answer and goal.tolerances.to_rounding:
            targets = np.maximum(goal.tolerances.rtol * goal.scales.fields, norms.floors)
            if (norms.fields <= targets).all() and not (
                self._best and self._best[0] <= norms.total
            ):
                self._best = norms.total, self.residual.unscaled()
        stalled = (norms.fields > PROGRESS * self._earlier) & (bound is not None)
        self._earlier = norms.fields
        result = self._weigh(Observation(norms, answer is not None, self.at_limit, stalled), bound)
        return Reason.MAX_IT if self.at_limit and not isinstance(result, Reason) else result

    def test_to_rounding(self) -> Result | None:
        self._to_rounding = True
        return self.test()

    def review(self, result: Result) -> Result:
        """A run that has stalled may have done all that rounding allows."""
        # Rounding leaves b a little outside the range of a singular matrix, above the floor.
        if result in (Reason.STAGNATED, Reason.INCONSISTENT) and self._best:
            self.residual.return_to(self._best[1])
            return Reason.INCONSISTENT if self._is_inconsistent() else Reason.CONVERGED_ROUNDING
        if result is not Reason.STAGNATED:
            return result
        norms, goal = self.residual.norms, self.goal
        if convergence.is_inconsistent(goal, norms, quotients=[]):
            return Reason.INCONSISTENT
        is_met = norms.total <= goal.tolerances.target(goal.rhs.total)
        return self._weigh(Observation(norms, is_met, self.at_limit, stalled=True), None) or result

    def _weigh(self, seen: Observation, bound: ErrorBound | None) -> Result | None:
        goal, last = self.goal, self.verdict
        has_news = goal.rhs.total > 0 and (bound is not None or self._errors is None)
        if has_news and convergence.needs_error(goal, seen, last):
            seen = seen._replace(error=self._estimate_error(bound or self._without_run))
        self.verdict = verdict = convergence.verdict(goal, seen, last)
        if verdict.at_floor and self._is_inconsistent():
            return Reason.INCONSISTENT
        if np.array_equal(verdict.left_out, last.left_out):
            return verdict.reason
        self.residual.leave_out(verdict.left_out)
        return RestartAction.NOTHING

    def _estimate_error(self, bound: ErrorBound) -> float:
        errors = estimate_errors(self.residual, self._reference, bound)
        before = self._errors if self._errors and self.verdict.left_out.any() else Errors()
        passed = min(before.truncation, LEEWAY * self._caller.tolerances.rtol)  # by those left out
        self._errors = Errors(*map(max, errors, (0.0, passed, before.rounding)))
        return errors.remaining

    def _is_inconsistent(self) -> bool:
        residual, goal = self.residual, self.goal
        suspects = convergence.suspects(goal, residual.norms)
        quotients = [residual.norm.rayleigh_quotient(residual.x, fields) for fields in suspects]
        return convergence.is_inconsistent(goal, residual.norms, quotients)
