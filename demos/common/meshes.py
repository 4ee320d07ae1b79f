"""A mesh from a file, refined, with the facets on which the solution is fixed."""

from pathlib import Path

import numpy as np
from dolfinx import mesh as meshing

from .console import InputError, on_root, require_file
from .gmsh_files import read_gmsh
from .tags import WHOLE_BOUNDARY
from .xdmf_files import read_xdmf

OUR_MESHES = Path(__file__).resolve().parents[2] / "meshes"
_READERS = {".xdmf": read_xdmf, ".xmf": read_xdmf, ".msh": read_gmsh}


def locate_mesh(name: str) -> Path:
    """One of our meshes by its name, or else the user's path."""
    return {path.stem: path for path in OUR_MESHES.glob("*.xdmf")}.get(name, Path(name))


def load_mesh(path: Path, fixed: str, refinements: int) -> tuple[meshing.Mesh, np.ndarray]:
    on_root(require_file, path, *(f"*{suffix}" for suffix in _READERS))
    if path.suffix.lower() not in _READERS:
        raise InputError(f"{path} is not a mesh file. The known kinds are: {', '.join(_READERS)}.")
    mesh, facets = _READERS[path.suffix.lower()](path, None if fixed == WHOLE_BOUNDARY else fixed)
    if facets is None:
        facets = meshing.exterior_facet_indices(mesh.topology)
    for _ in range(refinements):
        mesh, facets = _refine(mesh, facets)
    return mesh, facets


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
