"""What a script asks for through `petsc_options` and `problem.solver`."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

from petsc4py import PETSc

from ..options import Options
from .ksp import KSP
from .scoped_ksp import ScopedKSP

_FACTORISATIONS = ("lu", "cholesky")
_ONE_APPLICATION = ("preonly", "none")
_DEFAULTS = Options()


class Tolerances(NamedTuple):
    rtol: float
    atol: float
    divtol: float
    max_it: int


class Request:
    """Configures `problem.solver`, and reads it anew for each solve, as scripts go on to change it.

    It is the solver that the script named, or else a Python KSP with our `context`.
    """

    def __init__(self, solver: ScopedKSP, context: KSP, has_own_rtol: bool) -> None:
        self.solver, self._context, self._has_own_rtol = solver, context, has_own_rtol
        self._default_pc: str | None = None
        with solver.visible():
            context.setFromOptions(solver)  # first, or PETSc would wrap its errors
            solver.setFromOptions()
            database = PETSc.Options(solver.getOptionsPrefix())
            names = *Tolerances._fields, "type", "pc_side", "error_if_not_converged"
            self._written = {name for name in names if database.hasName(f"ksp_{name}")}
            pc_is_written = database.hasName("pc_type")
        self._initial = Tolerances(*solver.getTolerances())
        names_ours = solver.getType() == "python" and isinstance(
            solver.getPythonContext(), KSP | None
        )
        if names_ours or not ("type" in self._written or (pc_is_written and self._names_pc())):
            self._install_ours()

    def _install_ours(self) -> None:
        solver, pc = self.solver, self.solver.getPC()
        solver.setType("python")
        solver.setPythonContext(self._context)
        solver.setTolerances(*self._own_tolerances(self._written))
        self._initial = Tolerances(*solver.getTolerances())
        if "pc_side" in self._written:
            solver.setPCSide(PETSc.PC.Side.LEFT)
        if self._names_pc():  # so that any later choice shows
            self._default_pc = pc.getType()
            pc.setType("none")

    def _names_pc(self) -> bool:
        return self._context.options.metric != "pc" and self.solver.getPC().getType() != "none"

    def names_a_solver(self) -> bool:
        """If the script has since named half of one, PETSc's default becomes the other half."""
        solver = self.solver
        if solver.getType() == "python" and solver.getPythonContext() is self._context:
            if not self._names_pc():
                return False
            solver.setType("gmres")
        elif self._default_pc and solver.getPC().getType() == "none":
            solver.getPC().setType(self._default_pc)
        self._default_pc = None
        return True

    def __str__(self) -> str:
        pc = self.solver.getPC()
        package = f" ({self.factor_package})" if self.factor_package else ""
        return f"{self.solver.getType()} + {pc.getType()}{package}"

    @property
    def is_direct(self) -> bool:
        return self.solver.getPC().getType() in _FACTORISATIONS

    @property
    def factor_package(self) -> str | None:
        return self.solver.getPC().getFactorSolverType() if self.is_direct else None

    @property
    def applies_once(self) -> bool:
        return self.solver.getType() in _ONE_APPLICATION

    @property
    def tests_convergence(self) -> bool:
        """Otherwise its tolerances mean nothing, and its max_it is no limit."""
        return not self.applies_once and self.solver.getNormType() != PETSc.KSP.NormType.NONE

    def _chosen(self) -> set[str]:
        """The names of the tolerances that the script has set."""
        if not self.tests_convergence:
            return set()
        values = zip(Tolerances._fields, self.solver.getTolerances(), self._initial, strict=True)
        return self._written | {name for name, now, at_first in values if now != at_first}

    def _own_tolerances(self, chosen: set[str]) -> Tolerances:
        options, (rtol, atol, divtol, max_it) = self._context.options, self.solver.getTolerances()
        return Tolerances(
            rtol if "rtol" in chosen else options.rtol,
            atol if "atol" in chosen else 0.0,
            divtol,
            max_it if "max_it" in chosen else options.max_it,
        )

    @property
    def tolerances(self) -> Tolerances:
        """Those that the script has set, and ours in place of PETSc's looser defaults."""
        is_plain = self.solver.getNormType() == PETSc.KSP.NormType.UNPRECONDITIONED
        # In a preconditioned norm, atol has other units.
        return self._own_tolerances(self._chosen() - (set() if is_plain else {"atol"}))

    @property
    def sets_limit(self) -> bool:
        return "max_it" in self._chosen() or self._context.options.max_it != _DEFAULTS.max_it

    @property
    def stopping(self) -> dict[str, bool]:
        """`PetscCaller`'s keywords, for a solve in the named solver's place."""
        return {
            # A Krylov method's recurrence never meets the floor, so scripts ask for less.
            "floor_suffices": "rtol" in self._chosen() or not self._has_own_rtol,
            "to_rounding": self.is_direct and not self._has_own_rtol,
        }

    @property
    def must_converge(self) -> bool:
        by_default = self._context.options.error_if_not_converged
        is_written = "error_if_not_converged" in self._written
        return self.solver.getErrorIfNotConverged() or (by_default and not is_written)


@contextlib.contextmanager
def failing_quietly(ksp: PETSc.KSP) -> Iterator[None]:
    """After an error inside KSPSolve, PETSc takes every later solve for a nested one."""
    raises = ksp.getErrorIfNotConverged()
    ksp.setErrorIfNotConverged(False)
    try:
        yield
    finally:
        ksp.setErrorIfNotConverged(raises)
