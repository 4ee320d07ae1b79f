"""The algorithm: the loop, its momentum, when it stops, and why it failed."""
