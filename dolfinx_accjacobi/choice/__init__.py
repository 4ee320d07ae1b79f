"""Which J runs. Pure functions of the matrix's statistics, the history and the machine."""
