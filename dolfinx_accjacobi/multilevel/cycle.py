"""The V-cycle, smoothed on every level by accelerated Jacobi sweeps."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from ..sweeps.fused import FusedSweep, UnpackingSolve, largest_product, multiply, unit_for
from ..sweeps.layout import aligned_zeros
from ..sweeps.polynomials import smoothing_steps
from ..sweeps.sliced import SlicedMatrix, Slicing, block_lengths
from ..sweeps.storage import Storage
from ..sweeps.sweep import Sweep
from ..sweeps.vecmat import VecMatSweep, division_by
from ..system.rows import Rows
from .hierarchy import Hierarchy


class Cycle(ABC):
    """Turns the finest sweep's right-hand side into its correction."""

    _sweeps: Sequence[Sweep]

    def __init__(self, hierarchy: Hierarchy) -> None:
        self._hierarchy = hierarchy
        self._steps = [smoothing_steps(count) for count in hierarchy.sweeps]
        # Two transfers cost about a sweep each, and the iteration's own product about two.
        levels = zip(hierarchy.sweeps, hierarchy.operators, strict=False)
        self.work = sum((2 * count + 2) * level.work for count, level in levels)
        self.work += 2 * hierarchy.operators[0].work

    def _descend(self, level: int = 0) -> None:
        sweep, is_last = self._sweeps[level], level == len(self._hierarchy.links)
        sweep.clear()
        if is_last and self._hierarchy.direct is not None:
            self._solve_coarsest()
            return
        sweep.run(self._steps[level])
        if not is_last:
            self._restrict(level)
            self._descend(level + 1)
            self._prolong(level)
        sweep.run(self._steps[level])

    @abstractmethod
    def apply(self, r: PETSc.Vec, z: PETSc.Vec) -> None: ...

    @abstractmethod
    def _restrict(self, level: int) -> None: ...

    @abstractmethod
    def _prolong(self, level: int) -> None: ...

    @abstractmethod
    def _solve_coarsest(self) -> None: ...


class VecMatCycle(Cycle):
    _sweeps: list[VecMatSweep]

    def __init__(self, hierarchy: Hierarchy) -> None:
        super().__init__(hierarchy)
        self._sweeps = [VecMatSweep(op, division_by(op.row_sums)) for op in hierarchy.operators]

    def apply(self, r: PETSc.Vec, z: PETSc.Vec) -> None:
        self._sweeps[0].load(r)
        self._descend()
        self._sweeps[0].correction.copy(z)

    def _restrict(self, level: int) -> None:
        fine, coarse = self._sweeps[level : level + 2]
        self._hierarchy.links[level].restriction.mult(fine.residual(), coarse.rhs)

    def _prolong(self, level: int) -> None:
        fine, coarse = (sweep.correction for sweep in self._sweeps[level : level + 2])
        self._hierarchy.links[level].prolongator.multAdd(coarse, fine, fine)

    def _solve_coarsest(self) -> None:
        assert self._hierarchy.direct is not None
        self._hierarchy.direct.solve(self._sweeps[-1].rhs, self._sweeps[-1].correction)


class CompiledCycle(Cycle):
    """Also a `PackedSolve`, so that a compiled iteration hands it vectors as they are."""

    _sweeps: list[FusedSweep]

    def __init__(self, hierarchy: Hierarchy, dtype: np.dtype) -> None:
        super().__init__(hierarchy)
        self._down, self._up = [], []
        for fine, link in zip(hierarchy.levels, hierarchy.links, strict=False):
            coarse, scale, unscale = link.level, link.coarse.scale, 1 / fine.operator.scale
            self._down.append(_transfer(link.restriction, coarse, fine, scale, unscale, dtype))
            self._up.append(_transfer(link.prolongator, fine, coarse, unscale, scale, dtype))
        self._residuals = [aligned_zeros(down.slicing.vector_size, dtype) for down in self._down]
        sizes = [0] + [up.slicing.vector_size for up in self._up]
        levels = zip(hierarchy.levels, sizes, strict=True)
        self._sweeps = [FusedSweep(level.sliced(dtype), size) for level, size in levels]
        self.rhs = self._sweeps[0].rhs
        self._nothing = np.zeros(0, dtype)
        if hierarchy.direct is not None:
            self._direct = UnpackingSolve(hierarchy.levels[-1], hierarchy.direct.solve)

    def solve(self) -> np.ndarray:
        self._descend()
        return self._sweeps[0].correction

    def apply(self, r: PETSc.Vec, z: PETSc.Vec) -> None:
        fine, layout = self._hierarchy.operators[0], self._hierarchy.levels[0].layout
        unit = unit_for(fine.ranks.max(largest_product(r.array_r, fine.scale))[0])
        layout.pack(r.array_r, fine.scale, 1 / unit, self.rhs)
        z.zeroEntries()
        layout.add(self.solve(), fine.scale, unit, z.array)

    def _restrict(self, level: int) -> None:
        fine, coarse = self._sweeps[level : level + 2]
        multiply(fine.matrix, -1.0, fine.correction, fine.rhs, self._residuals[level])
        multiply(self._down[level], 1.0, self._residuals[level], self._nothing, coarse.rhs)

    def _prolong(self, level: int) -> None:
        fine, coarse = (sweep.correction for sweep in self._sweeps[level : level + 2])
        multiply(self._up[level], 1.0, coarse, fine, fine)

    def _solve_coarsest(self) -> None:
        last = self._sweeps[-1]
        self._direct.rhs[:] = last.rhs
        last.correction[: last.layout.size] = self._direct.solve()


def _transfer(
    matrix: PETSc.Mat,
    target: Storage,
    source: Storage,
    left: np.ndarray,
    right: np.ndarray,
    dtype: np.dtype,
) -> SlicedMatrix:
    rows = Rows(matrix)
    lengths = block_lengths(rows, target.layout.block, source.layout.block)
    slicing = Slicing(target.operator.ranks, rows, lengths, target.layout, source.layout)
    return SlicedMatrix(slicing, rows, left, right, dtype)
