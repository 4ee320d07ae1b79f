"""A file's cells of the highest dimension, checked and in DOLFINx's order of nodes."""

import re
from dataclasses import dataclass

import basix
import basix.ufl
import numpy as np
from dolfinx.io.utils import cell_perm_gmsh, cell_perm_vtk
from dolfinx.mesh import CellType
from meshio import CellBlock

from ..console import InputError
from .contents import ROUNDING, Contents

_SHAPES = {"vertex": "point", "line": "interval", "curve": "interval", "triangle": "triangle"}
_SHAPES |= {"quad": "quadrilateral", "tetra": "tetrahedron", "hexahedron": "hexahedron"}
# Those whose order of nodes DOLFINx knows.
_DEGREES = dict.fromkeys(["triangle", "quadrilateral", "tetrahedron"], (1, 2, 3))
_DEGREES["hexahedron"] = (1, 2)
# The nodes that a serendipity cell lacks, in VTK's order, each by the corners and the mid-edge
# nodes around it.
_MISSING_NODES = {
    "quad8": [([0, 1, 2, 3], [4, 5, 6, 7])],
    "hexahedron20": [
        ([0, 3, 7, 4], [11, 19, 15, 16]),
        ([1, 2, 6, 5], [9, 18, 13, 17]),
        ([0, 1, 5, 4], [8, 17, 12, 16]),
        ([3, 2, 6, 7], [10, 18, 14, 19]),
        ([0, 1, 2, 3], [8, 9, 10, 11]),
        ([4, 5, 6, 7], [12, 13, 14, 15]),
        (list(range(8)), list(range(8, 20))),
    ],
}
_FLAT_CELL = 1e-12  # volume over the product of the edges' lengths; rounding alone leaves less


@dataclass(frozen=True)
class Cells:
    shape: str
    degree: int
    nodes: np.ndarray  # a row for each cell, with the corners first
    points: np.ndarray


def coordinate_element(shape: str, degree: int, gdim: int) -> basix.ufl._ElementBase:
    variant = basix.LagrangeVariant.equispaced
    return basix.ufl.element("Lagrange", shape, degree, variant, shape=(gdim,))


def shape_of(block: CellBlock) -> str | None:
    name = re.search("|".join(_SHAPES), block.type.lower())
    return name and _SHAPES[name[0]]


def corners_of(block: CellBlock) -> np.ndarray:
    return block.data[:, : len(basix.topology(basix.CellType[shape_of(block)])[0])]


def row_numbers(rows: np.ndarray) -> np.ndarray:
    """Numbers from 0 that are equal for rows with the same entries, in whatever order."""
    rows = np.sort(rows, axis=1)
    order = np.lexsort(rows.T)
    numbers = np.zeros(len(rows), np.int64)
    numbers[order[1:]] = np.cumsum(np.diff(rows[order], axis=0).any(axis=1))
    return numbers


def cells_of(contents: Contents) -> Cells:
    dim = max((block.dim for block in contents.blocks if len(block)), default=0)
    if dim < 2:
        raise InputError("it has no 2D or 3D cells. In Gmsh, is the domain in a physical group?")
    blocks = [block for block in contents.blocks if block.dim == dim and len(block)]
    kinds = {(block.type, block.data.shape[1]) for block in blocks}
    if len(kinds) > 1 or not (shape := shape_of(blocks[0])):
        raise InputError(
            f"it has cells of the kinds {', '.join(sorted(kind for kind, _ in kinds))}. DOLFINx "
            "needs one kind: triangles, quadrilaterals, tetrahedra or hexahedra. Mesh it so."
        )
    kind, nodes = blocks[0].type, np.vstack([block.data for block in blocks]).astype(np.int64)
    # Gmsh's format 2.2 lists a cell once for each of its groups.
    nodes = nodes[np.sort(np.unique(row_numbers(nodes), return_index=True)[1])]
    points = contents.points.astype(float)
    if kind in _MISSING_NODES:
        nodes, points = _complete(nodes, points, _MISSING_NODES[kind])

    degrees = {coordinate_element(shape, d, 1).dim: d for d in _DEGREES[shape]}
    if not (degree := degrees.get(nodes.shape[1])):
        raise InputError(f"its {kind} cells have an order above {max(degrees.values())}. Lower it.")
    # meshio puts cells up to the second order in VTK's order of nodes, and leaves Gmsh's others.
    order = cell_perm_vtk if degree <= 2 or kind.startswith("VTK") else cell_perm_gmsh
    nodes = nodes[:, order(CellType[shape], nodes.shape[1])]
    cells = Cells(shape, degree, nodes, _without_flat_axis(points, nodes, dim))
    _check_volumes(cells, dim)
    return cells


def _complete(
    nodes: np.ndarray, points: np.ndarray, missing: list[tuple[list[int], list[int]]]
) -> tuple[np.ndarray, np.ndarray]:
    """Add nodes where the serendipity map puts them, so that the geometry stays the same."""
    around = np.vstack([nodes[:, np.resize(corners, 8)] for corners, _ in missing])
    numbers = row_numbers(around).reshape(len(missing), -1)  # neighbours share a face's node
    added = np.empty((numbers.max() + 1, points.shape[1]))
    for new, (corners, edges) in zip(numbers, missing, strict=True):
        weight = len(corners) / 4
        added[new] = (1 + weight) * points[nodes[:, edges]].mean(axis=1)
        added[new] -= weight * points[nodes[:, corners]].mean(axis=1)
    return np.hstack([nodes, len(points) + numbers.T]), np.vstack([points, added])


def _without_flat_axis(points: np.ndarray, nodes: np.ndarray, dim: int) -> np.ndarray:
    extents = np.ptp(points[np.unique(nodes)], axis=0)
    if dim > len(extents):
        raise InputError(f"it has {dim}D cells, but {len(extents)} coordinates for a point.")
    if dim < len(extents) and extents.min() <= ROUNDING * extents.max():
        return np.delete(points, extents.argmin(), axis=1)
    return points


def _check_volumes(cells: Cells, dim: int) -> None:
    """A cell may be mirrored as a whole, but must not be flat or fold over."""
    shape = basix.CellType[cells.shape]
    is_affine = cells.nodes.shape[1] == dim + 1
    samples, _ = basix.make_quadrature(shape, 0 if is_affine else 2)
    element = coordinate_element(cells.shape, cells.degree, 1).basix_element
    places, first, bad = cells.points[cells.nodes], None, False
    for slopes in element.tabulate(1, samples)[1:, :, :, 0].swapaxes(0, 1):
        tangents = np.pad(slopes @ places, [(0, 0), (0, 0), (0, 3 - places.shape[2])])
        measure = np.cross(tangents[:, 0], tangents[:, 1])
        if dim == 3:
            measure = (measure * tangents[:, 2]).sum(axis=1, keepdims=True)
        first = measure if first is None else first
        least = _FLAT_CELL * np.linalg.norm(tangents, axis=2).prod(axis=1)
        bad = bad | ((measure * first).sum(axis=1) <= least**2)
    if bad.any():
        raise InputError(
            f"{bad.sum()} of its cells are flat or folded, the first near "
            f"{places[bad.argmax()].mean(axis=0)}. Repair them, or check the order of their nodes."
        )
