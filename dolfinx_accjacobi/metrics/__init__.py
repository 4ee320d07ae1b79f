"""Which J: one file for each, behind `metric.Metric`, and the choice between them."""
