"""A mesh from a file, refined, with the facets on which the solution is fixed."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import ufl
from dolfinx import graph
from dolfinx import mesh as meshing

from . import COMM
from .console import InputError, on_root
from .mesh_files import read_mesh
from .mesh_files.cells import Cells, coordinate_element

OUR_MESHES = Path(__file__).resolve().parents[2] / "meshes"


def locate_mesh(name: str) -> Path:
    """One of our meshes by its name, or else the user's path."""
    return {path.stem: path for path in OUR_MESHES.glob("*.xdmf")}.get(name, Path(name))


def load_mesh(
    path: Path, fixed: str, refinements: int = 0, facet_file: Path | None = None
) -> tuple[meshing.Mesh, np.ndarray]:
    """The mesh, and this rank's facets with the tag `fixed`. Rank 0 reads the files."""
    cells, is_fixed = on_root(read_mesh, path, fixed, facet_file) or (None, None)
    mesh = _distribute(cells)
    topology, dim = mesh.topology, mesh.topology.dim
    topology.create_connectivity(dim - 1, dim)
    topology.create_connectivity(dim, dim - 1)
    is_fixed = COMM.bcast(is_fixed)[topology.original_cell_index]
    facets = np.unique(topology.connectivity(dim, dim - 1).array[is_fixed.ravel()])
    for _ in range(refinements):
        mesh, facets = _refine(mesh, facets)
    return mesh, facets


def _distribute(cells: Cells | None) -> meshing.Mesh:
    shape, degree, width, gdim = COMM.bcast(
        cells and (cells.shape, cells.degree, cells.nodes.shape[1], cells.points.shape[1])
    )
    nodes, points = np.empty((0, width), np.int64), np.empty((0, gdim))
    if cells:
        used, numbers = np.unique(cells.nodes, return_inverse=True)
        nodes, points = numbers.reshape(-1, width), cells.points[used]
    domain = ufl.Mesh(coordinate_element(shape, degree, gdim))
    return meshing.create_mesh(COMM, cells=nodes, e=domain, x=points, partitioner=_partitioner())


def _partitioner() -> Callable:
    """Scotch where there is one: ParMETIS fails on some ranks if no two cells share a facet."""
    divide, ghosts = getattr(graph, "partitioner_scotch", graph.partitioner), meshing.GhostMode.none
    try:
        return meshing.create_cell_partitioner(divide(), ghosts, 2)  # cells on a facet
    except TypeError:  # DOLFINx 0.10
        return meshing.create_cell_partitioner(divide(), ghosts)


def _refine(mesh: meshing.Mesh, facets: np.ndarray) -> tuple[meshing.Mesh, np.ndarray]:
    dim = mesh.topology.dim
    if not mesh.ufl_domain().is_piecewise_linear_simplex_domain():
        raise InputError("Only straight triangles and tetrahedra can be refined. Use --refine 0.")
    mesh.topology.create_entities(1)
    fine, *parents = meshing.refine(
        mesh, partitioner=None, option=meshing.RefinementOption.parent_cell_and_facet
    )
    fine.topology.create_connectivity(dim - 1, dim)
    marks = meshing.meshtags(mesh, dim - 1, facets, np.ones(len(facets), np.int32))
    return fine, meshing.transfer_meshtag(marks, fine, *parents).indices
