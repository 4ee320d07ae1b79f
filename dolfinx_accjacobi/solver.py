"""The solver for any PETSc matrix."""

from __future__ import annotations

import math
from collections.abc import Mapping

from petsc4py import PETSc

from .driver.columns import Columns
from .driver.driver import Driver
from .driver.monitors import Caller
from .driver.prepared import Nullspace, PreparedSystem, version
from .driver.reference import Solution
from .errors import ConvergenceError, NonsymmetricError
from .options import Options, as_options
from .report import Reason, Report
from .runtime import jit
from .runtime.owner import release_shared
from .runtime.ranks import Ranks
from .runtime.warn import warn
from .stopping.convergence import Tolerances
from .system import validation


class Solver:
    """Solves A·x = b for a symmetric positive semidefinite A, by accelerated Jacobi.

    It stops when the residual of each field has fallen by `rtol`, measured from the trivial part
    of the solution, and an estimate of the error agrees. The set-up is kept between solves, and
    redone when A changes. All methods are collective.

    Args:
        A: The matrix. It is never changed.
        options: An `Options` or a dict; keywords override it.
        nullspace: A `PETSc.NullSpace` or a list of Vecs, in place of the matrix's own.

    Reference: Liang, Pang, Toh and Yang, arXiv:2407.03272.

    >>> A = PETSc.Mat().createAIJ(2, csr=([0, 2, 4], [0, 1, 0, 1], [2, -1, -1, 2]),
    ...                           comm=PETSc.COMM_SELF)
    >>> x, b = A.createVecs()
    >>> b.set(1)
    >>> Solver(A).solve(b, x).converged
    True
    >>> x.array_r.real.round(6).tolist()
    [1.0, 1.0]
    """

    def __init__(
        self,
        A: PETSc.Mat,
        options: Options | Mapping[str, object] | None = None,
        *,
        nullspace: Nullspace | None = None,
        **keywords: object,
    ) -> None:
        validation.require_matrix(A)
        self._matrix, self._ranks = A, (ranks := Ranks(A))
        with ranks.together():
            self._options = as_options(options).replace(**keywords)
        self._engine = Engine(ranks, self._options, nullspace)

    @property
    def options(self) -> Options:
        return self._options

    def solve(self, b: PETSc.Vec | PETSc.Mat, x: PETSc.Vec | PETSc.Mat) -> Report:
        """Solve from the guess in x, and leave the solution there.

        Two dense matrices hold a load and a guess in each column. The columns are solved together
        and judged alone, and the report has one for each in `columns`.

        Raises:
            InvalidSystemError: Before iterating, with x untouched.
            ConvergenceError: If there is no answer and `error_if_not_converged` holds.
        """
        report = self._solve_columns(b, x) if isinstance(b, PETSc.Mat) else self._solve(b, x)
        if not report.converged and self._options.error_if_not_converged:
            raise ConvergenceError(report)
        return report

    def _solve(self, b: PETSc.Vec, x: PETSc.Vec, columns: Columns | None = None) -> Report:
        options = self._options
        pc = None if isinstance(options.metric, str) else options.metric
        caller = Caller(Tolerances(options.rtol, options.atol, options.max_it))
        caller.columns = columns
        return self._engine.solve(self._matrix, pc, b, x, caller)

    def _solve_columns(self, b: PETSc.Mat, x: PETSc.Mat) -> Report:
        validation.require_matrix(self._matrix)
        self._ranks.refuse(validation.columns_complaint(b, x, self._matrix))
        columns = Columns(b, x, self._options)
        return Report.of_columns([self._solve(*pair, columns) for pair in columns.pairs()])

    def destroy(self) -> None:
        """Free the set-up now. A later solve builds it again."""
        self._engine.forget()
        release_shared(self._ranks)

    def __enter__(self) -> Solver:
        return self

    def __exit__(self, *_: object) -> None:
        self.destroy()


class Engine:
    """Owns all that outlives a solve, for `Solver` and for the KSP."""

    def __init__(self, ranks: Ranks, options: Options, nullspace: Nullspace | None) -> None:
        ranks.require_same(options.shared)
        if ranks.any(options.callback) and options.callback is None:
            options = options.replace(callback=lambda *_: None)  # to keep step with the others
        self._ranks, self._options, self._nullspace = ranks, options, nullspace
        self._has_warned = False
        self.forget()

    def forget(self) -> None:
        self.system: PreparedSystem | None = None
        self._last: Solution | None = None

    def solve(
        self, matrix: PETSc.Mat, pc: PETSc.PC | None, b: PETSc.Vec, x: PETSc.Vec, caller: Caller
    ) -> Report:
        ranks, began, compiled = self._ranks, jit.working_seconds(), jit.compile_seconds()
        with ranks.shared_interrupt():
            columns = caller.columns
            system = self._current_system(matrix, pc, b, x, not (columns and columns.index))
            may_try = caller.has_fallback and not system.is_singular and not self._options.callback
            if not (
                system.is_symmetric
                or (may_try and system.selection.plan_gmres(caller.has_direct_fallback))
            ):
                raise NonsymmetricError(validation.NOT_SYMMETRIC)
            if columns:
                columns.plan(system, caller.tolerances)
            prepared, earlier_reductions = jit.working_seconds(), ranks.reductions
            start = columns.start(system, caller.tolerances) if columns else None
            driver = Driver(system, self._options, caller, b, x)
            reason = driver.solve(None if columns else self._last, start)
            iterate, residual = driver.iterate, system.residual
            if reason.leaves_iterate:
                residual.export(x)
            if reason in (Reason.CONVERGED_RTOL, Reason.CONVERGED_ROUNDING):
                self._last = iterate.solution()
            elif not reason.converged and reason is not Reason.MAX_IT:
                self.forget()  # what it learnt from this solve would mislead the next
            setup_time = prepared - began + driver.setup_time
            solve_time = jit.working_seconds() - began - setup_time
            times = ranks.max(setup_time, solve_time, jit.compile_seconds() - compiled)
        is_estimated = reason.converged and system.is_symmetric
        report = Report(
            converged=reason.converged,
            reason=reason,
            iterations=iterate.monitors.count,
            residual_norm=residual.norms.total if math.isfinite(residual.norms.total) else math.inf,
            rhs_norm=residual.rhs_norms.total,
            history=tuple(iterate.monitors.history),
            restarts=driver.restarts,
            reductions=ranks.reductions - earlier_reductions,
            setup_time=times[0],
            solve_time=times[1],
            estimated_error=iterate.estimated_error if is_estimated else None,
            chosen=caller.tolerances.chosen,
            compile_time=times[2],
            **driver.what_ran(),
        )
        if not self._has_warned and (doubt := iterate.doubt(report.estimated_error)):
            self._has_warned = True
            warn(doubt)
        return report

    def _current_system(
        self, matrix: PETSc.Mat, pc: PETSc.PC | None, b: PETSc.Vec, x: PETSc.Vec, is_first: bool
    ) -> PreparedSystem:
        """Check the arguments, and update the set-up if any rank has seen the matrix change."""
        ranks, system, last = self._ranks, self.system, self._last
        validation.require_matrix(matrix)
        complaint = (
            validation.matrix_complaint(matrix)
            or validation.vector_complaint("b", b, matrix)
            or validation.vector_complaint("x", x, matrix)
        )
        stale = system is None or system.version != version(matrix, pc)
        refused, changed = ranks.max(bool(complaint), stale)
        if refused:
            ranks.refuse(complaint)
        if system is None or (
            not system.stays_for(matrix, pc) if changed else is_first and system.is_contradicted()
        ):
            self.forget()  # unless the update succeeds
            system = system or PreparedSystem(ranks, self._options, self._nullspace)
            system.update(matrix, pc)
            shape = system.operator.count, system.residual.norm.field_count
            if last and ranks.any((len(last.x), len(last.norms.fields)) != shape):
                last = None
            self.system, self._last = system, last and last._replace(b=None, image=None)
        return system
