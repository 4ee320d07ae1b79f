"""Several scalar spaces as one level. Each rank numbers its nodes of the first, then the second."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from ..system.halo import Numbering
from ..system.rows import CSR, offsets, runs
from .prolongator import Prolongator


def side_by_side(subspaces: Sequence[Prolongator]) -> Prolongator:
    columns, places = _joined([each.columns for each in subspaces])
    lengths = [np.diff(each.blocks.indptr) for each in subspaces]
    indptr = offsets(np.sum(lengths, axis=0))
    whole = CSR(indptr, np.empty(indptr[-1], PETSc.IntType), np.empty(indptr[-1], PETSc.ScalarType))
    ends = indptr[:-1].copy()
    for each, place, length in zip(subspaces, places, lengths, strict=True):
        entries = runs(ends, length)
        whole.indices[entries], whole.values[entries] = (
            place[each.blocks.indices],
            each.blocks.values,
        )
        ends += length
    return Prolongator(whole, 1, 1, columns, tuple(subspaces))


def block_diagonal(blocks: Sequence[tuple[CSR, Numbering]]) -> tuple[CSR, Numbering]:
    parts, numberings = zip(*blocks, strict=True)
    columns, places = _joined(numberings)
    indptr = offsets(np.concatenate([np.diff(part.indptr) for part in parts]))
    indices = [place[part.indices] for part, place in zip(parts, places, strict=True)]
    return CSR(indptr, np.concatenate(indices), np.concatenate([p.values for p in parts])), columns


def _joined(numberings: Sequence[Numbering]) -> tuple[Numbering, list[np.ndarray]]:
    """The whole numbering, and what it makes of each one's owned and ghost nodes."""
    ranges = np.sum([each.ranges for each in numberings], axis=0)
    starts, numbers = ranges[:-1], []
    for each in numberings:
        known = each.global_numbers(np.arange(each.known))
        numbers.append(known + (starts - each.ranges[:-1])[each.owners(known)])
        starts = starts + np.diff(each.ranges)
    whole, nodes = Numbering(numberings[0].ranks, ranges).including(np.concatenate(numbers))
    return whole, np.split(nodes, np.cumsum([each.known for each in numberings])[:-1])
