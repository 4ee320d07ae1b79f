"""A square matrix with all that sweeps derive from it."""

from __future__ import annotations

import functools

import numpy as np
from petsc4py import PETSc

from ..runtime.owner import Owner
from ..runtime.ranks import Ranks
from ..sweeps.layout import Layout
from ..sweeps.sliced import SlicedMatrix, Slicing, block_lengths
from .rows import Rows, RowSummary

SINGLE, DOUBLE = np.dtype(np.float32), np.dtype(PETSc.RealType)
_CALL_WORK = 30_000  # Python's share of a sweep, in matrix entries


class Operator(Owner):
    """What every operator has, with or without stored entries.

    `row_sums` is positive, and stands for the size of each row. `work` counts the cost of one
    compiled sweep on an average rank, in matrix entries; all choices are made in that unit.
    """

    def __init__(self, matrix: PETSc.Mat, ranks: Ranks, sizes: np.ndarray, entries: float) -> None:
        self.matrix, self.ranks = matrix, ranks
        self.count = len(sizes)
        self.empty = sizes == 0
        smallest = sizes.min(initial=np.inf, where=~self.empty)
        negated, self.entries = ranks.max(-smallest)[0], ranks.sum(entries)[0]
        # The smallest size makes any load on an empty row count in the norm.
        filler = -negated if np.isfinite(negated) else 1.0
        self.row_sums = np.where(self.empty, filler, sizes) if self.empty.any() else sizes
        self.work = (self.entries + 4 * matrix.getSize()[0]) / ranks.size + _CALL_WORK
        self.diagonal: np.ndarray | None = None
        self.coupled = ~self.empty

    def new_vector(self) -> PETSc.Vec:
        sizes = self.count, self.matrix.getSize()[0]
        if self.ranks.size == 1:
            return PETSc.Vec().createSeq(sizes, comm=self.ranks.petsc)
        return PETSc.Vec().createMPI(sizes, comm=self.ranks.petsc)

    @functools.cached_property
    def scale(self) -> np.ndarray:
        """The symmetric scaling that turns the absolute row sums into the identity."""
        return 1 / np.sqrt(self.row_sums)

    @functools.cached_property
    def spread(self) -> float:
        """The ratio of the largest coupled row to the smallest. Collective."""
        return self.spread_of(self.row_sums)

    def spread_of(self, per_row: np.ndarray) -> float:
        coupled = per_row[self.coupled]
        largest, negated = self.ranks.max(coupled.max(initial=0), -coupled.min(initial=np.inf))
        return largest / -negated


class AssembledOperator(Operator):
    """An AIJ matrix. Takes over the `previous` one's structure if only the values differ.

    A coarse level gives `negligible`, the diagonal below which a row is rounding noise. It also
    keeps its zeros: they cancel by chance, and new values would change the pattern.
    """

    diagonal: np.ndarray

    def __init__(
        self,
        matrix: PETSc.Mat,
        ranks: Ranks,
        node_size: int,
        previous: AssembledOperator | None = None,
        negligible: float | None = None,
    ) -> None:
        self.rows = Rows(matrix)
        summary = RowSummary(self.rows, keeps_zeros=negligible is not None)
        if negligible is not None:
            noise = summary.diagonal <= negligible  # which a smoother must not invert
            summary.sums[noise] = np.maximum(summary.sums[noise], 1)
        super().__init__(matrix, ranks, summary.sums, int(summary.nonzeros.sum()))
        self.diagonal, self._nonzeros = summary.diagonal, summary.nonzeros
        self.coupled &= summary.nonzeros > (summary.diagonal != 0)  # unlike a Dirichlet row
        if negligible is not None:
            self.coupled &= ~noise
        self.node_size = node_size
        self._pattern = summary.pattern, node_size
        self._sliced: dict[np.dtype, SlicedMatrix] = {}
        self.same_pattern = previous is not None and not ranks.any(
            previous._pattern != self._pattern
        )
        if self.same_pattern:
            cached = vars(previous)
            vars(self).update({k: cached[k] for k in ("_nodes", "slicing") if k in cached})

    @functools.cached_property
    def _nodes(self) -> tuple[np.ndarray, Layout]:
        lengths, block = self._nonzeros, next(b for b in (3, 2, 1) if self.node_size % b == 0)
        if block > 1:
            lengths = block_lengths(self.rows, block, block)
            # Blocks of a vector Laplacian or mass matrix would be mostly zeros.
            if self.ranks.sum(lengths.sum())[0] * block**2 > 1.9 * self.entries:
                lengths, block = self._nonzeros, 1
        on_interface = self.rows.on_interface().reshape(-1, block).any(axis=1)
        return lengths, Layout(block, lengths, on_interface)

    @property
    def layout(self) -> Layout:
        return self._nodes[1]

    @functools.cached_property
    def slicing(self) -> Slicing:
        lengths, layout = self._nodes
        return Slicing(self.ranks, self.rows, lengths, layout, layout)

    def slices_well(self) -> bool:
        """False if a few very long rows, as in a star graph, would be mostly padding."""
        lengths, layout = self._nodes
        return not self.ranks.any(layout.padded_entries > 3 * lengths.sum() + 100_000)

    def sliced(self, dtype: np.dtype) -> SlicedMatrix:
        """The matrix scaled by `scale` on both sides."""
        if dtype not in self._sliced:
            self._sliced[dtype] = self.sliced_with(self.scale, dtype)
        return self._sliced[dtype]

    def sliced_with(self, scale: np.ndarray, dtype: np.dtype) -> SlicedMatrix:
        return SlicedMatrix(self.slicing, self.rows, scale, scale, dtype)
