"""The first-order space of the mesh as the first coarse level."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..runtime.owner import Owner
from ..system.fields import FirstOrder
from ..system.operator import AssembledOperator


class VertexCoarsening(Owner):
    """Stands in for a `Coarsening`."""

    def __init__(self, build: Callable[[], FirstOrder], size: int) -> None:
        interpolation, self._modes = build()
        self.mode_count, self.coarse_size = size, interpolation.getSize()[1] * size
        indptr, indices, values = self.own(interpolation).getValuesCSR()
        lengths = np.repeat(np.diff(indptr), size)
        starts = np.concatenate([[0], np.cumsum(lengths)]).astype(PETSc.IntType)
        row = np.repeat(np.arange(len(lengths)), lengths)
        source = indptr[row // size] + np.arange(len(row)) - starts[row]
        self._csr = (
            starts,
            (indices[source] * size + row % size).astype(PETSc.IntType),
            values[source],
        )
        self._sizes = [(local * size, total * size) for local, total in interpolation.getSizes()]

    def prolongator(
        self, operator: AssembledOperator, modes: np.ndarray, weights: np.ndarray
    ) -> tuple[PETSc.Mat, np.ndarray]:
        """P has no column for a Dirichlet vertex, and the others have length 1 in `weights`."""
        scratch, comm = Owner(), operator.ranks.petsc
        matrix = PETSc.Mat().createAIJ(self._sizes, csr=self._csr, comm=comm)
        squared = (*self._csr[:2], self._csr[2] ** 2)
        squares = scratch.own(PETSc.Mat().createAIJ(self._sizes, csr=squared, comm=comm))
        coarse, fine = map(scratch.own, matrix.createVecs())
        fine.array[:] = ~operator.coupled & ~operator.empty
        squares.multTranspose(fine, coarse)
        is_free = coarse.array_r == 0
        fine.array[:] = weights * operator.coupled
        squares.multTranspose(fine, coarse)
        lengths = np.sqrt(coarse.array_r.real) * is_free
        coarse.array[:] = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 0)
        fine.array[:] = operator.coupled
        matrix.diagonalScale(fine, coarse)
        return matrix, self._modes * lengths[:, None]
