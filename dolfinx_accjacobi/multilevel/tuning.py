"""How hard each level is coarsened and smoothed. The numbers minimise the benchmark's times."""

from __future__ import annotations

from typing import NamedTuple

from .level import Level


class Tuning(NamedTuple):
    threshold: float  # a coupling is strong above this share of its nodes' strongest
    wide: bool  # aggregates take two rings of neighbours, not one
    least_share: float  # of a node's couplings that an aggregate needs to enter its row of P
    damping: float  # of the step that smooths P
    sweeps: int  # before and after the coarse correction
    lower: float = 0.0
    upper: float = 1.002
    visits: int = 1


def tuning_for(levels: list[Level], mode_count: int, has_vertices: bool) -> Tuning:
    level, depth = levels[-1], max(len(levels) - 1 - has_vertices, 0)
    if mode_count > levels[0].rows.size:
        t = Tuning(0.2, False, 0.08, 2.0, 3) if depth else Tuning(0.2, True, 0.17, 2.0, 2)
    elif depth:
        t = Tuning(0.3, False, 0.04, 1.6, 3)
    else:
        t = Tuning(0.3, True, 0.1, 1.6, 3 if level.entries > 20 * level.global_count else 2)
    return t._replace(lower=0.22 / t.sweeps)
