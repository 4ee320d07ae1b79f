"""Rigid body modes of a DOLFINx function space."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from dolfinx.fem import FunctionSpace
from petsc4py import PETSc

from ..errors import InvalidSystemError
from ..system.nullspace import orthonormal_space
from . import compat
from .nodes import Field, row_count


def rigid_body_modes(V: FunctionSpace) -> PETSc.NullSpace:
    """The orthonormal translations and rotations of a vector space: 3 in 2D, 6 in 3D."""
    if compat.is_mixed(V) or len(V.component()) or not (field := Field(V)).is_displacement:
        raise InvalidSystemError(
            "Rigid body modes need a Lagrange vector space with one component for each of 2 or 3 "
            "directions. For a scalar space use PETSc.NullSpace().create(constant=True)."
        )
    return near_nullspace([field], row_count(V), field.components, V.mesh.comm)


def constants(nodes: int, components: int) -> np.ndarray:
    """By mode, node and component."""
    return np.repeat(np.eye(components)[:, None, :], nodes, axis=1)


def centred(points: np.ndarray, comm: MPI.Comm) -> np.ndarray:
    """About a far origin, a rotation would be a translation to many digits. Collective."""
    totals = comm.allreduce(np.append(np.einsum("ij->j", points), len(points)))
    return points - totals[:-1] / totals[-1]


def rigid_motions(points: np.ndarray, comm: MPI.Comm) -> np.ndarray:
    """By mode, node and component. Collective."""
    count, dim = points.shape
    points = centred(points, comm)
    planes = list(itertools.combinations(range(dim), 2))
    modes = np.zeros((dim + len(planes), count, dim))
    for axis in range(dim):
        modes[axis, :, axis] = 1
    for mode, (first, second) in zip(modes[dim:], planes, strict=True):
        mode[:, first], mode[:, second] = -points[:, second], points[:, first]
    return modes


def near_nullspace(
    fields: Sequence[Field], rows: int, block_size: int, comm: MPI.Comm
) -> PETSc.NullSpace:
    """The rigid body modes of each displacement, and a constant for each other component."""
    vectors, sizes = [], (rows, comm.allreduce(rows))
    for field in fields:
        is_moved = field.is_displacement
        modes = rigid_motions(field.points, comm) if is_moved else constants(*field.rows.shape)
        for mode in modes:
            vector = PETSc.Vec().create(comm)
            vector.setSizes(sizes, block_size)
            vector.setUp()
            vector.array[field.rows.ravel() if len(fields) > 1 else slice(None)] = mode.ravel()
            vectors.append(vector)
    return orthonormal_space(vectors)
