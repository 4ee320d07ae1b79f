"""What all formats have in common: points, blocks of cells, and named groups."""

import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import meshio
import numpy as np
from meshio import CellBlock
from scipy.spatial import KDTree

from ..console import InputError

# Relative to the size of the mesh, what is nearer than this is rounding in single precision.
ROUNDING = 2e-7
# Whole numbers that writers add for their own purposes.
_NOT_TAGS = ("gmsh:geometrical", "vtk")


@dataclass(frozen=True)
class Group:
    """Cells of one dimension. A set of nodes is a group of vertices."""

    title: str
    labels: tuple[str, ...]  # each of them selects it
    blocks: list[CellBlock]

    @property
    def dim(self) -> int:
        return self.blocks[0].dim


@dataclass(frozen=True)
class Contents:
    points: np.ndarray
    blocks: list[CellBlock]
    groups: list[Group]
    unread: str = ""  # the kind of tags in the file that meshio skips, and what to do about them

    def __post_init__(self) -> None:
        if not np.isfinite(self.points).all():
            raise InputError("a coordinate is not a finite number.")
        count = len(self.points)
        for block in self.blocks:
            if ((block.data < 0) | (block.data >= count)).any():
                raise InputError(f"a cell names a vertex outside 0 to {count - 1}, the nodes.")

    def groups_on(self, points: np.ndarray) -> list[Group]:
        """The groups in the numbering of another file's points, with -1 where it has none."""
        ours, theirs = (np.pad(x, [(0, 0), (0, 3 - x.shape[1])]) for x in (self.points, points))
        if np.array_equal(ours, theirs):  # keeps apart the two sides of a crack
            return self.groups
        distances, numbers = KDTree(theirs).query(ours)
        numbers[distances > ROUNDING * abs(theirs).max()] = -1
        return [
            Group(g.title, g.labels, [CellBlock(b.type, numbers[b.data]) for b in g.blocks])
            for g in self.groups
        ]


def node_set(nodes: np.ndarray) -> CellBlock:
    return CellBlock("vertex", np.reshape(nodes, (-1, 1)))


def chosen(blocks: Sequence[CellBlock], rows: Sequence[np.ndarray]) -> list[CellBlock]:
    return [CellBlock(b.type, b.data[some]) for b, some in zip(blocks, rows, strict=True)]


def new_groups(title: str, labels: Sequence[str], blocks: Sequence[CellBlock]) -> list[Group]:
    """One group for each dimension that the blocks have cells of."""
    by_dim = ([b for b in blocks if b.dim == dim and len(b)] for dim in range(4))
    return [Group(title, tuple(labels), some) for some in by_dim if some]


def tagged_groups(mesh: meshio.Mesh) -> list[Group]:
    """A group for each value of each array of whole numbers on the cells."""
    groups = []
    for array, parts in mesh.cell_data.items():
        tags = [np.ravel(part) for part in parts]
        is_scalar = list(map(len, tags)) == list(map(len, mesh.cells))
        if array.startswith(_NOT_TAGS) or not is_scalar or any((t % 1 != 0).any() for t in tags):
            continue
        for tag in map(int, np.unique(np.concatenate(tags))):
            blocks = chosen(mesh.cells, [t == tag for t in tags])
            groups += new_groups(str(tag), [str(tag), f"{array}:{tag}"], blocks)
    return groups


def read_copy(read: Callable[[Path], meshio.Mesh], content: bytes) -> meshio.Mesh:
    """meshio's readers need a real file."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "mesh").write_bytes(content)
        return read(Path(folder, "mesh"))
