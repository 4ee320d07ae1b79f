"""What only a matrix's function space knows. `attach_space` leaves it on the Mat."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from .rows import CSR

SPACE_ATTRIBUTE = "dolfinx_accjacobi.space"
OUR_MODES = "dolfinx_accjacobi.attached"  # marks a near null space that `attach_space` has set


class CoarseSpace(NamedTuple):
    """A space that the mesh offers as a first coarse level. Its nodes have `width` unknowns."""

    weights: CSR  # from the nodes in `keys` to this rank's nodes of the matrix
    keys: np.ndarray  # as in `Numbering`
    first: int  # the number of this rank's first node
    owned: int  # how many it owns
    width: int
    components: np.ndarray  # for each row of the matrix, the unknown that it takes from a node


class Motions(NamedTuple):
    """The translations, and the affine field slope·point for each of the `slopes`."""

    points: np.ndarray
    slopes: np.ndarray

    @classmethod
    def rigid(cls, points: np.ndarray) -> "Motions":
        planes = [np.outer(*pair) for pair in itertools.combinations(np.eye(points.shape[1]), 2)]
        return cls(points, np.array([plane.T - plane for plane in planes]) / 2**0.5)

    def columns(self, components: np.ndarray) -> list[np.ndarray]:
        """Their values in rows with these components. Each point has equally many rows."""
        nodes = np.arange(len(components)) * len(self.points) // max(len(components), 1)
        fields = (np.einsum("nk,ik->ni", self.points, slope) for slope in self.slopes)
        translations = (1.0 * (components == axis) for axis in range(self.points.shape[1]))
        return [*translations, *(field[nodes, components] for field in fields)]


@dataclass(frozen=True, eq=False)
class Space:
    """The function space of a matrix's rows.

    A field has one unit, and a component is a scalar: a displacement in 3D is 1 field of 3.
    """

    field_of_row: np.ndarray  # for the rows that this rank owns, numbered alike on all ranks
    component_of_row: np.ndarray  # numbered through all fields
    field_count: int
    component_count: int
    is_continuous: bool = False  # known to be, in every field
    node_size: int = 1  # of the nodes that `coarse_spaces` interpolate to
    # Collective. A continuous space, or the auxiliary spaces, whose corrections are added.
    # With `is_solid=True`, scalar fields are gathered into nodes as a displacement's components.
    coarse_spaces: Callable[..., list[CoarseSpace]] | None = None
    points: np.ndarray | None = None  # of the nodes, if all components may be one displacement's
    displacement: np.ndarray | None = None  # a view of its present values, if they are known
    constant: Callable[[], np.ndarray] | None = None  # a constant field, if its values differ
    degree: int = 1  # of the continuous fields
    moment_fields: tuple[int, ...] = ()  # those whose unknowns are not values at points
    # Errors of little energy that no coarse space holds: the bending of a thin structure, or the
    # fields without divergence of H(div) in 3D.
    has_soft_modes: bool = False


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
    fields = np.zeros(count, np.int16)
    first = matrix.getOwnershipRange()[0]
    blocks = matrix.getNestISs()[0]
    for number, rows in enumerate(blocks):
        fields[rows.getIndices() - first] = number
    return Space(fields, fields, len(blocks), len(blocks))
