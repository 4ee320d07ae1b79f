"""Whether a solve is done, or why not. It is given numbers, and never a vector."""
