"""The paper's block metric: J = Aⁱⁱ + Σ_{j≠i} ‖Aⁱʲ‖₂·I on rank i."""

from __future__ import annotations

import numpy as np

from ..system.numbering import parts_of
from ..system.operator import AssembledOperator
from .block import BlockMetric

_MOST_UNSCALED_SPREAD = 1e3
_POWER_STEPS = 30  # which bring the bound within a few per cent


class BlockNormMetric(BlockMetric):
    """Departs from the paper only where a multiple of I would freeze rows of a smaller size.

    Dirichlet rows couple to nothing, and get no shift. If the other rows differ in size by more
    than `_MOST_UNSCALED_SPREAD`, the formula is applied to the matrix scaled by its row sums.
    """

    name = "block_norm"

    def _chosen_solver(self) -> str:
        """The paper's block is exact, and its shift of every row leaves nothing to condense."""
        name = self.inputs.options.local_solver
        return "cholesky" if name in ("auto", "condensed") else name

    def _coupling_shift(self, operator: AssembledOperator) -> np.ndarray:
        rows, sums, halo = operator.rows, operator.absolute_sums, operator.unknowns.halo
        sizes = (
            sums if operator.spread_of(sums) > _MOST_UNSCALED_SPREAD else np.ones(operator.count)
        )
        row, column = rows.ghost.row_numbers(), rows.ghost.indices
        entries = np.abs(rows.ghost.values) / np.sqrt(sizes[row] * halo.fetch(sizes)[column])
        owner = parts_of(operator.unknowns.ghosts)[0][column]
        blocks = ((owner == neighbour) & (entries > 0) for neighbour in np.unique(owner))
        total = sum(norm_bound(row[kept], column[kept], entries[kept]) for kept in blocks)
        return total * sizes * operator.coupled


def norm_bound(rows: np.ndarray, columns: np.ndarray, entries: np.ndarray) -> float:
    """An upper bound on the 2-norm of any matrix B with these absolute entries.

    For every positive w, ‖B‖² ≤ max (|B|ᵀ|B|w)/w (Collatz and Wielandt). Power steps on w
    tighten the bound, and unlike a Rayleigh quotient it never falls below the truth.
    """
    if len(entries) == 0:
        return 0.0
    rows, columns = (np.unique(numbers, return_inverse=True)[1] for numbers in (rows, columns))
    largest = entries.max()
    entries = entries / largest
    w = np.ones(columns.max() + 1)
    for _ in range(_POWER_STEPS):
        image = np.bincount(columns, entries * np.bincount(rows, entries * w[columns])[rows])
        bound = (image / w).max()
        w = np.maximum(image / image.max(), 1e-100)
    return float(largest * np.sqrt(bound))
