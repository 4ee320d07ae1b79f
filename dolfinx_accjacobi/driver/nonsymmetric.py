"""PETSc's flexible GMRES over the cycle, under our stopping rule and for a bounded cost."""

from __future__ import annotations

import math
from types import SimpleNamespace

from petsc4py import PETSc

from ..metrics.metric import Metric
from ..report import Reason
from ..runtime.owner import Owner
from ..system.matrices import row_scaled
from .iterate import Iterate
from .reference import ErrorBound

_MOST_ITERATIONS = 120  # it gives up as soon as its rate predicts more
_STEPS_FOR_A_RATE = 10
_LONGEST_CYCLE = 40  # iterations between two restarts
_DEEPEST_CYCLE = 1e-9  # of the residual: below it, the rounding floor must be measured
_Reason = PETSc.KSP.ConvergedReason


class GMRES(Owner):
    """It works on the rows as the stopping norm weighs them, and so minimises that norm."""

    def __init__(self, iterate: Iterate, metric: Metric) -> None:
        self._iterate, operator, apply = iterate, metric.operator, metric.apply
        self._weights = weights = iterate.residual.norm.weights
        self._rhs, self._correction, load = (self.own(operator.new_vector()) for _ in range(3))
        self._raised: list[BaseException] = []
        raised = self._raised

        def precondition(_: PETSc.PC, r: PETSc.Vec, z: PETSc.Vec) -> None:
            load.array[:] = r.array_r / weights
            try:
                apply(load, z)
            except BaseException as error:  # on all ranks; it must not pass through KSPSolve
                raised.append(error)
                z.set(math.inf)

        self._ksp = ksp = self.own(PETSc.KSP().create(operator.ranks.petsc))
        ksp.setOperators(self.own(row_scaled(operator.matrix, weights)))
        ksp.setType("fgmres")
        ksp.setGMRESRestart(_LONGEST_CYCLE)
        (pc := self.own(ksp.getPC())).setType("python")
        pc.setPythonContext(SimpleNamespace(apply=precondition))
        self._is_running = False

    def add_to(self, x: PETSc.Vec) -> None:
        if self._is_running:
            scratch = Owner()
            self._ksp.buildSolution(built := scratch.own(x.duplicate()))
            x.axpy(1.0, built)

    def solve(self) -> Reason:
        iterate, monitors = self._iterate, self._iterate.monitors
        self._is_too_slow = False
        for _ in range(_MOST_ITERATIONS):
            self._rhs.array[:] = iterate.rebase().array_r * self._weights
            self._ksp.setConvergenceTest(self._test)
            self._is_running = True
            try:
                self._ksp.solve(self._rhs, self._correction)
            finally:
                self._is_running = False
                self._ksp.setConvergenceTest(None)  # which closes a reference cycle
            if self._raised:
                raise self._raised.pop()
            norms = iterate.measure(lambda x: x.axpy(1.0, self._correction))
            if isinstance(result := iterate.test(ErrorBound()), Reason):
                return result
            if self._is_too_slow or monitors.count >= _MOST_ITERATIONS or not norms.active:
                break
        return Reason.NONSYMMETRIC

    def _test(self, _: PETSc.KSP, steps: int, norm: float) -> int:
        """Ends a cycle. Only the true residual ends the solve."""
        if steps == 0:
            return _Reason.ITERATING
        iterate, monitors = self._iterate, self._iterate.monitors
        start = iterate.residual.norms
        monitors.count += 1
        norm = iterate.residual.norm_of(norm * norm)
        target = max(iterate.target(start.floor), _DEEPEST_CYCLE * start.active)
        if not target < norm < math.inf or iterate.may_stop(norm, start.floor):
            return _Reason.CONVERGED_ITS
        rate, left = math.log(start.active / norm) / steps, _MOST_ITERATIONS - monitors.count
        self._is_too_slow = steps >= _STEPS_FOR_A_RATE and rate * left < math.log(norm / target)
        if self._is_too_slow or steps == _LONGEST_CYCLE or iterate.at_limit:
            return _Reason.CONVERGED_ITS
        monitors.record(norm)
        return _Reason.ITERATING
