"""The levels of the multilevel metric, against PETSc's products and dense algebra."""

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc
from scipy.sparse.linalg import LinearOperator, eigs

import dolfinx_accjacobi as aj
import forms
from algebra import (
    IS_COMPLEX,
    WORLD,
    dense,
    dense_operator,
    gathered,
    graph_laplacian,
    laplacian,
    needs_real,
    to_petsc,
    vector,
    waves,
)
from dolfinx_accjacobi.runtime.ranks import Ranks
from dolfinx_accjacobi.solve.engine import Engine


def prepared(A, **options):
    system = Engine(Ranks(A), aj.Options(metric="multilevel", **options), None)
    system.update(A, None)
    return system


def metric_of(A, **options):
    return prepared(A, **options).selection.metric()


def keeps_its_prolongators(system, A):
    first = system.selection.metric().hierarchy.prolongators[0]
    system.update(A, None)
    return system.selection.metric().hierarchy.prolongators[0] is first


def on_space(build, V, **keywords):
    A = build(V, **keywords).assembled()[0]
    aj.attach_space(A, V)
    return A, V


def elastic(domain, degree=1, **keywords):
    return on_space(forms.elasticity, forms.space(domain, degree, vector=True), **keywords)


def twisted():
    phases = sp.diags(np.exp(0.01j * np.arange(900.0)))
    return to_petsc(phases.conj() @ laplacian(30, 30) @ phases), None


def blocks(block):
    matrix = sp.kron(laplacian(20, 20), sp.csr_matrix(block), format="csr")
    return to_petsc(matrix, block=len(block)), None


MATRICES = {
    "poisson": lambda: on_space(forms.poisson, forms.space(forms.square(80))),
    "quadratic": lambda: on_space(forms.poisson, forms.space(forms.cube(6), 2)),
    "elasticity-2d": lambda: elastic(forms.square(20), 2),
    "elasticity-3d": lambda: elastic(forms.cube(10)),
    "graph": lambda: (to_petsc(graph_laplacian(1500, 4000, seed=2) + sp.eye(1500)), None),
    "incomplete-blocks": lambda: blocks([[2, 1, 0], [1, 2, 0], [0, 0, 1]]),
    "blocks-of-five": lambda: blocks(np.eye(5) + 0.1),
    "last-rank-only": lambda: (to_petsc(laplacian(40, 40), [0] * WORLD.size + [1600]), None),
    **({"hermitian": twisted} if IS_COMPLEX else {}),
}


def assert_galerkin(A, hierarchy):
    """Level by level, from A itself."""
    assert hierarchy.prolongators
    expected = A
    for prolongator, level in zip(hierarchy.prolongators, hierarchy.levels[1:], strict=True):
        P = prolongator.to_petsc()
        adjoint = P.transpose(PETSc.Mat())
        adjoint.conjugate()
        expected = adjoint.matMult(expected.matMult(P))
        difference = level.to_petsc()
        difference.axpy(-1.0, expected)
        assert difference.norm() < 1e-12 * expected.norm()


@pytest.mark.parametrize("name", MATRICES)
def test_coarse_matrices_are_galerkin_products(name):
    A, _keep = MATRICES[name]()
    assert_galerkin(A, metric_of(A).hierarchy)


def test_a_network_does_not_fill_its_coarse_levels():
    matrix = laplacian(40_000) + graph_laplacian(40_000, 2000, seed=1)
    levels = metric_of(to_petsc(matrix)).hierarchy.levels
    assert sum(level.entries for level in levels) < 2.5 * matrix.nnz


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(("domain", "motions"), [(forms.square, 3), (forms.cube, 6)])
def test_rigid_motions_reach_the_coarsest_level(domain, motions, degree):
    A, _keep = elastic(domain((24 if motions == 3 else 8) // degree), degree, boundary=None)
    levels = metric_of(A).hierarchy.levels
    coarsest = dense(levels[-1].to_petsc())
    assert np.count_nonzero(np.linalg.eigvalsh(coarsest) < 1e-13) == motions


@pytest.mark.parametrize(("spread", "is_kept"), [(1.5, True), (100, False)])
@pytest.mark.parametrize("factor", [1, 1e-20])
def test_new_values_keep_the_prolongators_while_they_suit(spread, is_kept, factor):
    steps = sp.diags([-1.0, 1.0], [0, -1], (41, 40))
    gradient = sp.vstack([sp.kron(steps, sp.eye(40)), sp.kron(sp.eye(40), steps)])
    A = to_petsc(gradient.T @ gradient)
    system = prepared(A)
    weights = factor * spread ** np.tile(np.linspace(0, 1, 1640), 2)
    B = to_petsc(matrix := gradient.T @ sp.diags(weights) @ gradient)
    assert keeps_its_prolongators(system, B) == is_kept
    assert_galerkin(B, system.selection.metric().hierarchy)

    solver = aj.Solver(A, metric="multilevel")
    solver.solve(vector(A, 1.0), vector(A))
    B.copy(A)
    report = solver.solve(vector(A, matrix @ np.ones(1600)), x := vector(A))
    assert report.iterations < 20 and np.allclose(gathered(x), 1, atol=1e-5)


def test_new_modes_get_new_prolongators():
    A, V = elastic(forms.square(16))
    system = prepared(A)
    assert keeps_its_prolongators(system, A)
    V.mesh.geometry.x[:, 0] **= 2
    A.setNearNullSpace(aj.rigid_body_modes(V))
    assert not keeps_its_prolongators(system, A)


@needs_real
@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-11), ("mixed", 5e-3)])
def test_the_compiled_cycle_is_the_one_on_petsc_matrices(name, precision, tolerance):
    A, _keep = MATRICES[name]()
    r, results = vector(A, 1 + waves(A.getSize()[0])), []
    for kernels in ("fused", "petsc"):
        metric_of(A, kernels=kernels, precision=precision).apply(r, z := vector(A))
        results.append(gathered(z))
    if precision == "mixed":  # which shortens the step, to make room for its rounding
        shortening = np.vdot(results[1], results[0]) / np.vdot(results[1], results[1])
        assert 0.9 < shortening < 1 + tolerance
        results[0] /= shortening
    assert np.abs(results[0] - results[1]).max() < tolerance * np.abs(results[1]).max()


@needs_real
def test_sixteen_bits_keep_j_symmetric_and_above_q():
    A, _keep = elastic(forms.square(14))
    inverse = dense_operator(A, metric_of(A, kernels="fused").apply)
    assert np.abs(inverse - inverse.T).max() < 1e-5 * np.abs(inverse).max()
    root = np.linalg.cholesky((inverse + inverse.T) / 2)
    assert np.linalg.eigvalsh(root.T @ dense(A) @ root).max() <= 1


@needs_real
def test_rounding_does_not_lift_an_ill_conditioned_spectrum_above_one():
    A, _keep = on_space(forms.poisson, forms.space(forms.square(48), 3))
    solve, image, z = metric_of(A, kernels="fused").apply, vector(A), vector(A)

    def product(x):
        A.mult(vector(A, x), image)
        solve(image, z)
        return gathered(z)

    size = A.getSize()[0]
    operator = LinearOperator((size, size), product, dtype=float)
    assert 0.8 < abs(eigs(operator, 1, v0=waves(size), tol=1e-2)[0][0]) <= 1
