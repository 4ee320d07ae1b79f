"""The affine motions that cost a solid no energy: rotations of its present shape, and plastic flow.

Such a motion leaves no force on a free face, or between two materials. So the forces on a sample
of rows tell which these are, whatever the material's law.
"""

import numpy as np

from ..system.fields import Motions
from ..system.operator import AssembledOperator
from ..system.rows import unknowns_of
from .level import entries_of

_SAMPLE = 200  # nodes on each rank
_FREE = 0.003  # of a typical motion's squared forces: that of a rotation which is 3° off
_HELD = 1e-4  # of a row's sum: with such a force from a translation, the row is supported
_NOISE = 1e-12  # of squared forces


def free_motions(fine: AssembledOperator, old: Motions | None) -> Motions | None:
    """None if the matrix's own modes will do, and `old` while that does. Collective."""
    points, displacement = fine.space.points, fine.space.displacement
    if points is None:
        return None
    dim = points.shape[1]
    squares, evenness = _squared_forces(fine, points)
    sizes, fields = fine.ranks.mpi.bcast(np.linalg.eigh(squares))  # so that the ranks agree
    typical = sizes[dim * dim // 2]

    def forces(motions: Motions) -> float:
        own = squares if motions.points is points else _squared_forces(fine, motions.points)[0]
        slopes = motions.slopes.reshape(-1, dim * dim)
        return max(np.einsum("mi,ij,mj->m", slopes, own, slopes).max() / typical, _FREE)

    rigid = Motions.rigid(points)
    candidates = [old, rigid] if old else [rigid]
    if displacement is not None:
        candidates.append(Motions.rigid(points + displacement[: points.size].real.reshape(-1, dim)))
    # A stretch passes for free if no face looks its way, so the faces must look in all directions.
    free = fields.T[sizes < _FREE * evenness * typical]
    candidates.append(Motions(points, free.reshape(-1, dim, dim)))
    count = max(len(free), len(rigid.slopes))
    best, least = None, np.inf if fine.space.field_count == 1 else 10 * _FREE
    for candidate in candidates:
        may_win = len(candidate.slopes) == count and least > 2 * _FREE
        if may_win and (found := forces(candidate)) < least / 2:
            best, least = candidate, found
    return None if best is rigid and fine.matrix.getNearNullSpace().handle else best


def _squared_forces(fine: AssembledOperator, points: np.ndarray) -> tuple[np.ndarray, float]:
    """Their quadratic form in a slope, and how evenly the faces look in all directions."""
    dim, size, components = points.shape[1], fine.space.node_size, fine.space.component_of_row
    # A node on a face has a short row.
    keys = fine.rows.lengths()[::size] * np.random.default_rng(0).uniform(1, 2, len(points))
    keys[~fine.coupled[::size] | fine.rows.on_interface()[::size]] = np.inf
    nodes = keys.argpartition(min(_SAMPLE, len(keys) - 1))[:_SAMPLE]
    rows = unknowns_of(nodes[keys[nodes] < np.inf], size)
    places, columns, values = entries_of(fine.rows.owned, rows)
    terms = (points[columns // size] - points[rows // size][places]).T * values.real
    slots = places * dim + components[columns]
    sums = [np.bincount(slots, each, len(rows) * dim) for each in (values.real, *terms)]
    pulls, *slopes = np.reshape(sums, (dim + 1, len(rows), dim))
    # Beside a support, the matrix lacks a part of the forces.
    is_free = np.bincount(places, ~fine.coupled[columns], len(rows)) == 0
    is_free &= abs(pulls).max(axis=1) < _HELD * fine.row_sums[rows]
    reach = np.bincount(places, abs(terms).sum(axis=0), len(rows))
    reach = np.where(is_free & (reach > 0), reach, np.inf)
    forces = np.stack(slopes, axis=2) / reach[:, None, None]
    normals = forces[np.arange(len(rows)), components[rows]].reshape(-1, size, dim).sum(axis=1)
    squares, faces = (
        fine.ranks.sums(np.einsum("ij,ik", each, each).ravel()).reshape(each.shape[1], -1)
        for each in (forces.reshape(-1, dim * dim), normals)
    )
    noise = _NOISE * (1 + squares.trace())
    return squares + noise * np.eye(dim * dim), np.linalg.det(faces / (noise + faces.trace() / dim))
