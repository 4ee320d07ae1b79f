"""One solve, from the checks of its matrix to its report."""
