"""Random semidefinite matrices, scalings and row partitions; the same on every rank."""

import numpy as np
import pytest
import scipy.sparse as sp

from algebra import IS_COMPLEX, WORLD, gathered, graph_laplacian, to_petsc, vector
from configurations import ThroughSolver, every_configuration


def random_system(seed):
    generator = np.random.default_rng(seed)
    block = generator.choice([1, 1, 2, 3, 4, 6])
    nodes = generator.integers(1, 180 // block)
    size = block * nodes
    if seed % 3 == 0:
        coupling = generator.normal(size=(block, block + 2))
        matrix = sp.kron(graph_laplacian(nodes, 2 * nodes, seed), coupling @ coupling.T)
    else:
        # A Gram matrix: singular if its factor is wide, and far from an M-matrix.
        shape = size // 3 + 1 if seed % 3 == 1 else 3 * size, size
        factor = generator.normal(size=shape) * (generator.random(shape) < 5 / size)
        factor = factor * np.exp(1j * generator.normal(size=shape)) if IS_COMPLEX else factor
        matrix = factor.conj().T @ factor
    scaling = sp.diags(10 ** (generator.uniform(-6, 6) + generator.uniform(-0.5, 0.5, size)))
    matrix = scaling @ sp.csr_matrix(matrix) @ scaling
    cuts = block * np.array(
        [0, *np.sort(generator.integers(nodes + 1, size=WORLD.size - 1)), nodes]
    )
    return matrix, to_petsc(matrix, cuts, block=block), generator.normal(size=(2, size))


@every_configuration
@pytest.mark.parametrize("seed", range(18))
def test_reaches_the_minimum(seed, options):
    matrix, A, (exact, guess) = random_system(seed)
    x = vector(A, guess * (seed % 2))
    ThroughSolver(A, rtol=1e-9, **options).solve(vector(A, matrix @ exact), x)
    error = gathered(x) - exact
    assert np.linalg.norm(matrix @ error) <= 1e-6 * np.linalg.norm(matrix @ exact)
    assert abs(np.vdot(error, matrix @ error)) <= 1e-11 * abs(exact @ matrix @ exact)
