"""`problem.solver`: our KSP, or a SNES around it, as a script expects to find them.

As with petsc4py's own classes, each instance is one more reference, and the state is the object's.
"""

import contextlib
import re
from collections.abc import Iterator, Mapping
from typing import Any

from petsc4py import PETSc

from ..options import Options, as_options
from ..runtime import native
from ..runtime.ranks import Ranks
from ..solve.engine import Nullspace
from .database import Scope
from .ksp import KSP
from .named import ProblemSolver

_Norm = PETSc.KSP.NormType
_PARTS_OF_A_PC = re.compile(r"get(FactorMatrix|MG.*|.*KSP|.*PC|HPDDMComplexities)")
_USES_OF_A_PC = re.compile(r"(mat)?[aA]pply.*")
_SETTINGS_OF_A_METHOD = re.compile(
    r"getNormType|getWorkVecs|.*(PCSide|Eigenvalues|SingularValues)|[gs]et(CG|GMRES|HPDDM|IDR).*"
)


class ProblemPC(PETSc.PC):
    """Set up when the script uses it, or asks for a part that PETSc would have built by then."""

    scope: Scope

    def setType(self, pc_type: str) -> None:
        self.scope.written.add("pc_type")
        super().setType(pc_type)

    def setUp(self) -> None:
        with self.scope.for_named():
            super().setUp()


def _after_set_up(name: str, is_use: bool) -> Any:
    def method(pc: ProblemPC, *arguments: Any, **keywords: Any) -> Any:
        if is_use or pc.scope.has_operators:
            pc.setUp()
        return getattr(PETSc.PC, name)(pc, *arguments, **keywords)

    return method


class ProblemKSP(PETSc.KSP):
    """A Python KSP with our context. Settings of the method or the PC reach the named solver."""

    @classmethod
    def taking_over(
        cls,
        plain: PETSc.KSP,
        scope: Scope,
        solver_options: Options | Mapping[str, object] | None,
        nullspace: Nullspace | None = None,
        keeps_defaults: bool = False,
    ) -> "ProblemKSP":
        """From a KSP that has read no options yet, and whose wrapper it destroys. Collective."""
        with Ranks(plain).together():
            options = as_options(solver_options)
        is_written = isinstance(solver_options, Mapping) and "rtol" in solver_options
        has_own_rtol = is_written or options.rtol != Options.rtol
        ksp, context = native.wrapped(plain.handle, cls), KSP(options, nullspace)
        plain.destroy()
        context.written = scope.written
        context.named = ProblemSolver(ksp, scope, has_own_rtol, keeps_defaults)
        PETSc.KSP.setType(ksp, "python")
        PETSc.KSP.setPythonContext(ksp, context)
        return ksp

    @property
    def context(self) -> KSP:
        return super().getPythonContext()

    @property
    def named(self) -> ProblemSolver:
        return super().getPythonContext().named

    @contextlib.contextmanager
    def reading_options(self) -> Iterator[None]:
        """Around PETSc's own reading, by this KSP or its SNES."""
        named, scope = self.named, self.named.scope
        scope.read(self.getOptionsPrefix() or "")
        with scope.for_ours():
            self.context.setFromOptions(self)  # first, or PETSc would wrap its errors
            yield
        with scope.for_named():
            named.read_options(self)
        if "ksp_norm_type" in scope.entries:
            self._take_norm(str(scope.entries["ksp_norm_type"]).lower() == "unpreconditioned")

    def setFromOptions(self) -> None:
        with self.reading_options():
            super().setFromOptions()

    def setOptionsPrefix(self, prefix: str | None) -> None:
        super().setOptionsPrefix(prefix)
        self.named.ksp.setOptionsPrefix(prefix)

    def appendOptionsPrefix(self, prefix: str | None) -> None:
        self.setOptionsPrefix((self.getOptionsPrefix() or "") + (prefix or ""))

    def getType(self) -> str:
        return self.named.ksp.getType() if self.named.stands_in(self.context.options) else "python"

    def setType(self, ksp_type: str) -> None:
        self.context.written.add("ksp_type")
        self.named.names_ours = ksp_type == "python"
        self.named.ksp.setType("gmres" if self.named.names_ours else ksp_type)

    def getPythonContext(self) -> Any:
        is_theirs = self.named.ksp.getType() == "python"
        return self.named.ksp.getPythonContext() if is_theirs else self.context

    def setPythonContext(self, context: Any) -> None:
        self.setType("gmres")  # which counts as naming a solver
        self.named.ksp.setType("python")
        self.named.ksp.setPythonContext(context)

    def setPythonType(self, py_type: str) -> None:
        if py_type != "dolfinx_accjacobi.KSP":
            self.setPythonContext(None)
            self.named.ksp.setPythonType(py_type)

    def getPC(self) -> PETSc.PC:
        pc = native.wrapped(self.named.pc.handle, ProblemPC)
        pc.scope = self.named.scope
        return pc

    def setPC(self, pc: PETSc.PC) -> None:
        self.context.written.add("pc_type")
        self.named.set_aside(self)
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
        given = {"ksp_rtol": rtol, "ksp_atol": atol, "ksp_max_it": max_it}
        self.context.written.update(k for k, v in given.items() if v is not None and v >= 0)

    def setNormType(self, normtype: int) -> None:
        self.named.ksp.setNormType(normtype)
        self._take_norm(normtype == _Norm.UNPRECONDITIONED)

    def _take_norm(self, is_plain: bool) -> None:
        is_plain = is_plain and not self.named.is_direct
        super().setNormType(_Norm.UNPRECONDITIONED if is_plain else _Norm.DEFAULT)

    def setUp(self) -> None:
        with self.named.scope.for_ours():
            super().setUp()
        self.named.take_operators(self)


def _of_the_named(name: str) -> Any:
    return lambda ksp, *arguments, **keywords: getattr(ksp.named.ksp, name)(*arguments, **keywords)


for _name in dir(PETSc.PC):
    if (_is_use := bool(_USES_OF_A_PC.fullmatch(_name))) or _PARTS_OF_A_PC.fullmatch(_name):
        setattr(ProblemPC, _name, _after_set_up(_name, _is_use))
for _name in filter(_SETTINGS_OF_A_METHOD.fullmatch, dir(PETSc.KSP)):
    setattr(ProblemKSP, _name, _of_the_named(_name))


class ProblemSNES(PETSc.SNES):
    """PETSc sees the problem's options while this reads or solves, and at no other time."""

    scope: Scope

    def getKSP(self) -> PETSc.KSP:
        ksp = super().getKSP()
        named = getattr(ksp.getType() == "python" and ksp.getPythonContext(), "named", None)
        return native.wrapped(ksp.handle, ProblemKSP) if isinstance(named, ProblemSolver) else ksp

    def setFromOptions(self) -> None:
        ksp = self.getKSP()
        with ksp.reading_options() if isinstance(ksp, ProblemKSP) else self.scope.for_ours():
            super().setFromOptions()

    def setUp(self) -> None:
        with self.scope.for_ours():
            super().setUp()

    def solve(self, b: PETSc.Vec | None = None, x: PETSc.Vec | None = None) -> None:
        with self.scope.for_ours(), contextlib.ExitStack() as stack:
            is_reduced = self.getType() == "vinewtonrsls" and isinstance(self.getKSP(), ProblemKSP)
            if is_reduced and self.getJacobian()[0].getType() in ("seqaij", "mpiaij"):
                self.getKSP().context.snes = self
                stack.callback(setattr, self.getKSP().context, "snes", None)
            super().solve(b, x)
