"""What the iteration needs from a metric."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ..errors import InvalidSystemError
from ..options import Options
from ..runtime.owner import Owner
from ..sweeps.fused import SplitSweep, UnpackingSolve
from ..sweeps.sweep import Sweep
from ..sweeps.vecmat import VecMatSweep
from ..system.operator import DOUBLE, AssembledOperator, Operator

Solve = Callable[[PETSc.Vec, PETSc.Vec], None]
VECMAT_SLOWDOWN = 4  # a step on Vec/Mat against a compiled one in single precision


@dataclass(frozen=True)
class Setting:
    """What a metric is built from. `pc` is the user's, for `metric="pc"`."""

    operator: Operator
    options: Options
    pc: PETSc.PC | None = None
    near_nullspace: PETSc.NullSpace | None = None

    def assembled(self, needed_by: str) -> AssembledOperator:
        if not isinstance(self.operator, AssembledOperator):
            raise InvalidSystemError(
                f"{needed_by} needs the entries of the matrix, and this one is matrix-free. "
                "Use metric='pc', or metric='jacobi' if it supplies its diagonal."
            )
        return self.operator

    @functools.cached_property
    def compiled(self) -> bool:
        """Whether the compiled sweeps run. Collective."""
        is_real = not np.issubdtype(PETSc.ScalarType, np.complexfloating)
        if self.options.kernels == "fused":
            self.assembled("kernels='fused'")
            if not is_real:
                raise InvalidSystemError("kernels='fused' needs a real PETSc. Use kernels='auto'.")
            return True
        wanted = self.options.kernels == "auto" and is_real
        return (
            wanted and isinstance(self.operator, AssembledOperator) and self.operator.slices_well()
        )


class Metric(Owner, ABC):
    """A fixed symmetric positive definite J for which upper·J − Q is semidefinite.

    The constructor takes a `Setting`, and the same metric of the matrix's earlier values, from
    which it may take structure. It must be collective, in its errors too.
    """

    name: str
    guaranteed = True  # by a theorem; otherwise `upper` is an estimate or a hope
    estimated = False  # `upper` is an estimate, to be raised if the iteration grows
    upper = 1.0
    single = False  # some part runs in single precision
    indefinite = False  # the set-up has proved that Q is

    def __init__(self, setting: Setting, previous: Metric | None = None) -> None:
        self.setting, self.operator = setting, setting.operator
        self.work = VECMAT_SLOWDOWN * self.operator.work  # of one iteration

    @property
    @abstractmethod
    def solve(self) -> Solve:
        """A function (r, z) that sets z = J⁻¹r. Sweeps keep it, so it must not refer to self."""

    @functools.cached_property
    def sweep(self) -> Sweep:
        return self._make_sweep()

    def _make_sweep(self) -> Sweep:
        if not self.setting.compiled:
            return VecMatSweep(self.operator, self.solve)
        # J may amplify the rounding of a single-precision product, and costs more than it anyway.
        operator = self.setting.assembled(self.name)
        return SplitSweep(operator.sliced(DOUBLE), UnpackingSolve(operator, self.solve))

    def unsynchronised_sweep(self) -> Sweep:
        """A sweep whose `approximate` needs no `prepare`."""
        return self.sweep

    def leave_single_precision(self) -> None:
        self.single = False
        vars(self).pop("sweep", None)
