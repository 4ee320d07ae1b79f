"""The matrices of all levels. PETSc forms the Galerkin products and solves the coarsest."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..runtime.owner import Owner
from ..runtime.scoped_options import temporary_options
from ..sweeps.storage import Storage
from ..system.fields import FirstOrder
from ..system.nullspace import basis_arrays
from ..system.operator import AssembledOperator
from ..system.pattern import without_zeros
from ..system.rows import matrix_from_parts
from ..system.vectors import EPSILON
from .prolongator import Coarsening
from .tuning import tuning_for
from .vertices import VertexCoarsening

_DIRECT_SIZE = 150
_STALE_SPREAD = 10  # rows that change this unevenly call for new aggregates
# The tentative prolongators are orthonormal, so coarse eigenvalues are Rayleigh quotients of the
# scaled fine matrix whatever the units, and one threshold tells the null space from the rest.
_NEGLIGIBLE = 200 * EPSILON


class GalerkinProduct(Owner):
    """Pᴴ·Q·P, which keeps its symbolic phase for later values."""

    def __init__(self) -> None:
        self._half, self._whole = self.own(PETSc.Mat()), self.own(PETSc.Mat())

    def compute(
        self, restriction: PETSc.Mat, matrix: PETSc.Mat, prolongator: PETSc.Mat
    ) -> PETSc.Mat:
        # In parallel this algorithm is both PETSc's fastest and scalable in memory.
        algorithm = {"matmatmult_via": "seqmpi"} if matrix.getType() == "mpiaij" else {}
        with temporary_options("", algorithm):
            matrix.matMult(prolongator, self._half)
            return restriction.matMult(self._half, self._whole)


class Link(Owner):
    """The step from one level to the next."""

    def __init__(
        self,
        fine: AssembledOperator,
        coarsening: Coarsening | VertexCoarsening,
        modes: np.ndarray,
        weights: np.ndarray,
        earlier: Link | None,
    ) -> None:
        self.coarsening = coarsening
        self.prolongator, self.coarse_modes = coarsening.prolongator(fine, modes, weights)
        self.own(self.prolongator)
        self.restriction = self.own(self.prolongator.transpose(PETSc.Mat()))
        self.restriction.conjugate()
        self._product: GalerkinProduct = earlier._product if earlier else GalerkinProduct()
        matrix = self._product.compute(self.restriction, self._compact(fine), self.prolongator)
        self.coarse: AssembledOperator = AssembledOperator(
            matrix,
            fine.ranks,
            coarsening.mode_count,
            earlier.coarse if earlier else None,
            _NEGLIGIBLE,
        )
        self.level: Storage = Storage(self.coarse, earlier.level if earlier else None)

    def _compact(self, fine: AssembledOperator) -> PETSc.Mat:
        """Stored zeros, half the entries on a structured mesh, would spread through the product."""
        rows = fine.rows
        if fine.pattern.entries > 0.85 * fine.ranks.sum(rows.stored)[0]:
            return fine.matrix
        parts = rows.owned, rows.ghost._replace(indices=rows.ghosts[rows.ghost.indices])
        owned, ghost = (without_zeros(part, rows.floors) for part in parts)
        return self.own(matrix_from_parts(fine.ranks, fine.count, owned, ghost))


class PseudoInverse(Owner):
    """The coarsest solve, by PETSc's SVD on the one rank that holds that level."""

    def __init__(self, operator: AssembledOperator) -> None:
        self._pc = None
        with operator.ranks.together():
            if operator.count:
                self._pc = self.own(PETSc.PC().create(PETSc.COMM_SELF))
                arrays = tuple(operator.rows.owned)
                block = PETSc.Mat().createAIJ(operator.count, csr=arrays, comm=PETSc.COMM_SELF)
                self._r, self._z = map(self.own, block.createVecs())
                self._pc.setOperators(block)
                self._pc.setOptionsPrefix(prefix := "accjacobi_coarsest_")
                settings = {"pc_type": "svd", "pc_svd_zero_sing": _NEGLIGIBLE}
                with temporary_options(prefix, settings):
                    self._pc.setFromOptions()
                self._pc.setUp()

    def solve(self, r: PETSc.Vec, z: PETSc.Vec) -> None:
        if self._pc is not None:
            self._r.array[:] = r.array_r
            self._pc.apply(self._r, self._z)
            z.array[:] = self._z.array_r


class Hierarchy:
    """`links[k]` joins `operators[k]` to the next. Without `direct`, the last is only smoothed."""

    def __init__(
        self,
        finest: Storage,
        near_nullspace: PETSc.NullSpace | None,
        first_order: Callable[[], FirstOrder] | None,
        earlier: Hierarchy | None,
    ) -> None:
        fine, self.levels = finest.operator, [finest]
        modes, weights = _modes(fine, near_nullspace), fine.row_sums
        self._kind = modes.shape[1], first_order
        reusable = earlier.links if earlier and earlier._suits(fine, self._kind) else []
        self._aggregated_sums: np.ndarray = (
            earlier._aggregated_sums if earlier and reusable else fine.row_sums
        )
        self.operators = [fine]
        self.sweeps: list[int] = []  # for each level that is smoothed
        self.links: list[Link] = []
        self.direct: PseudoInverse | None = None
        while self.direct is None:
            operator, depth = self.operators[-1], len(self.links)
            old = reusable[depth] if depth < len(reusable) and operator.same_pattern else None
            _ = operator.pattern  # later values compare theirs with it
            tuning = tuning_for(operator, fine, modes.shape[1], max(depth - bool(first_order), 0))
            self.sweeps.append(tuning.sweeps)
            if old:
                coarsening = old.coarsening
            elif first_order and depth == 0:
                coarsening = VertexCoarsening(first_order, fine.node_size)
            else:
                coarsening = Coarsening(operator, modes.shape[1], tuning)
            size = coarsening.coarse_size
            if size == 0 or size > max(0.9 * operator.matrix.getSize()[0], _DIRECT_SIZE):
                break
            link = Link(operator, coarsening, modes, weights, old)
            modes, weights = link.coarse_modes, np.ones(link.coarse.count, weights.dtype)
            self.links.append(link)
            self.operators.append(link.coarse)
            self.levels.append(link.level)
            if size <= _DIRECT_SIZE:
                self.direct = PseudoInverse(link.coarse)

    def _suits(self, fine: AssembledOperator, kind: tuple) -> bool:
        return (
            fine.same_pattern
            and bool(self.links)
            and self._kind == kind
            and fine.spread_of(fine.row_sums / self._aggregated_sums) < _STALE_SPREAD
        )


def _modes(operator: AssembledOperator, space: PETSc.NullSpace | None) -> np.ndarray:
    """The near null space as columns; without one, a constant for each component."""
    columns = basis_arrays(space, operator.count) if space is not None else []
    if columns:
        return np.column_stack(columns).astype(PETSc.ScalarType, copy=False)
    size = operator.node_size
    return np.tile(np.eye(size, dtype=PETSc.ScalarType), (operator.count // size, 1))
