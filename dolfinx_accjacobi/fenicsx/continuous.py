"""The continuous space under a higher-order, discontinuous or mixed one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import basix
import numpy as np
from petsc4py import PETSc

from ..system.fields import CoarseSpace
from ..system.numbering import keys_of, unknown_keys
from ..system.rows import CSR, merged, offsets
from . import compat
from .modes import constants, rigid_motions
from .nodes import Field, without_rounding

CELLS = ("interval", "triangle", "tetrahedron", "quadrilateral", "hexahedron")


class Nodes:
    """Those of the continuous scalar space of a degree. The vertices need no space. Collective."""

    def __init__(self, mesh: Any, degree: int = 1) -> None:
        self._mesh, self._field = mesh, None
        if degree == 1:
            cell = getattr(basix.CellType, mesh.topology.cell_type.name)
            self.element = basix.create_element(basix.ElementFamily.P, cell, 1)
            table = compat.entries(mesh.topology.connectivity(mesh.topology.dim, 0))
            self.of_cells, index_map = (
                table.reshape(-1, self.element.dim),
                mesh.topology.index_map(0),
            )
        else:
            self._field = field = Field(compat.lagrange_space(mesh, degree))
            self.element, index_map = field.element, field.V.dofmap.index_map
            self.of_cells = field.cell_dofs()[:, :, 0]
        own = keys_of(mesh.comm.rank, np.arange(*index_map.local_range))
        self.keys = np.concatenate([own, keys_of(index_map.owners, index_map.ghosts)])
        self.first, self.owned, self.total = (
            index_map.local_range[0],
            len(own),
            index_map.size_global,
        )

    def points(self) -> np.ndarray:
        """Of the owned ones, and then of the ghost vertices."""
        if self._field is not None:
            return self._field.points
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
    first, dim = fields[0], fields[0].V.mesh.geometry.dim
    if len(fields) == 1:
        return first.is_displacement and not first.is_part
    are_scalar = all(field.components == 1 and not field.is_global for field in fields)
    return len(fields) == dim and are_scalar and _are_nodal(fields)


def _are_nodal(fields: Sequence[Field]) -> bool:
    """Whether the vertices of one mesh can interpolate them all."""
    return bool(fields) and all(
        field.is_nodal
        and field.element is not None
        and field.element.cell_type.name in CELLS
        and field.V.mesh is fields[0].V.mesh
        for field in fields
    )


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
    modes = _modes(local, nodes, nodes.owned + extra * (comm.rank == comm.size - 1))
    if len(fields) == 1 and not fields[0].is_part:
        weights = nodes.interpolation(fields[0])
        components = np.tile(np.arange(width, dtype=np.int16), len(fields[0].rows))
        return [CoarseSpace(weights, keys, nodes.first, modes, width, components)]
    weights, components = _by_row(fields, nodes, width)
    if is_solid or any(field.is_displacement for field in local):
        return [CoarseSpace(weights, keys, nodes.first, modes, width, components)]
    # Without rotations, each component is better aggregated by itself.
    columns = weights.indices * width + components.repeat(np.diff(weights.indptr))
    weights, constant = weights._replace(indices=columns), modes.sum(axis=1, keepdims=True)
    keys, first = unknown_keys(keys, width), nodes.first * width
    return [CoarseSpace(weights, keys, first, constant, 1, 0 * components)]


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


def _modes(fields: Sequence[Field], nodes: Nodes, total: int) -> np.ndarray:
    """As columns. The nodes of global unknowns move like the centre."""
    parts = [
        rigid_motions(nodes.points()[: nodes.owned], field.V.mesh.comm)
        if field.is_displacement
        else constants(nodes.owned, field.components)
        for field in fields
    ]
    width, count = sum(part.shape[2] for part in parts), sum(map(len, parts))
    modes, component, first = np.zeros((total, width, count), PETSc.ScalarType), 0, 0
    for part in parts:
        number, _, size = part.shape
        block = modes[:, component : component + size, first : first + number]
        block[: nodes.owned], block[nodes.owned :] = (
            part.transpose(1, 2, 0),
            np.eye(size, number),
        )
        component, first = component + size, first + number
    return modes.reshape(-1, count)
