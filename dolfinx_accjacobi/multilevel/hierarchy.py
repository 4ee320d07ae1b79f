"""The matrices of all levels, and the prolongators between them."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..options import Options
from ..runtime.ranks import Owner
from ..system.fields import OUR_MODES, CoarseSpace, Motions
from ..system.nullspace import basis_arrays
from ..system.operator import AssembledOperator
from .blocks import Blocks, soft_blocks
from .galerkin import galerkin_product
from .level import NEGLIGIBLE, Level, finest_level
from .motions import free_motions
from .prolongator import Prolongator, mesh_interpolation, smoothed_aggregation
from .tuning import Smoothing, tuning_for

_SLOWEST_COARSENING = 0.9  # a level that keeps more of the unknowns is not worth having
_MOST_FILL = 2  # times the entries of the level above; beyond it, aggregates must not overlap
_STALE_SPREAD = 4  # rows that change this unevenly call for new prolongators
_OUTLINE_SAMPLES = 1000  # of the columns and of each mode: they tell if the mesh is the same


class PseudoInverse:
    """The coarsest solve, from the eigenvectors on the one rank that holds that level."""

    def __init__(self, level: Level, unit: float) -> None:
        part = level.rows.split(1).parts[0]
        matrix = np.zeros((level.count,) * 2, PETSc.ScalarType)
        matrix[part.row_numbers(), part.indices] = part.values
        with level.nodes.ranks.together():
            values, vectors = np.linalg.eigh(matrix)
        self.is_indefinite = values.min(initial=0) < -(NEGLIGIBLE**0.75) * unit
        kept = values > NEGLIGIBLE * unit
        self.least_eigenvalue = values[kept].min(initial=unit)
        self._root = vectors[:, kept] / np.sqrt(values[kept])

    def solve(self, r: np.ndarray) -> np.ndarray:
        """Without BLAS, whose threads would fight the other ranks for cores."""
        parts = np.einsum("ik,i...->k...", self._root, r.conj()).conj()
        return np.einsum("ik,k...->i...", self._root, parts)


class Hierarchy:
    """`prolongators[k]` leads from `levels[k + 1]` to `levels[k]`. All calls are collective.

    Without `direct`, the last level is only smoothed.
    """

    operator: AssembledOperator | None = None
    # What the prolongators were made from.
    _motions: Motions | None = None
    _old_sums: np.ndarray
    _old_coupled: np.ndarray
    _old_outline: list[object]

    def __init__(self, options: Options) -> None:
        self.options = options
        self.prolongators: list[Prolongator] = []
        self.smoothings: list[Smoothing] = []  # for each level that is smoothed
        self.blocks: dict[int, Blocks] = {}  # by level

    def update(
        self, fine: AssembledOperator, near_nullspace: PETSc.NullSpace | None, held: Any = None
    ) -> None:
        """Form the Galerkin products, without the rows and columns that are `held`.

        The prolongators stay while the matrix changes little, or only loses rows.
        """
        space = fine.space
        self.held = np.zeros(fine.count, bool) if held is None else held
        old = self._motions if self.operator and self.operator.space is space else None
        self.operator = fine
        is_ours = near_nullspace is None or near_nullspace.getAttr(OUR_MODES)
        # A nest, or a matrix without its block size, has other nodes than the space. The user's
        # modes may tie the fields.
        fits = space.node_size == fine.node_size and (is_ours or space.field_count == 1)
        coarse_spaces = space.coarse_spaces if fits else None
        # Scalar aggregates follow tight couplings by themselves, as the spaces under DG and H(curl)
        # do. Aggregates of vectors do not, and nor does a space of lower order.
        has_nodes = fine.node_size > 1 or bool(coarse_spaces and space.is_continuous)
        had_none = bool(self.prolongators) and not self.blocks  # until new prolongators
        self._start(fine, may_need_blocks=has_nodes and not had_none)
        self._motions = free_motions(fine, old) if fits and is_ours and has_nodes else None
        modes = [] if near_nullspace is None else basis_arrays(near_nullspace, fine.count)
        modes = self._motions.columns(space.component_of_row) if self._motions else modes
        outline = [*_outline(fine, modes), coarse_spaces]
        if unit := self._growth(outline):
            self.prolongators[0] = self._uncut.without(self._old_coupled & ~self.levels[0].coupled)
            for prolongator in self.prolongators:
                self.levels.append(galerkin_product(self.levels[-1], prolongator, unit))
        else:
            if has_nodes and had_none:
                self._start(fine, may_need_blocks=True)
            unit = 1.0
            self._old_sums = fine.row_sums
            self._old_coupled = self.levels[0].coupled
            self._old_outline = outline
            self.prolongators, self.smoothings = [], []
            vars(self).pop("aggregates", None)
            spaces = coarse_spaces(is_solid=bool(self._motions)) if coarse_spaces else []
            self._coarsen(fine, modes, spaces)
        scratch = Owner()
        for depth, level in enumerate(self.levels[1 : len(self.smoothings)], 1):
            if depth - 1 in self.blocks and level.rows.size > 1:
                self._find_blocks(depth, scratch.own(level.to_petsc()))
        self.is_additive = any(each.subspaces for each in self.prolongators)  # auxiliary spaces
        is_solved = len(self.smoothings) < len(self.levels)
        self.direct = PseudoInverse(self.levels[-1], unit) if is_solved else None
        self.least_eigenvalue = self._least_eigenvalue(unit)

    def _start(self, fine: AssembledOperator, may_need_blocks: bool) -> None:
        """Take the finest level. A penalty holds a row, unless it is in a soft block."""
        self.levels = [level := finest_level(fine)]
        level.coupled = level.coupled & ~self.held
        self.blocks = {}
        if may_need_blocks:
            self._find_blocks(0, fine.matrix)
        if fine.penalised is not None:
            is_held = fine.penalised.copy()
            is_held[self.blocks[0].rows if self.blocks else []] = False
            self.levels = [dataclasses.replace(level, coupled=level.coupled & ~is_held)]

    def _find_blocks(self, depth: int, matrix: PETSc.Mat) -> None:
        if blocks := soft_blocks(self.levels[depth], matrix, self.levels[0].count // 2):
            self.blocks[depth] = blocks

    @functools.cached_property
    def aggregates(self) -> list[np.ndarray]:
        """See `Metric`. A node's first block is that of its own aggregate; any other would do."""
        nodes, components = np.divmod(np.arange(len(self.held)), size := self.levels[0].rows.size)
        labels = []
        for each in [self._uncut, *self.prolongators[1:]] if self.prolongators else []:
            indptr, indices, _ = each.blocks
            nodes = np.append(indices, 0)[indptr.take(nodes, mode="clip")]
            labels.append(nodes * size + components)
        return labels

    def _least_eigenvalue(self, unit: float) -> float:
        """Roughly the scaled matrix's least eigenvalue outside its null space, or 0 if unknown."""
        if self.direct is None:
            return 0.0
        least = self.direct.least_eigenvalue
        for level in self.levels[1:]:  # a stiff inclusion may have become a single node
            diagonal = level.diagonal
            least = diagonal.min(initial=least, where=diagonal > NEGLIGIBLE * unit)
        for blocks in list(self.blocks.values())[1:]:  # the coarse ones
            least = blocks.eigenvalues.min(initial=least)
        return -self.levels[0].nodes.ranks.max(-least)[0] / unit

    def _coarsen(self, fine: AssembledOperator, columns: list, spaces: list[CoarseSpace]) -> None:
        if spaces:
            prolongator, modes = mesh_interpolation(fine, self.levels[0].coupled, spaces, columns)
            self._add_level(prolongator)
        else:
            modes = _as_table(columns, fine)
        tuning = tuning_for(self.levels[-1], modes.shape[1]).with_options(self.options)
        coarsening, smoothing = tuning.first, tuning.fine
        if spaces:  # the first two levels are smoothed alike, and lightly if both are large
            is_large = 2 * self.levels[1].global_count > self.levels[0].global_count
            self.smoothings.append(smoothing := tuning.fine if is_large else tuning.coarse)
        while not self.prolongators or self.levels[-1].global_count > self.options.coarsest_size:
            level = self.levels[-1]
            self.smoothings.append(smoothing)
            weights = np.ones_like(level.row_sums) if self.prolongators else level.row_sums
            prolongator, coarse_modes = smoothed_aggregation(level, modes, weights, coarsening)
            size = prolongator.columns.total * prolongator.width
            largest = max(_SLOWEST_COARSENING * level.global_count, self.options.coarsest_size)
            if not 0 < size <= largest:
                return
            self._add_level(prolongator, most := _MOST_FILL * level.entries)
            if self.levels[-1].entries > most:  # as in a random graph
                del self.levels[-1], self.prolongators[-1]
                plain = coarsening._replace(least_share=1.0)
                self._add_level(smoothed_aggregation(level, modes, weights, plain)[0])
                tuning = tuning._replace(later=plain)
            modes = coarse_modes
            coarsening, smoothing = tuning.later, tuning.coarse

    def _add_level(self, prolongator: Prolongator, most: float = math.inf) -> None:
        self.prolongators.append(prolongator)
        self._uncut = self.prolongators[0]
        self.levels.append(galerkin_product(self.levels[-1], prolongator, 1.0, most))

    def _growth(self, outline: list[object]) -> float | None:
        """The most that a row has grown by, if the prolongators still suit the finest level."""
        if not self.prolongators:
            return None
        level, coupled = self.levels[0], self._old_coupled
        ranks = level.nodes.ranks
        is_covered = np.equal if self.is_additive else np.less_equal
        if ranks.any(outline != self._old_outline or not is_covered(level.coupled, coupled).all()):
            return None
        ratios = (level.row_sums / self._old_sums)[level.coupled]
        largest, negated = ranks.max(ratios.max(initial=0), -ratios.min(initial=np.inf))
        return largest if largest < _STALE_SPREAD * -negated else None


def _outline(operator: AssembledOperator, modes: list[np.ndarray]) -> list[object]:
    """The layout, and samples of the pattern and the modes, which are equal on the same mesh.

    The pattern is that of the stored entries: those that cancel may come and go without harm.
    """
    rows = operator.rows
    samples = [
        array[:: len(array) // _OUTLINE_SAMPLES + 1] for array in (rows.owned.indices, *modes)
    ]
    sizes = rows.stored, operator.node_size, operator.unknowns.first
    return [*sizes, *(array.tobytes() for array in (rows.ghosts, *samples))]


def _as_table(columns: list[np.ndarray], operator: AssembledOperator) -> np.ndarray:
    """The near null space as columns; without one, a constant for each unknown of a node."""
    size = operator.node_size
    if columns:
        return np.column_stack(columns).astype(PETSc.ScalarType, copy=False)
    table = np.tile(np.eye(size, dtype=PETSc.ScalarType), (operator.count // size, 1))
    return np.divide(table, operator.units[:, None], out=table)
