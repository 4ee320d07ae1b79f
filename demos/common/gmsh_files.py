"""Gmsh meshes in the formats 2.2 and 4.1. Only rank 0 needs the gmsh module."""

import re
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx.io.gmsh import model_to_mesh
from dolfinx.mesh import Mesh

from . import COMM
from .console import InputError, on_root
from .tags import find_tag
from .text import plain_text

_BINARY_HEADER = re.compile(rb"\$MeshFormat\s+\S+ 1 ")


def read_gmsh(path: Path, fixed: str | None) -> tuple[Mesh, np.ndarray | None]:
    """The mesh, and its facets in the physical group with the number or name `fixed`."""
    gmsh = on_root(_open, path)
    model = gmsh.model if gmsh else None
    on_root(_keep_only_needed_groups, model, path, fixed)
    data = model_to_mesh(model, COMM, 0, gdim=COMM.bcast(on_root(_space_dimension, model)))
    on_root(lambda: gmsh.clear())
    topology = data.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    return data.mesh, None if fixed is None else data.facet_tags.indices


def _open(path: Path) -> Any:
    content = path.read_bytes()
    if not _BINARY_HEADER.match(content):
        content = plain_text(content)
    if not content.startswith(b"$MeshFormat"):  # Gmsh would run any other text as a script
        raise InputError(f"{path} is not a Gmsh mesh: it does not start with $MeshFormat.")
    if b"$EndElements" not in content:
        raise InputError(f"{path} has no $EndElements: it is cut short, or was never meshed.")
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise InputError(f"Reading {path} needs Gmsh: pip install gmsh ({error}).") from error
    if not gmsh.isInitialized():
        gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.clear()  # of what a refused file left
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder, "mesh.msh")
        plain.write_bytes(content)
        try:
            gmsh.merge(str(plain))
        except Exception as error:  # gmsh raises nothing more specific
            reason = str(error).replace(str(plain), path.name)
            raise InputError(f"Gmsh cannot read {path}: {reason}.") from error
    return gmsh


def _keep_only_needed_groups(model: Any, path: Path, fixed: str | None) -> None:
    """DOLFINx wants each cell in exactly one group, and keeps only one group of each facet."""
    dim = max((d for d in (2, 3) if len(model.mesh.getElementTypes(d))), default=0)
    if not dim:
        raise InputError(f"{path} has no 2D or 3D cells. Is the domain in a physical group?")
    kinds = [model.mesh.getElementProperties(kind)[0] for kind in model.mesh.getElementTypes(dim)]
    if len(kinds) > 1 or kinds[0].startswith(("Prism", "Pyramid")):
        raise InputError(
            f"{path} has cells of the kinds {', '.join(kinds)}. It needs one kind: "
            "triangles, quadrilaterals, tetrahedra or hexahedra."
        )

    def meshed(dimension: int, entities: Any) -> list[int]:
        return [entity for entity in entities if len(model.mesh.getElementTypes(dimension, entity))]

    groups = {dim: meshed(dim, (entity for _, entity in model.getEntities(dim)))}
    if fixed is not None:
        boundaries = {
            tag: meshed(dim - 1, model.getEntitiesForPhysicalGroup(dim - 1, tag))
            for _, tag in model.getPhysicalGroups(dim - 1)
        }
        names = {tag: model.getPhysicalName(dim - 1, tag) for tag in boundaries if boundaries[tag]}
        groups[dim - 1] = boundaries[find_tag(path, fixed, names)]
    model.removePhysicalGroups()
    for dimension, entities in groups.items():
        model.addPhysicalGroup(dimension, entities)
    model.mesh.removeDuplicateElements()  # format 2.2 lists a cell once for each of its groups
    model.mesh.renumberNodes()  # DOLFINx allows no gaps


def _space_dimension(model: Any) -> int:
    heights = model.mesh.getNodes()[1][2::3]
    return 3 if np.ptp(heights) else 2
