"""Several scalar spaces as one level. Each rank numbers its nodes of the first, then the second."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from ..system.numbering import Numbering
from ..system.rows import CSR, merged, offsets
from .prolongator import Prolongator


def side_by_side(subspaces: Sequence[Prolongator]) -> Prolongator:
    columns, places = _joined([each.columns for each in subspaces])
    pieces = [
        (slice(None), each.blocks._replace(indices=place[each.blocks.indices]))
        for each, place in zip(subspaces, places, strict=True)
    ]
    whole = merged(len(subspaces[0].blocks.indptr) - 1, pieces)
    return Prolongator(whole, 1, 1, columns, tuple(subspaces))


def block_diagonal(blocks: Sequence[tuple[CSR, Numbering]]) -> tuple[CSR, Numbering]:
    parts, numberings = zip(*blocks, strict=True)
    columns, places = _joined(numberings)
    indptr = offsets(np.concatenate([np.diff(part.indptr) for part in parts]))
    indices = [place[part.indices] for part, place in zip(parts, places, strict=True)]
    return CSR(indptr, np.concatenate(indices), np.concatenate([p.values for p in parts])), columns


def _joined(numberings: Sequence[Numbering]) -> tuple[Numbering, list[np.ndarray]]:
    """The whole numbering, and what it makes of each one's owned and ghost nodes. Collective."""
    *starts, owned = itertools.accumulate((each.owned for each in numberings), initial=0)
    whole = Numbering(numberings[0].ranks, owned)
    keys = [
        each.extended(whole.keys(start + np.arange(each.owned)))
        for each, start in zip(numberings, starts, strict=True)
    ]
    whole, nodes = whole.including(np.concatenate(keys))
    return whole, np.split(nodes, np.cumsum([each.known for each in numberings])[:-1])
