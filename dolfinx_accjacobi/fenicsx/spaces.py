"""Gives a Mat what only its function space knows, such as its rigid body modes."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from mpi4py import MPI

import numpy as np
from dolfinx.fem import Function, FunctionSpace
from petsc4py import PETSc

from ..errors import InvalidSystemError
from ..runtime.ranks import Ranks
from ..system.fields import OUR_MODES, SPACE_ATTRIBUTE, Motions, Space
from ..system.matrices import require_matrix
from ..system.nullspace import orthonormal_space
from . import auxiliary, compat
from .nodes import Field, continuous_space, fields_of, has_continuous_space, may_be_solid, row_count

T = TypeVar("T")
# The cells around a vertex in a solid one cell thick, with a margin: half of those in the bulk.
_ONE_LAYER = {"hexahedron": 4.4, "tetrahedron": 13.0}


def attach_space(A: PETSc.Mat, V: FunctionSpace | Sequence[FunctionSpace], u: Any = None) -> None:
    """Tell the solver the fields, rigid body modes and coarse spaces of A. Collective.

    Call it again after the mesh has moved. A near null space that you have set is kept.

    Args:
        A: The matrix, assembled or not.
        V: The space of its unknowns, or one for each block of a block or nest form.
        u: The Function in V at which A is a tangent. A solid's rotations then follow its shape.
    """
    require_matrix(A)
    spaces, ranks = list(V) if isinstance(V, Sequence) else [V], Ranks(A)
    ranks.refuse(_complaint(A, spaces))
    *offsets, rows = itertools.accumulate(map(row_count, spaces), initial=0)
    fields = list(itertools.chain.from_iterable(map(fields_of, spaces, offsets)))
    space = _describe(fields, rows)
    if may_be_solid(fields):
        points = np.empty((rows // space.node_size, space.component_count))
        for field in fields:
            points[field.rows[:, 0] // space.node_size] = field.points
        is_known = isinstance(u, Function) and u.function_space == fields[0].V
        moved = u.x.array if is_known and len(fields) == 1 else None
        space = dataclasses.replace(space, points=centred(points, ranks.mpi), displacement=moved)
    A.setAttr(SPACE_ATTRIBUTE, space)
    if any(field.is_displacement for field in fields) and not _has_users_modes(A):
        modes = near_nullspace(fields, rows, A.getBlockSize(), ranks.mpi)
        modes.setAttr(OUR_MODES, True)
        A.setNearNullSpace(modes)
        modes.destroy()
    elif not _has_users_modes(A):
        A.setNearNullSpace(PETSc.NullSpace())
    A.stateIncrease()  # a solver that is already set up must look again


def _has_users_modes(A: PETSc.Mat) -> bool:
    modes = A.getNearNullSpace()
    return bool(modes.handle) and not modes.getAttr(OUR_MODES)


def _complaint(A: PETSc.Mat, spaces: list[FunctionSpace]) -> str | None:
    for V in spaces:
        if not compat.is_space(V):
            return (
                f"attach_space needs a FunctionSpace or a list of them, not {type(V).__name__}. "
                "For a Function u, pass u.function_space."
            )
        if len(V.component()):
            return "attach_space was given a sub-space. Pass the whole space, or collapse it."
    have, need = [row_count(V) for V in spaces], [A.getLocalSize()[0]]
    if A.getType() == "nest" and len(have) > 1:
        need = [rows.getLocalSize() for rows in A.getNestISs()[0]]
    if not spaces or (have if len(need) > 1 else [sum(have)]) != need:
        return (
            f"The space does not fit the matrix: on one rank it has {have} unknowns, and the "
            f"matrix {need} rows. Pass the space of the form's trial function, or one for each "
            "block in their order."
        )
    return None


def _describe(fields: list[Field], rows: int) -> Space:
    field_of_row, component_of_row = np.zeros((2, rows), np.int16)
    components = 0
    for number, field in enumerate(fields):
        field_of_row[field.rows] = number
        component_of_row[field.rows] = components + np.arange(field.components)
        components += field.components
    nodal = [field.element for field in fields if field.is_nodal and field.element is not None]
    degrees = [each.degree for each in nodal if each.family.name == "P" and not each.discontinuous]
    space = Space(
        field_of_row,
        component_of_row,
        len(fields),
        components,
        is_continuous=len(degrees) == len(fields),
        node_size=components if len(fields) == 1 and not fields[0].is_part else 1,
        degree=max([1, *degrees]),
        moment_fields=tuple(k for k, field in enumerate(fields) if not field.is_nodal),
        has_soft_modes=any(_is_thin(field, fields) for field in fields),
    )
    if has_continuous_space(fields) or (len(fields) > 1 and may_be_solid(fields)):
        return dataclasses.replace(space, coarse_spaces=_deferred(continuous_space, fields))
    if len(fields) > 1 or not auxiliary.is_vector_element(field := fields[0]):
        return space
    has_spaces = auxiliary.has_auxiliary_spaces(field)
    return dataclasses.replace(
        space,
        coarse_spaces=_deferred(auxiliary.auxiliary_spaces, fields) if has_spaces else None,
        constant=functools.cache(_deferred(auxiliary.constant_field, fields)),
        has_soft_modes=not has_spaces,
    )


def _deferred(build: Callable[..., T], fields: list[Field]) -> Callable[..., T]:
    """It keeps none of the fields' tables."""
    places = [(field.V, field.offset) for field in fields]
    return lambda **keywords: build(*itertools.starmap(Field, places), **keywords)


def _is_thin(field: Field, fields: list[Field]) -> bool:
    """Whether it moves a shell, a beam or a solid one cell thick, or turns a plate."""
    topology, others = field.V.mesh.topology, sum(not each.is_global for each in fields) - 1
    if topology.dim < field.V.mesh.geometry.dim:
        return field.is_displacement
    if not field.is_displacement or topology.dim == 2:
        return field.is_displacement and others > 0
    cells, vertices = (topology.index_map(dim).size_global for dim in (3, 0))
    corners = 8 if (cell := topology.cell_type.name) == "hexahedron" else 4
    return corners * cells < _ONE_LAYER.get(cell, 0) * vertices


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
