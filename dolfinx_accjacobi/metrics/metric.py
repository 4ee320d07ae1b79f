"""What the iteration needs from a metric."""

from __future__ import annotations

import dataclasses
import functools
from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import Enum, auto
from typing import TYPE_CHECKING

from petsc4py import PETSc

from ..errors import InvalidSystemError
from ..options import Options
from ..runtime.owner import Owner
from ..sweeps.recursive import RecursiveSweep
from ..sweeps.storage import Storage
from ..sweeps.sweep import DOUBLE, Solve, Sweep
from ..sweeps.vecmat import VecMatSweep
from ..system.fields import Space
from ..system.operator import AssembledOperator, Operator
from ..system.shape import Survey, survey
from ..system.vectors import has_fused_kernels
from .costs import VECMAT_SLOWDOWN
from .spectrum import upper_estimate

if TYPE_CHECKING:
    from ..sweeps.fused import PackedSolve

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
    space: Space
    options: Options
    pc: PETSc.PC | None = None
    near_nullspace: PETSc.NullSpace | None = None
    solves: float = 1  # that the set-up is to be best for

    def stored(self, needed_by: str) -> Storage:
        if self.storage is None:
            raise InvalidSystemError(
                f"{needed_by} needs the entries of the matrix, and this one is matrix-free. "
                "Use metric='pc', or metric='jacobi' if it supplies its diagonal."
            )
        return self.storage

    def assembled(self, needed_by: str) -> AssembledOperator:
        return self.stored(needed_by).operator

    def settled(self, solves: float, **options: str | None) -> Setting:
        """A copy with these choices; None leaves an option alone."""
        changed = self.options.replace(**{name: word for name, word in options.items() if word})
        copy = dataclasses.replace(self, options=changed, solves=solves)
        if "survey" in vars(self):
            vars(copy)["survey"] = self.survey
        return copy

    @functools.cached_property
    def survey(self) -> Survey:
        """Collective."""
        return survey(self.assembled("A forecast"))

    @property
    def is_conjugate(self) -> bool:
        """Whether a dear J gets conjugate momentum, which a spacing of reductions rules out."""
        momentum, may_reduce = self.options.momentum, self.options.check_every in ("auto", 1)
        return momentum == "conjugate" or (momentum == "auto" and may_reduce)

    @functools.cached_property
    def compiled(self) -> bool:
        """Whether the compiled sweeps run. Collective."""
        if self.options.kernels == "fused":
            self.stored("kernels='fused'")
            if not has_fused_kernels():
                raise InvalidSystemError(
                    "kernels='fused' needs a real PETSc, and NUMBA_DISABLE_JIT unset. "
                    "Use kernels='auto'."
                )
            return True
        wanted = self.options.kernels == "auto" and has_fused_kernels()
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
    best_momentum = "conjugate"  # since a reduction costs less than applying J
    is_exact = False  # J = Q
    is_single = False  # `solve` works in single precision
    is_worth_compiling = True  # or else the product is a small part of a step
    local_solver: str | None = None
    recovery_work = 0.0  # of a solve, beside its iterations

    def __init__(self, setting: Setting, previous: Metric | None = None) -> None:
        self.setting, self.operator = setting, setting.operator
        self.work = VECMAT_SLOWDOWN * self.operator.work  # of one iteration
        self._sweeps: dict[bool, Sweep] = {}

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

    def sweep(self, recursive: bool = False) -> Sweep:
        """A step with this J. Conjugate momentum needs a recursive one."""
        if recursive not in self._sweeps:
            self._sweeps[recursive] = self._new_sweep(recursive)
        return self._sweeps[recursive]

    def _new_sweep(self, recursive: bool) -> Sweep:
        is_wanted = self.is_worth_compiling or self.setting.options.kernels == "fused"
        if not (is_wanted and self.setting.compiled):
            return self._petsc_sweep(recursive)
        from ..sweeps.fused import UnpackingSolve  # imports Numba

        storage = self.setting.stored(self.name)
        return compiled_sweep(storage, UnpackingSolve(storage, self.solve), recursive)

    def _petsc_sweep(self, recursive: bool) -> Sweep:
        return (RecursiveSweep if recursive else VecMatSweep)(self.operator, self.solve)

    def unsynchronised_sweep(self) -> Sweep:
        """A sweep whose `approximate` needs no `start`."""
        return self.sweep()


def compiled_sweep(storage: Storage, inverse: PackedSolve, recursive: bool) -> Sweep:
    """The matrix is in double precision, because J⁻¹ may amplify the product's rounding."""
    from ..sweeps.fused import SplitSweep  # imports Numba
    from ..sweeps.fused_recursive import FusedRecursiveSweep, UnslicedMatrix

    if recursive and storage.layout.block > 1:
        return FusedRecursiveSweep(UnslicedMatrix(storage), inverse)
    return (FusedRecursiveSweep if recursive else SplitSweep)(storage.sliced(DOUBLE), inverse)
