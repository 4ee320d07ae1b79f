"""The paper's experiment on symmetric positive definite matrices.

Each file holds a matrix Q. The system is Qx = Qx*, where x*ₖ = sin k.

    mpiexec -n 2 python demos/paper/definite.py bcsstk13.mtx.gz nasa2146.tar.gz
"""

import argparse
import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1]))  # for the package `common`

import numpy as np
import versus_cg
from matrices import read_definite
from scipy import sparse

from common import console


def five_point_stencil(side: int) -> sparse.csr_matrix:
    line = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (side, side))
    return sparse.kronsum(line, line, format="csr")


def badly_scaled(matrix: sparse.csr_matrix) -> sparse.csr_matrix:
    """The same matrix with its unknowns in units that span two decades."""
    units = sparse.diags(np.logspace(0, 2, matrix.shape[0]))
    return sparse.csr_matrix(units @ matrix @ units)


EXAMPLES = {
    "five-point stencil": lambda: five_point_stencil(40),
    "badly scaled stencil": lambda: badly_scaled(five_point_stencil(40)),
    "squared stencil": lambda: five_point_stencil(20) @ five_point_stencil(20),
}


def main(arguments: argparse.Namespace) -> None:
    title, picture = "Positive definite matrices", arguments.output / "paper_definite.png"
    versus_cg.compare(title, arguments.files, read_definite, EXAMPLES, picture)


if __name__ == "__main__":
    console.run(main, versus_cg.new_parser(__doc__))
