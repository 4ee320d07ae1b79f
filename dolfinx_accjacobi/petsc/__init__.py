"""What PETSc calls: the KSP with its fallback, the PC, and the options database."""
