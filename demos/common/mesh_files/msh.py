"""Gmsh's formats 2.2 and 4.1, as text or binary.

Of format 4.1 meshio keeps only an entity's first group, and it fails if an entity has none. So it
gets the file without the groups, which are then found from the entity that each cell belongs to.
"""

import re
import tempfile
from collections import defaultdict
from pathlib import Path

import meshio
import numpy as np
from meshio.gmsh._gmsh41 import _read_entities

from ..console import InputError, say
from ..text import decoded, plain_text
from .contents import Contents, chosen, new_groups, read_copy

_HEADER = re.compile(rb"(?:\$Comments.*?\$EndComments\s*)?\$MeshFormat\s+(\S+)\s+(\d)\s+(\d)", re.S)
_NAME = re.compile(r'^(\d)[ \t]+(\d+)[ \t]+"?(.*?)"?$', re.M)
_PADDING = re.compile(rb"[ \t]*\n\s*")
_SAVE_ALL = "Gmsh saves only what is in a physical group: add one, or set Mesh.SaveAll = 1."
_UNREAD_SETS = "$NSets and $Fasets, which Neper writes: export .inp, whose node sets it reads"

Members = dict[tuple[int, int], list[meshio.CellBlock]]  # by dimension and physical tag


def read_msh(path: Path) -> Contents:
    content = path.read_bytes()
    if not ((header := _HEADER.match(content)) and header[2] == b"1"):
        content = _PADDING.sub(b"\n", plain_text(content))
    if not (header := _HEADER.match(content)):
        raise InputError("it is not a Gmsh mesh: it does not start with $MeshFormat.")
    if b"$EndElements" not in content:
        raise InputError("it has no $EndElements: it is cut short, or was never meshed.")
    version, is_text = header[1].decode(), header[2] == b"0"
    has_sets = b"$NSets" in content or b"$Fasets" in content
    names, content = _take_section(content, b"PhysicalNames")
    if version == "4.1":
        mesh, members = _read_version_4(content, is_text, int(header[3]))
    elif version.startswith("2"):
        mesh, members = _read_version_2(content, is_text)
    else:
        raise InputError(f"it has Gmsh's format {version}. Save it in format 4.1 or 2.2.")

    named = {(int(dim), int(tag)): name for dim, tag, name in _NAME.findall(decoded(names))}
    groups = []
    for (dim, tag), blocks in sorted(members.items()):
        name = named.get((dim, tag), "")
        if dim and tag:  # points are no boundary, and 0 stands for no group
            groups += new_groups(f"{tag} ({name})" if name else str(tag), [str(tag), name], blocks)
    return Contents(mesh.points, mesh.cells, groups, _UNREAD_SETS if has_sets else "")


def _take_section(content: bytes, name: bytes) -> tuple[bytes, bytes]:
    """The body of a section, and the file without it."""
    before, found, rest = content.partition(b"$%b\n" % name)
    body, _, after = rest.partition(b"$End%b\n" % name)
    return (body, before + after) if found else (b"", content)


def _read_version_2(content: bytes, is_text: bool) -> tuple[meshio.Mesh, Members]:
    for section in (b"Nodes", b"Elements") if is_text else ():
        declared, _, lines = _take_section(content, section)[0].partition(b"\n")
        if int(declared) != (found := lines.count(b"\n")):  # meshio would skip the surplus
            raise InputError(f"${section.decode()} declares {int(declared)} lines and has {found}.")
    mesh, members = read_copy(meshio.gmsh.read, content), defaultdict(list)
    for block, tags in zip(mesh.cells, mesh.cell_data.get("gmsh:physical", []), strict=False):
        for tag in np.unique(tags):
            members[block.dim, int(tag)] += chosen([block], [tags == tag])
    return mesh, members


def _read_version_4(content: bytes, is_text: bool, size: int) -> tuple[meshio.Mesh, Members]:
    if b"$PartitionedEntities" in content:
        raise InputError("it is partitioned. Save it in one piece: DOLFINx partitions it anew.")
    entities, content = _take_section(content, b"Entities")
    tags_of = [{}] * 4
    if entities:
        with tempfile.TemporaryFile() as file:
            file.write(entities + b"$EndEntities\n")
            file.seek(0)
            tags_of, _ = _read_entities(file, is_text, size)
    mesh, members, meshed = read_copy(meshio.gmsh.read, content), defaultdict(list), set()
    for block, entity in zip(mesh.cells, mesh.cell_data.get("gmsh:geometrical", []), strict=True):
        if len(block):
            meshed.add((block.dim, entity[0]))
            for tag in tags_of[block.dim].get(entity[0], []):
                members[block.dim, abs(int(tag))].append(block)  # the sign is an orientation

    dim = 3 if tags_of[3] else 2
    kind = "volume" if dim == 3 else "surface"
    if missing := [str(entity) for entity in tags_of[dim] if (dim, entity) not in meshed]:
        complaint = f"it has no cells for its {kind} {', '.join(missing)}. {_SAVE_ALL}"
        if len(missing) == len(tags_of[dim]):
            raise InputError(complaint)
        say(f"note: only a part of the model is solved, since {complaint}")
    return mesh, members
