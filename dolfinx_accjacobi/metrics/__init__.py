"""The matrices J, one to a file, behind `base.Metric`."""

from __future__ import annotations

from .block import BlockMetric
from .block_norm import BlockNormMetric
from .diagonal import DiagonalMetric
from .jacobi import JacobiMetric
from .metric import Metric, Setting
from .preconditioner import PCMetric
from .vcycle import MultilevelMetric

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
