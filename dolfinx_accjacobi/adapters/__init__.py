"""Translation to PETSc's KSP and PC, and to DOLFINx. No numerics."""
