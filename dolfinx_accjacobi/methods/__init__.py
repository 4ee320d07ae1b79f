"""The algorithms: the paper's accelerated iteration, and conjugate gradients."""
