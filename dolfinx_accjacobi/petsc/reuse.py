"""PETSc's reuse of a preconditioner: a J built for earlier values serves a changed matrix."""

from __future__ import annotations

import dataclasses

from petsc4py import PETSc

from ..driver.monitors import Caller
from ..driver.prepared import Nullspace
from ..metrics.metric import Metric
from ..metrics.preconditioner import with_signs
from ..options import Options
from ..report import Report
from ..runtime.owner import Owner
from ..runtime.ranks import Ranks
from ..solver import Engine
from . import context

# Building these costs less than checking the new matrix, and a PC sees to its own reuse.
ALWAYS_REBUILT = ("diagonal", "jacobi", "pc")


class _MetricAsPC:
    def __init__(self, metric: Metric) -> None:
        self._metric = metric  # which owns what `apply` uses
        self._solve = with_signs(metric.apply, metric.operator)

    def create(self, pc: PETSc.PC) -> None:
        context.remember(pc)

    def destroy(self, pc: PETSc.PC) -> None:
        context.forget(pc)

    def apply(self, pc: PETSc.PC, r: PETSc.Vec, z: PETSc.Vec) -> None:
        self._solve(r, z)


class ReusedMetric(Owner):
    """Runs it as a PC, since J − A need no longer be semidefinite."""

    def __init__(
        self, metric: Metric, ranks: Ranks, options: Options, nullspace: Nullspace | None
    ) -> None:
        self._name = metric.name
        self._pc = self.own(PETSc.PC().createPython(_MetricAsPC(metric), ranks.petsc))
        self._engine = Engine(ranks, options.replace(metric="pc"), nullspace)

    def solve(self, matrix: PETSc.Mat, b: PETSc.Vec, x: PETSc.Vec, caller: Caller) -> Report:
        report = self._engine.solve(matrix, self._pc, b, x, caller)
        why = "kept from earlier values, as the KSP reuses its preconditioner"
        return dataclasses.replace(report, metric=self._name, why=why)
