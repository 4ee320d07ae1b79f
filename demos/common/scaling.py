"""What a scaling study needs: a box of any size, runs on some of the ranks, and their traffic."""

import time
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from mpi4py import MPI

import numpy as np
from dolfinx import mesh
from petsc4py import PETSc

from . import COMM, console, systems

T = TypeVar("T")
_NAP_SECONDS = 0.05  # of a rank that sits out a run, and would otherwise spin


def on_box(comm: MPI.Comm, problem: str, dim: int, cells: int) -> systems.System:
    """On hexahedra or quadrilaterals. One face is fixed, and the load varies along every axis."""
    if dim == 3:
        box = mesh.create_unit_cube(comm, cells, cells, cells, mesh.CellType.hexahedron)
    else:
        box = mesh.create_unit_square(comm, cells, cells, mesh.CellType.quadrilateral)
    box.topology.create_connectivity(dim - 1, dim)
    face = mesh.locate_entities_boundary(box, dim - 1, lambda x: np.isclose(x[0], 0))
    system = getattr(systems, problem)(box, face)
    dofmap = system.space.dofmap
    x, y, z = system.space.tabulate_dof_coordinates()[: dofmap.index_map.size_local].T
    system.rhs.array[:] *= np.exp(x * y + y * z + 2 * z).repeat(dofmap.index_map_bs)
    return system


def on_first_ranks(count: int, run: Callable[[MPI.Comm], T]) -> T:
    """All ranks get the first one's result, or its `InputError`."""
    if count > COMM.size:
        raise console.InputError(f"--ranks {count} needs mpiexec -n {count}.")
    comm, result = COMM.Split(0 if COMM.rank < count else MPI.UNDEFINED), None
    if COMM.rank < count:
        try:
            result = run(comm)
        except console.InputError as error:
            result = error
    done = COMM.Ibarrier()
    while not done.Test():
        time.sleep(_NAP_SECONDS)
    if isinstance(result := COMM.bcast(result), console.InputError):
        raise result
    return result


class Traffic(NamedTuple):
    """Of one rank. A message counts where it is sent and where it is received."""

    messages: float
    bytes: float
    collectives: float


def logged_traffic(event: str) -> np.ndarray:
    """This rank's `Traffic` so far within one of PETSc's log events."""
    counts = PETSc.Log.Event(event).getPerfInfo()
    return np.array([counts[key] for key in ("numMessages", "messageLength", "numReductions")])


def busiest(traffic: np.ndarray, comm: MPI.Comm) -> Traffic:
    comm.Allreduce(traffic, most := np.empty_like(traffic), MPI.MAX)
    return Traffic(*most.tolist())
