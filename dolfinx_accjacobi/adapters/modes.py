"""Rigid body modes of a DOLFINx function space."""

from __future__ import annotations

import itertools
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..errors import InvalidSystemError
from ..system.nullspace import orthonormal_space


def is_displacement_space(V: Any) -> bool:
    """Whether V has one nodal component for each direction of a 2D or 3D mesh."""
    return V.dofmap.index_map_bs == V.mesh.geometry.dim > 1 and V.element.interpolation_ident


def rigid_body_modes(V: Any) -> PETSc.NullSpace:
    """The orthonormal translations and rotations of a vector space: 3 in 2D, 6 in 3D."""
    if not is_displacement_space(V):
        raise InvalidSystemError(
            "Rigid body modes need a Lagrange vector space with one component for each of 2 or 3 "
            "directions. For a scalar space use PETSc.NullSpace().create(constant=True)."
        )
    comm, dim, nodes = V.mesh.comm, V.mesh.geometry.dim, V.dofmap.index_map
    points = V.tabulate_dof_coordinates()[: nodes.size_local, :dim]
    # About a far origin, a rotation would be a translation to many digits.
    points = points - comm.allreduce(points.sum(axis=0), MPI.SUM) / nodes.size_global
    planes = list(itertools.combinations(range(dim), 2))
    modes = np.zeros((dim + len(planes), *points.shape))
    for axis in range(dim):
        modes[axis, :, axis] = 1
    for mode, (first, second) in zip(modes[dim:], planes, strict=True):
        mode[:, first], mode[:, second] = -points[:, second], points[:, first]
    vectors = []
    for mode in modes:
        vector = PETSc.Vec().create(comm)
        vector.setSizes((mode.size, nodes.size_global * dim), dim)
        vector.setUp()
        vector.array[:] = mode.ravel()
        vectors.append(vector)
    return orthonormal_space(vectors)
