"""Every other format that meshio knows, such as Medit's, Nastran's and VTK's legacy one."""

import contextlib
import io
from pathlib import Path

import meshio
import numpy as np

from ..console import InputError
from ..text import plain_text
from .contents import Contents, chosen, new_groups, node_set, read_copy, tagged_groups

_UNREAD_SIDES = "side sets: save the side set's nodes as a node set with a name"


def is_known(path: Path) -> bool:
    return path.name.lower().endswith(tuple(meshio.extension_to_filetypes))


def read_medit(path: Path) -> Contents:
    """The text form, in which meshio knows only Unix and Windows line ends."""
    return _contents(
        read_copy(lambda copy: meshio.medit.read(str(copy)), plain_text(path.read_bytes()))
    )


def read_other(path: Path) -> Contents:
    # Where meshio cannot read a file, it prints why and exits.
    with contextlib.redirect_stdout(said := io.StringIO()):
        try:
            return _contents(meshio.read(path), _UNREAD_SIDES if _has_side_sets(path) else "")
        except SystemExit:
            raise InputError(f"meshio cannot read it. {said.getvalue().strip()}") from None


def _has_side_sets(path: Path) -> bool:
    if meshio.extension_to_filetypes.get(path.suffix.lower()) != ["exodus"]:
        return False
    import netCDF4  # optional, as it is for meshio

    with netCDF4.Dataset(path) as file:
        return "ss_prop1" in file.variables


def _contents(mesh: meshio.Mesh, unread: str = "") -> Contents:
    groups = tagged_groups(mesh)
    for name, rows in mesh.cell_sets.items():
        numbers = [np.array([] if some is None else some, int) for some in rows]
        groups += new_groups(name, [name], chosen(mesh.cells, numbers))
    for name, nodes in mesh.point_sets.items():
        groups += new_groups(name, [name], [node_set(nodes)])
    return Contents(mesh.points, mesh.cells, groups, unread)
