"""What only a matrix's function space knows. `attach_space` leaves it on the Mat."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

SPACE_ATTRIBUTE = "dolfinx_accjacobi.space"
OUR_MODES = "dolfinx_accjacobi.attached"  # marks a near null space that `attach_space` has set


class FirstOrder(NamedTuple):
    """The continuous first-order space on the same mesh, as a coarse level."""

    interpolation: PETSc.Mat  # AIJ, from its nodes to the matrix's; the caller destroys it
    modes: np.ndarray  # its near null space as columns, on the unknowns that this rank owns


@dataclass(frozen=True, eq=False)
class Space:
    """A field has one unit, and a component is a scalar: a displacement in 3D is 1 and 3."""

    field_of_row: np.ndarray  # for the rows that this rank owns, numbered alike on all ranks
    component_of_row: np.ndarray  # numbered through all fields
    field_count: int
    component_count: int
    is_continuous: bool = False  # known to be, in every field
    first_order: Callable[[], FirstOrder] | None = None  # collective; None if it is no coarser


def attached_space(matrix: PETSc.Mat) -> Space | None:
    return matrix.getAttr(SPACE_ATTRIBUTE)


def space_of(matrix: PETSc.Mat) -> Space:
    """The attached space, or what a bare matrix shows: the blocks of a nest, its block size."""
    if space := attached_space(matrix):
        return space
    count = matrix.getLocalSize()[0]
    if matrix.getType() != "nest":
        size = matrix.getBlockSize()
        components = np.tile(np.arange(size, dtype=np.int16), count // size)
        return Space(np.zeros(count, np.int16), components, 1, size)
    fields, first = np.zeros(count, np.int16), matrix.getOwnershipRange()[0]
    blocks = matrix.getNestISs()[0]
    for number, rows in enumerate(blocks):
        fields[rows.getIndices() - first] = number
    return Space(fields, fields, len(blocks), len(blocks))
