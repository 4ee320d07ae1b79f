"""A model of a whole solve on more ranks than were run. It gives projections, not timings."""

from collections.abc import Mapping

import numpy as np
from network_model import Network
from profiles import Profile


def solve_seconds(
    profiles: Mapping[int, Profile], network: Network, ranks: int, is_weak: bool = False
) -> float:
    """On `ranks` ranks, without the set-up, from runs on two or more numbers > 1.

    Iterations, reductions and the busiest rank's bytes follow the power law through the two largest
    runs: in smaller ones a rank has neighbours on few of its sides. That rank keeps its neighbours,
    and its exchanges with them grow like a hierarchy's levels, with log p. The work of an iteration
    is the smallest run's.
    """
    counts, runs = zip(*sorted(profiles.items()), strict=True)

    def slope(values: list[float]) -> float:
        return (values[-1] - values[-2]) / np.log(counts[-1] / counts[-2])

    def fitted(values: list[float]) -> float:
        return values[-1] * (ranks / counts[-1]) ** slope(np.log(np.maximum(values, 1)))

    iterations = fitted([run.iterations for run in runs])
    reductions = fitted([run.reductions for run in runs])
    sent = fitted([run.busiest.bytes / 2 for run in runs])
    exchanges = [run.busiest.messages / 2 / run.neighbours / run.iterations for run in runs]
    more = max(slope(exchanges), 0) * np.log(ranks / counts[-1])
    work = runs[0].local_seconds / runs[0].iterations * (1 if is_weak else counts[0] / ranks)
    return float(
        iterations * (work + (exchanges[-1] + more) * runs[-1].neighbours * network.latency)
        + sent / network.bandwidth
        + reductions * network.reduction_seconds(ranks)
    )


def overtakes(ours: Mapping[int, float], peer: Mapping[int, float]) -> int | None:
    """The number of ranks from which on our time is the lower, if it ends up so."""
    last_loss = max((ranks for ranks in ours if ours[ranks] >= peer[ranks]), default=0)
    return min((ranks for ranks in ours if ranks > last_loss), default=None)
