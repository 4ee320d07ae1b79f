"""What the iteration needs from a metric."""

import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np
from petsc4py import PETSc

from ..choice.costs import VECMAT_SLOWDOWN
from ..errors import InvalidSystemError
from ..options import Options
from ..runtime.machine import Machine
from ..runtime.owner import Owner
from ..sweeps.storage import Storage
from ..sweeps.sweep import DOUBLE, PackedInverse, Workspace
from ..sweeps.vecmat import VecMatWorkspace
from ..system.operator import Apply, AssembledOperator, Operator
from ..system.statistics import MatrixStatistics
from .spectrum import upper_estimate


class NotSemidefinite(Exception):
    """Building a metric has proved that A is indefinite. Raised on all ranks."""


class Bound(Enum):
    """Why upper·J − A is taken to be semidefinite."""

    THEOREM = auto()
    ESTIMATE = auto()  # by Lanczos's method; raised if the iteration grows
    NONE = auto()


@dataclass(frozen=True)
class MetricInputs:
    """What a metric is built from. `pc` is the user's, for `metric="pc"`."""

    operator: Operator
    storage: Storage | None  # None if the operator is matrix-free
    options: Options
    machine: Machine
    pc: PETSc.PC | None = None
    near_nullspace: PETSc.NullSpace | None = None
    solves: float = 1  # that the set-up is to be best for
    held: np.ndarray | None = None  # under bounds, the rows that are cut out with their columns

    def stored(self, needed_by: str) -> Storage:
        if self.storage is None:
            raise InvalidSystemError(
                f"{needed_by} needs the entries of the matrix, and this one is matrix-free. "
                "Use metric='pc', or metric='jacobi' if it supplies its diagonal."
            )
        return self.storage

    def assembled(self, needed_by: str) -> AssembledOperator:
        return self.stored(needed_by).operator

    @property
    def statistics(self) -> MatrixStatistics:
        return self.assembled("A cost estimate").statistics

    @functools.cached_property
    def compiled(self) -> bool:
        """Whether the compiled sweeps run. Collective."""
        if self.options.kernels == "fused":
            self.stored("kernels='fused'")
            if not self.machine.has_fused_kernels:
                raise InvalidSystemError(
                    "kernels='fused' needs a real PETSc, and NUMBA_DISABLE_JIT unset. "
                    "Use kernels='auto'."
                )
            return True
        wanted = self.options.kernels == "auto" and self.machine.has_fused_kernels
        return wanted and self.storage is not None and self.storage.slices_well()

    @property
    def in_single(self) -> bool:
        """Whether a metric may work in single precision."""
        return self.compiled and self.options.precision == "mixed"


class Metric(Owner, ABC):
    """A symmetric positive definite J, which lives through the changes of its matrix."""

    name: str
    apply: Apply  # (r, z) sets z = J⁻¹r. Workspaces keep it, so it must not refer to the metric.
    work: float  # of one iteration, in the unit of `Operator.work`
    recovery_work = 0.0  # of a solve, beside its iterations
    bound = Bound.THEOREM
    least_eigenvalue = 1.0  # of the scaled matrix outside its null space, if the set-up shows it
    is_cheap = False  # applying it costs no more than a reduction
    is_exact = False  # J = A
    is_single = False  # `apply` works in single precision
    is_worth_compiling = True  # False if the product is only a small part of a step
    packed: PackedInverse | None = None  # J⁻¹ on the compiled kernels' vectors, if it has that form
    local_solver: str | None = None
    steps_in_a_round = 0  # of CG, in the last one under bounds

    def __init__(self, inputs: MetricInputs) -> None:
        self.update(inputs)

    def update(self, inputs: MetricInputs) -> None:
        """Take new values, and keep what structure still holds. Collective, in its errors too."""
        self.inputs = inputs
        self.operator = inputs.operator
        self.work = VECMAT_SLOWDOWN * self.operator.work
        self.rounding_share: float | None = None  # actual rounding over its worst case, if measured
        self.lower: float | None = None  # Chebyshev's bound on the spectrum, from the last solve
        self._workspaces: dict[bool, Workspace] = {}
        for outdated in ("upper", "apply", "packed"):
            vars(self).pop(outdated, None)
        self.apply = self._set_up(inputs)

    @abstractmethod
    def _set_up(self, inputs: MetricInputs) -> Apply:
        """Build J for these inputs, and give the function that applies its inverse."""

    @property
    def free(self) -> np.ndarray | bool:
        """The rows that are not cut out."""
        return True if self.inputs.held is None else ~self.inputs.held

    def hold(self, rows: np.ndarray) -> bool:
        """Cut these rows and columns out, and tell whether others were before. Collective."""
        if has_changed := self.operator.ranks.any((rows != self.inputs.held).any()):
            self.update(replace(self.inputs, held=rows))
        return has_changed

    def describe(self) -> list[str]:
        """Lines for -ksp_view."""
        return []

    @functools.cached_property
    def upper(self) -> float:
        """A bound on the spectrum of J⁻¹A. Collective."""
        return upper_estimate(self.operator, self.apply) if self.bound is Bound.ESTIMATE else 1.0

    def workspace(self, for_cg: bool) -> Workspace:
        """The vectors for CG or for sweeps with this J, which are kept until the next `update`."""
        if for_cg not in self._workspaces:
            self._workspaces[for_cg] = self._new_workspace(for_cg)
        return self._workspaces[for_cg]

    def _new_workspace(self, for_cg: bool) -> Workspace:
        is_wanted = self.is_worth_compiling or self.inputs.options.kernels == "fused"
        if is_wanted and self.inputs.compiled:
            storage = self.inputs.stored(self.name)
            return compiled_workspace(storage, self.packed or self.apply, for_cg)
        return VecMatWorkspace(self.operator, self.apply, for_cg)

    def solve(self, r: np.ndarray) -> np.ndarray:
        """J⁻¹r, as a new array. Collective."""
        return self.operator.through_vectors(self.apply, r)

    def apply_to_columns(self, loads: np.ndarray, out: np.ndarray) -> None:
        """`solve` for several vectors, which are the rows of these tables. Collective."""
        for load, result in zip(loads, out, strict=True):
            result[:] = self.solve(load)

    @property
    def aggregates(self) -> list[np.ndarray]:
        """For each coarse level, a label that the rows of one aggregate and component share."""
        return []

    @property
    def wide(self) -> PackedInverse | None:
        """J⁻¹ on the compiled kernels' wide vectors, if it has that form."""
        return None

    def unsynchronised_sweep(self) -> Workspace:
        """A workspace whose `approximate` needs no `start`, and so no reduction for its unit."""
        return self.workspace(for_cg=False)


def compiled_workspace(storage: Storage, inverse: PackedInverse | Apply, for_cg: bool) -> Workspace:
    """The workspace for any J. A stays in double precision, since J⁻¹ may amplify its rounding."""
    from ..sweeps.fused import FusedWorkspace, UnpackingInverse, UnslicedMatrix  # imports Numba

    packed = UnpackingInverse(storage, inverse) if callable(inverse) else inverse
    if for_cg and storage.layout.block > 1:
        return FusedWorkspace(UnslicedMatrix(storage), packed, for_cg)
    return FusedWorkspace(storage.sliced(DOUBLE), packed, for_cg)
