"""CG with a symmetric Gauss-Seidel sweep on the rank's block, on PETSc's own arrays.

With the block L + diag + U and the pivots D, J is (D + L)D⁻¹(D + U). As in Eisenstat's form, a
step reads each entry once: u = (D + L)⁻¹r follows r by a recurrence of its own, so that z = J⁻¹r
takes only U, and Az only L.
"""

from typing import Any, NamedTuple

import numpy as np
from petsc4py import PETSc

from ..runtime import events
from ..runtime.jit import helper, kernel
from ..system.operator import AssembledOperator
from ..system.rows import CSR, local_dot, uint64
from .sweep import DOUBLE, Sums, Workspace

# The rows of the table of vectors. `_W` and `_Q` are (D + L)⁻¹ times Az and Ap.
_R, _U, _AZ, _W, _P, _AP, _Q, _Y = range(8)


class Triangles(NamedTuple):
    """The rank's block, split at its diagonal."""

    block: CSR
    pivots: np.ndarray
    splits: np.ndarray  # where each row's part of L ends, and where its part of U begins

    @classmethod
    def of(cls, operator: AssembledOperator, pivots: np.ndarray) -> "Triangles":
        _split_rows(operator.rows.owned, splits := np.empty((operator.count, 2), PETSc.IntType))
        return cls(operator.rows.owned, pivots, splits)

    def apply(self, r: PETSc.Vec, z: PETSc.Vec) -> None:
        """z = J⁻¹r."""
        _solve_lower(self, r.array_r, u := np.empty(len(self.pivots), DOUBLE))
        _solve_upper(self, u, z.array)


class EisenstatWorkspace(Workspace):
    """It serves CG alone."""

    kernels = "fused"
    is_recursive = True

    def __init__(self, operator: AssembledOperator, triangles: Triangles) -> None:
        self._operator = operator
        self._triangles = triangles
        self._halo = operator.unknowns.in_place() if operator.ranks.size > 1 else None
        self._vectors = np.empty((8, operator.count), DOUBLE)
        self._z = np.empty(operator.count + len(operator.rows.ghosts), DOUBLE)

    def start(self, residual: PETSc.Vec, weights: np.ndarray, magnitude: float) -> None:
        self._weights = np.ascontiguousarray(weights)
        self._vectors[_P:_Y] = 0
        self.load(residual)

    def load(self, residual: PETSc.Vec) -> None:
        self._vectors[_R] = residual.array_r
        self._vectors[_Y] = 0
        _solve_lower(self._triangles, residual.array_r, self._vectors[_U])

    def precondition(self) -> Sums:
        operator, z, vectors = self._operator, self._z, self._vectors
        with events.SOLVE_J:
            _solve_upper(self._triangles, vectors[_U], z)
        with events.PRODUCT:
            if self._halo is not None:
                self._halo.fill(z)
            of_rows = operator.diagonal, operator.row_sums, self._weights
            return Sums(*_multiply(self._triangles, operator.rows.ghost, z, vectors, of_rows))

    def advance(self, alpha: float, beta: float) -> None:
        _advance(alpha, beta, self._z, self._vectors)

    def known_residual(self) -> float:
        weighted = self._vectors[_R] * self._weights
        return local_dot(weighted, weighted)

    def add_to(self, x: PETSc.Vec, lag: float = 0.0) -> None:
        x.array[:] += self._vectors[_Y]

    def add_direction(self, x: PETSc.Vec, factor: float) -> None:
        x.array[:] += factor * self._vectors[_P]


@kernel
def _split_rows(block: CSR, splits: np.ndarray) -> None:
    indptr, indices, _ = block
    for row in range(len(splits)):
        k, end = indptr[row], indptr[row + 1]
        while k < end and indices[uint64(k)] < row:
            k += 1
        splits[row, 0] = k
        splits[row, 1] = k + (k < end and indices[uint64(k)] == row)


@kernel
def _solve_lower(triangles: Triangles, r: np.ndarray, u: np.ndarray) -> None:
    """u = (D + L)⁻¹r."""
    (indptr, indices, values), pivots, splits = triangles
    for i in range(len(pivots)):
        total = r[i]
        for k in range(uint64(indptr[i]), uint64(splits[i, 0])):
            total -= values[k] * u[uint64(indices[k])]
        u[i] = total * (1 / pivots[i])  # the division need not wait for the sum


@kernel
def _solve_upper(triangles: Triangles, u: np.ndarray, z: np.ndarray) -> None:
    """z = (D + U)⁻¹Du. Each row is read backwards, so that the newest z is needed last."""
    (indptr, indices, values), pivots, splits = triangles
    for step in range(len(pivots)):
        i, total = uint64(len(pivots) - 1 - step), 0.0
        k = uint64(indptr[i + uint64(1)])
        while k > uint64(splits[i, 1]):
            k -= uint64(1)
            total += values[k] * z[uint64(indices[k])]
        z[i] = u[i] - total * (1 / pivots[i])


@kernel
def _multiply(triangles: Triangles, ghost: CSR, z: np.ndarray, vectors: Any, of_rows: Any) -> tuple:
    """Az and w = (D + L)⁻¹Az, where Uz = D(u − z) is known. Gives the `Sums`."""
    (indptr, indices, values), pivots, splits = triangles
    diagonal, row_sums, weights = of_rows
    r, u, az, w, ghost_z = vectors[_R], vectors[_U], vectors[_AZ], vectors[_W], z[len(pivots) :]
    residual = energy = correction = slope = z_az = z_av = 0.0
    for i in range(len(pivots)):
        product, known = pivots[i] * (u[i] - z[i]) + diagonal[i] * z[i], 0.0
        if len(ghost_z):
            for k in range(uint64(ghost.indptr[i]), uint64(ghost.indptr[i + 1])):
                product += ghost.values[k] * ghost_z[uint64(ghost.indices[k])]
        for k in range(uint64(indptr[i]), uint64(splits[i, 0])):
            product += values[k] * z[uint64(indices[k])]
            known += values[k] * w[uint64(indices[k])]
        az[i] = product
        w[i] = (product - known) * (1 / pivots[i])
        residual += (r[i] * weights[i]) ** 2
        energy += r[i] * z[i]
        correction += (vectors[_Y, i] * (row_sums[i] * weights[i])) ** 2
        slope += r[i] * vectors[_P, i]
        z_az += z[i] * product
        z_av += z[i] * vectors[_AP, i]
    return residual, energy, correction, slope, z_az, z_av


@kernel
def _advance(alpha: float, beta: float, z: np.ndarray, vectors: np.ndarray) -> None:
    _follow(beta, z, vectors[_P], alpha, vectors[_Y])
    _follow(beta, vectors[_AZ], vectors[_AP], -alpha, vectors[_R])
    _follow(beta, vectors[_W], vectors[_Q], -alpha, vectors[_U])


@helper
def _follow(
    beta: float, new: np.ndarray, step: np.ndarray, alpha: float, total: np.ndarray
) -> None:
    for i in range(len(step)):
        step[i] = new[i] + beta * step[i]
        total[i] += alpha * step[i]
