"""Another place from which to import `JacobiMetric`."""

from .diagonal import JacobiMetric as JacobiMetric
