"""The fields of a DOLFINx space, and where their nodes lie. Nothing here communicates."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from dolfinx.fem import FunctionSpace

from . import compat


def without_rounding(weights: np.ndarray) -> np.ndarray:
    """Tabulated basis functions, with exact zeros where they vanish."""
    return np.where(abs(weights) > 100 * np.finfo(weights.dtype).eps, weights, 0)


def row_count(V: FunctionSpace) -> int:
    """How many of the space's unknowns this rank owns."""
    return V.dofmap.index_map.size_local * V.dofmap.index_map_bs


class Field:
    """A space that is not mixed, or such a part of one. Its matrix rows begin at `offset`."""

    def __init__(self, V: FunctionSpace, offset: int = 0) -> None:
        self.V, self.offset, self.is_part = V, offset, len(V.component()) > 0
        self.components: int = max(V.element.num_sub_elements, 1)
        self.is_nodal: bool = V.element.interpolation_ident

    @property
    def is_displacement(self) -> bool:
        """Whether it has one nodal component for each direction of a 2D or 3D mesh."""
        has_directions = self.components == self.V.mesh.geometry.dim > 1
        return self.is_nodal and has_directions and not self.is_global

    @property
    def is_global(self) -> bool:
        """Whether it is a few numbers for the whole mesh."""
        return self.V.dofmap.index_map.size_global == 1 and not self.is_part

    @functools.cached_property
    def element(self) -> Any:
        """Its Basix element, which is a scalar one if it has components."""
        try:
            return self.V.element.basix_element
        except RuntimeError:  # as for a quadrature element
            return None

    @property
    def lagrange_element(self) -> Any:
        """Its scalar Basix element, if that is a nodal Lagrange one."""
        is_lagrange = self.is_nodal and self.element is not None and self.element.family.name == "P"
        return self.element if is_lagrange else None

    @functools.cached_property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        """For each owned node, a cell that has it and its number within that cell."""
        nodes, index_map = self.cell_dofs()[:, :, 0], self.V.dofmap.index_map
        places = np.full(index_map.size_local + index_map.num_ghosts, -1)
        places[nodes.ravel()] = np.arange(nodes.size)
        places = places[: index_map.size_local]
        return np.divmod(places[places >= 0], nodes.shape[1])

    @functools.cached_property
    def rows(self) -> np.ndarray:
        """The local matrix row of each owned node and component."""
        if self.is_part:
            return self.offset + self.cell_dofs()[self.places]
        return self.offset + np.arange(row_count(self.V)).reshape(-1, self.components)

    def cell_dofs(self) -> np.ndarray:
        """By cell, node and component. Only a part's dofmap spells its components out."""
        shape = self.V.dofmap.dof_layout.num_dofs, self.components if self.is_part else 1
        return compat.entries(self.V.dofmap.list).reshape(-1, *shape)

    @functools.cached_property
    def points(self) -> np.ndarray:
        """The owned nodes' coordinates. DOLFINx's own routine maps every node of every cell."""
        geometry, (cells, numbers) = self.V.mesh.geometry, self.places
        weights = compat.geometry_basis(geometry, compat.reference_points(self.V.element))
        corners = compat.geometry_nodes(geometry)
        points = np.empty((len(cells), geometry.dim))
        for number, row in enumerate(without_rounding(weights)):
            chosen, used = np.flatnonzero(numbers == number), np.flatnonzero(row)
            around = geometry.x[corners[cells[chosen, None], used], : geometry.dim]
            points[chosen] = np.einsum("j,ijk->ik", row[used], around)
        return points


def fields_of(V: FunctionSpace, offset: int) -> Iterator[Field]:
    if compat.is_mixed(V):
        for number in range(V.element.num_sub_elements):
            yield from fields_of(V.sub(number), offset)
    else:
        yield Field(V, offset)
