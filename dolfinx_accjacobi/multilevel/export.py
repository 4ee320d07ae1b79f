"""The hierarchy's matrices as PETSc's."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from ..runtime.ranks import Ranks
from ..system.rows import offsets, spread
from .level import Level
from .prolongator import Prolongator


def coarse_matrix(level: Level) -> PETSc.Mat:
    """Collective."""
    rows, ranks = level.rows.split(1), level.nodes.ranks
    part = rows.parts[0]
    columns = rows.nodes.global_numbers()[part.indices]
    return _assembled(ranks, (level.count, level.count), part.row_numbers(), columns, part.values)


def prolongator_matrix(prolongator: Prolongator) -> PETSc.Mat:
    """Collective."""
    blocks, height, width, numbering, _ = prolongator
    rows = spread(blocks.row_numbers(), height).repeat(width)
    columns = spread(numbering.global_numbers()[blocks.indices].repeat(height), width)
    sizes = (len(blocks.indptr) - 1) * height, numbering.owned * width
    return _assembled(numbering.ranks, sizes, rows, columns, blocks.values)


def _assembled(
    ranks: Ranks, sizes: tuple[int, int], rows: np.ndarray, columns: np.ndarray, values: np.ndarray
) -> PETSc.Mat:
    order = np.argsort(rows * (columns.max(initial=0) + 1) + columns, kind="stable")
    indptr = offsets(np.bincount(rows, minlength=sizes[0]))
    csr = indptr, columns[order].astype(PETSc.IntType), values[order]
    return PETSc.Mat().createAIJ([(size, None) for size in sizes], csr=csr, comm=ranks.petsc)
