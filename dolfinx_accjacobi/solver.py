"""The solver for any PETSc matrix."""

from collections.abc import Mapping
from contextlib import AbstractContextManager

from petsc4py import PETSc

from .errors import ConvergenceError
from .options import Options, as_options
from .report import Report
from .runtime.ranks import Ranks, release_shared
from .solve.columns import Columns
from .solve.engine import Engine, Nullspace
from .solve.solve import Solve
from .solve.stopping import Caller, Request
from .system import matrices

Pair = tuple[PETSc.Vec | float | None, PETSc.Vec | float | None]


class Solver(AbstractContextManager["Solver"]):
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
        matrices.require_matrix(A)
        self._matrix = A
        self._ranks = ranks = Ranks(A)
        with ranks.together():
            self._options = as_options(options).replace(**keywords)
        self._engine = Engine(ranks, self._options, nullspace)

    @property
    def options(self) -> Options:
        return self._options

    def solve(
        self, b: PETSc.Vec | PETSc.Mat, x: PETSc.Vec | PETSc.Mat, bounds: Pair | None = None
    ) -> Report:
        """Solve from the guess in x, and leave the solution there.

        Two dense matrices hold a load and a guess in each column. The columns are solved together
        and judged alone, and the report has one for each in `columns`.

        With `bounds` = (lower, upper), x minimises ½xᵀAx − bᵀx between them. Each is a number,
        None or a Vec.

        Raises:
            InvalidSystemError: Before iterating, with x untouched.
            ConvergenceError: If there is no answer and `error_if_not_converged` holds.
        """
        self._ranks.require_same({"bounds": bounds is not None})
        if isinstance(b, PETSc.Mat):
            report = self._solve_columns(b, x, bounds)
        else:
            report = self._solve(b, x, Caller(bounds=bounds))
        if not report.converged and self._options.error_if_not_converged:
            raise ConvergenceError(report)
        return report

    def _solve(self, b: PETSc.Vec, x: PETSc.Vec, caller: Caller) -> Report:
        options = self._options
        pc = None if isinstance(options.metric, str) else options.metric
        request = Request(options.rtol, options.atol, options.max_it)
        return Solve(self._engine, request, caller).run(self._matrix, pc, b, x)

    def _solve_columns(self, b: PETSc.Mat, x: PETSc.Mat, bounds: Pair | None) -> Report:
        matrices.require_matrix(self._matrix)
        complaint = bounds and "Bounds take one load at a time. Solve for each column's Vec."
        self._ranks.refuse(complaint or matrices.columns_complaint(b, x, self._matrix))
        columns = Columns(b, x)
        return Report.of_columns([self._solve(*pair, Caller(columns)) for pair in columns.pairs()])

    def destroy(self) -> None:
        """Free the set-up now. A later solve builds it again."""
        self._engine.forget()
        release_shared(self._ranks)

    def __exit__(self, *_: object) -> None:
        self.destroy()
