"""PETSc's methods for a nonsymmetric matrix, under our stopping rule and for a bounded cost."""

import math
from types import SimpleNamespace

import numpy as np
from petsc4py import PETSc

from ..metrics.metric import Metric
from ..report import Reason
from ..runtime.ranks import Owner
from ..system.matrices import row_scaled
from .stopping import StoppingTest

# For each method: the steps before its rate means anything, and the most that it may predict.
_LIMITS = {"bicgstab": (3, 30), "gmres": (10, 120)}
_RESTART_LENGTH = 40  # iterations
_DEEPEST_FALL = 1e-9  # of the residual between two restarts: then the floor must be measured
_Reason = PETSc.KSP.ConvergedReason


class Krylov(Owner):
    """BiCGStab with the diagonal, which takes no building, or flexible GMRES with any other J."""

    def __init__(self, test: StoppingTest, metric: Metric) -> None:
        operator = metric.operator
        self.name = self.name_for(metric)
        self._test = test
        self._rhs, self._correction = operator.new_vectors(self, 2)
        self._raised: list[BaseException] = []
        self._is_running = False
        self._ksp = ksp = self.own(PETSc.KSP().create(operator.ranks.petsc))
        pc = self.own(ksp.getPC())
        if self.name == "bicgstab":  # whose preconditioned norm is close to the stopping norm
            self._weights: np.ndarray | float = 1.0
            ksp.setOperators(operator.matrix)
            ksp.setType("bcgs")
            pc.setType("jacobi")
            return
        # On the rows as the stopping norm weighs them, GMRES minimises that norm.
        self._weights = weights = test.iterate.norm.weights
        load, raised = self.own(operator.new_vector()), self._raised

        def precondition(_: PETSc.PC, r: PETSc.Vec, z: PETSc.Vec) -> None:
            load.array[:] = r.array_r / weights
            try:
                metric.apply(load, z)
            except BaseException as error:  # on all ranks; it must not pass through KSPSolve
                raised.append(error)
                z.set(math.inf)

        ksp.setOperators(self.own(row_scaled(operator.matrix, weights)))
        ksp.setType("fgmres")
        ksp.setGMRESRestart(_RESTART_LENGTH)
        pc.setType("python")
        pc.setPythonContext(SimpleNamespace(apply=precondition))

    @staticmethod
    def name_for(metric: Metric) -> str:
        return "bicgstab" if metric.name == "jacobi" else "gmres"

    def add_to(self, x: PETSc.Vec) -> None:
        if self._is_running:
            scratch = Owner()
            self._ksp.buildSolution(built := scratch.own(x.duplicate()))
            x.axpy(1.0, built)

    def solve(self) -> Reason:
        test, iterate = self._test, self._test.iterate
        self._is_too_slow = False
        self._limit = iterate.count + _LIMITS[self.name][1]
        for _ in range(_LIMITS[self.name][1]):
            np.multiply(iterate.rebase().array_r, self._weights, out=self._rhs.array)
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
            if not math.isfinite(norms.total):  # BiCGStab may break down
                break
            if isinstance(result := test.apply(least=1.0), Reason):
                return result
            if self._is_too_slow or iterate.count >= self._limit or not norms.active:
                break
        return Reason.NONSYMMETRIC

    def _is_restart_due(self, _: PETSc.KSP, steps: int, norm: float) -> int:
        """PETSc's test, which only ends a stretch of steps. The true residual ends the solve."""
        if steps == 0:
            self._first_norm = norm or 1.0
            return _Reason.ITERATING
        test, iterate = self._test, self._test.iterate
        start = iterate.norms
        iterate.count += 1
        norm = start.active * norm / self._first_norm
        target = max(test.rule.target(start.floor), _DEEPEST_FALL * start.active)
        if not target < norm < math.inf or test.may_stop(norm, start.floor):
            return _Reason.CONVERGED_ITS
        rate, left = math.log(start.active / norm) / steps, self._limit - iterate.count
        self._is_too_slow = steps >= _LIMITS[self.name][0] and rate * left < math.log(norm / target)
        if self._is_too_slow or steps == _RESTART_LENGTH or test.at_limit:
            return _Reason.CONVERGED_ITS
        test.record(norm)
        return _Reason.ITERATING
