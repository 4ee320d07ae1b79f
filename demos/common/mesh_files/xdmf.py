"""XDMF, with its data inline or in HDF5.

meshio reads files of one grid, and DOLFINx writes a grid for each set of tags. So meshio is handed
the grids one by one, which also makes their names irrelevant.
"""

import copy
import math
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError, SubElement, fromstring

import h5py
import meshio
import numpy as np
from meshio.xdmf.common import xdmf_to_meshio_type
from meshio.xdmf.main import XdmfReader

from ..console import InputError
from ..text import plain_numbers, plain_text
from .contents import Contents, tagged_groups

_SPELLINGS = {name.lower(): name for name in (*xdmf_to_meshio_type, "Mixed")}


def read_xdmf(path: Path) -> Contents:
    try:
        document = fromstring(plain_text(path.read_bytes()))
    except (ParseError, ValueError, LookupError) as error:
        raise InputError(f"it is not valid XML: {error}.") from error
    for series in document.findall(".//Grid[@CollectionType='Temporal']"):
        del series[1:]  # every step may repeat the mesh
    grids = document.findall(".//Grid[Topology]")
    with_points = [grid for grid in grids if _own_points(grid)]
    if not with_points:
        raise InputError("it has no grid with a Topology and a Geometry.")
    geometry = with_points[0].find("Geometry")
    meshes = [_read_grid(path, grid, geometry) for grid in grids]

    whole = [mesh for mesh, grid in zip(meshes, grids, strict=True) if grid in with_points]
    dim = max(map(_dimension, whole))
    main, *others = (mesh for mesh in whole if _dimension(mesh) == dim)
    if not all(_same_cells(main, other) for other in others) or (
        len(with_points) < len(grids) and main is not whole[0]
    ):
        names = ", ".join(grid.get("Name", "?") for grid in with_points)
        raise InputError(f"it holds several meshes: {names}. Save one to a file.")
    parts = (Contents(mesh.points, mesh.cells, tagged_groups(mesh)) for mesh in meshes)
    groups = [group for part in parts for group in part.groups_on(main.points)]
    return Contents(main.points, main.cells, groups)


def _own_points(grid: Element) -> bool:
    item = grid.find("Geometry/DataItem")
    return item is not None and "Reference" not in item.attrib


def _dimension(mesh: meshio.Mesh) -> int:
    return max(block.dim for block in mesh.cells)


def _same_cells(one: meshio.Mesh, other: meshio.Mesh) -> bool:
    return np.array_equal(one.points, other.points) and all(
        np.array_equal(a.data, b.data) for a, b in zip(one.cells, other.cells, strict=False)
    )


def _read_grid(path: Path, grid: Element, shared_geometry: Element) -> meshio.Mesh:
    root = Element("Xdmf")
    alone = SubElement(SubElement(root, "Domain"), "Grid")
    geometry = grid.find("Geometry") if _own_points(grid) else shared_geometry
    tags = grid.findall("Attribute[@Center='Cell']")
    alone.extend(map(copy.deepcopy, [grid.find("Topology"), geometry, *tags]))

    topology = alone[0]
    kind = topology.attrib.pop("Type", None) or topology.get("TopologyType", "")
    if kind.lower() not in _SPELLINGS:
        raise InputError(f"meshio cannot read its cells of the type {kind!r}. Use .msh or .vtu.")
    topology.set("TopologyType", _SPELLINGS[kind.lower()])
    for part in alone:
        for item in part.iter("DataItem"):
            if item.attrib.setdefault("Format", "XML") == "XML":
                _prepare_inline(item, is_topology=part is topology)
            else:
                _prepare_external(path, item)
    return XdmfReader(path).read_xdmf3(root)


def _prepare_inline(item: Element, is_topology: bool) -> None:
    """DOLFINx declares no precision, which meshio would take for single."""
    item.attrib.pop("DataType", None)
    item.attrib.update(NumberType="Int" if is_topology else "Float", Precision="8")
    words = plain_numbers((item.text or "").encode()).decode().split()
    item.text = " ".join(words)
    declared = math.prod(map(int, item.get("Dimensions", "0").split()))
    if len(words) != declared:
        raise InputError(f"a DataItem declares {declared} numbers, but holds {len(words)}.")
    try:
        np.array(words, dtype=int if is_topology else float)
    except ValueError as error:
        kind = "vertex numbers" if is_topology else "numbers"
        raise InputError(f"a DataItem is not all {kind}: {error}.") from error


def _prepare_external(path: Path, item: Element) -> None:
    is_hdf5, text = item.get("Format") == "HDF", (item.text or "").strip()
    named, _, dataset = text.rpartition(":") if is_hdf5 else (text, "", "")
    places = path.parent / named, path.with_name(Path(named).name)
    if not (data := next((place for place in places if place.is_file()), None)):
        raise InputError(f"it keeps its data in {named}, which is missing. Put that beside it.")
    if is_hdf5 and not h5py.is_hdf5(data):
        raise InputError(f"{data} is not an HDF5 file.")
    item.text = f"{data.resolve()}:{dataset}" if is_hdf5 else str(data)
