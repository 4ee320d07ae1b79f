"""The choice of the facets on which the solution is fixed."""

import basix
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..console import InputError
from .cells import Cells, corners_of, row_numbers
from .contents import Group

WHOLE_BOUNDARY = "boundary"
_LONGEST_LISTING = 30


def fixed_facets(cells: Cells, groups: list[Group], wanted: str, unread: str) -> np.ndarray:
    """For each facet of each cell, whether it is in the group with this number or name.

    `unread` describes tags that the file has beside `groups`, for the message if none matches.
    """
    topology = basix.topology(basix.CellType[cells.shape])
    dim, local_facets = len(topology) - 1, topology[-2]
    facets = cells.nodes[:, local_facets].reshape(-1, len(local_facets[0]))
    numbers = row_numbers(facets)
    neighbours = np.bincount(numbers)[numbers]
    if neighbours.max() > 2:
        raise InputError("more than two cells meet at a facet: they overlap, or surfaces branch.")

    is_outer = neighbours == 1
    if matches := _matches(groups, wanted, dim, unread):
        fixed, *others = (_select(cells, facets, is_outer, group) for group in matches)
        if not all(np.array_equal(fixed, other) for other in others):
            names = ", ".join(group.labels[min(1, len(group.labels) - 1)] for group in matches)
            raise InputError(f"several groups answer to {wanted}. Pass one to --fixed: {names}.")
    elif not (fixed := is_outer).any():
        raise InputError(
            "it is a closed surface, with no boundary to fix. Tag a curve on it. If it should be "
            "a solid, its volume was not saved: in Gmsh, put that in a physical group."
        )
    _check_all_parts_are_held(cells, facets[fixed])
    return fixed.reshape(len(cells.nodes), -1)


def _matches(groups: list[Group], wanted: str, dim: int, unread: str) -> list[Group]:
    """Groups of facets, or else of nodes. None at all stands for the whole boundary."""
    exact = [group for group in groups if wanted and wanted in group.labels]
    similar = [g for g in groups if wanted and wanted.lower() in map(str.lower, g.labels)]
    for dimension in (dim - 1, 0):
        for named in (exact, similar):
            if matches := [group for group in named if group.dim == dimension]:
                return matches
    if wanted == WHOLE_BOUNDARY and not similar:
        return []
    titles = list(dict.fromkeys(g.title for g in groups if g.dim in (0, dim - 1))) or ["none"]
    listing = ", ".join(titles[:_LONGEST_LISTING] + ["…"] * (len(titles) > _LONGEST_LISTING))
    problem = f"it has no {'readable ' * bool(unread)}boundary tag {wanted}."
    if similar:
        problem = f"{wanted} tags {similar[0].dim}D cells, which are no facets of this {dim}D mesh."
        if dim == 2:
            problem += " If they bound a volume, that was not saved: is it in a physical group?"
    if unread:
        problem += (
            f" meshio does not read the file's {unread}. The tags that it reads are: {listing}."
        )
    else:
        problem += f" Its tags are: {listing}."
    raise InputError(
        f"{problem} Pass a tag to --fixed, name a file of tags with --facets, or fix all of the "
        f"boundary with --fixed {WHOLE_BOUNDARY}."
    )


def _select(cells: Cells, facets: np.ndarray, is_outer: np.ndarray, group: Group) -> np.ndarray:
    listed = [corners_of(block) for block in group.blocks]
    nodes = np.unique(np.concatenate([rows.ravel() for rows in listed]))
    fixed = np.isin(facets, nodes).all(axis=1)
    if group.dim == 0:
        fixed &= is_outer
        loose = np.setdiff1d(np.intersect1d(nodes, facets), facets[fixed])
        if len(loose) or not fixed.any():
            raise InputError(f"the nodes of {group.title} do not make up facets of the boundary.")
        return fixed
    if all(rows.shape[1] == facets.shape[1] for rows in listed):
        candidates = np.flatnonzero(fixed)
        numbers = row_numbers(np.vstack([facets[candidates], *listed]))
        ours, theirs = np.split(numbers, [len(candidates)])
        fixed[candidates] = np.isin(ours, theirs)
        if np.isin(theirs, ours).all():
            return fixed
    raise InputError(
        f"the tag {group.title} is on facets that belong to none of its {len(cells.nodes)} cells. "
        "The tags are of another mesh, or a part was not saved: is each in a physical group?"
    )


def _check_all_parts_are_held(cells: Cells, fixed_nodes: np.ndarray) -> None:
    first = np.repeat(cells.nodes[:, 0], cells.nodes.shape[1])
    size = len(cells.points)
    links = sparse.coo_matrix((np.ones(len(first)), (first, cells.nodes.ravel())), (size, size))
    part_of = connected_components(links, directed=False)[1]
    parts = np.unique(part_of[cells.nodes[:, 0]])
    if len(free := np.setdiff1d(parts, part_of[fixed_nodes])):
        raise InputError(
            f"nothing is fixed on {len(free)} of its {len(parts)} separate parts, so there is no "
            "solution. Fix each part, or merge the nodes where parts touch."
        )
