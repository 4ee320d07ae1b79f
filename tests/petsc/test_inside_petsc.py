"""Our KSP as the inner solver of a SNES, a TS, SLEPc or a fieldsplit."""

import numpy as np
import pytest
import scipy.sparse as sp
from grids import CG, GRID, LU, configured
from petsc4py import PETSc

import dolfinx_accjacobi as aj
import forms
from algebra import (
    WORLD,
    Direct,
    dense,
    gathered,
    laplacian,
    needs_real,
    to_petsc,
    vector,
    waves,
)
from configurations import new_ksp
from named_solvers import MUMPS

Converged = PETSc.KSP.ConvergedReason
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:.*falls back on")


def cubic_diffusion(A):
    def residual(_, u, f):
        A.mult(u, f)
        f.array[:] += u.array_r**3 - 1

    def jacobian(_, u, J, P):
        A.copy(P)
        P.setDiagonal(A.getDiagonal() + 3 * u * u)

    return residual, jacobian


@needs_real
@pytest.mark.parametrize("metric", ["auto", "multilevel"])
def test_trust_region(metric):
    (residual, jacobian), answers = cubic_diffusion(A := to_petsc(GRID)), []
    for linear in (CG, aj.petsc_options(metric=metric)):
        snes = PETSc.SNES().create(WORLD)
        snes.setFunction(residual, vector(A))
        snes.setJacobian(jacobian, A.copy())
        configured(snes, linear | {"snes_type": "newtontr"}).solve(None, x := vector(A))
        assert snes.getConvergedReason() > 0
        answers.append(gathered(x))
        snes.destroy()
    assert np.allclose(*answers, atol=1e-6)


@needs_real
def test_time_step_is_cut_when_the_jacobian_is_indefinite():
    x = vector(A := to_petsc(laplacian(10, 10)), np.linspace(-2, 2, 100))

    def residual(_, t, u, rate, f):
        A.mult(u, f)
        f.array[:] += rate.array_r - 10 * u.array_r * (1 - u.array_r**2)

    def jacobian(_, t, u, rate, shift, J, P):
        A.copy(P)
        P.setDiagonal(A.getDiagonal() + (shift - 10) + 30 * u * u)

    ts = PETSc.TS().create(WORLD)
    ts.setIFunction(residual, vector(A))
    ts.setIJacobian(jacobian, A.copy())
    ts.setTimeStep(1.0)
    steps = {"ts_type": "beuler", "ts_adapt_type": "basic", "ts_max_snes_failures": -1}
    span = {"ts_max_time": 1.0, "ts_exact_final_time": "matchstep"}
    with pytest.warns(RuntimeWarning, match="definite"):
        configured(ts, aj.petsc_options() | steps | span).solve(x)
    assert (
        ts.getConvergedReason() > 0
        and ts.getSNESFailures() > 0
        and np.abs(gathered(x)).max() < 1.01
    )
    ts.destroy()


def test_shift_and_invert(factorisations):
    SLEPc = pytest.importorskip("slepc4py.SLEPc")
    eps = SLEPc.EPS().create(WORLD)
    eps.setOperators(to_petsc(GRID))
    linear = aj.petsc_options(metric="multilevel", rtol=1e-12) | LU
    wanted = {"eps_hermitian": None, "eps_target": 0.0, "st_type": "sinvert"}
    configured(eps, wanted | {f"st_{name}": value for name, value in linear.items()}).solve()
    assert eps.getEigenvalue(0) == pytest.approx(8 * np.sin(np.pi / 42) ** 2)
    assert factorisations() == 0
    eps.destroy()


def test_schur_complement():
    constraint = sp.eye(30, 400, 100) + sp.eye(30, 400, 7)
    A = PETSc.Mat().createNest(
        [[to_petsc(GRID), rectangular(constraint.T)], [rectangular(constraint), None]], comm=WORLD
    )
    A.assemble()
    settings = {"ksp_type": "fgmres", "ksp_rtol": 1e-10, "pc_type": "fieldsplit"}
    settings |= {"pc_fieldsplit_type": "schur", "pc_fieldsplit_schur_precondition": "selfp"}
    settings |= {f"fieldsplit_0_{name}": value for name, value in MUMPS.items()}
    settings |= {f"fieldsplit_1_{name}": value for name, value in aj.petsc_options().items()}
    ksp = new_ksp(A, settings)
    ksp.getPC().setFieldSplitIS(*zip("01", A.getNestISs()[0], strict=True))
    ksp.solve(b := vector(A, 1.0), x := vector(A))
    A.mult(x, image := vector(A))
    assert np.abs(gathered(image) - gathered(b)).max() < 1e-8 and ksp.getIterationNumber() <= 3


def rectangular(matrix):
    """Split as `to_petsc` splits square ones."""
    matrix = sp.csr_matrix(matrix, dtype=PETSc.ScalarType)
    cuts = [np.arange(WORLD.size + 1) * size // WORLD.size for size in matrix.shape]
    sizes = [(np.diff(cut)[WORLD.rank], cut[-1]) for cut in cuts]
    rows = matrix[cuts[0][WORLD.rank] : cuts[0][WORLD.rank + 1]].sorted_indices()
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=WORLD)


@pytest.mark.parametrize("kind", ["additive", "schur"])
def test_inside_a_fieldsplit(kind):
    stiff = 1e5 * laplacian(12, 12)
    stiffness, coupling = to_petsc(stiff), to_petsc(stiff / 3)
    A = PETSc.Mat().createNest([[stiffness, coupling], [coupling, to_petsc(2 * stiff)]], comm=WORLD)
    A.assemble()
    settings = {"ksp_type": "fgmres", "ksp_rtol": 1e-10, "pc_type": "fieldsplit"}
    settings["pc_fieldsplit_type"] = kind
    for field in "01":
        inner = aj.petsc_options(rtol=1e-6 if field == "1" else 1e-11)
        settings |= {f"fieldsplit_{field}_{name}": value for name, value in inner.items()}
    ksp = new_ksp(A, settings)
    ksp.getPC().setFieldSplitIS(*zip("01", A.getNestISs()[0], strict=True))
    ksp.solve(b := vector(A, waves(288)), x := vector(A))
    assert Direct(dense(A.convert("aij", PETSc.Mat())), gathered(b)).error(x) < 1e-7
    assert all(sub.getPythonContext().report.converged for sub in ksp.getPC().getFieldSplitSubKSP())


@pytest.mark.parametrize("metric", ["auto", "diagonal", "multilevel"])
def test_eisenstat_and_walkers_tolerances_with_an_inclusion(metric):
    """SNES takes its forcing term, and its line search the descent, in the 2-norm."""
    V = forms.space(domain := forms.square(32))
    A, b = forms.poisson(V, forms.inclusion(domain, 1e4), 100.0, boundary=0.0).assembled()
    snes, J = PETSc.SNES().create(WORLD), A.copy()

    def residual(_, x, F):
        A.mult(x, F)
        F.array[:] += 1e-3 * x.array_r**3 - b.array_r

    def jacobian(_, x, J, __):
        A.copy(J)
        J.setDiagonal(x * x * 3e-3, PETSc.InsertMode.ADD)

    snes.setFunction(residual, F := vector(A))
    snes.setJacobian(jacobian, J)
    linear = aj.petsc_options(metric=metric, max_it=100_000)
    for name, value in (linear | {"snes_ksp_ew": None}).items():
        PETSc.Options()[name] = value
    snes.setFromOptions()
    snes.solve(None, x := vector(A))
    residual(None, x, F)
    assert snes.getConvergedReason() > 0 and F.norm() < 1e-6 * b.norm()
    snes.destroy()
