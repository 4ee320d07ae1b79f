"""Mesh files, read by meshio on one rank. Nothing in this package communicates."""

from pathlib import Path

import meshio
import numpy as np

from ..console import InputError, require_file
from .abaqus import read_abaqus
from .boundary import WHOLE_BOUNDARY, fixed_facets
from .cells import Cells, cells_of
from .contents import Contents
from .med import read_med
from .msh import read_msh
from .others import is_known, read_medit, read_other
from .vtu import read_vtu
from .xdmf import read_xdmf

__all__ = ["READERS", "WHOLE_BOUNDARY", "read_mesh"]

READERS = {
    ".xdmf": read_xdmf,
    ".xmf": read_xdmf,
    ".msh": read_msh,
    ".inp": read_abaqus,
    ".med": read_med,
    ".vtu": read_vtu,
    ".mesh": read_medit,
}


def read_mesh(path: Path, fixed: str, facet_file: Path | None) -> tuple[Cells, np.ndarray]:
    """The cells, and for each facet of each cell whether it is in the group `fixed`."""
    contents = _read(path)
    tagged = _read(facet_file) if facet_file else contents
    try:
        cells = cells_of(contents)
        return cells, fixed_facets(cells, tagged.groups_on(contents.points), fixed, tagged.unread)
    except InputError as error:
        files = f"{path} with {facet_file}" if facet_file else path
        raise InputError(f"{files}: {error}") from error


def _read(path: Path) -> Contents:
    require_file(path, *(f"*{suffix}" for suffix in READERS))
    if path.suffix.lower() not in READERS and not is_known(path):
        kinds = ", ".join(READERS | meshio.extension_to_filetypes)
        raise InputError(f"{path} is not a mesh file. The known kinds are: {kinds}.")
    if not path.stat().st_size:
        raise InputError(f"{path} is empty. Export it again.")
    try:
        return READERS.get(path.suffix.lower(), read_other)(path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except Exception as error:  # meshio meets a damaged file with whatever Python raises
        raise InputError(
            f"{path} is damaged, or holds something that meshio cannot read "
            f"({type(error).__name__}: {error}). Export it again, or in another format."
        ) from error
