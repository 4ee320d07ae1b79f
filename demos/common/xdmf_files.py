"""XDMF meshes, with their data inline or in HDF5.

Rank 0 checks the file first: DOLFINx would fail on that rank alone and leave the others waiting.
"""

import math
import tempfile
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np
from dolfinx.io import XDMFFile
from dolfinx.mesh import GhostMode, Mesh, MeshTags

from . import COMM
from .console import InputError, on_root
from .tags import find_tag

_DIMENSIONS = {"polyline": 1, "edge": 1, "triangle": 2, "quadrilateral": 2}
_DIMENSIONS |= {"tetrahedron": 3, "hexahedron": 3}
_HDF5_SIGNATURE = b"\x89HDF"


@dataclass(frozen=True)
class _Contents:
    mesh_grid: str
    facet_grids: list[str]
    inline_xml: bytes | None  # None if the data is in HDF5


def read_xdmf(path: Path, fixed: str | None) -> tuple[Mesh, np.ndarray | None]:
    """The mesh, and its facets with the tag `fixed`."""
    contents = COMM.bcast(on_root(_inspect, path))
    if contents.inline_xml:  # only rank 0 parses such numbers, so it tries them alone first
        on_root(_read, MPI.COMM_SELF, path, contents)
    mesh, all_tags = _read(COMM, path, contents)
    if fixed is None:
        return mesh, None
    numbers = COMM.allreduce([int(n) for tags in all_tags for n in np.unique(tags.values)])
    number = find_tag(path, fixed, dict.fromkeys(numbers, ""))
    return mesh, np.unique(np.concatenate([tags.find(number) for tags in all_tags]))


def _read(comm: MPI.Comm, path: Path, contents: _Contents) -> tuple[Mesh, list[MeshTags]]:
    source, encoding = path, XDMFFile.Encoding.HDF5
    with tempfile.TemporaryDirectory() as folder:
        if contents.inline_xml:
            source, encoding = Path(folder, path.name), XDMFFile.Encoding.ASCII
            source.write_bytes(contents.inline_xml)
        try:
            with XDMFFile(comm, source, "r", encoding=encoding) as file:
                mesh = file.read_mesh(GhostMode.none, contents.mesh_grid)
                mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
                return mesh, [file.read_meshtags(mesh, name) for name in contents.facet_grids]
        except RuntimeError as error:
            raise InputError(f"DOLFINx cannot read {path}: {error}") from error


def _inspect(path: Path) -> _Contents:
    try:
        document = ElementTree.parse(path).getroot()
    except (ElementTree.ParseError, ValueError, LookupError) as error:
        raise InputError(f"{path} is not valid XML: {error}.") from error
    grids = document.findall("Domain/Grid[Topology]")
    meshes = [grid for grid in grids if grid.find("Geometry/DataItem") is not None]
    mesh = max(meshes, key=_dimension, default=None)
    if mesh is None or _dimension(mesh) < 2:
        raise InputError(
            f"{path} has no grid of triangles, quadrilaterals, tetrahedra or hexahedra. "
            f"Its grids are: {', '.join(grid.get('Name', '?') for grid in grids) or 'none'}."
        )
    facets = [
        grid
        for grid in grids
        if _dimension(grid) == _dimension(mesh) - 1 and grid.find("Attribute") is not None
    ]
    items = [item for grid in (mesh, *facets) for item in grid.iter("DataItem")]
    external = [item.get("Format") == "HDF" for item in items]
    if all(external):
        for item in items:
            _check_hdf5(path, item)
    elif any(external):
        raise InputError(f"{path} mixes inline and HDF5 data. Save it in one of the two forms.")
    else:
        for item in items:
            _inline_numbers(path, item)
            item.text = " ".join(
                (item.text or "").split()
            )  # DOLFINx does not take tabs as separators
        for grid in (mesh, *facets):
            _check_vertex_numbers(path, grid, mesh)
    inline_xml = None if all(external) else ElementTree.tostring(document)
    return _Contents(mesh.get("Name", ""), [grid.get("Name", "") for grid in facets], inline_xml)


def _dimension(grid: ElementTree.Element) -> int:
    kind = grid.find("Topology").get("TopologyType", "")
    return _DIMENSIONS.get(kind.lower().split("_")[0], 0)


def _shape(item: ElementTree.Element) -> list[int]:
    return [int(length) for length in item.get("Dimensions", "0").split()]


def _check_hdf5(path: Path, item: ElementTree.Element) -> None:
    named, expected = (item.text or "").strip().split(":")[0], path.with_suffix(".h5")
    if Path(named).name != expected.name or not expected.is_file():
        raise InputError(f"{path} keeps its data in {named}, which DOLFINx needs as {expected}.")
    with expected.open("rb") as file:
        if file.read(len(_HDF5_SIGNATURE)) != _HDF5_SIGNATURE:
            raise InputError(f"{expected} is not an HDF5 file.")


def _inline_numbers(path: Path, item: ElementTree.Element) -> np.ndarray:
    try:
        numbers, count = np.array((item.text or "").split(), dtype=float), math.prod(_shape(item))
    except ValueError as error:
        raise InputError(f"{path} has a DataItem that is not all numbers: {error}.") from error
    if len(numbers) != count or not np.isfinite(numbers).all():
        raise InputError(
            f"{path} has a DataItem that declares {count} numbers, "
            f"but holds {np.isfinite(numbers).sum()} finite ones."
        )
    return numbers


def _check_vertex_numbers(path: Path, grid: ElementTree.Element, mesh: ElementTree.Element) -> None:
    item, count = grid.find("Topology/DataItem"), _shape(mesh.find("Geometry/DataItem"))[0]
    if item is None:
        raise InputError(f"{path}: grid {grid.get('Name')} has an empty Topology.")
    vertices = _inline_numbers(path, item)
    if ((vertices < 0) | (vertices >= count)).any():
        raise InputError(
            f"{path}: grid {grid.get('Name')} names a vertex outside 0 to {count - 1}."
        )
