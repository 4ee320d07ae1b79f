"""J = Q, by a factorisation: one step, and then the usual judgement."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from ..runtime.owner import Owner
from ..runtime.ranks import Ranks
from ..sweeps.sweep import Solve
from ..system.operator import AssembledOperator
from . import costs
from .cholesky import Factor
from .metric import Metric, NotSemidefinite, Setting


class DirectMetric(Metric):
    """MUMPS takes a bulky matrix. PETSc's own Cholesky takes the rest, whole on every rank."""

    name = "direct"
    is_worth_compiling = False

    def __init__(self, setting: Setting, previous: Metric | None = None) -> None:
        super().__init__(setting)
        operator, shape = setting.assembled("metric='direct'"), setting.survey.whole
        ranks = operator.ranks
        by_mumps = costs.suits_mumps(shape, setting.solves, ranks.size)
        entries = costs.factor_entries(shape) / (ranks.size if by_mumps else 1)
        costs.warn_unless_it_fits(entries, ranks, "metric")
        gathered = None if by_mumps or ranks.size == 1 else _Gathered(operator)
        whole = gathered.operator if gathered else operator
        earlier = previous._factor if isinstance(previous, DirectMetric) else None
        factor = Factor(whole, whole.matrix, whole.empty * whole.row_sums, shape, by_mumps, earlier)
        is_indefinite, is_shifted = ranks.max(not factor.is_definite, not factor.is_exact)
        if is_indefinite:
            raise NotSemidefinite
        self._factor: Factor = factor
        self._solve = gathered.around(factor.solve) if gathered else factor.solve
        self.is_exact = not is_shifted
        self.work = costs.factorisation(shape, by_mumps, ranks.size).per_solve

    @property
    def solve(self) -> Solve:
        return self._solve


class _Gathered(Owner):
    """A copy of the whole operator on every rank."""

    def __init__(self, operator: AssembledOperator) -> None:
        self._mpi, self._range = operator.ranks.mpi, slice(*operator.matrix.getOwnershipRange())
        self._counts = np.diff(operator.rows.column_ranges)
        indptr, indices, values = operator.matrix.getValuesCSR()
        parts = zip(*self._mpi.allgather((np.diff(indptr), indices, values)), strict=True)
        lengths, indices, values = map(np.concatenate, parts)
        indptr = np.concatenate([[0], np.cumsum(lengths)]).astype(PETSc.IntType)
        matrix = PETSc.Mat().createAIJ(
            len(lengths), csr=(indptr, indices, values), comm=PETSc.COMM_SELF
        )
        self.operator = AssembledOperator(self.own(matrix), Ranks(matrix), 1)
        self._r, self._z = map(self.own, matrix.createVecs())

    def around(self, solve_whole: Solve) -> Solve:
        def solve(r: PETSc.Vec, z: PETSc.Vec) -> None:
            self._mpi.Allgatherv(r.array_r, (self._r.array, self._counts))
            solve_whole(self._r, self._z)
            z.array[:] = self._z.array_r[self._range]

        return solve
