"""The solver that a script has named. It waits inside our KSP, unbuilt, until it is needed."""

import contextlib

from petsc4py import PETSc

from ..options import Options
from ..runtime import native
from ..runtime.owner import Owner, shared_owner
from ..runtime.ranks import Ranks
from ..solve.stopping import Request
from .database import Scope

_Norm = PETSc.KSP.NormType
_FACTORISATIONS = "lu", "cholesky", "qr", "svd"
_LEAST_SQUARES = "lsqr", "cgls", "qr", "svd"
_DEFAULT_PCS = None, "ilu", "icc", "bjacobi"
_PLACEHOLDER = "dolfinx_accjacobi.placeholder"
_TOLERANCES = "ksp_rtol", "ksp_atol", "ksp_divtol", "ksp_max_it"


class NamedSolver(Owner):
    """The PC that came with our KSP, under GMRES or, if it factorises, alone.

    KSPSetUp builds a KSP's PC whether or not it is used, so `set_aside` gives ours a placeholder.
    `written` holds the names of the options that the script has set.
    """

    shown: type = PETSc.KSP  # our KSP's class, as the script knows it

    def __init__(self, outer: PETSc.KSP, written: set[str]) -> None:
        self.ksp = self.own(PETSc.KSP().create(outer.getComm()))
        self.ksp.setOptionsPrefix(outer.getOptionsPrefix())
        self.adopt(outer.getPC())
        self.ksp.setType("preonly" if self.is_direct else "gmres")
        self._written = written
        if self.pc.getAttr(_PLACEHOLDER):
            self.pc.setOptionsPrefix(outer.getOptionsPrefix())

    def adopt(self, pc: PETSc.PC) -> None:
        self.pc = self.own(native.wrapped(pc.handle, PETSc.PC))
        self.ksp.setPC(pc)
        self._reused_at_first = native.is_reused(pc)

    def read_options(self, outer: PETSc.KSP) -> None:
        """`outer` has read its own, and those of the PC that it holds."""
        if PETSc.KSP.getPC(outer) != self.pc:
            self.pc.setFromOptions()
        self._read_method(outer)

    def _read_method(self, outer: PETSc.KSP) -> None:
        self.ksp.setType("preonly" if self.is_direct else "gmres")

    def set_aside(self, outer: PETSc.KSP) -> None:
        if PETSc.KSP.getPC(outer) == self.pc:
            self._reused_at_first = native.is_reused(self.pc)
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
        is_chosen = "pc_type" in self._written or self.pc.getType() not in _DEFAULT_PCS
        return is_chosen and options.metric != "pc" and self.pc.getType() not in (None, "none")

    def stands_in(self, options: Options) -> bool:
        """Whether we run in the place of a solver that the script believes to be running."""
        return False

    def other_purpose(self, outer: PETSc.KSP, options: Options) -> str | None:
        """What the script wants of it, if that is not the solution of Ax = b."""
        return None

    def request(self, outer: PETSc.KSP, options: Options) -> tuple[Request, float | None]:
        """What we are asked, and PETSc's absolute tolerance, or None if no test is to be asked."""
        rtol, atol, _, max_it = outer.getTolerances()
        return Request(rtol, options.atol, max_it), atol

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


class ProblemSolver(NamedSolver):
    """That of a DOLFINx problem: what `petsc_options` and `problem.solver` name, or the default.

    With `keeps_defaults`, as in Newton's method, PETSc's defaults count as the script's choice.
    Otherwise we supply the tolerances that the script does not set.
    """

    def __init__(
        self, outer: PETSc.KSP, scope: Scope, has_own_rtol: bool, keeps_defaults: bool
    ) -> None:
        self.shown = type(outer)
        self.scope = scope
        self.names_ours = False  # the script has asked for our KSP by name
        self._written = scope.written
        self._has_own_rtol = has_own_rtol
        self._keeps_defaults = keeps_defaults
        self._initial = outer.getTolerances()
        self._owner = shared_owner(self, Ranks(outer))
        self.ksp = self._owner.own(PETSc.KSP().create(outer.getComm()))
        self.ksp.incrementTabLevel(outer.getTabLevel())
        native.skip_pc_options(self.ksp)
        self.adopt(PETSc.KSP.getPC(outer))

    def _read_method(self, outer: PETSc.KSP) -> None:
        self.ksp.setOptionsPrefix(outer.getOptionsPrefix())
        self.ksp.setFromOptions()
        if "ksp_type" in self.scope.entries:
            self.names_ours = self.scope.names_ours

    def is_fallback(self, options: Options) -> bool:
        return not self.names_ours or super().is_fallback(options)

    def stands_in(self, options: Options) -> bool:
        names_pc = "pc_type" in self._written and options.metric != "pc"
        is_named = "ksp_type" in self._written or names_pc or self._keeps_defaults
        return is_named and not self.names_ours

    def other_purpose(self, outer: PETSc.KSP, options: Options) -> str | None:
        if options.metric == "pc" or not self.stands_in(options):
            return None
        if self.ksp.getType() in _LEAST_SQUARES or self.pc.getType() in _LEAST_SQUARES:
            return "The script asks for least squares."
        if self.ksp.getType() == "python":
            return "The script has a method of its own."
        if self.ksp.getComputeEigenvalues():
            return "The script asks for its estimates of the spectrum."
        matrix, source = outer.getOperators()
        if matrix.getType() == "mffd":  # which calls the script's residual on the solver's vectors
            return "The script asks for a Jacobian of finite differences."
        if self._tests_convergence or (self.is_direct and matrix == source):
            return None
        return "The script asks for a fixed number of steps with its own PC, as in mass lumping."

    @property
    def _tests_convergence(self) -> bool:
        """Otherwise its tolerances mean nothing, and its max_it is no limit."""
        skips = self.scope.entries.get("ksp_convergence_test") == "skip"
        return not (self.applies_once or skips or self.ksp.getNormType() == _Norm.NONE)

    def request(self, outer: PETSc.KSP, options: Options) -> tuple[Request, float | None]:
        rtol, atol, _, max_it = now = outer.getTolerances()
        pairs = zip(_TOLERANCES, now, self._initial, strict=True)  # C code changes them unasked
        chosen = self._written | {name for name, value, at_first in pairs if value != at_first}
        if self._keeps_defaults and not self._has_own_rtol:
            chosen.add("ksp_rtol")
        stands_in = self.stands_in(options)
        asks_test = self._tests_convergence or not stands_in
        if stands_in:
            # Its limit counts other iterations, and in a preconditioned norm atol has other units.
            is_plain = self.ksp.getNormType() == _Norm.UNPRECONDITIONED
            chosen &= {"ksp_rtol", "ksp_atol" * is_plain} if asks_test else set()
        request = Request(
            rtol if "ksp_rtol" in chosen else options.rtol,
            options.atol,
            max_it if "ksp_max_it" in chosen else options.max_it,
            # A Krylov method's recurrence never meets the floor, so scripts ask for less.
            floor_suffices=stands_in and ("ksp_rtol" in chosen or not self._has_own_rtol),
            to_rounding=stands_in and self.is_direct and not self._has_own_rtol,
        )
        return request, atol * ("ksp_atol" in chosen) if asks_test else None

    def is_current(self, outer: PETSc.KSP) -> bool:
        return True

    def give_back(self, outer: PETSc.KSP) -> None:
        """Ranks may get here at different moments, so a factor waits for `release_shared`."""
        self.release()
        is_ours_alone = self.ksp.getPC().getRefCount() <= 2 + (outer.getPC() == self.ksp.getPC())
        if is_ours_alone and self.ksp.getComm().size > 1:
            self.ksp.setOperators(None, None)  # the matrices need not wait
        del self._owner

    def visible(self) -> contextlib.AbstractContextManager[None]:
        return self.scope.for_named()

    def take_operators(self, outer: PETSc.KSP) -> None:
        super().take_operators(outer)
        self.scope.has_operators = True


def _swap_in(pc: PETSc.PC, ksp: PETSc.KSP) -> None:
    """A KSP's operators are those of its PC."""
    if native.has_operators(ksp):
        pc.setOperators(*ksp.getOperators())
    PETSc.KSP.setPC(ksp, pc)  # that of `problem.solver` would reach the named solver
