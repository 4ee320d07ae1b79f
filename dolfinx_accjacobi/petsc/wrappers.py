"""`problem.solver`: our KSP, or a SNES around it, as a script expects to find them."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from petsc4py import PETSc

from ..driver.prepared import Nullspace
from ..options import Options, as_options
from ..runtime import native
from ..runtime.ranks import Ranks
from .ksp import KSP
from .scripted import Scope, ScriptedSolver

_Norm = PETSc.KSP.NormType


class ProblemKSP(PETSc.KSP):
    """A Python KSP with our context. Settings of the method or the PC reach the named solver."""

    context: KSP
    named: ScriptedSolver
    scope: Scope

    @classmethod
    def taking_over(
        cls,
        plain: PETSc.KSP,
        scope: Scope,
        solver_options: Options | Mapping[str, object] | None,
        nullspace: Nullspace | None = None,
        keeps_defaults: bool = False,
    ) -> ProblemKSP:
        """From a KSP that has read no options yet, and whose wrapper it destroys. Collective."""
        with Ranks(plain).together():
            options = as_options(solver_options)
        is_written = isinstance(solver_options, Mapping) and "rtol" in solver_options
        ksp = native.recast(plain, cls)
        plain.destroy()
        ksp.scope, ksp.context = scope, KSP(options, nullspace)
        ksp.named = ScriptedSolver(
            ksp, scope, is_written or options.rtol != Options.rtol, keeps_defaults
        )
        ksp.context.named = ksp.named
        ksp.named.set_aside(ksp)
        PETSc.KSP.setType(ksp, "python")
        PETSc.KSP.setPythonContext(ksp, ksp.context)
        return ksp

    def setFromOptions(self) -> None:
        self.scope.read(self.getOptionsPrefix() or "")
        with self.scope.for_ours():
            self.context.setFromOptions(self)  # first, or PETSc would wrap its errors
            super().setFromOptions()
        self.named.read_options(self, self.context.options)
        if "ksp_norm_type" in self.scope.entries:
            self._take_norm(str(self.scope.entries["ksp_norm_type"]).lower() == "unpreconditioned")

    def setOptionsPrefix(self, prefix: str | None) -> None:
        super().setOptionsPrefix(prefix)
        self.named.ksp.setOptionsPrefix(prefix)

    def appendOptionsPrefix(self, prefix: str | None) -> None:
        super().appendOptionsPrefix(prefix)
        self.named.ksp.appendOptionsPrefix(prefix)

    def getType(self) -> str:
        return self.named.ksp.getType() if self.named.stands_in(self.context.options) else "python"

    def setType(self, ksp_type: str) -> None:
        self.named.name_type(ksp_type)

    def getPythonContext(self) -> Any:
        is_theirs = self.named.ksp.getType() == "python"
        return self.named.ksp.getPythonContext() if is_theirs else self.context

    def setPythonContext(self, context: Any) -> None:
        self.named.is_type_named = True
        self.named.ksp.setType("python")
        self.named.ksp.setPythonContext(context)

    def setPythonType(self, py_type: str) -> None:
        if py_type != "dolfinx_accjacobi.KSP":
            self.setPythonContext(None)
            self.named.ksp.setPythonType(py_type)

    def getPC(self) -> PETSc.PC:
        return self.named.pc

    def setPC(self, pc: PETSc.PC) -> None:
        self.named.adopt(pc)

    def setOperators(self, A: PETSc.Mat | None = None, P: PETSc.Mat | None = None) -> None:
        super().setOperators(A, P)
        self.named.ksp.setOperators(A, P)

    def setDM(self, dm: PETSc.DM) -> None:
        super().setDM(dm)
        self.named.pc.setDM(dm)

    def setTolerances(
        self, rtol: Any = None, atol: Any = None, divtol: Any = None, max_it: Any = None
    ) -> None:
        super().setTolerances(rtol, atol, divtol, max_it)
        given = {"rtol": rtol, "atol": atol, "max_it": max_it}
        self.named.written |= {
            name for name, value in given.items() if value is not None and value >= 0
        }

    def setNormType(self, normtype: int) -> None:
        self.named.ksp.setNormType(normtype)
        self._take_norm(normtype == _Norm.UNPRECONDITIONED)

    def _take_norm(self, is_plain: bool) -> None:
        is_plain = is_plain and not self.named.is_direct
        super().setNormType(_Norm.UNPRECONDITIONED if is_plain else _Norm.DEFAULT)

    def setUp(self) -> None:
        with self.scope.for_ours():
            super().setUp()
        self.named.take_operators(self)


def _of_the_named(name: str) -> Any:
    return lambda ksp, *arguments, **keywords: getattr(ksp.named.ksp, name)(*arguments, **keywords)


_OF_THE_METHOD = re.compile(
    r"getNormType|getWorkVecs|.*(PCSide|Eigenvalues|SingularValues)|[gs]et(CG|GMRES|HPDDM|IDR).*"
)
for _name in filter(_OF_THE_METHOD.fullmatch, dir(PETSc.KSP)):
    setattr(ProblemKSP, _name, _of_the_named(_name))


class ProblemSNES(PETSc.SNES):
    """Its options are in PETSc's database while it reads or solves, and at no other time."""

    linear: ProblemKSP

    def getKSP(self) -> PETSc.KSP:
        current = super().getKSP()
        return self.linear if current == self.linear else current

    def setFromOptions(self) -> None:
        self.linear.setFromOptions()
        with self.linear.scope.for_ours():
            super().setFromOptions()

    def setUp(self) -> None:
        with self.linear.scope.for_ours():
            super().setUp()

    def solve(self, b: PETSc.Vec | None = None, x: PETSc.Vec | None = None) -> None:
        with self.linear.scope.for_ours():
            super().solve(b, x)

    def destroy(self) -> ProblemSNES:
        super().destroy()
        self.linear.destroy()
        return self
