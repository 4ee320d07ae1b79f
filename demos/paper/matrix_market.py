"""Matrix Market files as SuiteSparse ships them: plain, gzipped, or in its .tar.gz archive."""

import gzip
import io
import re
import tarfile
import zlib
from pathlib import Path

import numpy as np
import scipy.io
from scipy import sparse

from common.console import InputError, require_file
from common.text import plain_numbers, plain_text

_GZIP_SIGNATURE = b"\x1f\x8b"
_HEADER = re.compile(rb"(?:[ \t]*(?:%[^\n]*)?\n)*[^\n]*\n")  # up to and with the line of sizes
_FIELD_DOUBLE = re.compile(rb"\A(%%MatrixMarket\s+\S+\s+\S+\s+)double", re.IGNORECASE)
_COMMENT = re.compile(rb"%[^\n]*")
_LEADING_PLUS = re.compile(rb"\+(?<!\S.)(?=[\d.])")
_VALUES = {
    "real": [rb"-?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?"],
    "integer": [rb"-?\d+"],
    "pattern": [],
}


def matrix_name(path: Path) -> str:
    return re.sub(r"(\.(mtx|mm|tar|gz|tgz))+$", "", path.name, flags=re.IGNORECASE)


def read_matrix(path: Path) -> sparse.csr_matrix:
    """The real square matrix in a file. Does not communicate."""
    require_file(path, "*.mtx", "*.gz")
    try:
        return _parse(plain_text(_unpack(path.read_bytes())))
    except (ValueError, OverflowError, EOFError, OSError, zlib.error, tarfile.TarError) as error:
        raise InputError(f"Cannot read {path} as a Matrix Market file: {error}") from error


def _unpack(content: bytes) -> bytes:
    if content.startswith(_GZIP_SIGNATURE):
        content = gzip.decompress(content)
    if content[257:262] != b"ustar":
        return content
    with tarfile.open(fileobj=io.BytesIO(content)) as archive:
        members = [m for m in archive if m.isfile() and m.name.endswith(".mtx")]
        if not members:
            raise ValueError("the archive holds no .mtx file.")
        # Beside name.mtx there may be name_b.mtx, name_coord.mtx and others.
        return archive.extractfile(min(members, key=lambda member: len(member.name))).read()


def _parse(text: bytes) -> sparse.csr_matrix:
    if not text.lower().startswith(b"%%matrixmarket"):
        raise ValueError("Missing banner: it must start with %%MatrixMarket.")
    text = _FIELD_DOUBLE.sub(rb"\1real", text)
    rows, columns, entries, layout, field, symmetry = scipy.io.mminfo(io.BytesIO(text))
    if field not in _VALUES:
        raise ValueError(f"its entries are {field}, and must be real, integer or pattern.")
    if rows != columns or rows == 0:
        raise ValueError(f"the matrix is {rows} x {columns}, and must be square and not empty.")
    text = _respelt(text, field, entries if layout == "coordinate" else None)
    listed = sparse.coo_matrix(scipy.io.mmread(io.BytesIO(text)), dtype=float)
    matrix = listed.tocsr()
    if symmetry != "general" and field != "pattern" and matrix.nnz < listed.nnz:
        raise ValueError(f"it is marked {symmetry}, but repeats entries. List one triangle only.")
    if not np.isfinite(matrix.data).all():
        raise ValueError("an entry is too large for double precision.")
    return matrix


def _respelt(text: bytes, field: str, entries: int | None) -> bytes:
    """The text in SciPy's spelling. SciPy would take 2,5 for 2, and 0.1-100 for 0.1."""
    header = _HEADER.match(text)[0]
    body = _LEADING_PLUS.sub(b"", plain_numbers(_COMMENT.sub(b"", text[len(header) :])))
    entry = rb"[ \t]+".join([rb"\d+"] * (0 if entries is None else 2) + _VALUES[field])
    if stray := re.search(rb"^(?![ \t]*(?:%b[ \t]*)?$)" % entry, body, re.MULTILINE):
        number = header.count(b"\n") + body.count(b"\n", 0, stray.start())
        line = text.split(b"\n", number + 1)[number][:60].decode(errors="replace")
        raise ValueError(
            f"line {number + 1} is {line!r}, which is no {field} entry. Write one entry on a line, "
            "with spaces between its numbers, and reals like -1.5e3."
        )
    body = re.sub(rb"\n\s+", b"\n", body).lstrip()
    if entries not in (None, found := body.count(b"\n")):
        raise ValueError(f"it declares {entries} entries, but holds {found}.")
    return header + body
