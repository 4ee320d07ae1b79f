"""Accelerated Jacobi beside CG, on matrices from files or on generated examples."""

import argparse
import functools
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np
from experiment import ConjugateGradients, JacobiMethod, Outcome, System, present, run_methods
from matrices import distribute
from matrix_market import matrix_name
from scipy import sparse

from common import console, plots
from common.solvers import PAPER_METHOD

Maker = Callable[[], sparse.csr_matrix]

METHODS = [
    JacobiMethod("accelerated Jacobi", plots.BLUE, PAPER_METHOD),
    ConjugateGradients("CG", plots.RED, "none"),
    ConjugateGradients("CG + Jacobi", plots.ORANGE, "jacobi"),
]


def new_parser(description: str | None) -> argparse.ArgumentParser:
    parser = console.new_parser(description)
    parser.add_argument(
        "files", nargs="*", type=Path, help=".mtx, .mtx.gz or .tar.gz; default: generated examples"
    )
    return parser


def compare(
    title: str,
    files: list[Path],
    read: Callable[[Path], sparse.csr_matrix],
    examples: Mapping[str, Maker],
    picture: Path,
) -> None:
    sources = [(matrix_name(path), functools.partial(read, path)) for path in files]
    present(title, (_run(*source) for source in sources or examples.items()), picture)


def _run(name: str, make: Maker) -> Outcome:
    matrix = distribute(console.on_root(make))
    solution = matrix.createVecRight()
    solution.array[:] = np.sin(np.arange(*solution.getOwnershipRange()) + 1)
    return run_methods(System(name, matrix, solution), METHODS)
