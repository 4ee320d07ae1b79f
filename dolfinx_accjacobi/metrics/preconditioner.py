"""J⁻¹ = any symmetric PETSc PC, scaled by an upper estimate of the spectrum."""

from petsc4py import PETSc

from ..errors import InvalidSystemError
from ..system.operator import Apply, Operator
from ..system.validation import random_entries
from ..system.vectors import local_dot
from .metric import Bound, Metric, MetricInputs

_ASSUMED_COST = 3  # of an iteration with an unknown PC, in products


class PCMetric(Metric):
    name = "pc"
    bound = Bound.ESTIMATE

    def _set_up(self, inputs: MetricInputs) -> Apply:
        if inputs.pc is None:
            raise InvalidSystemError(
                "metric='pc' takes the PC of a KSP, and there is none here. "
                "Pass the PETSc.PC itself: Solver(A, metric=pc)."
            )
        inputs.pc.setUp()
        self.work *= _ASSUMED_COST
        # A negative matrix may come with a positive PC, as a Schur complement with a mass matrix.
        if self.operator.signs is None or self._is_positive(inputs.pc.apply):
            return inputs.pc.apply
        return with_signs(inputs.pc.apply, self.operator)

    def _is_positive(self, apply: Apply) -> bool:
        """Whether the PC is positive on the rows whose signs were changed. Collective."""
        operator = self.operator
        r = random_entries(operator, seed=3) / operator.scale * (operator.signs == -1)
        return operator.ranks.sum(local_dot(r, operator.through_vectors(apply, r)))[0] > 0


def with_signs(solve: Apply, operator: Operator) -> Apply:
    """Turns a solve for the user's matrix into one for the operator, and the other way round."""
    if (signs := operator.signs) is None:
        return solve

    def signed(r: PETSc.Vec, z: PETSc.Vec) -> None:
        flipped = r.copy()
        flipped.array[:] *= signs
        solve(flipped, z)
        flipped.destroy()

    return signed


def attach(pc: PETSc.PC, matrix: PETSc.Mat) -> PETSc.Mat:
    """The matrix that the PC is built from, which becomes `matrix` if it has none yet."""
    if not pc.handle:
        raise InvalidSystemError("The PC was destroyed or never created. Pass a live PETSc.PC.")
    if not pc.getOperators()[1].getType():
        pc.setOperators(matrix)
    source = pc.getOperators()[1]
    if source.getSize() != matrix.getSize():
        raise InvalidSystemError(
            f"The PC is for a matrix of size {source.getSize()}, not {matrix.getSize()}. "
            "Call pc.setOperators(A)."
        )
    return source
