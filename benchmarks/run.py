"""Times the solver beside KSPCG with several preconditioners. Run it without mpiexec."""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import tables

HERE = Path(__file__).resolve().parent
CASES = "square", "cube", "cube-p2", "bracket", "bracket-p2", "elasticity", "heat", "mass"
MORE_CASES = "cube-300k", "cube-3m", "small", "curl", "rubber"
SOLVERS = "default", "diagonal", "cg+ours", *tables.PEERS


def last_line(ranks: int, script: str, *arguments: str, **variables: str) -> str:
    beside_python = Path(sys.executable).with_name("mpiexec")
    mpiexec = str(beside_python) if beside_python.exists() else "mpiexec"
    command = [mpiexec, "-n", str(ranks), sys.executable, str(HERE / script), *arguments]
    env = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"} | variables
    result = subprocess.run(command, env=env, capture_output=True, text=True)
    if result.returncode:
        raise SystemExit(result.stdout + result.stderr)
    return result.stdout.splitlines()[-1]


def start_up(case: str) -> list[str]:
    with tempfile.TemporaryDirectory() as cache:
        seconds = [last_line(1, "startup.py", case, NUMBA_CACHE_DIR=cache) for _ in range(2)]
    return [case, *(f"{float(text):.2f}" for text in seconds)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", default=CASES, choices=[*CASES, *MORE_CASES])
    parser.add_argument("--solvers", nargs="+", default=SOLVERS, choices=[*SOLVERS, "multilevel"])
    parser.add_argument("--ranks", nargs="+", type=int, default=[1, 2])
    parser.add_argument("--repeats", type=int, default=3, help="runs behind each median")
    parser.add_argument("--quick", action="store_true", help="tiny cases, to see that all runs")
    arguments = parser.parse_args()
    flags = ["--quick", "--repeats=1"] if arguments.quick else [f"--repeats={arguments.repeats}"]

    results = []
    for case in arguments.cases:
        for ranks in arguments.ranks:
            results.append(
                json.loads(last_line(ranks, "measure.py", case, *arguments.solvers, *flags))
            )
            print(tables.details(results[-1]), flush=True)
    print(tables.speed_ups(results), tables.sweeps(results), sep="\n")
    rows = [start_up(case) for case in ("square", "elasticity") if case in arguments.cases]
    if rows:
        print(tables.table(["start-up", "compiling s", "from the cache s"], rows))


if __name__ == "__main__":
    main()
