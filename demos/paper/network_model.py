"""A latency and bandwidth model of one iteration. What it gives is a projection, not a timing."""

import math
from dataclasses import dataclass

_NEIGHBOURS_OF_A_CUBE = 26
_BYTES_PER_VALUE = 8


@dataclass(frozen=True)
class Network:
    latency: float  # seconds for each message
    bandwidth: float  # bytes per second for each rank

    def __str__(self) -> str:
        return f"latency {1e6 * self.latency:g} µs, {self.bandwidth / 1e9:g} GB/s for each rank"

    def exchange_seconds(self, rows_per_rank: float, ranks: int) -> float:
        """Each rank holds a cube of unknowns and receives the layer around it."""
        neighbours = min(ranks - 1, _NEIGHBOURS_OF_A_CUBE)
        layer = (rows_per_rank ** (1 / 3) + 2) ** 3 - rows_per_rank if neighbours else 0
        return neighbours * self.latency + layer * _BYTES_PER_VALUE / self.bandwidth

    def reduction_seconds(self, ranks: int) -> float:
        """Up a binary tree, and down again."""
        return 2 * math.ceil(math.log2(ranks)) * self.latency

    def iteration_seconds(
        self, seconds_per_row: float, reductions: float, unknowns: float, ranks: int
    ) -> float:
        """Local work, one halo exchange and the reductions, none overlapping another."""
        rows = unknowns / ranks
        return (
            rows * seconds_per_row
            + self.exchange_seconds(rows, ranks)
            + reductions * self.reduction_seconds(ranks)
        )
