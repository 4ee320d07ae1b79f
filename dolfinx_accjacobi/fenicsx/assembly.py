"""When a problem's matrices are assembled again, and how.

The way leads through DOLFINx's own CSR matrix, which takes entries sooner than PETSc's AIJ.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import dolfinx.fem.petsc
import numpy as np
from dolfinx import cpp, fem
from petsc4py import PETSc

from ..runtime import native
from ..runtime.ranks import Ranks
from ..system.matrices import blocks_of, version_of
from ..system.rows import offsets, runs
from . import compat

_ATTRIBUTE = "accjacobi_stage"
_TERMS_IN_AN_ENTRY = 4  # linear tetrahedra have 6 and gain; other elements have under 3 and do not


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
        blocks = [b for matrix, _ in compat.matrices_with_forms(problem) for b in blocks_of(matrix)]
        return (
            list(map(id, _objects(problem))) == list(map(id, self._objects))
            # A hand-written kernel may read anything.
            and all(form.ufcx_form is not None for form in _forms(problem))
            and _versions(problem) == self._versions
            and all(block.isAssembled() for block in blocks)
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


def _versions(problem: Any) -> list[tuple[tuple[int, int], ...]]:
    return [version_of(matrix) for matrix, _ in compat.matrices_with_forms(problem)]


def _forms(problem: Any) -> list[Any]:
    given = (forms for _, forms in compat.matrices_with_forms(problem))
    tables = (table if isinstance(table, Sequence) else [[table]] for table in given)
    return [form for table in tables for row in table for form in row if form is not None]


def _objects(problem: Any) -> list[Any]:
    """A condition's dofs are fixed, and its values do not enter the matrix."""
    return [*_forms(problem), *(problem.bcs or [])]


def _values(problem: Any) -> list[np.ndarray]:
    forms = list(map(compat.compiled, _forms(problem)))
    functions = {id(function): function for form in forms for function in form.coefficients}
    constants = [np.asarray(cpp.fem.pack_constants(form)) for form in forms]
    return [*constants, *(f.x.array for f in functions.values())]


def reassemble_matrix(A: PETSc.Mat, a: fem.Form, bcs: Sequence[Any] | None = None) -> None:
    """Zero A, assemble `a` into it as DOLFINx does, and finish with `A.assemble()`. Collective.

    It is meant for loops: A may keep a second copy of its values until it is destroyed.
    """
    assemble(A, a, bcs or [], is_repeat=A.isAssembled())


def assemble(A: PETSc.Mat, a: Any, bcs: Sequence[Any], is_repeat: bool) -> None:
    """`is_repeat` says that the assembly is one of a series, which will repay a stage."""
    stage = None
    if A.getType() in ("seqaij", "mpiaij") and compat.fits_csr(a):
        ranks = Ranks(A)
        stage = A.getAttr(_ATTRIBUTE)
        if ranks.any(stage is None or stage.key != _key(A, a)):
            stage = _Stage(A, a) if ranks.any(is_repeat) or _pays_at_once(A, a) else None
    A.setAttr(_ATTRIBUTE, stage)
    if stage is None or not stage.fill(A, a, bcs):
        A.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(A, a, bcs=bcs)
    A.assemble()


def release_stages(problem: Any) -> None:
    """Free the second copies of its matrices' values. Collective."""
    for matrix in filter(None, (problem.A, getattr(problem, "P_mat", None))):
        matrix.setAttr(_ATTRIBUTE, None)


def _pays_at_once(A: PETSc.Mat, a: fem.Form) -> bool:
    """A first assembly needs a second pattern, cheap only in blocks, and inserts all entries."""
    cells = a.mesh.topology.index_map(a.mesh.topology.dim).size_global
    terms = cells * a.function_spaces[0].element.space_dimension ** 2
    entries = A.getInfo(A.InfoType.GLOBAL_SUM)["nz_allocated"]
    return A.getBlockSize() > 1 and terms >= _TERMS_IN_AN_ENTRY * entries


def _key(A: PETSc.Mat, a: fem.Form) -> tuple[object, ...]:
    """Changes with the space or the pattern. A sum of matrices may reset the pattern's state."""
    entries = A.getInfo(A.InfoType.LOCAL)["nz_used"] if A.isAssembled() else None
    return a.function_spaces[0], native.nonzero_state(A), entries


class _Stage:
    """A CSR matrix, and where A's values lie in it. It is empty if their patterns differ."""

    def __init__(self, A: PETSc.Mat, a: fem.Form) -> None:
        csr = fem.create_matrix(a)
        sources = _sources(A, csr)
        self._copy: Any = None if Ranks(A).any(sources is None) else (csr, sources)
        self.key = _key(A, a)

    def fill(self, A: PETSc.Mat, a: fem.Form, bcs: Sequence[Any]) -> bool:
        """Give A the form's values, or return False on all ranks."""
        if self._copy is None:
            return False
        csr, sources = self._copy
        csr.data.fill(0)
        try:
            fem.assemble_matrix(csr, a, bcs=bcs)
        except RuntimeError:  # an entry outside the pattern, or a block size that it lacks
            self._copy = None
        if Ranks(A).any(self._copy is None):
            self._copy = None
            return False
        csr.scatter_reverse()
        # As in an AIJ, the diagonal comes last: a rank may not know that a ghost is constrained.
        compat.set_unit_diagonal(csr, a, bcs)
        rows = csr.data.reshape(-1, size := A.getBlockSize())
        for part, source in enumerate(sources):
            with native.aij_values(A, part) as values:  # any other mode would copy them twice
                rows.take(source, axis=0, out=values.reshape(-1, size), mode="clip")
        return True


def _sources(A: PETSc.Mat, csr: Any) -> list[np.ndarray] | None:
    """The `_runs` of A's owned and ghost columns, or None if A has another pattern. Collective."""
    ranks = Ranks(A)
    size = A.getBlockSize()
    nodes = csr.index_map(1)
    owned = tuple(size * end for end in nodes.local_range)
    layout = A.getOwnershipRange(), A.getOwnershipRangeColumn(), [size, size]
    if ranks.any(layout != (owned, owned, list(csr.block_size))):
        return None
    starts = csr.indptr[: nodes.size_local + 1].astype(PETSc.IntType)
    local = csr.indices[: starts[-1]]
    columns = np.append(np.arange(*nodes.local_range), nodes.ghosts).astype(PETSc.IntType)[local]
    if ranks.any(not A.isAssembled()):
        A.zeroEntries()
        csr.data.fill(1)  # zeros might be dropped
        A.setValuesBlockedCSR(starts, columns, csr.data[: size**2 * len(local)])
        A.assemble()
    ghosts = np.flatnonzero(local >= nodes.size_local)
    rows = np.searchsorted(starts, ghosts, side="right") - 1
    ghosts = ghosts[np.lexsort((columns[ghosts], rows))]  # PETSc sorts them by global number
    ghost_counts = np.bincount(rows, minlength=nodes.size_local)
    blocks = np.flatnonzero(local < nodes.size_local), ghosts
    counts = np.diff(starts) - ghost_counts, ghost_counts
    *arrays, ghost_numbers = native.aij_arrays(A)
    sources = []
    for part, numbers in enumerate([np.arange(*owned), ghost_numbers][: ranks.size]):
        indptr, indices, _ = arrays[part]
        if not np.array_equal(np.diff(indptr), np.repeat(size * counts[part], size)):
            return None
        sources.append(blocks[part] if size == 1 else _runs(blocks[part], counts[part], size))
        first = np.repeat(size * columns, size)[sources[part]]
        # A row is sorted, so the two ends of a run fix its other columns.
        if any((numbers[indices[end::size]] != first + end).any() for end in {0, size - 1}):
            return None
    return sources


def _runs(blocks: np.ndarray, counts: np.ndarray, size: int) -> np.ndarray:
    """The rows of the blocks, in the order of an AIJ. Each node has `counts` of the blocks."""
    lengths = np.repeat(counts, size)
    in_rows = size * blocks[runs(np.repeat(offsets(counts)[:-1], size), lengths)]
    return in_rows + np.repeat(np.arange(len(lengths)) % size, lengths)
