"""The auxiliary spaces of H(curl), after Hiptmair and Xu (2007).

They are the gradients of a continuous scalar, and each component of a first-order vector. In the
plane, H(div) is H(curl) turned by a right angle. The interpolations come from tables on the
reference cell, several times as fast as DOLFINx assembles them.
"""

from typing import Any

import numpy as np

from ..system.fields import CoarseSpace
from .nodes import CELLS, Field, Nodes, sparse_rows

# By how much the degree of a family's potentials exceeds its own.
_CURL, _DIV = {"N1E": 0, "N2E": 1}, {"RT": 0, "BDM": 1}
_DIRECTIONS = np.sqrt([[1, 2, 5], [7, 1, 3]])  # which no edge or face of a regular mesh is across
_ROUNDING = 1e-13


def is_vector_element(field: Field) -> bool:
    """Whether it is a whole, conforming space of H(curl) or H(div)."""
    element = None if field.is_part or field.components > 1 else field.element
    return element is not None and element.family.name in _CURL | _DIV and not element.discontinuous


def has_auxiliary_spaces(field: Field) -> bool:
    family, cell = field.element.family.name, field.element.cell_type.name
    is_complete = cell in ("triangle", "tetrahedron") or not (_CURL | _DIV)[family]
    return cell in CELLS and is_complete and (family in _CURL or field.V.mesh.topology.dim == 2)


def constant_field(field: Field) -> np.ndarray:
    """The gradient of a linear function; for H(div) in 3D, a cross product of two. Collective."""
    vertices, unknowns = Nodes(field.V.mesh), _Unknowns(field)
    slopes, points = unknowns.basis(vertices.element)[1:], vertices.points()
    first, second = (np.einsum("ij,j", points, along[: points.shape[1]]) for along in _DIRECTIONS)
    if len(slopes) == 2 or field.element.family.name in _CURL:
        weights, corners = unknowns.of(slopes, vertices.of_cells)
        return np.einsum("ka,ka->k", weights, first[corners])
    crossed = np.cross(slopes[:, :, :, None], slopes[:, :, None], axis=0)
    weights, corners = unknowns.of(crossed, vertices.of_cells)
    return np.einsum("kab,ka,kb->k", weights, first[corners], second[corners])


def auxiliary_spaces(field: Field, **_: bool) -> list[CoarseSpace]:
    """Collective."""
    mesh, unknowns = field.V.mesh, _Unknowns(field)
    vertices, components = Nodes(mesh), np.zeros(len(field.rows), np.int16)

    def space(weights: np.ndarray, columns: np.ndarray, nodes: Nodes) -> CoarseSpace:
        matrix = sparse_rows(weights, columns)
        return CoarseSpace(matrix, nodes.keys, nodes.first, nodes.owned, 1, components)

    degree = field.element.degree + (_CURL | _DIV)[field.element.family.name]
    potentials = vertices if degree == 1 else Nodes(mesh, degree)
    slopes, hats = unknowns.basis(potentials.element)[1:], unknowns.basis(vertices.element)
    spaces = [space(*unknowns.of(slopes, potentials.of_cells), potentials)]
    # A hat function along an axis is that function times the gradient of the coordinate.
    table, corners = unknowns.of(hats[0, :, :, None] * hats[1:, :, None], vertices.of_cells)
    for axis in vertices.points().T:
        weights = np.einsum("kab,kb->ka", table, axis[corners] - axis[corners[:, :1]])
        weights *= np.abs(weights) > _ROUNDING * np.abs(axis[corners])  # an edge across the axis
        spaces.append(space(weights, corners, vertices))
    return spaces


class _Unknowns:
    """The functionals behind a field's owned unknowns."""

    def __init__(self, field: Field) -> None:
        self._element, (self._cells, places) = field.element, field.places
        self._kinds = _orientations(field) * self._element.dim + places
        self._functionals = _functionals(self._element)

    def basis(self, scalar: Any) -> np.ndarray:
        """An element's values and then its slopes, by point and function."""
        return np.asarray(scalar.tabulate(1, self._element.points))[..., 0]

    def of(self, fields: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each unknown of these vector fields, and the nodes of its cell that they belong to.

        `fields` is by direction and point, and then by node or pair of nodes. An unknown sees only
        the nodes of its own edge, face or cell, so the others are left out.
        """
        table = np.einsum("ldq,dq...->l...", self._functionals, fields)
        table *= np.abs(table) > _ROUNDING * np.abs(table).max()
        by_pair = table.reshape(*table.shape[:2], -1) != 0
        is_seen = by_pair.any(axis=2) | by_pair.any(axis=1) & (table.ndim > 2)
        seen = np.argsort(~is_seen, axis=1, kind="stable")[:, : is_seen.sum(axis=1).max()]
        table = np.array(
            [row[np.ix_(*[own] * row.ndim)] for row, own in zip(table, seen, strict=True)]
        )
        return table[self._kinds], nodes[self._cells[:, None], seen[self._kinds]]


def _functionals(element: Any) -> np.ndarray:
    """The weight of each direction and point in each unknown, for the 8 orientations in turn.

    An orientation's lowest bit reflects an edge or a face, and the others count a face's rotations.
    """
    count, edges = element.dim, len(element.entity_dofs[1])
    weights = np.asarray(element.interpolation_matrix).reshape(count, -1, len(element.points))
    if element.family.name in _DIV and weights.shape[1] == 2:
        weights = weights[:, ::-1] * [[1], [-1]]
    base, identity = np.asarray(element.base_transformations()), np.eye(count)
    # Each acts on the unknowns of one edge or face, so their changes add.
    reflection = identity + (np.concatenate([base[:edges], base[edges + 1 :: 2]]) - identity).sum(0)
    rotation = identity + (base[edges::2] - identity).sum(axis=0)
    tables = []
    for turns, flips in np.ndindex(4, 2):
        change = np.linalg.matrix_power(rotation, turns) @ (reflection if flips else identity)
        tables.append(np.einsum("kl,kdq->ldq", np.linalg.inv(change), weights))
    return np.concatenate(tables)


def _orientations(field: Field) -> np.ndarray:
    """That of each owned unknown's edge or face, in the cell that `places` names."""
    topology, dofs, (cells, places) = field.V.mesh.topology, field.element.entity_dofs, field.places
    faces = dofs[2] if topology.dim == 3 else []
    shifts, masks = np.zeros((2, field.element.dim), np.uint32)
    for number, unknowns in enumerate(faces):
        shifts[unknowns], masks[unknowns] = 3 * number, 7
    for number, unknowns in enumerate(dofs[1]):
        shifts[unknowns], masks[unknowns] = 3 * len(faces) + number, 1
    topology.create_entity_permutations()
    return (topology.get_cell_permutation_info()[cells] >> shifts[places]) & masks[places]
