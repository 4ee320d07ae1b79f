"""A KSP's monitors and convergence test, called so that the ranks stay in step."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

from mpi4py import MPI

from petsc4py import PETSc

from ..runtime import native
from ..runtime.ranks import Ranks

_TEST_ATTRIBUTE = "__converged__"  # where petsc4py keeps the script's test


class Hooks:
    """For one solve. Python hooks are handed `shown`, the object that the script knows.

    What one of them raises on a rank, all ranks raise at their next reduction. Collective.
    """

    def __init__(self, ksp: PETSc.KSP, shown: PETSc.KSP, ranks: Ranks, prints: bool) -> None:
        self.ksp, self._shown, self._ranks = ksp, shown, ranks
        has_test = ksp.getConvergenceTest() is not None
        listens = has_test or prints or bool(ksp.getMonitor()) or native.keeps_history(ksp)
        self.has_test, self.listen = map(bool, ranks.max(has_test, listens))

    @contextlib.contextmanager
    def guarded(self) -> Iterator[None]:
        monitors, test = self.ksp.getMonitor() or [], self.ksp.getConvergenceTest()
        originals = monitors.copy()
        monitors[:] = map(self._guard, originals)
        if test is not None:
            self.ksp.setAttr(_TEST_ATTRIBUTE, guarded := self._guard(test))
        try:
            yield
        finally:
            monitors[: len(originals)] = originals
            if test is not None and self.ksp.getConvergenceTest() is guarded:
                self.ksp.setAttr(_TEST_ATTRIBUTE, test)

    def _guard(self, hook: tuple[Callable[..., Any], Any, Any]) -> tuple[Any, Any, Any]:
        return functools.partial(_call, hook[0], self._shown, self._ranks), *hook[1:]

    def show(self, iteration: int, norm: float) -> None:
        self.ksp.setIterationNumber(iteration)
        self.ksp.setResidualNorm(norm)

    def record(self, iteration: int, norm: float) -> None:
        self.show(iteration, norm)
        self.ksp.logConvergenceHistory(norm)
        self.ksp.monitor(iteration, norm)

    def test(self, iteration: int, norm: float) -> int:
        """A failure on any rank counts, and a success only on all."""
        answer = self.ksp.callConvergenceTest(iteration, norm)
        return self._ranks.mpi.allreduce(answer, MPI.MIN) if self.has_test else answer


def _call(
    hook: Callable[..., Any], shown: PETSc.KSP, ranks: Ranks, _: PETSc.KSP, /, *args: Any, **kw: Any
) -> Any:
    try:
        return hook(shown, *args, **kw)
    except Exception as error:
        ranks.defer(error)
        return PETSc.KSP.ConvergedReason.DIVERGED_BREAKDOWN
