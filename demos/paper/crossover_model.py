"""A model of a whole solve on more ranks than were run. It gives projections, not timings."""

from collections.abc import Mapping

import numpy as np
from network_model import Network
from profiles import Profile


def solve_seconds(profiles: Mapping[int, Profile], network: Network, ranks: int) -> float:
    """The same system on `ranks` ranks, without the set-up, from runs on two or more numbers > 1.

    Iterations, reductions and a rank's bytes follow the power law through their counts. A rank
    keeps the neighbours of the largest run. The work of an iteration is the smallest run's.
    """
    counts, runs = zip(*sorted(profiles.items()), strict=True)

    def fitted(values: list[float]) -> float:
        line = np.polyfit(np.log(counts), np.log(np.maximum(values, 1)), 1)
        return float(np.exp(np.polyval(line, np.log(ranks))))

    iterations = fitted([run.iterations for run in runs])
    reductions = fitted([run.reductions for run in runs])
    sent = fitted([run.message_bytes / count for count, run in zip(counts, runs, strict=True)])
    neighbours = runs[-1].messages / counts[-1] / runs[-1].iterations
    work = runs[0].local_seconds * counts[0] / runs[0].iterations
    return (
        iterations * (work / ranks + neighbours * network.latency)
        + sent / network.bandwidth
        + reductions * network.reduction_seconds(ranks)
    )


def overtakes(ours: Mapping[int, float], peer: Mapping[int, float]) -> int | None:
    """The number of ranks from which on our time is the lower, if it ends up so."""
    last_loss = max((ranks for ranks in ours if ours[ranks] >= peer[ranks]), default=0)
    return min((ranks for ranks in ours if ranks > last_loss), default=None)
