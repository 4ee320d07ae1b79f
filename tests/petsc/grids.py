"""Two small matrices, and what the tests of PETSc's interfaces share."""

import itertools

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from algebra import (
    gathered,
    laplacian,
    waves,
)

CG = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-9}
LU = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
GRID, RHS = laplacian(20, 20), 1 + waves(400)
SKEWED = GRID + 0.1 * (sp.eye(400, k=1) - sp.eye(400, k=-1))
_numbers = itertools.count()


def is_solution(matrix, x, rhs=RHS, tolerance=1e-6):
    expected = np.linalg.solve(matrix.toarray(), rhs)
    return np.abs(gathered(x) - expected).max() < tolerance * np.abs(expected).max()


def configured(solver, options):
    solver.setOptionsPrefix(prefix := f"contract{next(_numbers)}_")
    for name, value in options.items():
        PETSc.Options(prefix)[name] = value
    solver.setFromOptions()
    return solver
