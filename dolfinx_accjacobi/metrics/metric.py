"""What the iteration needs from a metric: J⁻¹, and Lanczos's estimates of the spectrum of J⁻¹A."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..choice.costs import VECMAT_SLOWDOWN
from ..errors import InvalidSystemError, NumericalError
from ..options import Options
from ..runtime.machine import Machine
from ..runtime.ranks import Owner
from ..sweeps.storage import Storage
from ..sweeps.sweep import VecMatWorkspace, Workspace
from ..system.matrices import random_entries
from ..system.operator import Apply, AssembledOperator, Operator
from ..system.rows import EPSILON, local_dot
from ..system.statistics import MatrixStatistics

_RITZ_MARGIN = 1.05  # over a Ritz value and its error, in case the start missed the very top
_UPPER_STEPS = 6, 20  # the fewest and the most: a preconditioned spectrum shows its top early
_UPPER_ERROR = 0.02
_BOTH_ENDS_STEPS = 10, 1000  # the bottom, on which the optimal weight depends, shows late
_BOTH_ENDS_ERROR = 0.01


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

    def __post_init__(self) -> None:
        if self.options.kernels == "fused":
            self.stored("kernels='fused'")
            if not self.machine.has_fused_kernels:
                raise InvalidSystemError(
                    "kernels='fused' needs a real PETSc, and NUMBA_DISABLE_JIT unset. "
                    "Use kernels='auto'."
                )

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
        if self.options.kernels == "petsc" or not self.machine.has_fused_kernels:
            return False
        return self.options.kernels == "fused" or bool(self.storage and self.storage.slices_well())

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
        for outdated in ("upper", "apply"):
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
        return VecMatWorkspace(self.operator, self.apply, for_cg)

    def linear_workspace(self) -> Workspace:
        """One whose `approximate` needs no `start`, and so no reduction for its unit."""
        return VecMatWorkspace(self.operator, self.apply, for_cg=False)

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
    def wide(self) -> Any:
        """J⁻¹ on the compiled kernels' wide vectors, if it has that form."""
        return None


def upper_estimate(operator: Operator, solve: Apply) -> float:
    """A number a little above the largest eigenvalue, from a few steps."""
    estimate = 0.0
    for values, errors in _ritz_values(operator, solve, *_UPPER_STEPS):
        estimate = _RITZ_MARGIN * (values[-1] + errors[-1])
        if errors[-1] < _UPPER_ERROR * values[-1]:
            break
    return estimate if estimate > 0 else 1.0


def extreme_eigenvalues(operator: Operator, solve: Apply) -> tuple[float, float]:
    """The smallest eigenvalue outside the null space, and the largest, which errs upward."""
    smallest, largest = 1.0, 1.0
    for values, errors in _ritz_values(operator, solve, *_BOTH_ENDS_STEPS):
        if values[-1] <= 0:
            continue
        low = int(np.argmax(values > EPSILON**0.5 * values[-1]))
        smallest, largest = values[low], values[-1] + errors[-1]
        if max(errors[low], errors[-1]) < _BOTH_ENDS_ERROR * smallest:
            break
    return smallest, largest


def _ritz_values(
    operator: Operator, solve: Apply, first: int, limit: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Ritz values and bounds on their errors, after `first` steps and then ever more rarely."""

    def normalised(r: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """r and J⁻¹r over their length, and that."""
        z = operator.through_vectors(solve, r)
        (square,) = operator.ranks.sum(local_dot(r, z))
        if not np.isfinite(square):
            raise NumericalError("The PC returns NaN or Inf. Choose another, or shift it.")
        length = max(square, 0.0) ** 0.5  # the iteration reports a J that is not definite
        return r / (length or 1), z / (length or 1), length

    r, z, length = normalised(random_entries(operator, seed=7) / operator.scale)
    r_before, diagonal, beside = 0 * r, [], [length]
    for step in range(1, limit + 1 if length else 0):
        image = operator.product(z)
        diagonal.append(operator.ranks.sum(local_dot(z, image))[0])
        image -= diagonal[-1] * r + length * r_before
        r_before = r
        r, z, length = normalised(image)
        beside.append(length)
        exhausted = beside[-1] <= EPSILON**0.5 * max(map(abs, diagonal))
        if exhausted or step in (first, limit):
            values, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside[1:-1], -1))
            # Rank 0's result, so that a difference in the last digit cannot part the ranks.
            yield operator.ranks.mpi.bcast((values, beside[-1] * np.abs(vectors[-1])))
            first = 3 * first // 2
        if exhausted:
            return
