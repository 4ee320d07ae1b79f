"""The coarse matrix Pᴴ·A·P, one row of nodes at a time, so that no half product is stored.

Each rank multiplies with its own rows of A. What it finds for another rank's coarse rows it sends
there, to be added in as that rank forms them.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..runtime import jit
from ..runtime.jit import kernel
from ..system.numbering import Numbering
from ..system.rows import CSR, empty_part, offsets
from ..system.vectors import IS_COMPLEX, uint64
from .dense import shape_of
from .level import Level, coarse_level
from .prolongator import Prolongator
from .subspaces import block_diagonal
from .triple_product import Factors, Received, block_rows, new_scratch, scalar_rows


def galerkin_product(
    level: Level, prolongator: Prolongator, unit: float, most: float = math.inf
) -> Level:
    """Without the blocks between subspaces. Collective. See `coarse_level` for `unit`.

    A level with more than `most` entries may be left unfinished.
    """
    if prolongator.subspaces:
        part, columns = block_diagonal([_product(level, each) for each in prolongator.subspaces])
    else:
        part, columns = _product(level, prolongator, most)
    return coarse_level(part, prolongator.width, columns, unit)


def _product(
    level: Level, prolongator: Prolongator, most: float = math.inf
) -> tuple[CSR, Numbering]:
    ranks, own = level.nodes.ranks, prolongator.blocks
    shape, touched = shape_of(prolongator.height, prolongator.width), prolongator.columns.known
    by_column = CSR(
        offsets(np.bincount(own.indices, minlength=touched)),
        np.empty_like(own.indices),
        np.empty_like(own.indices),
    )
    _transpose(own, by_column.indptr.copy(), by_column)
    known, columns = _with_ghost_rows(level.nodes, prolongator)
    factors = Factors(level.rows.parts, level.rows.drop_tolerances, known, by_column)
    received = Received(np.zeros(touched + 1, PETSc.IntType), np.zeros(0, np.int64), empty_part(0))
    if ranks.size > 1:
        foreign = _rows(shape, factors, received, range(columns.owned, touched), columns)
        received, columns = _exchange(foreign, prolongator, columns)
    part = _rows(shape, factors, received, range(columns.owned), columns, most)
    if ranks.size > 1:  # some ghosts served only the rows that were sent away
        columns, part.indices[:] = columns.without_ghosts().including(columns.keys(part.indices))
    return part, columns


def _with_ghost_rows(nodes: Numbering, prolongator: Prolongator) -> tuple[CSR, Numbering]:
    own, height, width, columns, _ = prolongator
    if nodes.ranks.size == 1:
        return own, columns
    indptr, halo = nodes.halo.of_rows(own.indptr)
    columns, indices = columns.including(halo.deliver(columns.keys(own.indices[halo.sources])))
    values = halo.widened(height * width).fetch(own.values)
    pairs = zip(own, (indptr[1:] + own.indptr[-1], indices, values), strict=True)
    return CSR(*map(np.concatenate, pairs)), columns


def _exchange(
    foreign: CSR, prolongator: Prolongator, columns: Numbering
) -> tuple[Received, Numbering]:
    """Send the rows of the prolongator's ghost columns to their owners."""
    rows = prolongator.columns.halo.sources
    indptr, halo = prolongator.columns.halo.reversed().of_rows(foreign.indptr)
    columns, indices = columns.including(halo.fetch(columns.keys(foreign.indices)))
    panels = CSR(indptr, indices, halo.widened(prolongator.width**2).fetch(foreign.values))
    starts = offsets(np.bincount(rows, minlength=columns.owned))
    return Received(starts, np.argsort(rows, kind="stable"), panels), columns


def _rows(
    shape: Any,
    factors: Factors,
    received: Received,
    rows: range,
    columns: Numbering,
    most: float = math.inf,
) -> CSR:
    """These rows of the product. Their size is not known, but untouched pages cost nothing."""
    height, width = map(len, shape)
    scratch = new_scratch(len(factors.prolongator.indptr) - 1, columns.known, height, width)
    is_scalar = height == width == 1 and not IS_COMPLEX and jit.is_enabled()
    multiply = scalar_rows if is_scalar else functools.partial(block_rows, shape)
    indptr, done = np.zeros(len(rows) + 1, PETSc.IntType), 0
    room = sum(len(part.values) for part in factors.parts) // width**2 + columns.known
    out = empty_part(0)
    while True:
        earlier = out
        out = CSR(
            indptr, np.empty(room, PETSc.IntType), np.empty(room * width**2, out.values.dtype)
        )
        out.indices[: len(earlier.indices)] = earlier.indices
        out.values[: len(earlier.values)] = earlier.values
        done = multiply(factors, received, scratch, rows.start, done, out)
        end = int(indptr[done])
        if done == len(rows) or end * width**2 > most:
            indptr[done:] = end
            return CSR(indptr, out.indices[:end], out.values[: end * width**2])
        room *= 2


@kernel
def _transpose(matrix: CSR, ends: np.ndarray, by_column: CSR) -> None:
    for node in range(len(matrix.indptr) - 1):
        for entry in range(uint64(matrix.indptr[node]), uint64(matrix.indptr[node + 1])):
            column = uint64(matrix.indices[entry])
            by_column.indices[uint64(ends[column])] = node
            by_column.values[uint64(ends[column])] = entry
            ends[column] += 1
