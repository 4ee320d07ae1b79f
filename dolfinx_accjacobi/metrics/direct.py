"""J = A, by a factorisation: one step, and then the usual convergence test."""

import contextlib

import numpy as np
from petsc4py import PETSc

from ..choice import costs
from ..runtime.owner import Owner
from ..runtime.ranks import Ranks
from ..system.fields import space_of
from ..system.operator import Apply, AssembledOperator
from ..system.rows import offsets
from ..system.vectors import EPSILON
from .cholesky import Factor, warn_unless_it_fits
from .metric import Metric, MetricInputs, NotSemidefinite


class DirectMetric(Metric):
    """By MUMPS, or on the first rank alone by CHOLMOD or PETSc's own Cholesky."""

    name = "direct"
    is_worth_compiling = False

    def __init__(self, inputs: MetricInputs) -> None:
        self._factor = Factor()
        super().__init__(inputs)

    def _set_up(self, inputs: MetricInputs) -> Apply:
        operator, shape = inputs.assembled("metric='direct'"), inputs.statistics.whole
        ranks, machine, factor = operator.ranks, inputs.machine, self._factor
        self._package = package = costs.best_package(shape, inputs.solves, machine)
        warn_unless_it_fits(costs.entries_on_a_rank(shape, package, machine), inputs, "metric")
        self._gathered = None if package == "mumps" or ranks.size == 1 else _Gathered(operator)
        whole, found = self._gathered.operator if self._gathered else operator, (False, False, -1.0)
        shift = operator.empty * operator.row_sums
        if inputs.held is not None:  # such a penalty cuts a row out, and keeps the pattern
            shift += inputs.held * operator.row_sums / EPSILON**2
        shift = self._gathered.gather(shift) if self._gathered else shift
        with ranks.together() if self._gathered else contextlib.nullcontext():
            if whole is not None:
                factor.update(whole, whole.matrix, shift, shape, package)
                least = factor.least_eigenvalue if factor.is_exact else 1.0
                found = not factor.is_definite, not factor.is_exact, least
        is_indefinite, is_shifted, self.least_eigenvalue = ranks.max(*found)
        if is_indefinite:
            raise NotSemidefinite
        self.is_exact = not is_shifted and inputs.held is None
        self.work = costs.factorisation(shape, package, machine).per_solve
        return self._gathered.around(factor) if self._gathered else factor.solve

    def apply_to_columns(self, loads: np.ndarray, out: np.ndarray) -> None:
        if self._gathered is None:
            self._factor.solve_columns(loads, out)
            return
        whole = np.array([self._gathered.gather(load) for load in loads])
        with self.operator.ranks.together():
            if self._gathered.operator is not None:
                self._factor.solve_columns(whole, whole)
        for solution, result in zip(whole, out, strict=True):
            result[:] = self._gathered.scatter(solution)

    def describe(self) -> list[str]:
        return [f"factorised by {self._package}"]


class _Gathered(Owner):
    """The whole `operator` on the first rank, and None on the others. Collective."""

    operator: AssembledOperator | None = None

    def __init__(self, operator: AssembledOperator) -> None:
        self._mpi, self._count = operator.ranks.mpi, operator.count
        indptr, indices, values = operator.matrix.getValuesCSR()
        self._counts, entries = self._mpi.gather(operator.count), self._mpi.gather(len(values))
        lengths = self.gather(np.diff(indptr))
        indices, values = (self._gather(array, entries) for array in (indices, values))
        if self._mpi.rank == 0:
            csr = offsets(lengths), indices, values
            matrix = self.own(PETSc.Mat().createAIJ(len(lengths), csr=csr, comm=PETSc.COMM_SELF))
            self.operator = AssembledOperator(matrix, Ranks(matrix), space_of(matrix), 1)
            if operator.roots is not None:
                self.operator.equilibrate()
            self._r, self._z = map(self.own, matrix.createVecs())

    def gather(self, entries: np.ndarray) -> np.ndarray:
        return self._gather(entries, self._counts)

    def _gather(self, entries: np.ndarray, counts: list[int] | None) -> np.ndarray:
        whole = np.empty(sum(counts or []), entries.dtype)
        self._mpi.Gatherv(entries, counts and (whole, counts))
        return whole

    def scatter(self, whole: np.ndarray) -> np.ndarray:
        entries = np.empty(self._count, whole.dtype)
        self._mpi.Scatterv(self._counts and (whole, self._counts), entries)
        return entries

    def around(self, factor: Factor) -> Apply:
        def solve(r: PETSc.Vec, z: PETSc.Vec) -> None:
            whole = self.gather(r.array_r)
            if self.operator is not None:
                self._r.array[:] = whole
                factor.solve(self._r, self._z)
                whole = self._z.array_r
            z.array[:] = self.scatter(whole)

        return solve
