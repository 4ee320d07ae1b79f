"""Whether assembling a problem's matrices again would change them."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..system.matrices import version_of
from ..system.validation import blocks_of
from . import compat


class Snapshot:
    """Copies of some arrays. Comparing them is exact, and faster than a hash."""

    def __init__(self, arrays: Sequence[np.ndarray]) -> None:
        self._copies = [array.copy() for array in arrays]

    def matches(self, arrays: Sequence[np.ndarray]) -> bool:
        return len(arrays) == len(self._copies) and all(map(np.array_equal, arrays, self._copies))


class Assembly:
    """What this rank's part of the matrices was assembled from, but for the geometry."""

    def __init__(self, problem: Any) -> None:
        self._objects = _objects(problem)  # held, so that no new one can take an old address
        self._values = Snapshot(_values(problem))
        self._versions = _versions(problem)

    def is_current(self, problem: Any) -> bool:
        matrices = _matrices(problem)
        return (
            list(map(id, _objects(problem))) == list(map(id, self._objects))
            # A hand-written kernel may read anything.
            and all(form.ufcx_form is not None for form in _forms(problem))
            and _versions(problem) == self._versions
            and all(block.isAssembled() for matrix in matrices for block in blocks_of(matrix))
            and self._values.matches(_values(problem))
        )

    @contextlib.contextmanager
    def across_solve(self, problem: Any) -> Iterator[None]:
        """A fieldsplit raises the states of a nest's blocks, though it only reads them."""
        was_current = _versions(problem) == self._versions
        yield
        versions = _versions(problem)
        if was_current and [v[0] for v in versions] == [v[0] for v in self._versions]:
            self._versions = versions


def coordinates(problem: Any) -> list[np.ndarray]:
    """Those of every mesh that the matrices depend on."""
    meshes = []
    for form in map(compat.compiled, _forms(problem)):
        spaces = [*form.function_spaces, *(f.function_space for f in form.coefficients)]
        meshes += [form.mesh, *(space.mesh for space in spaces)]
    return [mesh.geometry.x for mesh in {id(mesh): mesh for mesh in meshes}.values()]


def _matrices(problem: Any) -> list[PETSc.Mat]:
    return [matrix for matrix, _ in compat.matrices_with_forms(problem)]


def _versions(problem: Any) -> list[tuple[tuple[int, int], ...]]:
    return [version_of(matrix) for matrix in _matrices(problem)]


def _forms(problem: Any) -> list[Any]:
    tables = (forms for _, forms in compat.matrices_with_forms(problem))
    rows = (
        row for table in tables for row in (table if isinstance(table, Sequence) else [[table]])
    )
    return [form for row in rows for form in row if form is not None]


def _objects(problem: Any) -> list[Any]:
    """A condition's dofs are fixed, and its values do not enter the matrix."""
    return [*_forms(problem), *(problem.bcs or [])]


def _values(problem: Any) -> list[np.ndarray]:
    forms = list(map(compat.compiled, _forms(problem)))
    functions = {id(function): function for form in forms for function in form.coefficients}
    return [*map(compat.constants_of, forms), *(f.x.array for f in functions.values())]
