"""DOLFINx's LinearProblem, solved by accelerated Jacobi."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Mapping
from typing import Any

import dolfinx.fem.petsc
import numpy as np
from petsc4py import PETSc

from ..errors import ConvergenceError
from ..iteration.setup import Nullspace
from ..options import Options, as_options
from ..report import Report
from ..runtime.owner import Owner
from ..runtime.ranks import Ranks
from ..runtime.scoped_options import temporary_options
from . import compat
from .ksp import KSP
from .spaces import attach_space

_DEFAULT_PREFIX = "accjacobi_problem_"


class _ProblemKSP(KSP):
    """Leaves it to the problem to report a failure."""

    def _failed(self, ksp: PETSc.KSP, report: Report) -> None:
        if ksp.getErrorIfNotConverged():
            raise ConvergenceError(report)


class LinearProblem(dolfinx.fem.petsc.LinearProblem):
    """Takes all the arguments of DOLFINx's class, and these.

    Args:
        solver_options: An `Options`, or a dict of its fields.
        nullspace: A `PETSc.NullSpace` or a list of Vecs that span the matrix's null space.
        warm_start: Start each solve from the values in `u`, not from zero.

    Tolerances and monitors in `petsc_options` apply. The solver that they name does not.
    """

    def __init__(
        self,
        a: Any,
        L: Any,
        bcs: Any = None,
        u: Any = None,
        petsc_options: Mapping[str, Any] | None = None,
        form_compiler_options: Any = None,
        jit_options: Any = None,
        *,
        petsc_options_prefix: str | None = None,
        solver_options: Options | Mapping[str, Any] | None = None,
        nullspace: Nullspace | None = None,
        warm_start: bool = False,
        **others: Any,
    ) -> None:
        prefix = _DEFAULT_PREFIX if petsc_options_prefix is None else petsc_options_prefix
        others |= {"bcs": bcs, "u": u, "jit_options": jit_options}
        others["form_compiler_options"] = form_compiler_options
        super().__init__(a, L, **compat.problem_arguments(prefix, others))
        self._owner = Owner()
        for created in vars(self).values():  # old versions of DOLFINx destroy nothing
            if isinstance(created, PETSc.KSP | PETSc.Mat | PETSc.Vec):
                self._owner.own(created)
        self.warm_start = warm_start
        self._is_assembled = False
        self._unknowns = getattr(self, "x", None) or self._owner.own(self.b.duplicate())
        with Ranks(self.solver).together():
            options = as_options(solver_options)
        self._context = _ProblemKSP(options, nullspace)
        self._configure(prefix, options, dict(petsc_options or {}))
        attach_space(self.A, [function.function_space for function in compat.functions_of(self)])

    def __del__(self) -> None:
        if hasattr(self, "_owner") and hasattr(super(), "__del__"):
            super().__del__()

    def _configure(self, prefix: str, options: Options, petsc_options: dict[str, Any]) -> None:
        metric = petsc_options.get("ksp_accjacobi_metric", options.metric)
        foreign = ["ksp_type"] if petsc_options.get("ksp_type", "python") != "python" else []
        if metric != "pc" and petsc_options.get("pc_type", "none") != "none":
            foreign.append("pc_type")
        if foreign:
            warnings.warn(
                f"LinearProblem solves by accelerated Jacobi, and ignores {' and '.join(foreign)} "
                "in petsc_options. To use that PC as the metric, pass metric='pc'.",
                stacklevel=3,
            )
        dropped = {"ksp_type", "ksp_python_type", *foreign}
        kept = {name: value for name, value in petsc_options.items() if name not in dropped}
        ksp = self.solver
        ksp.setOptionsPrefix(prefix)
        ksp.setType("python")
        ksp.setPythonContext(self._context)
        ksp.setTolerances(rtol=options.rtol, atol=0.0, max_it=options.max_it)
        ksp.setInitialGuessNonzero(self.warm_start)
        with temporary_options(prefix, kept | {"ksp_type": "python"}):
            ksp.setFromOptions()
        self.warm_start = ksp.getInitialGuessNonzero()

    @property
    def report(self) -> Report | None:
        """The report of the last solve."""
        return self._context.report

    def solve(self, reassemble_matrix: bool = True) -> Any:
        """Assemble and solve, and return `u`.

        In a time loop with a constant matrix, `reassemble_matrix=False` keeps the matrix and
        the set-up. The right-hand side and the boundary values are always taken anew.

        Raises:
            InvalidSystemError: Before iterating, with `u` untouched.
            ConvergenceError: If there is no answer and `error_if_not_converged` holds.
        """
        if reassemble_matrix or not self._is_assembled:
            compat.assemble_matrices(self)
            self._is_assembled = True
        compat.assemble_rhs(self)
        functions = compat.functions_of(self)
        values = [compat.owned_values(function) for function in functions]
        with self._unknowns as guess:
            guess[:] = np.concatenate(values) if self.warm_start else 0
        self.solver.setInitialGuessNonzero(self.warm_start)
        try:
            self.solver.solve(self.b, self._unknowns)
        except PETSc.Error as error:
            raise error.__cause__ or error from None
        report = self.report
        if report is None or report.reason.leaves_iterate:
            ends = itertools.accumulate(map(len, values))
            for function, owned, end in zip(functions, values, ends, strict=True):
                owned[:] = self._unknowns.array_r[end - len(owned) : end]
                function.x.scatter_forward()
        must_converge = self._context.options.error_if_not_converged
        if report and not report.converged and must_converge:
            raise ConvergenceError(report)
        return self.u
