"""How hard each level is coarsened and smoothed.

The numbers minimise the benchmark's work with conjugate momentum, set-up included.
"""

import math
from typing import NamedTuple

from ..options import Options
from ..sweeps.sweep import TOP
from .level import Level

_MOST_FLAT_NEIGHBOURS = 10  # of a node with itself, in a first-order mesh of two dimensions
_CONTRACTS_TO = 1.03  # the smoother reduces every error up to here, with the spectrum below 1


class Coarsening(NamedTuple):
    threshold: float  # a coupling is strong above this share of its nodes' strongest
    wide: bool  # aggregates take two rings of neighbours, not one
    least_share: float  # of a node's couplings that an aggregate needs to enter its row of P
    damping: float  # of the step that smooths P


class Smoothing(NamedTuple):
    sweeps: int  # before and after the coarse correction
    lower: float  # the polynomial is smallest from here, divided by the sweeps,
    upper: float  # to here, which is lower where row sums overstate the spectrum

    def weights(self) -> list[float]:
        """The ω of plain steps y += ω·(b − Ay) that make Chebyshev's polynomial.

        It lies between −1 and 1 as far as lower + upper. Short steps alternate with long ones,
        which keeps rounding errors from growing.
        """
        lower = self.lower / self.sweeps
        upper = max(self.upper, _CONTRACTS_TO - lower)
        angles = (math.pi * (k + 0.5) / self.sweeps for k in range(self.sweeps))
        weights = [2 / (upper + lower + (upper - lower) * math.cos(angle)) for angle in angles]
        return [weights[-1 - k // 2] if k % 2 else weights[k // 2] for k in range(self.sweeps)]


class Tuning(NamedTuple):
    """The parameters of all levels. The first P is sparse, as its product is most of the set-up."""

    first: Coarsening
    later: Coarsening
    fine: Smoothing
    coarse: Smoothing

    def with_options(self, options: Options) -> "Tuning":
        """These parameters with the user's choices, which hold on every level."""
        coarsenings = [self.first, self.later]
        smoothings = [self.fine, self.coarse]
        if not isinstance(threshold := options.strength_threshold, str):
            coarsenings = [each._replace(threshold=float(threshold)) for each in coarsenings]
        if not isinstance(sweeps := options.smoothing_sweeps, str):
            smoothings = [each._replace(sweeps=sweeps) for each in smoothings]
        return Tuning._make([*coarsenings, *smoothings])


# A threshold lies above ¼, the share of a stretched quadrilateral's diagonal couplings. One ring
# of neighbours coarsens fast enough only in two dimensions, where it also follows an anisotropy.
_SCALAR_2D = Tuning(
    first=Coarsening(threshold=0.42, wide=False, least_share=0.14, damping=1.6),
    later=Coarsening(threshold=0.45, wide=False, least_share=0.04, damping=1.6),
    fine=Smoothing(sweeps=2, lower=0.35, upper=TOP),
    coarse=Smoothing(sweeps=2, lower=0.35, upper=TOP),
)
_SCALAR_3D = Tuning(
    first=Coarsening(threshold=0.35, wide=True, least_share=0.12, damping=1.45),
    later=Coarsening(threshold=0.3, wide=False, least_share=0.07, damping=1.6),
    fine=Smoothing(sweeps=2, lower=0.35, upper=TOP),
    coarse=Smoothing(sweeps=3, lower=0.35, upper=TOP),
)
# Row sums overstate elasticity's spectrum, which more damping makes up for.
_ELASTIC_2D = Tuning(
    first=Coarsening(threshold=0.3, wide=False, least_share=0.12, damping=2.3),
    later=Coarsening(threshold=0.2, wide=False, least_share=0.08, damping=2.0),
    fine=Smoothing(sweeps=2, lower=0.25, upper=TOP),
    coarse=Smoothing(sweeps=3, lower=0.25, upper=TOP),
)
_ELASTIC_3D = Tuning(
    first=Coarsening(threshold=0.27, wide=True, least_share=0.2, damping=2.4),
    later=Coarsening(threshold=0.2, wide=False, least_share=0.06, damping=2.0),
    fine=Smoothing(sweeps=2, lower=0.22, upper=0.9),
    coarse=Smoothing(sweeps=3, lower=0.22, upper=0.9),
)


def tuning_for(first_order: Level, mode_count: int) -> Tuning:
    """The parameters that suit the level of the vertices, or else the finest. Collective."""
    rows, nodes = first_order.rows, first_order.nodes
    (blocks,) = nodes.ranks.sum(sum(len(part.indices) for part in rows.parts))
    is_flat = blocks <= _MOST_FLAT_NEIGHBOURS * first_order.global_count / rows.size
    if mode_count > rows.size:  # there are rotations
        return _ELASTIC_2D if is_flat else _ELASTIC_3D
    return _SCALAR_2D if is_flat else _SCALAR_3D
