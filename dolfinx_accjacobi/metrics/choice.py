"""What `auto` may take, and what each way is expected to cost."""

from __future__ import annotations

from typing import NamedTuple

from ..runtime import jit
from ..system.vectors import has_fused_kernels
from . import costs
from .costs import Forecast
from .metric import Setting

_MANY = 1000  # solves: PETSc's own factor takes longer to build than MUMPS's, and less to apply


class Way(NamedTuple):
    """A metric, with the options that `auto` has settled for it."""

    metric: str
    kernels: str | None = None
    local_solver: str | None = None
    solves: float = 1  # that the set-up is to be best for

    @property
    def loads_numba(self) -> bool:
        return self.metric == "multilevel" or self == Way("diagonal")

    @property
    def factorises(self) -> bool:
        return self.metric in ("direct", "block")


class _StartUp:
    """Numba starts once in a process, so all its solves save up for that together."""

    def __init__(self) -> None:
        self._saved = 0.0

    def due(self) -> float:
        return 0.0 if jit.has_started() else max(costs.START_UP - self._saved, 0.0)

    def save(self, work: float) -> None:
        self._saved += work


START_UP = _StartUp()


def forecasts_for(setting: Setting) -> dict[Way, Forecast]:
    """Without Numba's start-up. Collective."""
    operator, options, seen = setting.assembled("metric='auto'"), setting.options, setting.survey
    may_compile = options.kernels != "petsc" and has_fused_kernels()
    forecasts = {
        Way("direct"): costs.direct(operator, seen, 1),
        Way("multilevel"): costs.multilevel(operator, may_compile),
    }
    if costs.suits_mumps(seen.whole, 1, operator.ranks.size):
        forecasts[Way("direct", solves=_MANY)] = costs.direct(operator, seen, _MANY)
    if may_compile:
        forecasts[Way("diagonal")] = costs.diagonal(operator, seen, is_compiled=True)
    if options.kernels != "fused":
        forecasts[Way("diagonal", "petsc")] = costs.diagonal(operator, seen, is_compiled=False)
    blocks = costs.local_solvers(operator, seen, setting.is_conjugate)
    if "condensed" in blocks and options.local_solver == "auto" and options.kernels != "fused":
        forecasts[Way("block", "petsc", "condensed")] = blocks["condensed"]
    return forecasts
