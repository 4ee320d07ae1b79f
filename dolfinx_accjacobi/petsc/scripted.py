"""The named solver of a DOLFINx problem, which `petsc_options` and `problem.solver` describe."""

from __future__ import annotations

import contextlib
import re
import weakref
from collections.abc import Mapping
from typing import Any

from petsc4py import PETSc

from ..options import Options
from ..runtime import native
from ..runtime.owner import shared_owner
from ..runtime.ranks import Ranks
from ..runtime.scoped_options import options_under, temporary_options
from .database import KSP_OPTIONS
from .named import NamedSolver, Request

# Both KSPs have one prefix. Ours must not read the first kind of option, nor the named the second.
_OF_THE_METHOD = re.compile(
    r"pc_type|ksp_(type|python_type|norm_type|pc_side|.*(eigen|singular).*)"
)
_OF_THE_SOLVE = re.compile(
    r"ksp_(?!.*(eigen|singular))(monitor|view|converged_r|guess|fischer|knoll|diagonal_scale"
    r"|error_if|use_explicit|initial_guess).*"
)
_TOLERANCES = "rtol", "atol", "divtol", "max_it"
_DEFAULTS = Options()


class Scope:
    """A problem's options. They are in PETSc's database only while it may read them.

    Nested PCs and factorisations read theirs as they are set up. Left there, the options would
    reach every other solver with the same prefix.
    """

    def __init__(self, prefix: str, given: Mapping[str, Any]) -> None:
        self._prefix = self._given_prefix = prefix
        self._given = {name.lstrip("-"): value for name, value in given.items()}
        self.entries: dict[str, Any] = {}

    def read(self, prefix: str) -> None:
        """Look at the database anew. The given options stay under the prefix that they had."""
        given = self._given if prefix == self._given_prefix else {}
        self._prefix, self.entries = prefix, options_under(prefix) | given
        self.names_ours = all(self.entries.get(k) == value for k, value in KSP_OPTIONS.items())
        self._method = {k: v for k, v in self.entries.items() if _OF_THE_METHOD.fullmatch(k)}
        self._present = given | self._method

    def for_ours(self) -> contextlib.AbstractContextManager[None]:
        return temporary_options(self._prefix, self._present, hidden=self._method)

    def for_named(self) -> contextlib.AbstractContextManager[None]:
        hidden = [*filter(_OF_THE_SOLVE.fullmatch, self.entries)]
        hidden += [*KSP_OPTIONS, "ksp_norm_type"] * self.names_ours
        return temporary_options(self._prefix, self._present, hidden)


class LazyPC(PETSc.PC):
    """Set up when the script asks for a part of it that PETSc would have built by then."""

    scope: Scope
    is_due = False

    def setUp(self) -> None:
        with self.scope.for_named():
            super().setUp()


def _after_set_up(name: str) -> Any:
    def method(pc: LazyPC, *arguments: Any, **keywords: Any) -> Any:
        if pc.is_due or "pply" in name:
            pc.setUp()
        return getattr(PETSc.PC, name)(pc, *arguments, **keywords)

    return method


_PARTS = re.compile(r"get(FactorMatrix|MG.*|.*KSP|.*PC|HPDDMComplexities)|.*[aA]pply.*")
for _name in filter(_PARTS.fullmatch, dir(PETSc.PC)):
    setattr(LazyPC, _name, _after_set_up(_name))


class ScriptedSolver(NamedSolver):
    """With `keeps_defaults`, as in Newton's method, PETSc's defaults count as the script's choice.

    Otherwise we supply the tolerances that it does not set, and there is no default fallback.
    """

    is_scripted = True

    def __init__(
        self, outer: PETSc.KSP, scope: Scope, has_own_rtol: bool, keeps_defaults: bool
    ) -> None:
        self._outer, self._scope = weakref.ref(outer), scope
        self._has_own_rtol, self._keeps_defaults = has_own_rtol, keeps_defaults
        self._owner = shared_owner(self, Ranks(outer))
        self.ksp = self._owner.own(PETSc.KSP().create(outer.getComm()))
        self.ksp.incrementTabLevel(outer.getTabLevel())
        self.adopt(self.own(PETSc.KSP.getPC(outer)))
        self._own_pc, self._reused_at_first = self.pc, False
        self.is_type_named, self.written = keeps_defaults, set[str]()
        self._default_pc: str | None = None
        self._names_ours = self._is_pc_written = False
        self._initial = outer.getTolerances()

    def adopt(self, pc: PETSc.PC) -> None:
        self.pc = self.own(native.recast(pc, LazyPC))
        self.pc.scope = self._scope
        self.ksp.setPC(pc)

    def read_options(self, outer: PETSc.KSP, options: Options) -> None:
        entries, is_first = self._scope.entries, self.ksp.getType() is None
        self.ksp.setOptionsPrefix(outer.getOptionsPrefix())
        with self.visible():
            self.ksp.setFromOptions()
        self.written |= {name for name in _TOLERANCES if f"ksp_{name}" in entries}
        self._is_pc_written |= "pc_type" in entries
        if "pc_type" in entries:
            self._default_pc = None
        if "ksp_type" in entries:
            self.is_type_named, self._names_ours = (
                not self._scope.names_ours,
                self._scope.names_ours,
            )
        if (
            is_first
            and not self.is_type_named
            and not self._is_pc_written
            and self._names_pc(options)
        ):
            self._default_pc = self.pc.getType()
            self.pc.setType("none")  # so that any later choice shows
        if is_first and not self.stands_in(options) and not self._keeps_defaults:
            self._initial = self._with_own(outer, options, self.written)
            PETSc.KSP.setTolerances(outer, *self._initial)

    def name_type(self, kind: str) -> None:
        """If the script names half of a solver, PETSc's default is the other half."""
        self.is_type_named, self._names_ours = kind != "python", kind == "python"
        self.ksp.setType(kind if self.is_type_named else "gmres")
        if self.is_type_named and self._default_pc and self.pc.getType() == "none":
            self.pc.setType(self._default_pc)
        self._default_pc = None if self.is_type_named else self._default_pc

    def is_fallback(self, options: Options) -> bool:
        return self.is_type_named or self._names_pc(options)

    def stands_in(self, options: Options) -> bool:
        """Whether we run in the place of a solver that the script believes to be running."""
        return self.is_fallback(options) and not self._names_ours

    @property
    def wants_its_run(self) -> bool:  # type: ignore[override]
        return self.ksp.getComputeEigenvalues()

    def request(self, outer: PETSc.KSP, options: Options) -> Request:
        now = outer.getTolerances()
        pairs = zip(_TOLERANCES, now, self._initial, strict=True)
        chosen = self.written | {name for name, value, at_first in pairs if value != at_first}
        if self._keeps_defaults and not self._has_own_rtol:
            chosen.add("rtol")
        if not self.stands_in(options):
            return Request(*self._with_own(outer, options, chosen))
        # Its limit counts other iterations, and in a preconditioned norm atol has other units.
        is_plain = self.ksp.getNormType() == PETSc.KSP.NormType.UNPRECONDITIONED
        chosen &= {"rtol", "atol" * is_plain} if self.tests_convergence else set()
        return Request(
            *self._with_own(outer, options, chosen),
            sets_limit=options.max_it != _DEFAULTS.max_it,
            asks_test=self.tests_convergence,
            # A Krylov method's recurrence never meets the floor, so scripts ask for less.
            floor_suffices="rtol" in chosen or not self._has_own_rtol,
            to_rounding=self.is_direct and not self._has_own_rtol,
        )

    def _with_own(
        self, outer: PETSc.KSP, options: Options, chosen: set[str]
    ) -> tuple[float, float, float, int]:
        rtol, atol, divtol, max_it = outer.getTolerances()
        return (
            rtol if "rtol" in chosen else options.rtol,
            atol if "atol" in chosen else 0.0,
            divtol,
            max_it if "max_it" in chosen else options.max_it,
        )

    def is_current(self, outer: PETSc.KSP) -> bool:
        return True

    def give_back(self, outer: PETSc.KSP) -> None:
        """Ranks may get here at different moments, so a factor waits for `release_shared`."""
        if self.pc == self._own_pc and self.ksp.getComm().size > 1:
            self.ksp.setOperators(None, None)
        self.release()
        del self._owner

    def shown(self, outer: PETSc.KSP) -> PETSc.KSP:
        return self._outer() or outer

    def visible(self) -> contextlib.AbstractContextManager[None]:
        return self._scope.for_named()

    def take_operators(self, outer: PETSc.KSP) -> None:
        super().take_operators(outer)
        self.pc.is_due = True
