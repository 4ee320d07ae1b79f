"""Services from MPI, PETSc and Numba that every layer uses. No numerics."""
