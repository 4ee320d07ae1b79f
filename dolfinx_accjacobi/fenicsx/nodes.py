"""The fields of a DOLFINx space, where their nodes lie, and the continuous space under them."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import basix
import numpy as np
from dolfinx.fem import FunctionSpace
from petsc4py import PETSc

from ..system.fields import CoarseSpace
from ..system.numbering import keys_of, unknown_keys
from ..system.rows import CSR, merged, offsets
from . import compat

CELLS = ("interval", "triangle", "tetrahedron", "quadrilateral", "hexahedron")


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


class Nodes:
    """Those of the continuous scalar space of a degree. The vertices need no space. Collective."""

    def __init__(self, mesh: Any, degree: int = 1) -> None:
        self._mesh = mesh
        if degree == 1:
            cell = getattr(basix.CellType, mesh.topology.cell_type.name)
            self.element = basix.create_element(basix.ElementFamily.P, cell, 1)
            table = compat.entries(mesh.topology.connectivity(mesh.topology.dim, 0))
            self.of_cells = table.reshape(-1, self.element.dim)
            index_map = mesh.topology.index_map(0)
        else:
            field = Field(compat.lagrange_space(mesh, degree))
            self.element, index_map = field.element, field.V.dofmap.index_map
            self.of_cells = field.cell_dofs()[:, :, 0]
        own = keys_of(mesh.comm.rank, np.arange(*index_map.local_range))
        self.keys = np.concatenate([own, keys_of(index_map.owners, index_map.ghosts)])
        self.first = index_map.local_range[0]
        self.owned = len(own)
        self.total = index_map.size_global

    def points(self) -> np.ndarray:
        """Of the owned and ghost vertices."""
        geometry, nodes = self._mesh.geometry, np.empty(len(self.keys), np.int32)
        nodes[self.of_cells] = compat.geometry_vertices(geometry, self.element.dim)
        return geometry.x[nodes, : geometry.dim]

    def interpolation(self, field: Field) -> CSR:
        """To the field's owned nodes."""
        values = np.asarray(self.element.tabulate(0, field.element.points))[0, :, :, 0]
        cells, places = field.places
        return sparse_rows(without_rounding(values)[places], self.of_cells[cells])


def sparse_rows(weights: np.ndarray, columns: np.ndarray) -> CSR:
    """From two tables with a row for each node."""
    kept = weights != 0
    indptr = offsets(np.einsum("ij->i", kept.view(np.int8), dtype=PETSc.IntType))
    indices = columns[kept].astype(PETSc.IntType, copy=False)
    return CSR(indptr, indices, weights[kept].astype(PETSc.ScalarType, copy=False))


def may_be_solid(fields: Sequence[Field]) -> bool:
    """Whether they are one displacement, or as many scalars as it has components."""
    if len(fields) == 1:
        return fields[0].is_displacement and not fields[0].is_part
    are_scalar = all(field.components == 1 and not field.is_global for field in fields)
    return len(fields) == fields[0].V.mesh.geometry.dim and are_scalar and _are_nodal(fields)


def _are_nodal(fields: Sequence[Field]) -> bool:
    """Whether the vertices of one mesh can interpolate them all."""
    if not fields or any(not each.is_nodal or each.element is None for each in fields):
        return False
    is_one_mesh = all(field.V.mesh is fields[0].V.mesh for field in fields)
    return is_one_mesh and fields[0].element.cell_type.name in CELLS


def has_continuous_space(fields: Sequence[Field]) -> bool:
    """Whether that space is smaller, or gathers the scattered components of a displacement."""
    if not _are_nodal(local := [field for field in fields if not field.is_global]):
        return False
    if any(field.element.degree >= (1 if field.element.discontinuous else 2) for field in local):
        return True
    return len(fields) > 1 and any(field.is_displacement for field in local)


def continuous_space(*fields: Field, is_solid: bool = False) -> list[CoarseSpace]:
    """A node has an unknown for each component. Global ones get nodes at the end. Collective."""
    if not (is_solid or has_continuous_space(fields)):
        return []
    local = [field for field in fields if not field.is_global]
    # A penalty on jumps leaves every continuous function soft, and not only those of first order.
    degree = max([1, *(field.element.degree for field in local if field.element.discontinuous)])
    nodes, comm = Nodes(mesh := local[0].V.mesh, degree), mesh.comm
    width = sum(field.components for field in local)
    extra = -(-sum(field.components for field in fields if field.is_global) // width)
    keys = np.append(nodes.keys, keys_of(comm.size - 1, nodes.total + np.arange(extra)))
    owned = nodes.owned + extra * (comm.rank == comm.size - 1)
    if len(fields) == 1 and not fields[0].is_part:
        weights = nodes.interpolation(fields[0])
        components = np.tile(np.arange(width, dtype=np.int16), len(fields[0].rows))
        return [CoarseSpace(weights, keys, nodes.first, owned, width, components)]
    weights, components = _by_row(fields, nodes, width)
    if is_solid or any(field.is_displacement for field in local):
        return [CoarseSpace(weights, keys, nodes.first, owned, width, components)]
    # Without rotations, each component is better aggregated by itself.
    columns = weights.indices * width + components.repeat(np.diff(weights.indptr))
    keys, first, size = unknown_keys(keys, width), nodes.first * width, owned * width
    return [CoarseSpace(weights._replace(indices=columns), keys, first, size, 1, 0 * components)]


def _by_row(fields: Sequence[Field], nodes: Nodes, width: int) -> tuple[CSR, np.ndarray]:
    """The weights for the single rows of a mixed space, and their components."""
    pieces, local_count, global_count = [], 0, len(nodes.keys) * width
    components = np.zeros(sum(field.rows.size for field in fields), np.int16)
    for field in fields:
        weights = None if field.is_global else nodes.interpolation(field)
        for rows in field.rows.T:
            if weights is not None:
                pieces.append((rows, weights))
                components[rows], local_count = local_count, local_count + 1
                continue
            node, components[rows] = divmod(global_count, width)
            pieces.append(
                (rows, sparse_rows(np.ones((len(rows), 1)), np.full((len(rows), 1), node)))
            )
            global_count += 1
    return merged(len(components), pieces), components
