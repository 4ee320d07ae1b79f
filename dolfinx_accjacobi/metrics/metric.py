"""What the iteration needs from a metric."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import Enum, auto

from petsc4py import PETSc

from ..errors import InvalidSystemError
from ..options import Options
from ..runtime.owner import Owner
from ..sweeps.storage import Storage
from ..sweeps.sweep import DOUBLE, Solve, Sweep
from ..sweeps.vecmat import VecMatSweep
from ..system.operator import AssembledOperator, Operator
from ..system.vectors import IS_COMPLEX
from .spectrum import upper_estimate

VECMAT_SLOWDOWN = 4  # a step on Vec/Mat against a compiled one in single precision
_MARGIN = 1.2  # over an eigenvalue that has proved `upper` too low


class NotSemidefinite(Exception):
    """Building a metric has proved that Q is indefinite. Raised on all ranks."""


class Ground(Enum):
    """Why upper·J − Q is taken to be semidefinite."""

    THEOREM = auto()
    ESTIMATE = auto()  # by Lanczos's method; raised if the iteration grows
    HOPE = auto()


@dataclass(frozen=True)
class Setting:
    """What a metric is built from. `pc` is the user's, for `metric="pc"`."""

    operator: Operator
    storage: Storage | None  # None if the operator is matrix-free
    options: Options
    pc: PETSc.PC | None = None
    near_nullspace: PETSc.NullSpace | None = None

    def stored(self, needed_by: str) -> Storage:
        if self.storage is None:
            raise InvalidSystemError(
                f"{needed_by} needs the entries of the matrix, and this one is matrix-free. "
                "Use metric='pc', or metric='jacobi' if it supplies its diagonal."
            )
        return self.storage

    def assembled(self, needed_by: str) -> AssembledOperator:
        return self.stored(needed_by).operator

    @functools.cached_property
    def compiled(self) -> bool:
        """Whether the compiled sweeps run. Collective."""
        if self.options.kernels == "fused":
            self.stored("kernels='fused'")
            if IS_COMPLEX:
                raise InvalidSystemError("kernels='fused' needs a real PETSc. Use kernels='auto'.")
            return True
        wanted = self.options.kernels == "auto" and not IS_COMPLEX
        return wanted and self.storage is not None and self.storage.slices_well()

    @property
    def in_single(self) -> bool:
        """Whether a metric may work in single precision."""
        return self.compiled and self.options.precision == "mixed"


class Metric(Owner, ABC):
    """A fixed symmetric positive definite J: `solve` applies J⁻¹, and the rest are facts.

    The constructor takes a `Setting`, and the metric that this one replaces, from which it may
    take structure. It must be collective, in its errors too.
    """

    name: str
    ground = Ground.THEOREM

    def __init__(self, setting: Setting, previous: Metric | None = None) -> None:
        self.setting, self.operator = setting, setting.operator
        self.work = VECMAT_SLOWDOWN * self.operator.work  # of one iteration

    @property
    @abstractmethod
    def solve(self) -> Solve:
        """A function (r, z) that sets z = J⁻¹r. Sweeps keep it, so it must not refer to self."""

    @functools.cached_property
    def upper(self) -> float:
        """A bound on the spectrum of J⁻¹Q. Collective."""
        return upper_estimate(self.operator, self.solve) if self.ground is Ground.ESTIMATE else 1.0

    def raise_upper(self, eigenvalue: float) -> bool:
        """Make room for this eigenvalue, and tell whether there was none."""
        if is_outside := eigenvalue > self.upper:
            self.upper = _MARGIN * eigenvalue
        return is_outside

    @functools.cached_property
    def sweep(self) -> Sweep:
        if not self.setting.compiled:
            return VecMatSweep(self.operator, self.solve)
        return self._compiled_sweep(self.setting.stored(self.name))

    def _compiled_sweep(self, storage: Storage) -> Sweep:
        from ..sweeps.fused import SplitSweep, UnpackingSolve  # imports Numba

        # J may amplify the rounding of a single-precision product, and costs more than it anyway.
        return SplitSweep(storage.sliced(DOUBLE), UnpackingSolve(storage, self.solve))

    def unsynchronised_sweep(self) -> Sweep:
        """A sweep whose `approximate` needs no `start`."""
        return self.sweep
