"""Rigid body modes of a DOLFINx function space."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from dolfinx.fem import FunctionSpace
from petsc4py import PETSc

from ..errors import InvalidSystemError
from ..system.fields import Motions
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


def centred(points: np.ndarray, comm: MPI.Comm) -> np.ndarray:
    """About a far origin, a rotation would be a translation to many digits. Collective."""
    totals = comm.allreduce(np.append(np.einsum("ij->j", points), len(points)))
    return points - totals[:-1] / totals[-1]


def near_nullspace(
    fields: Sequence[Field], rows: int, block_size: int, comm: MPI.Comm
) -> PETSc.NullSpace:
    """The rigid body modes of each displacement, and a constant for each other local component."""
    vectors, sizes = [], (rows, comm.allreduce(rows))
    for field in (local := [field for field in fields if not field.is_global]):
        components = np.tile(np.arange(field.components), len(field.rows))
        modes = [components == each for each in range(field.components)]
        if field.is_displacement:
            modes = Motions.rigid(centred(field.points, comm)).columns(components)
        for mode in modes:
            vector = PETSc.Vec().create(comm)
            vector.setSizes(sizes, block_size)
            vector.setUp()
            vector.array[field.rows.ravel() if len(fields) > 1 else slice(None)] = mode
            vectors.append(vector)
    # Global unknowns share nodes of their own, which these entries carry to the coarse levels.
    width = sum(field.components for field in local)
    for k, row in enumerate(row for each in fields if each.is_global for row in each.rows.flat):
        vectors[k % width].array[row] = 1
    return orthonormal_space(vectors)
