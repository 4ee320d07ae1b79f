"""Runs one solve: it measures what `choice` and `stopping` ask for, and acts on their answers."""
