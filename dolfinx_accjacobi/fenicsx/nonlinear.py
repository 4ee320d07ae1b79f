"""DOLFINx's NonlinearProblem, with our KSP in its Newton steps."""

import functools
import types
from collections.abc import Mapping, Sequence
from typing import Any

import dolfinx.fem.petsc
import ufl
from petsc4py import PETSc

from ..options import Options
from ..petsc.database import Scope
from ..petsc.wrappers import ProblemKSP, ProblemSNES
from ..report import Report
from ..runtime import native
from ..runtime.ranks import Ranks
from . import compat
from .assembly import Snapshot, reassemble_matrix, release_stages
from .problem import Unknowns
from .spaces import attach_space

_NONLINEAR_PREFIX = "accjacobi_nonlinear_"


class NonlinearProblem(dolfinx.fem.petsc.NonlinearProblem):
    """Takes all the arguments of DOLFINx's class, from 0.10 on, and `solver_options`.

    The linear solver that `petsc_options` name, or else PETSc's default, sets the accuracy of each
    Newton step. It runs only for a Jacobian that ours cannot solve.

    Args:
        solver_options: An `Options` for the linear solves, or a dict of its fields.
    """

    _snes: ProblemSNES
    __class_getitem__: Any = classmethod(types.GenericAlias)  # DOLFINx's class may be generic

    def __init__(
        self,
        F: ufl.Form | Sequence[ufl.Form],
        u: Unknowns,
        *,
        petsc_options_prefix: str = _NONLINEAR_PREFIX,
        petsc_options: Mapping[str, object] | None = None,
        solver_options: Options | Mapping[str, object] | None = None,
        **others: Any,
    ) -> None:
        if not compat.HAS_SNES_PROBLEM:
            raise NotImplementedError(
                "NonlinearProblem needs DOLFINx 0.10 or newer. Give NewtonSolver's krylov_solver "
                "the options of dolfinx_accjacobi.petsc_options()."
            )
        super().__init__(F, u, petsc_options_prefix=petsc_options_prefix, **others)
        forms = {"jacobian": self.J, "preconditioner": self.preconditioner}
        context = forms | {"u": self.u, "bcs": others.get("bcs")}
        # A script may expect these in the callback (0.10), or among its keywords (0.11).
        callback = functools.partial(_assemble_jacobian, **context)
        self._snes.setJacobian(callback, self.A, self.P_mat, kargs=context)
        self._has_solved = False
        plain, scope = self._snes, Scope(petsc_options_prefix, petsc_options or {})
        linear = ProblemKSP.taking_over(plain.getKSP(), scope, solver_options, keeps_defaults=True)
        self._snes = native.wrapped(plain.handle, ProblemSNES)
        self._snes.scope = scope
        self._context = linear.context
        plain.destroy()
        linear.setOperators(self.A, self.P_mat)
        (linear if petsc_options is None else self._snes).setFromOptions()
        if self.P_mat is not None and self.A.getType() == "nest":
            with scope.for_named():
                compat.name_splits(self, linear.getPC(), self.P_mat)
        linear.destroy()
        self._follow_mesh()

    def __del__(self) -> None:
        if hasattr(self, "_snes"):
            super().__del__()

    @property
    def report(self) -> Report | None:
        """The report of the last linear solve."""
        return self._context.report

    def solve(self) -> Unknowns:
        """Solve by `solver`, and return `u`. The set-up's structure is kept from step to step."""
        if Ranks(self.A).any(not self._mesh.matches(self._coordinates())):
            self._follow_mesh()
        solution = super().solve()
        if not self._has_solved:  # only a second solve shows that more will follow
            release_stages(self)
        self._has_solved = True
        return solution

    def _coordinates(self) -> list[Any]:
        return [V.mesh.geometry.x for V in compat.spaces_of(self)]

    def _follow_mesh(self) -> None:
        self._mesh = Snapshot(self._coordinates())
        attach_space(self.A, compat.spaces_of(self), self.u)


def _assemble_jacobian(_: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat, **context: Any) -> None:
    """DOLFINx's `assemble_jacobian`, with our assembly."""
    for part in compat.parts_of(x):
        part.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
    dolfinx.fem.petsc.assign(x, context["u"])
    for matrix, name in zip(matrices, ("jacobian", "preconditioner"), strict=True):
        if context[name] is not None:
            reassemble_matrix(matrix, context[name], context["bcs"])
