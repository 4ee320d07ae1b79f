"""The multigrid cycle, smoothed on every level by Chebyshev's polynomial of Jacobi sweeps."""

import functools
import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..choice.costs import exchange_work
from ..runtime.ranks import Owner
from ..sweeps.fused import RESIDUAL, Product, unit_for
from ..sweeps.kernels import Mix, largest_product
from ..sweeps.storage import (
    FIXED_POINT,
    FIXED_POINT_ONE,
    SlicedMatrix,
    Slicing,
    Storage,
    aligned_arrays,
)
from ..sweeps.sweep import DOUBLE, SINGLE
from ..system.pattern import extents_of, sweepable
from ..system.rows import read_only, unknowns_of
from .hierarchy import Hierarchy
from .level import Level
from .transfer import Transfer

_COARSE_CALL_WORK = 10_000  # Python's share of a sweep on a coarse level, in matrix entries
# Aggregation loses accuracy with every level. A second visit wins it back, and pays while it
# costs less than this many sweeps on the level above.
_SECOND_VISIT_WORK = 1.5
_LARGE_LEVEL = 0.4  # level 1 meets that bound on one rank up to this share of the finest's entries
_EASY = 0.05  # of a coarse row's sum: with a mass term above it, the smoother does nearly all
_OVERSHOOT_SAFETY = 2  # `_overshoot` without it matches the worst that the benchmark shows
_TRANSFER_WORK = 1  # of a restriction and a prolongation together, in sweeps
_BLOCK_WORK = 3  # of an entry in a sweep on the blocks, which PETSc reads in double precision
_PRODUCT_WORK = 3  # of the iteration's own product and updates in double precision, in sweeps
_NO_ROWS = np.zeros(0, np.intp)


def _mean_row_sum(level: Level) -> float:
    """The mean sum of a coarse level's coupled rows, in the scaled matrix's unit. Collective."""
    total, count = level.nodes.ranks.sum(level.row_sums[level.coupled].sum(), level.coupled.sum())
    return total / max(count, 1)


class Cycle(Owner, ABC):
    """Turns the finest level's right-hand side into its correction."""

    _stages: list[Any]

    def __init__(self, hierarchy: Hierarchy) -> None:
        assert hierarchy.operator is not None
        self._hierarchy = hierarchy
        self._fine = fine = hierarchy.operator
        self._weights = []  # of the smoother's steps, on each level that is smoothed
        options = hierarchy.options
        # The busiest rank's work in a sweep on each level, and the longest wait for the halo.
        levels, most = hierarchy.levels, fine.ranks.max
        works = most(*(len(each.rows.parts[0].values) + _COARSE_CALL_WORK for each in levels))
        waits = most(*(exchange_work(each.nodes.halo.neighbours) for each in levels))
        works[0] = fine.work
        is_easy = [False, *(fine.mass_share > _EASY * _mean_row_sum(each) for each in levels[1:])]
        for smoothing, easy in zip(hierarchy.smoothings, is_easy, strict=False):
            if options.smoothing_sweeps == "auto" and easy:
                smoothing = smoothing._replace(sweeps=2)
            self._weights.append(smoothing.weights())
        self._visits = [1] * len(self._weights)
        work = 0.0
        for depth in reversed(range(len(self._weights))):
            sweeps, sweep = len(self._weights[depth]), works[depth] + waits[depth]
            visit = (sweeps + 1 + _TRANSFER_WORK) * sweep + work
            pays = visit < _SECOND_VISIT_WORK * (works[depth - 1] + waits[depth - 1])
            if depth == 1 and any(waits):
                # It saves a fifth of the iterations, so latency does not count against it.
                pays = levels[1].entries < _LARGE_LEVEL * levels[0].entries
            pays = pays and not any(is_easy)
            if depth and {"auto": pays, "v": False, "w": True}[options.cycle]:
                self._visits[depth] = 2
            work = (sweeps - 1) * sweep + self._visits[depth] * visit
            if blocks := hierarchy.blocks.get(depth):
                work += 2 * _BLOCK_WORK * blocks.entries
        self.work = work + _PRODUCT_WORK * fine.work

    def describe(self) -> list[str]:
        levels = self._hierarchy.levels
        grid = sum(level.global_count for level in levels) / levels[0].global_count
        operator = sum(level.entries for level in levels) / max(levels[0].entries, 1)
        lines = [f"levels={len(levels)}, complexity: grid = {grid:.3f}, operator = {operator:.3f}"]
        pairs = zip(self._weights, self._visits, strict=True)
        roles = [f"sweeps={len(weights)}, visits={visits}" for weights, visits in pairs]
        for depth, blocks in self._hierarchy.blocks.items():
            roles[depth] += f", entries in blocks={blocks.entries:.0f}"
        for depth, (level, role) in enumerate(zip(levels, [*roles, "direct"], strict=False)):
            size = f"rows={level.global_count}, nonzeros={level.entries:.0f}"
            lines.append(f"  level {depth}: {size}, {role}")
        return lines

    def _descend(self, depth: int = 0) -> None:
        """Solve on a level, between two sweeps on its blocks. A wide vector has several columns."""
        if not (blocks := self._hierarchy.blocks.get(depth)):
            return self._visit(depth)
        stage = self._stages[depth]
        given = stage.arrays()[0].copy()
        loads = given[stage.positions].reshape(-1, stage.width).T / stage.scale
        steps, residuals = zip(*map(blocks.from_zero, loads), strict=True)
        stage.arrays()[0][stage.positions] = (residuals * stage.scale).T.ravel()
        self._visit(depth)
        rhs, y = stage.arrays()
        solutions = y[stage.positions].reshape(-1, stage.width).T * stage.scale
        for load, step, solution in zip(loads, steps, solutions, strict=True):
            solution[blocks.rows] += step
            blocks.sweep(load, solution)
        y[stage.positions] = (solutions / stage.scale).T.ravel()
        rhs[:] = given

    def _visit(self, depth: int) -> None:
        weights, stage = self._weights[depth], self._stages[depth]
        stage.arrays()[0][stage.held] = 0
        stage.relax_from_zero(weights)
        for _ in range(self._visits[depth]):
            if depth < len(self._hierarchy.prolongators):
                self._correct(depth)
            stage.relax(weights, stage.shortening)

    @abstractmethod
    def _correct(self, depth: int) -> None:
        """Restrict the residual, solve on the next level, and add the prolonged solution."""


class _VecStage(Owner):
    """A level's matrix and vectors in a `VecMatCycle`."""

    positions = slice(None)  # its vectors are neither sorted nor scaled
    scale = np.ones(1)
    width = shortening = 1
    held = _NO_ROWS

    def __init__(self, matrix: PETSc.Mat, level: Level) -> None:
        self.matrix = matrix
        self.row_sums = level.row_sums
        self.rhs, self.y, self._spare = (self.own(matrix.createVecLeft()) for _ in range(3))

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        return self.rhs.array, self.y.array

    def residual(self) -> PETSc.Vec:
        self.matrix.mult(self.y, self._spare)
        self._spare.aypx(-1.0, self.rhs)
        self._spare.array[self.held] = 0
        return self._spare

    def relax_from_zero(self, weights: list[float]) -> None:
        np.divide(self.rhs.array_r, self.row_sums, out=self.y.array)
        self.y.scale(weights[0])
        self.relax(weights[1:])

    def relax(self, weights: list[float], _shortening: float = 1.0) -> None:
        for weight in weights:
            np.divide(self.residual().array_r, self.row_sums, out=self._spare.array)
            self.y.axpy(weight, self._spare)


class VecMatCycle(Cycle):
    """The cycle on Vec and Mat operations, for every scalar type."""

    def __init__(self, hierarchy: Hierarchy) -> None:
        super().__init__(hierarchy)
        finest, *coarse = hierarchy.levels
        self._stages = [_VecStage(self._fine.matrix, finest)]
        self._stages += [_VecStage(self.own(level.to_petsc()), level) for level in coarse]
        self._stages[0].held = np.flatnonzero(hierarchy.held)
        self._prolongators = [self.own(p.to_petsc()) for p in hierarchy.prolongators]

    def apply(self, r: PETSc.Vec, z: PETSc.Vec) -> None:
        self._stages[0].rhs.array[:] = r.array_r
        self._descend()
        z.array[:] = self._stages[0].y.array_r

    def _correct(self, depth: int) -> None:
        fine, coarse = self._stages[depth : depth + 2]
        self._prolongators[depth].multHermitian(fine.residual(), coarse.rhs)
        if (direct := self._hierarchy.direct) and depth + 2 == len(self._stages):
            coarse.y.array[:] = direct.solve(coarse.rhs.array_r)
        else:
            self._descend(depth + 1)
        self._prolongators[depth].multAdd(coarse.y, fine.y, fine.y)


class _PackedStage:
    """A level's matrix and vectors in a `CompiledCycle`."""

    held = _NO_ROWS  # the positions of the rows that are cut out
    shortening = 1.0  # of its correction, which makes room for rounding

    def __init__(self, matrix: SlicedMatrix, width: int) -> None:
        self.product = Product(matrix, width)
        self.layout = matrix.slicing.layout
        sizes = [matrix.slicing.vector_size * width] * 3
        self.rhs, self.y, self.spare = aligned_arrays(sizes, matrix.dtype)
        self.width = width
        self.scale = matrix.scale

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        return self.rhs, self.y

    @functools.cached_property
    def positions(self) -> np.ndarray:
        return unknowns_of(self.layout.positions.astype(np.intp), self.width)

    def relax_from_zero(self, weights: list[float]) -> None:
        if len(weights) == 1:
            np.multiply(self.rhs, weights[0], out=self.y)
            return
        first, second, *others = weights
        self.product(Mix(product=-first * second, own=first + second), self.rhs, self.rhs, self.y)
        self.y[self.held] = 0
        self.relax(others)

    def relax(self, weights: list[float], shortening: float = 1.0) -> None:
        for number, weight in enumerate(weights, 1):
            own = shortening if number == len(weights) else 1.0
            self.product(Mix(-own * weight, own * weight, own), self.y, self.rhs, self.spare)
            self.y, self.spare = self.spare, self.y
            self.y[self.held] = 0


class CompiledCycle(Cycle):
    """The cycle on compiled kernels, with values of the type `dtype`, and vectors of this `width`.

    A compiled iteration hands it scaled and sorted vectors as they are: `solve` applies to `rhs`.
    """

    def __init__(
        self, hierarchy: Hierarchy, finest: Storage, dtype: np.dtype, width: tuple
    ) -> None:
        super().__init__(hierarchy)
        self.width = width
        levels = hierarchy.levels
        matrices = [finest.sliced(dtype)]
        # A second visit refines against its level's matrix, and would converge to its rounding.
        finer = SINGLE if dtype == FIXED_POINT else DOUBLE
        for level, visits in zip(levels[1:], self._visits[1:], strict=False):
            slicing = Slicing(rows := sweepable(level.rows), extents_of(rows))
            matrices.append(
                SlicedMatrix(slicing, rows, level.scale, dtype if visits == 1 else finer)
            )
        self._stages = [_PackedStage(matrix, len(width)) for matrix in matrices]
        top = self._stages[0]
        top.held = top.layout.positions[hierarchy.held].astype(np.intp)
        top.shortening = 1 / (1 + _overshoot(hierarchy, dtype))
        self.rhs = top.rhs[: top.layout.size * len(width)]
        pairs = zip(hierarchy.prolongators, matrices, levels[1:], strict=False)
        self._transfers = [Transfer(each, fine, below.scale, width) for each, fine, below in pairs]
        with_rows = (depth for depth, level in enumerate(levels) if level.count)
        self._deepest = max([0, *with_rows, *hierarchy.blocks])  # a sweep on blocks is collective

    def solve(self) -> np.ndarray:
        self._descend()
        return self._stages[0].y

    def apply(self, r: PETSc.Vec, z: PETSc.Vec) -> None:
        self.solve_into(r.array_r, z.array)

    def solve_into(self, loads: np.ndarray, out: np.ndarray) -> None:
        """`apply` on arrays. For a wide cycle they are tables, with a row for each column."""
        scale, layout = self._fine.scale, self._stages[0].layout
        sizes = (largest_product(load, scale) for load in np.atleast_2d(read_only(loads)))
        units = np.array(list(map(unit_for, self._fine.ranks.max(*sizes))))
        layout.pack(loads, scale, 1 / units, self.rhs)
        out.fill(0)
        layout.add(self.solve(), scale, units, out)

    def _correct(self, depth: int) -> None:
        fine = self._stages[depth]
        transfer = self._transfers[depth]
        direct = self._hierarchy.direct
        fine.product(RESIDUAL, fine.y, fine.rhs, fine.spare)
        transfer.restrict(fine.spare)
        if depth >= self._deepest:
            pass  # this rank has no rows from there on
        elif direct and depth + 1 == len(self._stages):
            scale = self._hierarchy.levels[-1].scale[:, None]
            coarsest = transfer.coarse.reshape(-1, fine.width)
            coarsest[:] = direct.solve(coarsest / scale) / scale
        else:
            coarse = self._stages[depth + 1]
            coarse.rhs[coarse.positions] = transfer.coarse
            self._descend(depth + 1)
            transfer.coarse[:] = coarse.y[coarse.positions]
        transfer.prolong(fine.y)


def _overshoot(hierarchy: Hierarchy, dtype: np.dtype) -> float:
    """An estimate of how far rounding lifts the spectrum of the cycle times A above 1.

    The sweeps turn a coarse correction of energy λ into noise of the size of a row's rounding.
    """
    if dtype == DOUBLE or not hierarchy.least_eigenvalue:
        return 0.0
    finest = hierarchy.levels[0]
    of_entry = 1 / FIXED_POINT_ONE if dtype == FIXED_POINT else float(np.finfo(dtype).eps)
    of_row = of_entry * math.sqrt(finest.entries / finest.global_count)
    return min(_OVERSHOOT_SAFETY * of_row / math.sqrt(hierarchy.least_eigenvalue), 1.0)
