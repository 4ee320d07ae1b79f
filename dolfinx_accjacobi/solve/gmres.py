"""PETSc's flexible GMRES over the cycle, under our stopping rule and for a bounded cost."""

from __future__ import annotations

import math
from types import SimpleNamespace

from petsc4py import PETSc

from ..metrics.metric import Metric
from ..report import Reason
from ..runtime.owner import Owner
from ..system.matrices import row_scaled
from .stopping import StoppingTest

_MOST_ITERATIONS = 120  # it gives up as soon as its rate predicts more
_FIRST_STEPS = 10  # before which its rate means little
_RESTART_LENGTH = 40  # iterations
_DEEPEST_FALL = 1e-9  # of the residual between two restarts: then the floor must be measured
_Reason = PETSc.KSP.ConvergedReason


class GMRES(Owner):
    """It works on the rows as the stopping norm weighs them, and so minimises that norm."""

    def __init__(self, test: StoppingTest, metric: Metric) -> None:
        operator, apply = metric.operator, metric.apply
        self._test = test
        self._weights = weights = test.iterate.norm.weights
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
        ksp.setGMRESRestart(_RESTART_LENGTH)
        (pc := self.own(ksp.getPC())).setType("python")
        pc.setPythonContext(SimpleNamespace(apply=precondition))
        self._is_running = False

    def add_to(self, x: PETSc.Vec) -> None:
        if self._is_running:
            scratch = Owner()
            self._ksp.buildSolution(built := scratch.own(x.duplicate()))
            x.axpy(1.0, built)

    def solve(self) -> Reason:
        test, iterate = self._test, self._test.iterate
        self._is_too_slow = False
        for _ in range(_MOST_ITERATIONS):
            self._rhs.array[:] = iterate.rebase().array_r * self._weights
            self._ksp.setConvergenceTest(self._is_restart_due)
            self._is_running = True
            try:
                self._ksp.solve(self._rhs, self._correction)
            finally:
                self._is_running = False
                self._ksp.setConvergenceTest(None)  # which closes a reference cycle
            if self._raised:
                raise self._raised.pop()
            norms = iterate.measure(lambda x: x.axpy(1.0, self._correction))
            if isinstance(result := test.apply(least=1.0), Reason):
                return result
            if self._is_too_slow or iterate.count >= _MOST_ITERATIONS or not norms.active:
                break
        return Reason.NONSYMMETRIC

    def _is_restart_due(self, _: PETSc.KSP, steps: int, norm: float) -> int:
        """PETSc's test, which only ends a stretch of steps. The true residual ends the solve."""
        if steps == 0:
            return _Reason.ITERATING
        test, iterate = self._test, self._test.iterate
        start = iterate.norms
        iterate.count += 1
        norm = iterate.norm_of(norm * norm)
        target = max(test.rule.target(start.floor), _DEEPEST_FALL * start.active)
        if not target < norm < math.inf or test.may_stop(norm, start.floor):
            return _Reason.CONVERGED_ITS
        rate, left = math.log(start.active / norm) / steps, _MOST_ITERATIONS - iterate.count
        self._is_too_slow = steps >= _FIRST_STEPS and rate * left < math.log(norm / target)
        if self._is_too_slow or steps == _RESTART_LENGTH or test.at_limit:
            return _Reason.CONVERGED_ITS
        test.record(norm)
        return _Reason.ITERATING
