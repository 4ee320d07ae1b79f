"""The errors of this package. Each is raised on all ranks together."""

from __future__ import annotations

from typing import Any

from .report import Report


class InvalidSystemError(ValueError):
    """The matrix, a vector or an option was refused before iterating; x is untouched."""


class UnsuitedMatrixError(InvalidSystemError):
    """The matrix is sound, but not symmetric or not semidefinite: another solver may take it."""


class ConvergenceError(RuntimeError):
    """The iteration stopped without an answer; `report` says why."""

    def __init__(self, report: Report) -> None:
        super().__init__(report.failure())
        self.report = report

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.report,)
