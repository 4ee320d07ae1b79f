"""One block to each rank: J = Aⁱⁱ + diag(absolute row sums outside the rank)."""

import numpy as np

from ..choice import costs
from ..sweeps.interface import InterfaceSweep
from ..sweeps.sweep import Workspace
from ..system.numbering import parts_of
from ..system.operator import Apply, AssembledOperator
from .cholesky import warn_unless_it_fits
from .local_solvers import LOCAL_SOLVERS, Cholesky, LocalSolver
from .metric import Bound, Metric, MetricInputs, NotSemidefinite, compiled_workspace

_MOST_UNSCALED_SPREAD = 1e3
_POWER_STEPS = 30  # which bring the bound within a few per cent


class BlockMetric(Metric):
    """J − A is the shift minus the couplings between ranks, which the shift dominates."""

    name = "block"
    local_solver: str
    _local: LocalSolver

    def _set_up(self, inputs: MetricInputs) -> Apply:
        operator, statistics = inputs.assembled(f"metric={self.name!r}"), inputs.statistics
        self.local_solver = self._chosen_solver()
        if factorises := issubclass(kind := LOCAL_SOLVERS[self.local_solver], Cholesky):
            dense = 2 * statistics.interface**2 * (self.local_solver == "condensed")
            entries = costs.factor_entries(statistics.block) + dense
            warn_unless_it_fits(entries, inputs, "local_solver")
        self._shift = self._coupling_shift(operator)
        if type(getattr(self, "_local", None)) is not kind:
            self._local = kind()
        kind.prepare(inputs)
        with operator.ranks.together():
            self._local.update(inputs, self._shift + operator.empty * operator.row_sums)
        work, is_indefinite, is_inexact, is_single, is_unpacked = operator.ranks.max(
            self._local.work,
            self._local.is_indefinite,
            not self._local.is_exact,
            self._local.is_single,
            self._local.packed is None,
        )
        if is_indefinite:
            raise NotSemidefinite
        self.work += work
        self.is_exact = not (is_inexact or statistics.interface)
        self.is_single = bool(is_single)
        self._packed = None if is_unpacked else self._local.packed  # all ranks' sweeps are alike
        self.is_worth_compiling = not factorises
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
        if self._packed is not None:
            return compiled_workspace(self.inputs.stored(self.name), self._packed, for_cg)
        if self.local_solver != "condensed":
            return super()._new_workspace(for_cg)
        assert isinstance(self._local, Cholesky)
        operator = self.inputs.assembled(self.name)
        may_compile = (
            self.inputs.options.kernels != "petsc" and self.inputs.machine.has_fused_kernels
        )
        return InterfaceSweep(
            operator, self._shift, self.apply, self._local.inverse_on, may_compile
        )

    def unsynchronised_sweep(self) -> Workspace:
        """A step or two repay no condensation."""
        return super()._new_workspace(for_cg=False)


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
