"""The matrices J, one to a file, behind `base.Metric`."""

from __future__ import annotations

from .base import Metric, Setting
from .block import BlockMetric
from .block_norm import BlockNormMetric
from .diagonal import DiagonalMetric
from .jacobi import JacobiMetric
from .multilevel import MultilevelMetric
from .pc import PCMetric

METRICS: dict[str, type[Metric]] = {
    metric.name: metric
    for metric in (
        DiagonalMetric,
        BlockMetric,
        BlockNormMetric,
        JacobiMetric,
        MultilevelMetric,
        PCMetric,
    )
}

__all__ = ["METRICS", "Metric", "Setting"]
