"""How hard each level is coarsened and smoothed. The numbers minimise the benchmark's times."""

from __future__ import annotations

from typing import NamedTuple

from ..system.operator import AssembledOperator


class Tuning(NamedTuple):
    threshold: float  # a coupling is strong above this share of its nodes' strongest
    wide: bool  # aggregates take two rings of neighbours, not one
    least_share: float  # of a node's couplings that an aggregate needs to enter its row of P
    damping: float  # of the step that smooths P
    sweeps: int  # before and after the coarse correction


def tuning_for(
    level: AssembledOperator, fine: AssembledOperator, mode_count: int, depth: int
) -> Tuning:
    """The finest Galerkin product is most of the set-up, so its prolongator is kept sparse."""
    if mode_count > fine.node_size:
        # Rotations make the products far dearer, and row sums overstate elasticity's spectrum.
        return Tuning(0.2, False, 0.08, 2.0, 3) if depth else Tuning(0.2, True, 0.17, 2.0, 2)
    # The threshold lies above ¼, the share of a stretched quadrilateral's diagonal couplings.
    if depth:
        return Tuning(0.3, False, 0.04, 1.6, 3)
    is_high_order = level.pattern.entries > 20 * level.matrix.getSize()[0]
    return Tuning(0.3, True, 0.1, 1.6, 3 if is_high_order else 2)
