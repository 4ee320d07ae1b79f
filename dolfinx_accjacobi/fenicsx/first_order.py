"""The continuous first-order space under a higher-order or discontinuous one."""

from __future__ import annotations

import basix
import numpy as np
from dolfinx.fem import FunctionSpace
from petsc4py import PETSc

from ..system.fields import FirstOrder
from . import compat
from .modes import constants, rigid_motions
from .nodes import Field, without_rounding

_CELLS = ("interval", "triangle", "tetrahedron", "quadrilateral", "hexahedron")


def has_first_order(field: Field) -> bool:
    """Whether the field holds that space and more."""
    element = field.lagrange_element
    if element is None or element.cell_type.name not in _CELLS:
        return False
    return element.degree >= (1 if element.discontinuous else 2)


def first_order(V: FunctionSpace) -> FirstOrder:
    """Its nodes are the mesh's vertices, so no function space is built. Collective."""
    field = Field(V)
    mesh, element = V.mesh, field.lagrange_element
    cell = getattr(basix.CellType, element.cell_type.name)  # Basix 0.8 has two such enums
    linear = basix.create_element(basix.ElementFamily.P, cell, 1)
    weights = without_rounding(np.asarray(linear.tabulate(0, element.points))[0, :, :, 0])
    vertices = compat.entries(mesh.topology.connectivity(mesh.topology.dim, 0))
    vertices, vertex_map = vertices.reshape(-1, linear.dim), mesh.topology.index_map(0)
    numbers = np.concatenate([np.arange(*vertex_map.local_range), vertex_map.ghosts])

    cells, places = field.places
    kept = (weights != 0)[places]
    starts = np.zeros(len(cells) + 1, PETSc.IntType)
    np.cumsum(np.count_nonzero(weights, axis=1)[places], out=starts[1:])
    columns = numbers.astype(PETSc.IntType)[vertices[cells][kept]]
    sizes = [(m.size_local, m.size_global) for m in (V.dofmap.index_map, vertex_map)]
    csr = starts, columns, weights[places][kept].astype(PETSc.ScalarType)
    interpolation = PETSc.Mat().createAIJ(sizes, csr=csr, comm=mesh.comm)

    if field.is_displacement:
        nodes = np.empty(len(numbers), np.int32)
        nodes[vertices] = compat.geometry_nodes(mesh.geometry)[:, : linear.dim]
        points = mesh.geometry.x[nodes[: vertex_map.size_local], : mesh.geometry.dim]
        modes = rigid_motions(points, mesh.comm)
    else:
        modes = constants(vertex_map.size_local, field.components)
    columnwise = modes.reshape(len(modes), vertex_map.size_local * field.components).T
    return FirstOrder(interpolation, np.ascontiguousarray(columnwise, PETSc.ScalarType))
