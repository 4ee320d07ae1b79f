"""The errors of this package. Each is raised on all ranks together."""

from typing import Any

from .report import Reason, Report


class InvalidSystemError(ValueError):
    """The matrix, a vector or an option was refused before iterating; x is untouched."""


class NumericalError(InvalidSystemError):
    """The refusal is due to the values. Inside a KSP or a PC it becomes this `reason`."""

    reason = Reason.NOT_FINITE


class UnsuitedMatrixError(NumericalError):
    """The matrix is sound, but not semidefinite or not symmetric: another solver may take it."""

    reason = Reason.INDEFINITE


class NonsymmetricError(UnsuitedMatrixError):
    reason = Reason.NONSYMMETRIC


class ConvergenceError(RuntimeError):
    """The iteration stopped without an answer; `report` says why."""

    def __init__(self, report: Report) -> None:
        super().__init__(report.failure())
        self.report = report

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.report,)


def error_of(report: Report) -> Exception:
    """That of a solve which has failed."""
    if report.reason is Reason.OUT_OF_MEMORY:
        return MemoryError(report.failure())
    return NumericalError(report.failure()) if report.is_refusal else ConvergenceError(report)
