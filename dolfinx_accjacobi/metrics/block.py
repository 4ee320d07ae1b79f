"""One block to each rank: J = Aⁱⁱ + diag(absolute row sums outside the rank).

A rank applies its block by a local solver: a fixed linear operator that does not communicate.
"""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import numpy as np
from petsc4py import PETSc

from ..choice import costs
from ..errors import InvalidSystemError
from ..runtime.database import private_options
from ..runtime.ranks import Owner, Ranks
from ..sweeps.interface import InterfaceSweep
from ..sweeps.storage import Storage
from ..sweeps.sweep import Workspace
from ..system.nullspace import own_copy
from ..system.numbering import parts_of
from ..system.operator import Apply, AssembledOperator
from ..system.rows import IS_COMPLEX
from .direct import REGULARISATION, Factor, shifted, warn_unless_it_fits
from .metric import Bound, Metric, MetricInputs, NotSemidefinite

if TYPE_CHECKING:
    from .vcycle import MultilevelMetric

SUB_PREFIX = "accjacobi_sub_"
_TRIANGULAR_ENTRY = 6.0  # the work of an entry of the block in two triangular solves
_MOST_UNSCALED_SPREAD = 1e3
_POWER_STEPS = 30  # which bring the bound within a few per cent


class LocalSolver(Owner):
    """Applies the inverse of the block Aⁱⁱ + diag(shift), or of a matrix above it."""

    is_indefinite = is_exact = is_single = False

    def update(self, name: str, inputs: MetricInputs, shift: np.ndarray) -> None:
        self.release()
        self.name = name
        self._operator = operator = inputs.assembled("a block")
        self.work, self.is_exact = _TRIANGULAR_ENTRY * operator.rows.stored, operator.count == 0
        if operator.count:
            self._block = self.own(operator.matrix.getDiagonalBlock())
            self._r, self._z = map(self.own, self._block.createVecs())
            self._solve = self._set_up(inputs, shift)

    def describe(self) -> list[str]:
        return []

    def _set_up(self, inputs: MetricInputs, shift: np.ndarray) -> Apply:
        raise NotImplementedError

    def solve(self, r: PETSc.Vec, z: PETSc.Vec) -> None:
        if self._operator.count:
            self._r.array[:] = r.array_r
            self._solve(self._r, self._z)
            z.array[:] = self._z.array_r


class LocalPC(LocalSolver):
    """A PETSc PC. For "pc" it is incomplete Cholesky, unless the sub-options say otherwise.

    For "sgs" it is one symmetric sweep, (D + L)D⁻¹(D + Lᴴ), which is never below the block.
    """

    def _set_up(self, inputs: MetricInputs, shift: np.ndarray) -> Apply:
        shift = shift + REGULARISATION * self._operator.row_sums * (self.name == "pc")
        block = self.own(shifted(self._block, shift))
        # With inodes, SOR inverts small diagonal blocks, which may be singular.
        block.setOption(PETSc.Mat.Option.USE_INODES, False)
        pc = self.own(PETSc.PC().create(PETSc.COMM_SELF))
        pc.setOperators(block)
        if self.name == "sgs":
            pc.setType("sor")
            return pc.apply
        pc.setType("ilu" if IS_COMPLEX else "icc")
        pc.setFactorShift(PETSc.Mat.FactorShiftType.POSITIVE_DEFINITE)
        pc.setOptionsPrefix(SUB_PREFIX)
        with private_options(SUB_PREFIX, inputs.options.sub_options or {}):
            try:
                pc.setFromOptions()
                pc.setUp()
            except PETSc.Error as error:
                raise InvalidSystemError(
                    f"PETSc could not set up the block's PC. Check the sub-options.\n{error}"
                ) from None
        if pc.getType() == "ksp":
            raise InvalidSystemError(
                "An inner Krylov solve is not a fixed linear operator, which a block must be. "
                "Choose another sub_pc_type, such as icc."
            )
        return pc.apply


class Cholesky(LocalSolver):
    """An exact factorisation."""

    def __init__(self) -> None:
        self.factor = Factor()

    def _set_up(self, inputs: MetricInputs, shift: np.ndarray) -> Apply:
        shape, machine = inputs.statistics.block, inputs.machine.alone()
        solves = costs.USUAL_DECAY if inputs.statistics.interface else 1
        package, last = costs.best_package(shape, solves, machine), None
        # MUMPS can end with the interface, and then has its Schur complement as a by-product.
        # The other packages take a solve for each of its rows.
        interface = np.flatnonzero(self._operator.rows.ghost.absolute_sums())  # as the shift has
        if self.name == "condensed" and len(interface) and "mumps" in machine.packages:
            package, last = "mumps", interface
        self.factor.update(self._operator, self._block, shift, shape, package, last)
        self.is_indefinite, self.is_exact = not self.factor.is_definite, self.factor.is_exact
        self.work = costs.factorisation(shape, package, machine).per_solve
        return self.factor.solve


class Multilevel(LocalSolver):
    """One V-cycle of the block's own hierarchy, which is never below the block."""

    _metric: MultilevelMetric | None = None

    def _set_up(self, inputs: MetricInputs, shift: np.ndarray) -> Apply:
        from .vcycle import MultilevelMetric  # imports Numba

        block = shifted(self._block, shift, keeps_zeros=True)
        whole = self._operator
        space = dataclasses.replace(whole.space, coarse_spaces=None)
        operator = AssembledOperator(block, Ranks(block), space, whole.node_size)
        operator.own(block)
        if whole.roots is not None:
            operator.equilibrate(whole.roots)
        modes = inputs.near_nullspace
        modes = modes and self.own(own_copy(modes, operator))
        options = inputs.options
        if inputs.statistics.interface:  # which sets the rate, so that a light cycle will do
            light = {"smoothing_sweeps": 1, "cycle": "v"}
            options = options.replace(**{k: light[k] for k in light if vars(options)[k] == "auto"})
        local = MetricInputs(operator, Storage(operator), options, inputs.machine, None, modes)
        if self._metric:
            self._metric.update(local)
        else:
            self._metric = MultilevelMetric(local)
        self.work, self.is_single = self._metric.work, local.in_single
        return self._metric.apply

    def describe(self) -> list[str]:
        return ["on the first rank:", *self._metric.describe()] if self._metric else []


LOCAL_SOLVERS = {"multilevel": Multilevel, "sgs": LocalPC, "pc": LocalPC}  # the others factorise


class BlockMetric(Metric):
    """J − A is the shift minus the couplings between ranks, which the shift dominates."""

    name = "block"
    local_solver: str
    _local: LocalSolver

    def _set_up(self, inputs: MetricInputs) -> Apply:
        operator, statistics = inputs.assembled(f"metric={self.name!r}"), inputs.statistics
        self.local_solver = self._chosen_solver()
        if (kind := LOCAL_SOLVERS.get(self.local_solver, Cholesky)) is Cholesky:
            dense = 2 * statistics.interface**2 * (self.local_solver == "condensed")
            entries = costs.factor_entries(statistics.block) + dense
            warn_unless_it_fits(entries, inputs, "local_solver")
        self._shift = self._coupling_shift(operator)
        if type(getattr(self, "_local", None)) is not kind:
            self._local = kind()
        with operator.ranks.together():
            shift = self._shift + operator.empty * operator.row_sums
            self._local.update(self.local_solver, inputs, shift)
        local = self._local
        findings = local.work, local.is_indefinite, not local.is_exact, local.is_single
        work, is_indefinite, is_inexact, is_single = operator.ranks.max(*findings)
        if is_indefinite:
            raise NotSemidefinite
        self.work += work
        self.is_exact = not (is_inexact or statistics.interface)
        self.is_single = bool(is_single)
        self.bound = Bound.ESTIMATE if self.local_solver == "pc" else Bound.THEOREM
        if self.local_solver == "condensed" and is_inexact:
            self.local_solver = "cholesky"  # the shift of a singular block reaches its interior
        if self.local_solver == "condensed":
            self.work = costs.interface_step(statistics.interface)
        self.recovery_work = 2 * work * (self.local_solver == "condensed")
        return self._local.solve

    def _chosen_solver(self) -> str:
        inputs = self.inputs
        if inputs.options.local_solver != "auto":
            return inputs.options.local_solver
        return costs.local_solver(inputs.statistics, inputs.machine, inputs.options.allows_cg)

    def describe(self) -> list[str]:
        return self._local.describe()

    def _coupling_shift(self, operator: AssembledOperator) -> np.ndarray:
        return operator.ghost_sums()

    def _new_workspace(self, for_cg: bool) -> Workspace:
        if self.local_solver != "condensed":
            return super()._new_workspace(for_cg)
        assert isinstance(self._local, Cholesky)
        operator = self.inputs.assembled(self.name)
        compiles = self.inputs.options.kernels != "petsc" and self.inputs.machine.has_fused_kernels
        inverse_on = self._local.factor.inverse_on
        return InterfaceSweep(operator, self._shift, self.apply, inverse_on, compiles)


class BlockNormMetric(BlockMetric):
    """The paper's block metric: J = Aⁱⁱ + Σ_{j≠i} ‖Aⁱʲ‖₂·I on rank i.

    It departs from the paper only where a multiple of I would freeze rows of a smaller size.

    Dirichlet rows couple to nothing, and get no shift. If the other rows differ in size by more
    than `_MOST_UNSCALED_SPREAD`, the formula is applied to the matrix scaled by its row sums.
    """

    name = "block_norm"

    def _chosen_solver(self) -> str:
        """The paper's block is exact, and its shift of every row leaves nothing to condense."""
        name = self.inputs.options.local_solver
        return "cholesky" if name in ("auto", "condensed") else name

    def _coupling_shift(self, operator: AssembledOperator) -> np.ndarray:
        rows, sums, halo = operator.rows, operator.absolute_sums, operator.unknowns.halo
        sizes = (
            sums if operator.spread_of(sums) > _MOST_UNSCALED_SPREAD else np.ones(operator.count)
        )
        row, column = rows.ghost.row_numbers(), rows.ghost.indices
        entries = np.abs(rows.ghost.values) / np.sqrt(sizes[row] * halo.fetch(sizes)[column])
        owner = parts_of(operator.unknowns.ghosts)[0][column]
        blocks = ((owner == neighbour) & (entries > 0) for neighbour in np.unique(owner))
        total = sum(norm_bound(row[kept], column[kept], entries[kept]) for kept in blocks)
        return total * sizes * operator.coupled


def norm_bound(rows: np.ndarray, columns: np.ndarray, entries: np.ndarray) -> float:
    """An upper bound on the 2-norm of any matrix B with these absolute entries.

    For every positive w, ‖B‖² ≤ max (|B|ᵀ|B|w)/w (Collatz and Wielandt). Power steps on w
    tighten the bound, and unlike a Rayleigh quotient it never falls below the truth.
    """
    if len(entries) == 0:
        return 0.0
    rows, columns = (np.unique(numbers, return_inverse=True)[1] for numbers in (rows, columns))
    largest = entries.max()
    entries = entries / largest
    w = np.ones(columns.max() + 1)
    for _ in range(_POWER_STEPS):
        image = np.bincount(columns, entries * np.bincount(rows, entries * w[columns])[rows])
        bound = (image / w).max()
        w = np.maximum(image / image.max(), 1e-100)
    return float(largest * np.sqrt(bound))
