"""Our solver as users call it, through `LinearProblem`, with the assembly left out."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

import dolfinx.fem.petsc as fem_petsc
from dolfinx import fem
from petsc4py import PETSc

import dolfinx_accjacobi as aj
from dolfinx_accjacobi import LinearProblem
from dolfinx_accjacobi.fenicsx import problem as problem_module
from meter import Meter
from systems import System

OPTIONS: dict[str, dict[str, str]] = {
    "default": {},
    "multilevel": {"metric": "multilevel"},
    "diagonal": {"metric": "diagonal"},
    "direct": {"metric": "direct"},
    "block": {"metric": "block"},
    "block-nesterov": {"metric": "block", "momentum": "nesterov"},
}
_ASSEMBLERS = "assemble_vector", "apply_lifting", "set_bc"
_SWEEPS_PER_PRODUCT = 3  # a fused sweep takes a third of PETSc's product with the matrix, or more


def accepts(options: dict[str, Any]) -> bool:
    """False where an older version of the package is measured."""
    try:
        aj.Options().replace(**options)
    except aj.InvalidSystemError:
        return False
    return True


class Ours:
    """The first `solve` constructs the problem, so that all it builds from the space counts."""

    def __init__(self, system: System, limit: float = math.inf, **options: Any) -> None:
        self._system, self._problem, self._assemblies = system, None, 0
        # A repeated solve has the opposite load, whose solution it must not find from the last.
        self._options = {"error_if_not_converged": False, "past_solutions": 0} | options
        self._sign = -1
        problem = system.problem
        self._u = [fem.Function(V) for V in (problem.space, *problem.other_spaces)]
        if limit < math.inf:  # a callback that watched the clock would change the iteration
            x, y = system.A.createVecs()
            meter = Meter()
            system.A.mult(x, y)
            self._options["max_it"] = math.ceil(_SWEEPS_PER_PRODUCT * limit / meter.seconds())
            x.destroy()
            y.destroy()

    def solve(self, x: PETSc.Vec, meter: Meter, is_new_matrix: bool) -> dict[str, Any]:
        forms, assemblies = self._system.problem, self._assemblies
        self._sign = -self._sign
        u = self._u if forms.other_spaces else self._u[0]
        with self._without_dolfinx(meter):
            if self._problem is None:
                self._problem = LinearProblem(
                    forms.a, forms.L, forms.bcs, u, solver_options=self._options
                )
            self._problem.solve(reassemble_matrix=is_new_matrix)
        if is_new_matrix and self._assemblies == assemblies:
            raise RuntimeError("No assembly of the matrix was seen, to leave out of the time")
        with meter.paused():
            x.array[:] = self._sign * self._problem.x.array_r
        report = self._problem.report
        outcome = {"solve": report.solve_time, "iterations": report.iterations}
        for name in ("reductions", "metric", "momentum", "local_solver", "compile_time"):
            outcome[name] = getattr(report, name, None)
        if not report.converged:
            is_late = report.reason is aj.Reason.MAX_IT
            outcome |= {"status": "abandoned" if is_late else "failed", "note": report.reason.name}
        return outcome

    @contextmanager
    def _without_dolfinx(self, meter: Meter) -> Iterator[None]:
        """Pauses the meter in DOLFINx's constructor, and while the problem's A or b is assembled.

        Whatever else the package assembles or compiles stays on the meter.
        """
        construct = fem_petsc.LinearProblem.__init__

        def constructor(problem: Any, *arguments: Any, **keywords: Any) -> None:
            with meter.paused():
                construct(problem, *arguments, **keywords)
                problem.A.zeroEntries()  # allocated pages become resident when first written

        def unmetered(assemble: Callable) -> Callable:
            def assembler(target: Any, *arguments: Any, **keywords: Any) -> Any:
                own = (self._problem.A.handle, self._problem.b.handle) if self._problem else ()
                if getattr(target, "handle", None) not in own:
                    return assemble(target, *arguments, **keywords)
                with meter.paused():
                    result = assemble(target, *arguments, **keywords)
                    if isinstance(target, PETSc.Mat):
                        self._assemblies += 1
                    elif assemble.__name__ == "assemble_vector":
                        with target.localForm() as entries:
                            entries.scale(self._sign)
                return result

            return assembler

        with ExitStack() as stack:
            stack.enter_context(patch.object(fem_petsc.LinearProblem, "__init__", constructor))
            stack.enter_context(
                patch.object(problem_module, "assemble", unmetered(problem_module.assemble))
            )
            for name in _ASSEMBLERS:
                wrapped = unmetered(getattr(fem_petsc, name))
                stack.enter_context(patch.object(fem_petsc, name, wrapped))
            yield

    def destroy(self) -> None:
        self._problem = None
