"""What the comparison and the paper's experiments share."""

from mpi4py import MPI

COMM = MPI.COMM_WORLD  # loaded here, since the wheels need MPI before PETSc and DOLFINx
