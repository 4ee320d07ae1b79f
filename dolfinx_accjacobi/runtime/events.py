"""The events that -log_view shows."""

from __future__ import annotations

from petsc4py import PETSc

SETUP = PETSc.Log.Event("AccJacobiSetUp")
SOLVE_J = PETSc.Log.Event("AccJacobiSolveJ")
PRODUCT = PETSc.Log.Event("AccJacobiProduct")
REDUCE = PETSc.Log.Event("AccJacobiReduce")
