"""The right-hand side and the solution of one KSPSolve."""

from __future__ import annotations

from collections.abc import Callable

from petsc4py import PETSc

from ..driver.columns import Columns
from ..runtime.owner import Owner


class Vectors(Owner):
    """Monitors build the iterate in x, so solvers work on a copy, and the guess is kept too."""

    def __init__(
        self, b: PETSc.Vec, x: PETSc.Vec, transposed: bool, columns: Columns | None
    ) -> None:
        self.b, self._x, self.transposed, self.columns = b, x, transposed, columns
        self.work, self._guess = self.own(x.copy()), x.array_r.copy()
        self.export: Callable[[PETSc.Vec], None] | None = None  # of the solver that runs

    def build_solution(self) -> None:
        if self.export is not None:
            self.export(self._x)

    def restore_guess(self) -> None:
        with self.work as entries:
            entries[:] = self._guess

    def __enter__(self) -> Vectors:
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        if kind is not None:
            self.restore_guess()
        self.work.copy(self._x)
        self.export = None
