"""A fixed number of sweeps: `PC`, and `KSP` as a smoother."""

import numpy as np
import pytest
from petsc4py import PETSc

import dolfinx_accjacobi as aj
from algebra import WORLD, Direct, dense_operator, gathered, laplacian, to_petsc, vector, waves
from configurations import new_ksp, preconditioned_cg

GRID = laplacian(8, 8)


@pytest.mark.parametrize("momentum", ["auto", "nesterov", "none"])
@pytest.mark.parametrize("sweeps", [1, 2, 5, "auto"])
@pytest.mark.parametrize("metric", ["auto", "block", "multilevel"])
def test_pc_is_linear_symmetric_and_positive(metric, sweeps, momentum):
    A = to_petsc(GRID)
    pc = new_ksp(A, preconditioned_cg(metric=metric, sweeps=sweeps, momentum=momentum)).getPC()
    inverse = dense_operator(A, pc.apply)
    assert np.allclose(inverse, inverse.conj().T, atol=1e-5)
    assert np.linalg.eigvalsh(inverse).min() > 0
    for apply in (pc.apply, pc.applyTranspose):
        apply(vector(A, 1e-20 * waves(64)), z := vector(A, 1.0))
        assert np.allclose(1e20 * gathered(z), inverse @ waves(64), atol=1e-5)


@pytest.mark.parallel
def test_ranks_whose_residuals_differ_beyond_single_precision():
    A = to_petsc(GRID)
    pc = new_ksp(A, preconditioned_cg()).getPC()
    rhs = np.where(np.arange(64) < 16, 1e100, 1e-100)
    pc.apply(vector(A, rhs), z := vector(A))
    expected = dense_operator(A, pc.apply) @ rhs
    assert np.abs(gathered(z) - expected).max() < 1e-5 * np.abs(expected).max()


def test_pc_makes_no_reduction():
    PETSc.Log.begin()
    A = to_petsc(GRID)
    pc, r, z = new_ksp(A, preconditioned_cg()).getPC(), vector(A, 1.0), vector(A)
    events = [PETSc.Log.Event(name) for name in ("AccJacobiReduce", "VecNorm", "VecDot")]

    def reductions_of_an_application():
        before = sum(event.getPerfInfo()["count"] for event in events)
        pc.apply(r, z)
        return sum(event.getPerfInfo()["count"] for event in events) - before

    assert reductions_of_an_application() > 0  # the set-up's
    assert reductions_of_an_application() == 0


def test_more_sweeps_save_cg_iterations_and_new_values_are_seen():
    matrix = laplacian(40, 40)
    A, counts = to_petsc(matrix), []
    for settings in ({"ksp_type": "cg", "pc_type": "jacobi"}, preconditioned_cg(sweeps=8)):
        ksp = new_ksp(A, settings | {"ksp_rtol": 1e-10})
        ksp.solve(vector(A, matrix @ waves(1600)), x := vector(A))
        assert np.allclose(gathered(x), waves(1600), atol=1e-6)
        counts.append(ksp.getIterationNumber())
    assert counts[1] < counts[0] / 3
    ksp.getPC().apply(b := vector(A, 1.0), x)
    A.scale(4)
    ksp.getPC().apply(b, quarter := vector(A))
    assert np.allclose(4 * gathered(quarter), gathered(x))


SMOOTHERS = {
    "ksp": aj.petsc_options(),
    "pc": preconditioned_cg(sweeps=2) | {"ksp_type": "richardson", "ksp_max_it": 1},
}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("smoother", SMOOTHERS)
def test_smoother_in_gamg(smoother):
    matrix = laplacian(30, 30)
    A = to_petsc(matrix)
    levels = {f"mg_levels_{name}": value for name, value in SMOOTHERS[smoother].items()}
    ksp = new_ksp(A, {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-10} | levels)
    for factor in (1, 3):
        A.scale(factor)
        ksp.solve(vector(A, factor * waves(900)), x := vector(A))
        assert Direct(matrix.toarray(), waves(900)).error(x) < 1e-7
        assert ksp.getIterationNumber() < 25
    finest = ksp.getPC().getMGSmoother(ksp.getPC().getMGLevels() - 1)
    assert "python" in (finest.getType(), finest.getPC().getType())


def test_smoother_in_pcmg():
    fine = to_petsc(laplacian(63))
    interpolation = PETSc.Mat().createAIJ((fine.getSizes()[0], (None, 31)), nnz=(2, 2), comm=WORLD)
    for column in range(31 * (WORLD.rank == 0)):
        interpolation.setValues(range(2 * column, 2 * column + 3), [column], [0.5, 1, 0.5])
    interpolation.assemble()
    levels = {f"mg_levels_{name}": value for name, value in aj.petsc_options().items()}
    settings = {"ksp_type": "richardson", "pc_type": "mg", "pc_mg_levels": 2, "ksp_rtol": 1e-10}
    ksp = new_ksp(fine, settings | {"pc_mg_galerkin": "both"} | levels)
    ksp.getPC().setMGInterpolation(1, interpolation)
    ksp.solve(vector(fine, waves(63)), x := vector(fine))
    assert Direct(laplacian(63).toarray(), waves(63)).error(x) < 1e-8
    assert ksp.getIterationNumber() < 15
