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
from common.text import plain_text

_GZIP_SIGNATURE = b"\x1f\x8b"
_HEADER = re.compile(rb"(?:[ \t]*(?:%[^\n]*)?\n)*[^\n]*\n")  # up to and with the line of sizes
_NOT_IN_A_NUMBER = {"real": rb"[^\s0-9eE.+-]", "integer": rb"[^\s0-9+-]", "pattern": rb"[^\s0-9]"}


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
    rows, columns, entries, layout, field, symmetry = scipy.io.mminfo(io.BytesIO(text))
    if field not in _NOT_IN_A_NUMBER:
        raise ValueError(f"its entries are {field}, and must be real, integer or pattern.")
    if rows != columns or rows == 0:
        raise ValueError(f"the matrix is {rows} x {columns}, and must be square and not empty.")
    _check_body(text, field, entries if layout == "coordinate" else None)
    listed = sparse.coo_matrix(scipy.io.mmread(io.BytesIO(text)), dtype=float)
    matrix = listed.tocsr()
    if symmetry != "general" and field != "pattern" and matrix.nnz < listed.nnz:
        raise ValueError(f"it is marked {symmetry}, but repeats entries. List one triangle only.")
    if not np.isfinite(matrix.data).all():
        raise ValueError("an entry is too large for double precision.")
    return matrix


def _check_body(text: bytes, field: str, entries: int | None) -> None:
    """SciPy stops reading a line at what it does not know, so that 2,5 would pass as 2."""
    start = _HEADER.match(text).end()
    if stray := re.compile(_NOT_IN_A_NUMBER[field]).search(text, start):
        number = text.count(b"\n", 0, stray.start()) + 1
        line = text[text.rfind(b"\n", 0, stray.start()) + 1 : text.find(b"\n", stray.start())]
        raise ValueError(
            f"line {number} is {line[:60].decode(errors='replace')!r}, which is no {field} entry. "
            "Separate numbers by spaces, and write reals like -1.5e3."
        )
    blank = np.frombuffer(text, np.uint8, offset=start - 1) <= ord(" ")
    numbers, each = np.count_nonzero(blank[:-1] > blank[1:]), 2 if field == "pattern" else 3
    if entries is not None and numbers != each * entries:
        raise ValueError(f"it declares {entries} entries of {each} numbers, but holds {numbers}.")
