"""The solver that a script has named. It waits inside our KSP, unbuilt, until it is needed."""

from __future__ import annotations

import contextlib
from typing import NamedTuple

from petsc4py import PETSc

from ..options import Options
from ..runtime import native
from ..runtime.owner import Owner

_Norm = PETSc.KSP.NormType
_FACTORISATIONS = ("lu", "cholesky", "qr", "svd")
_PLACEHOLDER = "dolfinx_accjacobi.placeholder"


class Request(NamedTuple):
    """What a solve is asked, in PETSc's terms."""

    rtol: float
    atol: float
    divtol: float
    max_it: int
    sets_limit: bool = True  # so that reaching it calls for no fallback
    asks_test: bool = True
    floor_suffices: bool = False
    to_rounding: bool = False


class NamedSolver(Owner):
    """The PC that came with our KSP, under GMRES or, if it factorises, alone.

    KSPSetUp builds a KSP's PC whether or not it is used, so `set_aside` gives ours a placeholder.
    """

    is_scripted = False  # a DOLFINx problem's: the script sees it, and not the modes that we attach
    wants_its_run = False  # the script asks for what only the named method knows

    def __init__(self, outer: PETSc.KSP, is_chosen: bool) -> None:
        self.ksp = self.own(PETSc.KSP().create(outer.getComm()))
        self.ksp.setOptionsPrefix(outer.getOptionsPrefix())
        self.ksp.setPC(pc := self.own(outer.getPC()))
        self.pc, self._is_chosen, self._reused_at_first = pc, is_chosen, native.is_reused(pc)
        self.ksp.setType("preonly" if self.is_direct else "gmres")
        if pc.getAttr(_PLACEHOLDER):
            pc.setOptionsPrefix(outer.getOptionsPrefix())

    def read_options(self, outer: PETSc.KSP, options: Options) -> None:
        """`outer` has read its own."""
        self.pc.setFromOptions()
        self._is_chosen |= PETSc.Options(outer.getOptionsPrefix()).hasName("pc_type")
        self.ksp.setType("preonly" if self.is_direct else "gmres")

    def set_aside(self, outer: PETSc.KSP) -> None:
        placeholder = self.own(PETSc.PC().create(outer.getComm()))
        placeholder.setType("none")
        placeholder.setAttr(_PLACEHOLDER, True)
        placeholder.setOptionsPrefix("accjacobi_placeholder_")  # or -pc_type would reach it
        placeholder.setReusePreconditioner(self._reused_at_first)
        _swap_in(placeholder, outer)

    def is_current(self, outer: PETSc.KSP) -> bool:
        """False if the script has since given `outer` a PC, or a type to the placeholder."""
        pc = outer.getPC()
        return pc == self.pc or (bool(pc.getAttr(_PLACEHOLDER)) and pc.getType() == "none")

    def give_back(self, outer: PETSc.KSP) -> None:
        if self.is_current(outer):
            _swap_in(self.pc, outer)
        self.release()

    def is_fallback(self, options: Options) -> bool:
        return self._is_chosen and self._names_pc(options)

    def _names_pc(self, options: Options) -> bool:
        return options.metric != "pc" and self.pc.getType() not in (None, "none")

    def request(self, outer: PETSc.KSP, options: Options) -> Request:
        return Request(*outer.getTolerances())

    def shown(self, outer: PETSc.KSP) -> PETSc.KSP:
        """Our KSP as the script knows it."""
        return outer

    def visible(self) -> contextlib.AbstractContextManager[None]:
        """A time in which the named solver may read its options."""
        return contextlib.nullcontext()

    def take_operators(self, outer: PETSc.KSP) -> None:
        self.ksp.setOperators(*outer.getOperators())

    def is_reused(self, outer: PETSc.KSP) -> bool:
        """The script may hold either PC."""
        is_set_later = native.is_reused(self.pc) and not self._reused_at_first
        return is_set_later or native.is_reused(outer.getPC())

    def __str__(self) -> str:
        package = f" ({self.factor_package})" if self.factor_package else ""
        return f"{self.ksp.getType()} + {self.pc.getType()}{package}"

    @property
    def is_direct(self) -> bool:
        return self.pc.getType() in _FACTORISATIONS

    @property
    def factor_package(self) -> str | None:
        return self.pc.getFactorSolverType() if self.is_direct else None

    @property
    def applies_once(self) -> bool:
        return self.ksp.getType() in ("preonly", "none")

    @property
    def tests_convergence(self) -> bool:
        """Otherwise its tolerances mean nothing, and its max_it is no limit."""
        return not self.applies_once and self.ksp.getNormType() != _Norm.NONE


def _swap_in(pc: PETSc.PC, ksp: PETSc.KSP) -> None:
    """A KSP's operators are those of its PC."""
    if native.has_operators(ksp):
        pc.setOperators(*ksp.getOperators())
    PETSc.KSP.setPC(ksp, pc)  # that of `problem.solver` would reach the named solver
