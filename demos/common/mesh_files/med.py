"""Salome's MED. Each cell and node has a family, and a family lists the groups that it is in."""

import io
from pathlib import Path

import h5py
import meshio
import numpy as np

from ..console import InputError
from .contents import Contents, chosen, new_groups, node_set, tagged_groups


def read_med(path: Path) -> Contents:
    if not h5py.is_hdf5(path):
        raise InputError("it is not a MED file, which is a kind of HDF5 file.")
    try:
        mesh = meshio.med.read(_without_bare_families(path))
    except KeyError as error:
        if error.args[0] not in ("TR7", "QU9", "H27"):
            raise
        raise InputError(f"meshio cannot read its cells of the type {error}. Use .msh.") from error
    groups, cell_families = [], mesh.cell_data.get("cell_tags")
    for name, families in _by_group(mesh.cell_tags) if cell_families else ():
        rows = [np.isin(block, families) for block in cell_families]
        groups += new_groups(name, [name], chosen(mesh.cells, rows))
    for name, families in _by_group(mesh.point_tags):
        nodes = np.flatnonzero(np.isin(mesh.point_data.get("point_tags", []), families))
        groups += new_groups(name, [name], [node_set(nodes)])
    return Contents(mesh.points, mesh.cells, groups or tagged_groups(mesh))


def _without_bare_families(path: Path) -> io.BytesIO:
    """A copy of the file. meshio fails on a family that is in no group, which Gmsh writes."""
    copy = io.BytesIO(path.read_bytes())
    with h5py.File(copy, "r+") as file:
        names: list[str] = []
        file.visit(names.append)
        for name in names:
            if Path(name).parent.name in ("ELEME", "NOEUD") and f"{name}/GRO" not in file:
                del file[name]
    return copy


def _by_group(families: dict[int, list[str]]) -> list[tuple[str, list[int]]]:
    names = sorted({name for groups in families.values() for name in groups})
    return [(name, [number for number in families if name in families[number]]) for name in names]
