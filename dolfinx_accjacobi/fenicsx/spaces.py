"""Gives a Mat what only its function space knows."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence

import numpy as np
from dolfinx.fem import FunctionSpace
from petsc4py import PETSc

from ..runtime.ranks import Ranks
from ..system.fields import OUR_MODES, SPACE_ATTRIBUTE, Space
from ..system.validation import require_matrix
from . import compat
from .first_order import first_order, has_first_order
from .modes import near_nullspace
from .nodes import Field, fields_of, row_count


def attach_space(A: PETSc.Mat, V: FunctionSpace | Sequence[FunctionSpace]) -> None:
    """Tell the solver the fields, rigid body modes and first-order space of A. Collective.

    Call it again after the mesh has moved. A near null space that you have set is kept.

    Args:
        A: The matrix, assembled or not.
        V: The space of its unknowns, or one for each block of a block or nest form.
    """
    require_matrix(A)
    spaces, ranks = list(V) if isinstance(V, Sequence) else [V], Ranks(A)
    ranks.refuse(_complaint(A, spaces))
    *offsets, rows = itertools.accumulate(map(row_count, spaces), initial=0)
    fields = list(itertools.chain.from_iterable(map(fields_of, spaces, offsets)))
    A.setAttr(SPACE_ATTRIBUTE, _describe(fields, rows))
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
    elements = [field.lagrange_element for field in fields]
    is_continuous = all(element is not None and not element.discontinuous for element in elements)
    is_coarsened = len(fields) == 1 and not fields[0].is_part and has_first_order(fields[0])
    builder = functools.partial(first_order, fields[0].V) if is_coarsened else None
    return Space(field_of_row, component_of_row, len(fields), components, is_continuous, builder)
