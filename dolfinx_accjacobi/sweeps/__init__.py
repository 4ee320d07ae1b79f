"""The vector work of an iteration: on Vec and Mat operations, on the interface, or compiled."""
