"""J = A, by a factorisation: one step, and then the usual convergence test."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from ..choice import costs
from ..runtime.owner import Owner
from ..runtime.ranks import Ranks
from ..sweeps.sweep import Apply
from ..system.fields import space_of
from ..system.operator import AssembledOperator
from .cholesky import Factor, warn_unless_it_fits
from .metric import Metric, MetricInputs, NotSemidefinite


class DirectMetric(Metric):
    """By MUMPS, or whole on every rank by CHOLMOD or PETSc's own Cholesky."""

    name = "direct"
    is_worth_compiling = False

    def __init__(self, inputs: MetricInputs) -> None:
        self._factor = Factor()
        super().__init__(inputs)

    def _set_up(self, inputs: MetricInputs) -> Apply:
        operator, shape = inputs.assembled("metric='direct'"), inputs.statistics.whole
        ranks, machine, factor = operator.ranks, inputs.machine, self._factor
        self._package = package = costs.best_package(shape, inputs.solves, machine)
        warn_unless_it_fits(costs.entries_on_a_rank(shape, package, machine), machine, "metric")
        gathered = None if package == "mumps" or ranks.size == 1 else _Gathered(operator)
        whole = gathered.operator if gathered else operator
        factor.update(whole, whole.matrix, whole.empty * whole.row_sums, shape, package)
        is_indefinite, is_shifted = ranks.max(not factor.is_definite, not factor.is_exact)
        if is_indefinite:
            raise NotSemidefinite
        self.is_exact = not is_shifted
        self.least_eigenvalue = 1.0 if is_shifted else factor.least_eigenvalue
        self.work = costs.factorisation(shape, package, machine).per_solve
        return gathered.around(factor.solve) if gathered else factor.solve

    def describe(self) -> list[str]:
        return [f"factorised by {self._package}"]


class _Gathered(Owner):
    """A copy of the whole operator on every rank."""

    def __init__(self, operator: AssembledOperator) -> None:
        self._mpi, self._range = operator.ranks.mpi, slice(*operator.matrix.getOwnershipRange())
        self._counts = np.diff(operator.rows.column_ranges)
        indptr, indices, values = operator.matrix.getValuesCSR()
        parts = zip(*self._mpi.allgather((np.diff(indptr), indices, values)), strict=True)
        lengths, indices, values = map(np.concatenate, parts)
        indptr = np.concatenate([[0], np.cumsum(lengths)]).astype(PETSc.IntType)
        csr = indptr, indices, values
        matrix = PETSc.Mat().createAIJ(len(lengths), csr=csr, comm=PETSc.COMM_SELF)
        self.operator = AssembledOperator(self.own(matrix), Ranks(matrix), space_of(matrix), 1)
        if operator.roots is not None:
            self.operator.equilibrate()
        self._r, self._z = map(self.own, matrix.createVecs())

    def around(self, solve_whole: Apply) -> Apply:
        def solve(r: PETSc.Vec, z: PETSc.Vec) -> None:
            self._mpi.Allgatherv(r.array_r, (self._r.array, self._counts))
            solve_whole(self._r, self._z)
            z.array[:] = self._z.array_r[self._range]

        return solve
