"""The paper's experiment on graph Laplacians, which are singular.

Each file is the adjacency matrix of a graph. The system is Qx = Qx*, where x*ₖ = sin k and
Q = degrees − adjacency, without weights, directions or self-loops.

    mpiexec -n 2 python demos/paper/laplacians.py ca-GrQc.mtx.gz Oregon-1.tar.gz
"""

import argparse
import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1]))  # for the package `common`

import numpy as np
import versus_cg
from matrices import laplacian, read_laplacian
from scipy import sparse

from common import console


def random_graph(nodes: int, skew: float) -> sparse.csr_matrix:
    """Node k is the end of an edge with a chance proportional to k to the power −skew."""
    chances = np.arange(1.0, nodes + 1) ** -skew
    ends = np.random.default_rng(0).choice(nodes, (2, 3 * nodes), p=chances / chances.sum())
    return laplacian(sparse.coo_matrix((np.ones(3 * nodes), tuple(ends)), (nodes, nodes)))


def grid_graph(side: int) -> sparse.csr_matrix:
    path = sparse.eye(side, k=1)
    return laplacian(sparse.kronsum(path, path))


EXAMPLES = {
    "graph with hubs": lambda: random_graph(5000, skew=0.9),
    "uniform random graph": lambda: random_graph(5000, skew=0.0),
    "square grid": lambda: grid_graph(50),
}


def main(arguments: argparse.Namespace) -> None:
    picture = arguments.output / "paper_laplacians.png"
    versus_cg.compare("Graph Laplacians", arguments.files, read_laplacian, EXAMPLES, picture)


if __name__ == "__main__":
    console.run(main, versus_cg.new_parser(__doc__))
