"""The affine motions that cost a solid no energy: rotations of its present shape, and plastic flow.

Such a motion leaves no force on a free face, or between two materials. So the forces on a sample
of rows tell which these are, whatever the material's law.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from ..runtime.jit import kernel
from ..system.operator import AssembledOperator
from ..system.rows import CSR

_SAMPLE, _SAMPLED_SHARE = 1500, 32  # nodes, and one in so many more: few lie on a face in 2D
_FREE = 0.003  # of a typical motion's squared forces: that of a rotation which is 3° off
_HELD = 1e-4  # of a row's sum: with such a force from a translation, the row is supported
_NOISE = 1e-12  # of squared forces


@dataclass(frozen=True, eq=False)
class Motions:
    """The translations, and the fields slope·point for each of the `slopes`."""

    points: np.ndarray
    slopes: np.ndarray

    def table(self, components: np.ndarray) -> np.ndarray:
        """As columns, for rows with these components."""
        points = self.points.repeat(len(components) // max(len(self.points), 1), axis=0)
        fields = (np.einsum("ik,ik->i", slope[components], points) for slope in self.slopes)
        return np.column_stack([np.eye(self.points.shape[1])[components], *fields])


def free_motions(fine: AssembledOperator, old: Motions | None) -> Motions | None:
    """None if the space's own modes will do, and `old` while that does. Collective."""
    points, displacement = fine.space.points, fine.space.displacement
    assert points is not None
    dim = points.shape[1]
    squares, evenness = _squared_forces(fine, points)
    sizes, fields = fine.ranks.mpi.bcast(np.linalg.eigh(squares))  # so that the ranks agree
    typical = sizes[dim * dim // 2]

    def forces(motions: Motions) -> float:
        own = squares if motions.points is points else _squared_forces(fine, motions.points)[0]
        slopes = motions.slopes.reshape(-1, dim * dim)
        return max(np.einsum("mi,ij,mj->m", slopes, own, slopes).max() / typical, _FREE)

    planes = [np.outer(*pair) for pair in itertools.combinations(np.eye(dim), 2)]
    rigid = Motions(points, np.array([plane - plane.T for plane in planes]) / 2**0.5)
    candidates = [old, rigid] if old else [rigid]
    if displacement is not None:
        moved = displacement[: points.size].real.reshape(-1, dim)
        candidates.append(Motions(points + moved, rigid.slopes))
    # A stretch passes for free if no face looks its way, so the faces must look in all directions.
    free = fields.T[sizes < _FREE * evenness * typical]
    candidates.append(Motions(points, free.reshape(-1, dim, dim)))
    count = max(len(free), len(planes))
    best, least = None, np.inf if fine.space.field_count == 1 else 10 * _FREE
    for candidate in candidates:
        if len(candidate.slopes) == count and (found := forces(candidate)) < least / 2:
            best, least = candidate, found
    return None if best is rigid and fine.space.field_count == 1 else best


def _squared_forces(fine: AssembledOperator, points: np.ndarray) -> tuple[np.ndarray, float]:
    """Their quadratic form in a slope's entries, and how evenly the faces look in all directions."""
    (nodes, dim), size = points.shape, fine.space.node_size
    count = min(_SAMPLE + nodes // _SAMPLED_SHARE, nodes)
    chosen = np.random.default_rng(0).choice(nodes, count, replace=False)
    rows = (np.sort(chosen)[:, None] * size + np.arange(size)).ravel()
    components = fine.space.component_of_row
    sums = np.zeros((len(rows), dim, dim + 2))
    _add_moments(fine.rows.owned, rows, size, components, fine.coupled, points, sums)
    is_free = abs(sums[:, :, dim]).max(axis=1) < _HELD * fine.row_sums[rows]
    is_free &= ~fine.rows.on_interface()[rows]
    reach = sums[:, :, dim + 1].sum(axis=1)
    forces = sums[:, :, :dim] * (is_free / np.where(reach > 0, reach, np.inf))[:, None, None]
    normals = forces[np.arange(len(rows)), components[rows]].reshape(-1, size, dim).sum(axis=1)
    squares, faces = (
        fine.ranks.sums(np.einsum("ij,ik", each, each).ravel()).reshape(each.shape[1], -1)
        for each in (forces.reshape(-1, dim * dim), normals)
    )
    noise = _NOISE * (1 + squares.trace())
    return squares + noise * np.eye(dim * dim), np.linalg.det(faces / (noise + faces.trace() / dim))


@kernel
def _add_moments(
    matrix: CSR,
    rows: np.ndarray,
    size: int,
    components: np.ndarray,
    coupled: np.ndarray,
    points: np.ndarray,
    sums: np.ndarray,
) -> None:
    """By row and component: the forces from a slope along each axis and from a translation.

    The last number bounds the first ones. It is infinite beside a Dirichlet row.
    """
    indptr, indices, values = matrix
    dim = points.shape[1]
    for place, row in enumerate(rows):
        for k in range(indptr[row], indptr[row + 1]):
            other, value = indices[k], values[k].real
            here, there, component = row // size, other // size, components[other]
            for axis in range(dim):
                force = value * (points[there, axis] - points[here, axis])
                sums[place, component, axis] += force
                sums[place, component, dim + 1] += abs(force) if coupled[other] else np.inf
            sums[place, component, dim] += value
