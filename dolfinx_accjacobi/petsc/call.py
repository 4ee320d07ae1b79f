"""One KSPSolve: its vectors, and the KSP's monitors and test, for whichever solver runs."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..report import Reason, Report
from ..runtime import native
from ..runtime.ranks import Owner, Ranks
from ..solve.engine import Engine
from ..solve.solve import Solve
from ..solve.stopping import Caller, Request
from ..system.fields import SPACE_ATTRIBUTE, attached_space
from ..system.rows import IS_COMPLEX

_Norm, _PetscReason = PETSc.KSP.NormType, PETSc.KSP.ConvergedReason
_TEST_ATTRIBUTE = "__converged__"  # where petsc4py keeps the script's test
_SAME_TARGET = 1 + 1e-6  # beyond rounding: PETSc's test has accepted what ours would not
_OUR_REASONS = {
    _PetscReason.CONVERGED_ATOL: Reason.CONVERGED_ATOL,
    _PetscReason.DIVERGED_DTOL: Reason.DIVERGED,
    _PetscReason.DIVERGED_MAX_IT: Reason.MAX_IT,
}
_LARGEST_PETSC_INT = int(np.iinfo(PETSc.IntType).max)


class Embedding(Owner):
    """The same system on all rows, with the active ones cut out as Dirichlet rows. Collective."""

    _pattern: object = None

    def take(self, snes: PETSc.SNES, b: PETSc.Vec, x: PETSc.Vec) -> None:
        whole = snes.getJacobian()[0]
        if (pattern := (whole.handle, native.nonzero_state(whole))) != self._pattern:
            self._pattern = pattern
            self.matrix = self.own(whole.duplicate())
            self.x, self.b = map(self.own, whole.createVecs())
        whole.copy(self.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self.matrix.setAttr(SPACE_ATTRIBUTE, attached_space(whole))
        self.matrix.setNearNullSpace(whole.getNearNullSpace())
        numbers = np.arange(*whole.getOwnershipRange(), dtype=PETSc.IntType)
        self._rows = np.isin(numbers, snes.getVIInactiveSet().getIndices())
        self.matrix.zeroRowsColumns(numbers[~self._rows])
        for part, embedded in ((b, self.b), (x, self.x)):
            embedded.zeroEntries()
            embedded.array[self._rows] = part.array_r

    def restrict(self, x: PETSc.Vec) -> None:
        """Give x the inactive rows of our own."""
        x.array[:] = self.x.array_r[self._rows]


class Call(Caller):
    """PETSc's test compares with ‖b‖₂, so it is shown our norm times ‖b‖₂/‖b‖. Collective."""

    # Writes the iterate of the solver that runs into a vector.
    export: Callable[[PETSc.Vec], None] | None = None
    embedding: Embedding | None = None  # of the KSP's system, which we solve in its place

    def __init__(
        self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transposed: bool, ranks: Ranks
    ) -> None:
        self.ksp = ksp
        self.b, self.x = b, x
        self.transposed = transposed
        self.ranks = ranks
        self._guess = x.array_r.copy() if ksp.getInitialGuessNonzero() else 0.0

    def restore_guess(self) -> None:
        """Monitors build their iterates in x."""
        with self.x as entries:
            entries[:] = self._guess

    @contextlib.contextmanager
    def hooks_in_step(self, shown: type[PETSc.KSP], prints: bool) -> Iterator[None]:
        """What a Python hook raises on one rank, all ranks raise at their next reduction.

        The hooks are handed our KSP as the class `shown`, which is how the script knows it.
        """
        ksp = self.ksp
        monitors, test = ksp.getMonitor() or [], ksp.getConvergenceTest()
        has_test = native.has_own_test(ksp)
        listens = has_test or prints or bool(monitors) or native.keeps_history(ksp)
        self.has_test, self.is_watching = map(bool, self.ranks.max(has_test, listens))

        def guarded(hook: tuple[Any, ...]) -> tuple[Any, ...]:
            return functools.partial(_call_hook, hook[0], shown, self.ranks), *hook[1:]

        originals = monitors.copy()
        monitors[:] = map(guarded, originals)
        ksp.setAttr(_TEST_ATTRIBUTE, guarded_test := test and guarded(test))
        try:
            yield
        except BaseException:
            self.restore_guess()
            raise
        finally:
            self.export = None  # which closes a reference cycle
            monitors[: len(originals)] = originals
            if ksp.getConvergenceTest() is guarded_test:
                ksp.setAttr(_TEST_ATTRIBUTE, test)

    def show(self, iteration: int, norm: float) -> None:
        self.ksp.setIterationNumber(iteration)
        self.ksp.setResidualNorm(norm)

    def tell_monitors(self, iteration: int, norm: float) -> None:
        self.show(iteration, norm)
        self.ksp.logConvergenceHistory(norm)
        self.ksp.monitor(iteration, norm)

    def ask_test(self, iteration: int, norm: float) -> int:
        """A failure on any rank counts, and a success only on all."""
        answer = self.ksp.callConvergenceTest(iteration, norm)
        return self.ranks.mpi.allreduce(answer, MPI.MIN) if self.has_test else answer

    def solve(
        self, engine: Engine, request: Request, ksp_atol: float | None, pc: PETSc.PC | None
    ) -> Report:
        """Our own solve, whose outcome it leaves on the KSP too.

        `ksp_atol` is PETSc's absolute tolerance, or None if the KSP's test is not to be asked.
        """
        ksp, (matrix, source) = self.ksp, self.ksp.getOperators()
        self._request = request
        self._asks, self._ksp_atol = ksp_atol is not None, ksp_atol or 0.0
        settings = request._asdict() | {"atol": ksp_atol, "divtol": ksp.getTolerances()[2]}
        self.ranks.require_same({f"ksp_{name}": value for name, value in settings.items()})
        with (
            _judging(ksp, request, self._ksp_atol),
            _borrowing(matrix, source),
            conjugated(self.b, self.x, self.transposed) as load,
        ):
            solve = Solve(engine, request, self)
            if whole := self.embedding:
                report = solve.run(whole.matrix, pc, whole.b, whole.x)
                whole.restrict(self.x)
            else:
                report = solve.run(matrix, pc, load, self.x)
        if not report.reason.leaves_iterate:
            self.restore_guess()
        self.show(report.iterations, report.residual_norm * self._ratio)
        is_from_test = report.reason in (Reason.CONVERGED_USER, Reason.REJECTED)
        ksp.setConvergedReason((is_from_test and self._answer) or petsc_reason(report.reason))
        return report

    def begin(self, rhs_norm: float, export: Callable[[PETSc.Vec], None]) -> None:
        self.export = functools.partial(self._export, export)
        self._rhs_norm = rhs_norm
        self._first_norm: float | None = None
        self._answer = 0  # of the KSP's test, if it has ended the solve
        self._ratio = self.b.norm() / rhs_norm if rhs_norm else 1.0
        if not 0 < self._ratio < math.inf:  # ‖b‖₂ over- or underflows
            self._ratio, self._asks = 1.0, False
        self.atol = self._ksp_atol / self._ratio

    def _export(self, export: Callable[[PETSc.Vec], None], x: PETSc.Vec) -> None:
        export(self.embedding.x if self.embedding else x)
        if self.embedding:
            self.embedding.restrict(x)
        if self.transposed:
            x.conjugate()

    def record(self, iteration: int, norm: float) -> None:
        self.tell_monitors(iteration, norm * self._ratio)

    def judge(
        self, own: Reason | None, iteration: int, norm: float, plain: float, may_grow: bool
    ) -> Reason | None:
        if not self._asks:
            return own
        # A call for iteration 0 sets the reference of PETSc's test, so there is only one.
        is_second_start = iteration == 0 and self._first_norm is not None
        if is_second_start and self.has_test:  # which must not see a count that is false
            return None
        self._first_norm = norm if self._first_norm is None else self._first_norm
        self.show(iteration, shown := norm * self._ratio)
        answer = self.ask_test(iteration + is_second_start, shown)
        if norm <= self._request.atol:
            return Reason.CONVERGED_ATOL
        # Being far from b is no divergence if the guess was as far.
        is_harmless = may_grow or norm <= self.ksp.getTolerances()[2] * self._first_norm
        if answer == 0 or (answer == _PetscReason.DIVERGED_DTOL and is_harmless):
            return None
        meets_rtol = norm <= self._request.rtol * self._rhs_norm * _SAME_TARGET
        is_tolerance = answer in (_PetscReason.CONVERGED_RTOL, _PetscReason.CONVERGED_ATOL)
        if is_tolerance and shown <= self._ksp_atol:
            if plain <= self._ksp_atol:
                return Reason.CONVERGED_ATOL
            self.atol = norm * self._ksp_atol / plain  # it holds for the true 2-norm as well
            return Reason.CONVERGED_RTOL if meets_rtol else None
        self._answer = answer
        if answer == _PetscReason.CONVERGED_RTOL and meets_rtol:
            return Reason.CONVERGED_RTOL
        return _OUR_REASONS.get(answer, Reason.CONVERGED_USER if answer > 0 else Reason.REJECTED)


def petsc_reason(reason: Reason) -> int:
    return getattr(_PetscReason, reason.petsc_name)


@contextlib.contextmanager
def conjugated(b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> Iterator[PETSc.Vec]:
    """For a Hermitian A, Aᵀx = b is A·conj(x) = conj(b). Gives the load to solve for."""
    if not (transposed and IS_COMPLEX):
        yield b
        return
    scratch = Owner()
    (load := scratch.own(b.copy())).conjugate()
    x.conjugate()
    try:
        yield load
    finally:
        x.conjugate()


def _call_hook(
    hook: Callable[..., Any], shown: type, ranks: Ranks, ksp: PETSc.KSP, /, *args: Any, **kw: Any
) -> Any:
    try:
        return hook(native.wrapped(ksp.handle, shown), *args, **kw)
    except Exception as error:
        ranks.defer(error)
        return _PetscReason.DIVERGED_BREAKDOWN


@contextlib.contextmanager
def _judging(ksp: PETSc.KSP, request: Request, atol: float) -> Iterator[None]:
    """PETSc's test takes the request's tolerances, and refers to ‖b‖₂."""
    tolerances, norm, side = ksp.getTolerances(), ksp.getNormType(), ksp.getPCSide()
    ksp.setTolerances(request.rtol, atol, max_it=min(request.max_it, _LARGEST_PETSC_INT))
    ksp.setNormType(_Norm.UNPRECONDITIONED)
    ksp.setPCSide(PETSc.PC.Side.LEFT)
    try:
        yield
    finally:
        ksp.setTolerances(*tolerances)
        ksp.setNormType(_Norm.DEFAULT if norm == _Norm.PRECONDITIONED else norm)
        ksp.setPCSide(side)


@contextlib.contextmanager
def _borrowing(matrix: PETSc.Mat, source: PETSc.Mat) -> Iterator[None]:
    """PETSc's own PCs take the modes from the preconditioning matrix, so users put them there."""
    with contextlib.ExitStack() as stack:
        if matrix != source and not matrix.getNearNullSpace().handle:
            matrix.setNearNullSpace(source.getNearNullSpace())
            stack.callback(matrix.setNearNullSpace, PETSc.NullSpace())
        if matrix != source and attached_space(matrix) is None:
            matrix.setAttr(SPACE_ATTRIBUTE, attached_space(source))
            stack.callback(matrix.setAttr, SPACE_ATTRIBUTE, None)
        yield
