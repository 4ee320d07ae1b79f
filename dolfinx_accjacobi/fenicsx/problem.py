"""DOLFINx's problem classes, with our assembly and our KSP."""

from __future__ import annotations

import copy
import functools
import itertools
import numbers
import types
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import dolfinx.fem.petsc
import numpy as np
import ufl
from petsc4py import PETSc

from ..errors import ConvergenceError, InvalidSystemError
from ..options import Options
from ..petsc.database import Scope
from ..petsc.wrappers import ProblemKSP, ProblemSNES
from ..report import Reason, Report
from ..runtime import native
from ..runtime.ranks import Owner, Ranks
from ..solve.engine import Nullspace
from . import compat
from .assembly import Assembly, Snapshot, assemble, coordinates, reassemble_matrix, release_stages
from .spaces import attach_space

Unknowns: TypeAlias = dolfinx.fem.Function | Sequence[dolfinx.fem.Function]
_LINEAR_PREFIX = "accjacobi_problem_"
_NONLINEAR_PREFIX = "accjacobi_nonlinear_"


class LinearProblem(dolfinx.fem.petsc.LinearProblem):
    """Takes all the arguments of DOLFINx's class, and these.

    Args:
        solver_options: An `Options`, or a dict of its fields.
        nullspace: A `PETSc.NullSpace` or a list of Vecs that span the matrix's null space.
        warm_start: Start each solve from the values in `u`, not from zero.
        bounds: (lower, upper), between which `u` minimises the energy. Each is a number, None, or
            a Function in the space of `u`, and for a block form may be a list of those.

    A solver named in `petsc_options` sets the accuracy, and runs only if ours cannot.
    """

    _solver: ProblemKSP
    __class_getitem__: Any = classmethod(types.GenericAlias)  # DOLFINx's class may be generic

    def __init__(
        self,
        a: ufl.Form | Sequence[Sequence[ufl.Form | None]],
        L: ufl.Form | Sequence[ufl.Form],
        bcs: Sequence[dolfinx.fem.DirichletBC] | None = None,
        u: Unknowns | None = None,
        petsc_options: Mapping[str, object] | None = None,
        form_compiler_options: Mapping[str, object] | None = None,
        jit_options: Mapping[str, object] | None = None,
        *,
        petsc_options_prefix: str | None = None,
        solver_options: Options | Mapping[str, object] | None = None,
        nullspace: Nullspace | None = None,
        warm_start: bool = False,
        bounds: tuple[Any, Any] | None = None,
        **others: object,
    ) -> None:
        prefix = _LINEAR_PREFIX if petsc_options_prefix is None else petsc_options_prefix
        others |= {"bcs": bcs, "u": u, "jit_options": jit_options}
        others["form_compiler_options"] = form_compiler_options
        super().__init__(a, L, **compat.problem_arguments(prefix, others))
        self._solver.setOptionsPrefix(prefix)
        scope = Scope(prefix, petsc_options or {})
        self._solver = ProblemKSP.taking_over(self._solver, scope, solver_options, nullspace)
        self.warm_start = warm_start
        self.bounds = bounds  # read at each solve
        self._solver.setFromOptions()
        with scope.for_named():
            compat.finish_configuration(self, prefix)
        self._unknowns, self._ranks = getattr(self, "x", None) or self.b.duplicate(), Ranks(self.A)
        self._assembly: Assembly | None = None
        self._has_just_assembled = False
        self._follow_mesh()
        if not hasattr(super(), "__del__"):  # old versions of DOLFINx destroy nothing
            self._owner = Owner()  # the last attribute, so its references are the last to go
            for created in vars(self).values():
                if isinstance(created, PETSc.KSP | PETSc.Mat | PETSc.Vec):
                    self._owner.own(copy.copy(created))  # the script may hold the original

    def __del__(self) -> None:
        if hasattr(self, "_solver") and hasattr(super(), "__del__"):
            super().__del__()

    @property
    def warm_start(self) -> bool:
        """Whether a solve starts from the values in `u`."""
        return self._solver.getInitialGuessNonzero()

    @warm_start.setter
    def warm_start(self, value: bool) -> None:
        self._solver.setInitialGuessNonzero(value)

    @property
    def report(self) -> Report | None:
        """The report of the last solve."""
        return self._solver.context.report

    def solve(self, reassemble_matrix: bool | None = None) -> Unknowns:
        """Assemble and solve, and return `u`.

        The matrix and the set-up are kept while all that they depend on is unchanged. The
        right-hand side and the boundary values are always taken anew.

        Args:
            reassemble_matrix: True assembles in any case, and False only the first time.

        Raises:
            InvalidSystemError: Before iterating, with `u` untouched.
            ConvergenceError: If there is no answer and `error_if_not_converged` holds.
        """
        assembly = self._current_assembly(reassemble_matrix)
        compat.assemble_rhs(self)
        values = [compat.owned_values(function) for function in compat.functions_of(self)]
        with self._unknowns as guess:
            guess[:] = np.concatenate(values) if self.warm_start else 0
        solver, context = self._solver, self._solver.context
        scratch = Owner()
        context.bounds = self._bounding_vectors(scratch)
        with assembly.across_solve(self):
            try:
                report = context.run(solver, self.b, self._unknowns)
            finally:
                context.bounds = None
        is_written = "ksp_error_if_not_converged" in context.written
        by_default = context.options.error_if_not_converged and not is_written
        must_converge = by_default or solver.getErrorIfNotConverged()
        is_wanted = report.reason is Reason.FALLBACK_FAILED and not must_converge
        if report.reason.leaves_iterate or (is_wanted and np.isfinite(report.residual_norm)):
            self._store_solution(values)
        if must_converge and not report.converged:
            raise ConvergenceError(report)
        return self.u

    def _current_assembly(self, reassemble: bool | None) -> Assembly:
        is_repeat = self._has_just_assembled
        self._has_just_assembled = False
        if self._assembly is None or reassemble is None or reassemble:
            is_stale = reassemble or self._assembly is None or not self._assembly.is_current(self)
            stale, has_moved = self._ranks.max(is_stale, not self._mesh.matches(coordinates(self)))
            if stale or has_moved:
                self._assembly = None
            if has_moved:
                self._follow_mesh()
        if self._assembly is None:
            for matrix, form in compat.matrices_with_forms(self):
                assemble(matrix, form, self.bcs or [], is_repeat)
            self._assembly = Assembly(self)
            self._has_just_assembled = True
        if not (is_repeat and self._has_just_assembled):
            release_stages(self)
        return self._assembly

    def _follow_mesh(self) -> None:
        self._mesh = Snapshot(coordinates(self))
        attach_space(self.A, compat.spaces_of(self))

    def _bounding_vectors(self, scratch: Owner) -> Any:
        """The bounds as `Solver` takes them. What is no pair, the solve will refuse."""
        if not (isinstance(self.bounds, Sequence) and len(self.bounds) == 2):
            return self.bounds
        functions = compat.functions_of(self)
        vectors = [scratch.own(self._unknowns.duplicate()) for _ in self.bounds]
        with self._ranks.together():
            for bound, vector, absent in zip(self.bounds, vectors, (-np.inf, np.inf), strict=True):
                parts = bound if isinstance(bound, list | tuple) else [bound] * len(functions)
                values = [
                    _bound_of(u, part, absent)
                    for u, part in itertools.zip_longest(functions, parts, fillvalue=...)
                ]
                with vector as entries:
                    entries[:] = np.concatenate(values)
        return vectors

    def _store_solution(self, values: list[np.ndarray]) -> None:
        functions, solution = compat.functions_of(self), self._unknowns.array_r
        ends = itertools.accumulate(map(len, values))
        for function, owned, end in zip(functions, values, ends, strict=True):
            owned[:] = solution[end - len(owned) : end]
            function.x.scatter_forward()
        for part in compat.parts_of(self._unknowns):
            part.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)


def _bound_of(u: Any, bound: Any, absent: float) -> np.ndarray:
    if isinstance(u, dolfinx.fem.Function):
        if bound is None or isinstance(bound, numbers.Real):
            return np.full(len(compat.owned_values(u)), absent if bound is None else bound)
        if isinstance(bound, dolfinx.fem.Function) and compat.are_alike(bound, u):
            return compat.owned_values(bound)
    raise InvalidSystemError(
        "A bound must be a number, None or a Function in the space of u, or a list with one of "
        "these for each block. Interpolate any other into that space."
    )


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
