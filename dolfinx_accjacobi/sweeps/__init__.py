"""One step of the iteration: on Vec/Mat operations, or compiled, with its storage and halo."""
