"""Prints the seconds that a process spends on importing us and on compiling or loading kernels."""

import sys
import time

from mpi4py import MPI  # noqa: F401

import dolfinx.fem.petsc  # noqa: F401  (the user's script has paid for these already)


def main(case: str) -> None:
    began = time.perf_counter()
    import dolfinx_accjacobi as aj

    imported = time.perf_counter() - began
    from cases import CASES

    problem, times = CASES[case](quick=True), []
    A, b = problem.assemble()
    for _ in range(2):
        began = time.perf_counter()
        for metric in ("diagonal", "multilevel"):  # all that the default may compile
            aj.Solver(A, metric=metric, kernels="fused").solve(b, A.createVecRight())
        times.append(time.perf_counter() - began)
    print(imported + times[0] - times[1])


if __name__ == "__main__":
    main(sys.argv[1])
