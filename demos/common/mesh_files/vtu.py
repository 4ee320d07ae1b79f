"""VTK's unstructured grids in XML."""

import re
from pathlib import Path

import meshio

from ..console import InputError
from ..text import plain_text
from .contents import Contents, read_copy, tagged_groups

_VERSION = re.compile(rb"""(<VTKFile[^>]*?)\sversion\s*=\s*["'][^"']*["']""")
_CELL_COUNT = re.compile(rb"""NumberOfCells\s*=\s*["']\s*(\d+)""")


def read_vtu(path: Path) -> Contents:
    content = path.read_bytes()
    if b'encoding="raw"' not in content:
        content = plain_text(content)
    counts = _CELL_COUNT.findall(content)
    if len(counts) != 1:
        raise InputError(f"it has {len(counts)} pieces of an unstructured grid, and needs one.")
    # meshio refuses the version that DOLFINx and ParaView write, though it reads their layout.
    mesh = read_copy(meshio.vtu.read, _VERSION.sub(rb"\1", content, count=1))
    if skipped := int(counts[0]) - sum(map(len, mesh.cells)):
        raise InputError(f"{skipped} of its cells are of a type that meshio cannot read.")
    return Contents(mesh.points, mesh.cells, tagged_groups(mesh))
