"""The steps of the block J, taken on the interface rows Γ alone.

N = J − A is zero outside Γ. So Az = r − Nz for z = J⁻¹r, and a rank's interior residual stays a
multiple of the one that was loaded. That multiple and the entries on Γ are the coordinates of a
load. A solution w is kept as its load Jw, and as its trace: its inner product with the loaded
interior, and its entries on Γ. One dense matrix maps loads to traces. Its part on Γ is the inverse
of the block's Schur complement.
"""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..runtime import events
from ..runtime.jit import summing_kernel
from ..system.operator import Apply, AssembledOperator
from ..system.rows import aij_from_entries, local_dot, uint64
from .sweep import Step, Sums, Workspace

# The rows of the state. Those that a step replaces come first.
_R, _V, _AV, _Y, _V_TRACE, _Y_TRACE, _Z_TRACE, _NZ = range(8)
_WORTH_COMPILING = 200  # rows: a smaller product takes less time than Python does


class InterfaceSweep(Workspace):
    """The workspace on Γ. `inverse_on(rows)` gives that part of the inverse of our block of J."""

    is_recursive = True
    has_direction_at_hand = False

    def __init__(
        self,
        operator: AssembledOperator,
        shift: np.ndarray,
        solve: Apply,
        inverse_on: Callable[[np.ndarray], np.ndarray],
        may_compile: bool,
    ) -> None:
        self._operator = operator
        self._solve = solve
        self._rows = np.flatnonzero(shift)
        is_large = operator.ranks.any(len(self._rows) > _WORTH_COMPILING)
        self.kernels = "fused" if may_compile and is_large else "petsc"
        self._dense = np.pad(np.ascontiguousarray(inverse_on(self._rows)), (1, 0))
        self._excess = self.own(_excess_matrix(operator, shift, self._rows))
        self._state = np.zeros((8, len(self._rows) + 1), PETSc.ScalarType)
        self._z, self._nz = (
            self.own(PETSc.Vec().createWithArray(self._state[row, 1:], comm=operator.ranks.petsc))
            for row in (_Z_TRACE, _NZ)
        )
        self._mixture = np.zeros((_Z_TRACE, 8))
        self._mixture[_Y, _Y] = self._mixture[_Y_TRACE, _Y_TRACE] = 1
        self._mixture[_V, _R] = self._mixture[_AV, _R] = self._mixture[_V_TRACE, _Z_TRACE] = 1
        self._mixture[_AV, _NZ] = -1
        self._interior, self._load, self._solved = operator.new_vectors(self, 3)

    def start(self, residual: PETSc.Vec, weights: np.ndarray, magnitude: float) -> None:
        self._all_weights = weights
        self._sizes = np.append(0.0, (weights * self._operator.row_sums)[self._rows])
        self._state.fill(0)
        self._interior.zeroEntries()
        self.load(residual)

    def load(self, residual: PETSc.Vec) -> None:
        state = self._state
        interior = self._load
        residual.copy(interior)
        state[_R] = np.append(1.0, interior.array_r[self._rows])
        interior.array[self._rows] = 0
        # The momentum keeps the part of its interior load that the new one can express.
        square = local_dot(interior.array_r, interior.array_r)
        overlap = local_dot(interior.array_r, self._interior.array_r)
        self._interior, self._load = interior, self._interior
        if square:
            with events.SOLVE_J:
                self._solve(interior, self._solved)
        else:
            self._solved.zeroEntries()
        solved = self._solved.array_r
        weighted = interior.array_r * self._all_weights
        self._dense[:, 0] = np.append(local_dot(interior.array_r, solved), solved[self._rows])
        self._dense[0] = self._dense[:, 0].conj()
        of_interior = local_dot(weighted, weighted) ** 0.5
        self._weights = np.append(of_interior, self._all_weights[self._rows])
        state[_V, 0] *= overlap / square if square else 0.0
        self._multiply(state[_V])
        state[_V_TRACE], state[_AV] = state[_Z_TRACE], state[_V] - state[_NZ]
        state[_Y] = state[_Y_TRACE] = 0

    def _multiply(self, load: np.ndarray) -> None:
        """The trace of z = J⁻¹·load, and Nz."""
        if self.kernels == "fused":
            symmetric_product(self._dense, load, self._state[_Z_TRACE])
        else:
            np.einsum("ij,j", self._dense, load, out=self._state[_Z_TRACE])
        self._excess.mult(self._z, self._nz)

    def propose(self, step: Step, measure: bool) -> Sums | None:
        if not measure:
            self._multiply(self._state[_R])
            return None
        sums = self.precondition()
        return sums._replace(slope=sums.energy + step.beta * sums.slope)

    def precondition(self) -> Sums:
        state = self._state
        self._multiply(state[_R])
        products = np.einsum("ki,i", state, state[_Z_TRACE].conj()).real.tolist()
        size = state[_Y_TRACE] * self._sizes  # less than the whole, which only a solve tells
        return Sums(
            residual=self.known_residual(),
            energy=products[_R],
            correction=local_dot(size, size),
            slope=products[_V],
            z_az=products[_R] - products[_NZ],
            z_av=products[_AV],
        )

    def advance(self, alpha: float, beta: float) -> None:
        self.accept(Step(beta, 0.0, alpha))

    def known_residual(self) -> float:
        weighted = self._state[_R] * self._weights
        return local_dot(weighted, weighted)

    def accept(self, step: Step) -> None:
        beta, plain, alpha = step
        mixture = self._mixture
        both = plain + alpha
        carried = alpha * beta
        mixture[_V, _V] = mixture[_AV, _AV] = mixture[_V_TRACE, _V_TRACE] = beta
        mixture[_Y, _R] = mixture[_Y_TRACE, _Z_TRACE] = mixture[_R, _NZ] = both
        mixture[_Y, _V] = mixture[_Y_TRACE, _V_TRACE] = carried
        mixture[_R, _R], mixture[_R, _AV] = 1 - both, -carried
        self._state[:_Z_TRACE] = mixture @ self._state

    def add_to(self, x: PETSc.Vec, lag: float = 0.0) -> None:
        self._recover(self._state[_Y] - lag * self._state[_V], x)

    def add_direction(self, x: PETSc.Vec, factor: float) -> None:
        self._recover(factor * self._state[_V], x)

    def _recover(self, load: np.ndarray, x: PETSc.Vec) -> None:
        np.multiply(self._interior.array_r, load[0], out=self._load.array)
        self._load.array[self._rows] = load[1:]
        with events.SOLVE_J:
            self._solve(self._load, self._solved)
        x.axpy(1.0, self._solved)


def _excess_matrix(operator: AssembledOperator, shift: np.ndarray, rows: np.ndarray) -> PETSc.Mat:
    """N on Γ: the shift, less the couplings between ranks."""
    ghost = operator.rows.ghost
    numbers = np.full(operator.count, -1)
    numbers[rows] = operator.ranks.before(len(rows)) + np.arange(len(rows))
    row = np.append(ghost.row_numbers(), rows)
    column = np.append(operator.unknowns.halo.fetch(numbers)[ghost.indices], numbers[rows])
    value = np.append(-ghost.values, shift[rows])
    kept = (value != 0) & (column >= 0)
    entries = np.searchsorted(rows, row[kept]), column[kept], value[kept]
    return aij_from_entries(operator.ranks.petsc, (len(rows), len(rows)), *entries)


@summing_kernel
def symmetric_product(matrix: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    """It reads only the lower triangle, since memory is what limits it."""
    for i in range(len(x)):
        row, factor, total = matrix[i], x[i], 0.0
        for j in range(uint64(i)):
            total += row[j] * x[j]
            out[j] += row[j] * factor
        out[i] = total + row[i] * factor
