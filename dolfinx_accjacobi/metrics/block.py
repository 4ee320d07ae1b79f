"""One block to each rank: J = Qⁱⁱ + diag(absolute row sums outside the rank)."""

from __future__ import annotations

import numpy as np

from ..sweeps.interface import InterfaceSweep
from ..sweeps.sweep import Solve, Sweep
from ..system.operator import AssembledOperator
from . import costs
from .choice import START_UP
from .local_solvers import LOCAL_SOLVERS, Cholesky, LocalSolver
from .metric import Ground, Metric, NotSemidefinite, Setting, compiled_sweep

_SOLVES = 3  # that the choice is made for: it is never revised, so a close one goes to the factor


class BlockMetric(Metric):
    """J − Q is the shift minus the couplings between ranks, which the shift dominates."""

    name = "block"
    local_solver: str

    def __init__(self, setting: Setting, previous: Metric | None = None) -> None:
        super().__init__(setting)
        operator, seen = setting.assembled(f"metric={self.name!r}"), setting.survey
        self.local_solver = self._chosen_solver(operator)
        if factorises := issubclass(kind := LOCAL_SOLVERS[self.local_solver], Cholesky):
            dense = 2 * seen.interface**2 * (self.local_solver == "condensed")
            entries = costs.factor_entries(seen.block) + dense
            costs.warn_unless_it_fits(entries, operator.ranks, "local_solver")
        self._shift = self._coupling_shift(operator)
        earlier = previous._local if isinstance(previous, BlockMetric) else None
        kind.prepare(setting)
        with operator.ranks.together():
            shift = self._shift + operator.empty * operator.row_sums
            self._local: LocalSolver = kind(setting, shift, earlier)
        work, is_indefinite, is_inexact, is_single, is_unpacked = operator.ranks.max(
            self._local.work,
            self._local.is_indefinite,
            not self._local.is_exact,
            self._local.is_single,
            self._local.packed is None,
        )
        if is_indefinite:
            raise NotSemidefinite
        self.work += work
        self.is_exact = not (is_inexact or seen.interface)
        self.is_single = bool(is_single)
        self._packed = None if is_unpacked else self._local.packed  # all ranks' sweeps are alike
        self.is_worth_compiling = not factorises
        if self.local_solver == "pc":
            self.ground = Ground.ESTIMATE
        if self.local_solver == "condensed" and is_inexact:
            self.local_solver = "cholesky"  # the shift of a singular block reaches its interior
        if self.local_solver == "condensed":
            self.work = costs.interface_step(seen.interface, setting.is_conjugate)
            self.recovery_work = 2 * work

    def _chosen_solver(self, operator: AssembledOperator) -> str:
        setting = self.setting
        if setting.options.local_solver != "auto":
            return setting.options.local_solver
        forecasts = costs.local_solvers(operator, setting.survey, setting.is_conjugate)
        totals = {
            name: forecast.setup + _SOLVES * forecast.solving(costs.USUAL_DECAY)
            for name, forecast in forecasts.items()
        }
        totals["multilevel"] += operator.ranks.max(START_UP.due())[0]
        return min(totals, key=totals.__getitem__)

    def _coupling_shift(self, operator: AssembledOperator) -> np.ndarray:
        return operator.rows.ghost.absolute_sums()

    @property
    def solve(self) -> Solve:
        return self._local.solve

    def _new_sweep(self, recursive: bool) -> Sweep:
        if self._packed is not None:
            return compiled_sweep(self.setting.stored(self.name), self._packed, recursive)
        if self.local_solver != "condensed":
            return super()._new_sweep(recursive)
        assert isinstance(self._local, Cholesky)
        operator = self.setting.assembled(self.name)
        may_compile = self.setting.options.kernels != "petsc"
        return InterfaceSweep(
            operator, self._shift, self.solve, self._local.inverse_on, may_compile
        )

    def unsynchronised_sweep(self) -> Sweep:
        return super()._new_sweep(recursive=False)  # a step or two repay no condensation
