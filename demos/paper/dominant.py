"""The paper's experiment on diagonally dominant systems: Q = (n + 1)I − 11ᵀ and b = 1.

Q is dense, but a product with it takes only 2n operations, so by default it is not stored.

    mpiexec -n 2 python demos/paper/dominant.py
"""

import argparse
import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1]))  # for the package `common`

import numpy as np
from experiment import JacobiMethod, Outcome, System, present, run_methods
from matrices import distribute
from petsc4py import PETSc
from scipy import sparse

from common import COMM, console, plots
from common.solvers import PAPER_METHOD


class DominantOperator:
    """Q as the context of a matrix-free Mat."""

    def mult(self, _matrix: PETSc.Mat, x: PETSc.Vec, product: PETSc.Vec) -> None:
        product.array[:] = (x.getSize() + 1) * x.array_r - x.sum()

    def getDiagonal(self, _matrix: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        diagonal.set(diagonal.getSize())


def run_size(n: int, assembled: bool) -> Outcome:
    if assembled:
        matrix = distribute(console.on_root(lambda: sparse.csr_matrix((n + 1) * np.eye(n) - 1)))
        accelerated = PAPER_METHOD
    else:
        matrix = PETSc.Mat().createPython((n, n), DominantOperator(), comm=COMM)
        matrix.setUp()
        # The paper's J holds the absolute row sums 2n − 1, which an operator cannot be asked for.
        accelerated = PAPER_METHOD | {"metric": "jacobi", "weight": n / (2 * n - 1)}
    classical = PAPER_METHOD | {"metric": "jacobi", "momentum": "none"}
    methods = [
        JacobiMethod("Jacobi", plots.RED, classical),
        JacobiMethod("weighted Jacobi", plots.ORANGE, classical | {"weight": "optimal"}),
        JacobiMethod("accelerated", plots.SKY, accelerated | {"restart": False}),
        JacobiMethod("accelerated + restart", plots.BLUE, accelerated),
    ]
    solution = matrix.createVecRight()
    solution.set(1.0)
    outcome = run_methods(System("(n + 1)I − 11ᵀ", matrix, solution), methods)
    matrix.destroy()  # PETSc 3.18 crashes at exit on a Python Mat that is left
    return outcome


def main(arguments: argparse.Namespace) -> None:
    outcomes = (run_size(n, arguments.assembled) for n in arguments.sizes)
    present("Diagonally dominant systems", outcomes, arguments.output / "paper_dominant.png")


if __name__ == "__main__":
    parser = console.new_parser(__doc__)
    parser.add_argument(
        "--sizes",
        nargs="+",
        type=console.integer_from(2),
        default=range(1000, 6001, 1000),
        metavar="N",
        help="default: 1000 2000 ... 6000",
    )
    parser.add_argument("--assembled", action="store_true", help="store all n² entries of Q")
    console.run(main, parser)
