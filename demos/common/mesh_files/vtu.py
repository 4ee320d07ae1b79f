"""VTK's unstructured grids in XML.

meshio misreads appended data, and base64 that is padded after its header. So it is handed each
binary array inline, in one piece and without compression.
"""

import base64
import itertools
import lzma
import re
import zlib
from pathlib import Path
from xml.etree.ElementTree import Element, fromstring, tostring

import meshio
import numpy as np

from ..console import InputError
from ..text import plain_text
from .contents import Contents, read_copy, tagged_groups

_APPENDED = re.compile(rb"<AppendedData([^>]*)>\s*_")
_DECOMPRESSORS = {"vtkZLibDataCompressor": zlib, "vtkLZMADataCompressor": lzma}


def read_vtu(path: Path) -> Contents:
    content = path.read_bytes()
    is_raw = bool((start := _APPENDED.search(content)) and b"raw" in start[1])
    content, appended = content if is_raw else plain_text(content), b""
    if start := _APPENDED.search(content):
        content, appended = content[: start.start()] + b"</VTKFile>", content[start.end() :]
    root = fromstring(content.strip())
    if len(pieces := root.findall("UnstructuredGrid/Piece")) != 1:
        raise InputError(f"it has {len(pieces)} pieces of an unstructured grid, and needs one.")
    for surplus in pieces[0].findall("CellData")[1:]:  # meshio would count them as pieces
        pieces[0].find("CellData").extend(surplus)
        pieces[0].remove(surplus)
    _inline_arrays(root, appended if is_raw else appended.partition(b"<")[0], is_raw)
    root.attrib.pop(
        "version", None
    )  # meshio refuses DOLFINx's and ParaView's, but reads the layout
    mesh = read_copy(meshio.vtu.read, tostring(root))
    if skipped := int(pieces[0].attrib["NumberOfCells"]) - sum(map(len, mesh.cells)):
        raise InputError(f"{skipped} of its cells are of a type that meshio cannot read.")
    return Contents(mesh.points, mesh.cells, tagged_groups(mesh))


def _inline_arrays(root: Element, appended: bytes, is_raw: bool) -> None:
    order = ">" if root.get("byte_order") == "BigEndian" else "<"
    word = np.dtype(root.get("header_type", "UInt32").lower()).newbyteorder(order)
    compressor = root.attrib.pop("compressor", None)
    starts = {int(array.attrib["offset"]) for array in root.findall(".//*[@format='appended']")}
    ends = dict(itertools.pairwise([*sorted(starts), len(appended)]))
    for parent in root.findall(".//*[PointData]") + root.findall(".//*[FieldData]"):
        parent[:] = [child for child in parent if child.tag not in ("PointData", "FieldData")]
    for array in root.iter("DataArray"):
        if array.get("format") == "appended":
            stored = appended[(start := int(array.attrib["offset"])) : ends[start]]
            stored = stored if is_raw else _decoded(stored)
        elif array.get("format") == "binary":
            stored = _decoded((array.text or "").encode())
        else:
            continue
        data = _unpacked(stored, word, compressor)
        array.set("format", "binary")
        array.text = base64.b64encode(np.array(len(data), word).tobytes() + data).decode()


def _decoded(text: bytes) -> bytes:
    return b"".join(map(base64.b64decode, re.findall(rb"[^=]+=*", b"".join(text.split()))))


def _unpacked(stored: bytes, word: np.dtype, compressor: str | None) -> bytes:
    """The header has the size, or the number of blocks, their two sizes and their packed sizes."""
    count = int(np.frombuffer(stored, word, 1)[0])
    if not compressor:
        if len(stored) < word.itemsize + count:
            raise InputError("its data is cut short.")
        return stored[word.itemsize :][:count]
    if compressor not in _DECOMPRESSORS:
        raise InputError(f"it is packed by {compressor}. Save it with ZLib, LZMA or no compressor.")
    header = np.frombuffer(stored, word, 3 + count)
    bounds = itertools.accumulate(header[3:].tolist(), initial=header.nbytes)
    decompress = _DECOMPRESSORS[compressor].decompress
    return b"".join(decompress(stored[first:last]) for first, last in itertools.pairwise(bounds))
