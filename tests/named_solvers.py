"""Solvers that scripts name, and a problem that needs one of them for some of its terms."""

import numpy as np
import pytest
import ufl

import dolfinx_accjacobi as aj
import forms
from algebra import dense, gathered

MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
GMRES = {"ksp_type": "gmres", "pc_type": "jacobi", "ksp_rtol": 1e-11, "ksp_gmres_restart": 100}
ITERATE = {"metric": "diagonal"}


def ours(problem, petsc_options=None, **keywords):
    return aj.LinearProblem(*problem, petsc_options=petsc_options, **keywords)


def falls_back():
    return pytest.warns(RuntimeWarning, match="falls back on")


def error(problem, uh):
    A, b = problem.assembled()
    exact = np.linalg.solve(dense(A), gathered(b))
    return np.abs(forms.owned(uh) - exact).max() / np.abs(exact).max()


def transport(V, speed=0.0, reaction=0.0, boundary=True):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    speed, reaction = forms.constant(V.mesh, speed), forms.constant(V.mesh, reaction)
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(speed * u.dx(0) + reaction * u, v)
    return forms.Forms(a * ufl.dx, ufl.inner(1.0, v) * ufl.dx, [forms.clamp(V)] * boundary)
