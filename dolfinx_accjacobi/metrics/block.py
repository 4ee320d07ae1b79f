"""One block to each rank: J = Aⁱⁱ + diag(absolute row sums outside the rank)."""

from __future__ import annotations

from typing import cast

import numpy as np

from ..choice import costs
from ..choice.plan import choose_local_solver
from ..sweeps.interface import InterfaceSweep
from ..sweeps.sweep import Apply, Sweep, Workspace
from ..system.operator import AssembledOperator
from .cholesky import warn_unless_it_fits
from .local_solvers import LOCAL_SOLVERS, Cholesky, LocalSolver
from .metric import Bound, Metric, MetricInputs, NotSemidefinite, compiled_workspace


class BlockMetric(Metric):
    """J − A is the shift minus the couplings between ranks, which the shift dominates."""

    name = "block"
    local_solver: str
    _local: LocalSolver

    def _set_up(self, inputs: MetricInputs) -> Apply:
        operator, statistics = inputs.assembled(f"metric={self.name!r}"), inputs.statistics
        self.local_solver = self._chosen_solver()
        if factorises := issubclass(kind := LOCAL_SOLVERS[self.local_solver], Cholesky):
            dense = 2 * statistics.interface**2 * (self.local_solver == "condensed")
            entries = costs.factor_entries(statistics.block) + dense
            warn_unless_it_fits(entries, inputs, "local_solver")
        self._shift = self._coupling_shift(operator)
        if type(getattr(self, "_local", None)) is not kind:
            self._local = kind()
        kind.prepare(inputs)
        with operator.ranks.together():
            self._local.update(inputs, self._shift + operator.empty * operator.row_sums)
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
        self.is_exact = not (is_inexact or statistics.interface)
        self.is_single = bool(is_single)
        self._packed = None if is_unpacked else self._local.packed  # all ranks' sweeps are alike
        self.is_worth_compiling = not factorises
        self.bound = Bound.ESTIMATE if self.local_solver == "pc" else Bound.THEOREM
        if self.local_solver == "condensed" and is_inexact:
            self.local_solver = "cholesky"  # the shift of a singular block reaches its interior
        if self.local_solver == "condensed":
            self.work = costs.interface_step(statistics.interface, inputs.options.allows_cg)
        self.recovery_work = 2 * work * (self.local_solver == "condensed")
        return self._local.solve

    def _chosen_solver(self) -> str:
        inputs = self.inputs
        if inputs.options.local_solver != "auto":
            return inputs.options.local_solver
        return choose_local_solver(inputs.statistics, inputs.machine, inputs.options)

    def describe(self) -> list[str]:
        return self._local.describe()

    def _coupling_shift(self, operator: AssembledOperator) -> np.ndarray:
        return operator.ghost_sums()

    def _new_workspace(self, for_cg: bool) -> Workspace:
        if self._packed is not None:
            return compiled_workspace(self.inputs.stored(self.name), self._packed, for_cg)
        if self.local_solver != "condensed":
            return super()._new_workspace(for_cg)
        assert isinstance(self._local, Cholesky)
        operator = self.inputs.assembled(self.name)
        may_compile = (
            self.inputs.options.kernels != "petsc" and self.inputs.machine.has_fused_kernels
        )
        return InterfaceSweep(
            operator, self._shift, self.apply, self._local.inverse_on, may_compile
        )

    def unsynchronised_sweep(self) -> Sweep:
        """A step or two repay no condensation."""
        return cast(Sweep, super()._new_workspace(for_cg=False))
