"""Times the solver beside its peers, at the same true error. Run it without mpiexec.

Modes: `peers` is the default options on ordinary problems, and `hard` on thin structures, contact,
H(curl) and the like; `awkward` and `unseen` have flat and cut cells, penalties and tangents;
`block` is the block J beside KSPCG; `growth` goes from 300,000 to 3,000,000 unknowns; `start-up`
times compiling and loading.
"""

from __future__ import annotations

import argparse
import json
import math
import tempfile
from pathlib import Path

import launcher
import tables

BLOCK_CASES = "square-100k", "square", "elasticity-2d-100k", "elasticity-2d-500k", "cube-300k"
_BRIEFLY = {"solvers": ["default", *tables.PEERS], "patience": 1, "changed": "none"}
MODES = {
    "peers": {"cases": tables.CASES, "solvers": ["default", *tables.PEERS]},
    "hard": {"cases": tables.HARD, "solvers": ["default", *tables.PEERS], "changed": "none"},
    "awkward": {"cases": tables.AWKWARD, **_BRIEFLY},
    "unseen": {"cases": tables.UNSEEN, **_BRIEFLY},
    "block": {
        "cases": [*BLOCK_CASES, "elasticity"],
        "solvers": [*tables.BLOCK, *tables.BLOCK_PEERS],
        "ranks": [2],
        "patience": math.inf,
        "changed": "none",
    },
    "growth": {
        "cases": tables.GROWTH,
        "solvers": ["default", "cg+gamg", "cg+hypre"],
        "changed": "none",
    },
    "start-up": {"cases": ["square", "elasticity"]},
}
_OTHERS = *BLOCK_CASES, *tables.GROWTH, *tables.HARD_GROWTH, "small", "curl", "rubber"
CASES = dict.fromkeys([*tables.CASES, *tables.HARD, *tables.AWKWARD, *tables.UNSEEN, *_OTHERS])
SOLVERS = "default", *tables.FIXED, *tables.BLOCK, "cg+ours", *tables.PEERS


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--mode", choices=MODES, default="peers")
    add("--cases", nargs="+", choices=CASES, metavar="CASE", help=", ".join(CASES))
    add("--solvers", nargs="+", choices=SOLVERS, metavar="SOLVER", help=", ".join(SOLVERS))
    add("--ranks", nargs="+", type=int, default=[1, 2])
    add("--repeats", type=int, default=3, help="most runs behind a median")
    add("--patience", type=float, default=2, help="abandon at this many times the best; or inf")
    add("--changed", choices=["none", "ours", "all"], default="ours", help="who solves new values")
    add("--timeout", type=float, default=300, help="seconds for a run, before its case is dropped")
    add("--quick", action="store_true", help="tiny cases, to see that all runs")
    add("--output", type=Path, help="the file of JSON lines; by default a new one in results/")
    add("--tables", nargs="+", type=Path, metavar="FILE", help="only print saved results")
    parser.set_defaults(**MODES[parser.parse_args().mode])
    arguments = parser.parse_args()
    if arguments.quick:
        arguments.repeats = 1
    return arguments


def measure(arguments: argparse.Namespace, ranks: int, output: Path) -> list[str]:
    """One process takes all the cases. If one ends it, another goes on. Returns those cases."""
    remaining, dropped = list(arguments.cases), []
    while remaining:
        settings, case = json.dumps(vars(arguments) | {"cases": remaining}, default=str), None
        with launcher.start(ranks, "measure.py", settings) as process:
            for line in process.stdout:
                if not line.startswith("{"):
                    print(line, end="", flush=True)
                elif "begins" in (record := json.loads(line)):
                    case = remaining.pop(0)
                else:
                    launcher.save(output, record)
                    print(tables.progress(record), flush=True)
        if case is None:
            raise SystemExit("measure.py did not start")
        if process.returncode:
            dropped.append(f"{case} on {ranks} rank(s)")
    return dropped


def start_up(case: str) -> list[str]:
    with tempfile.TemporaryDirectory() as cache:
        starts = (launcher.start(1, "startup.py", case, NUMBA_CACHE_DIR=cache) for _ in range(2))
        return [case, *(f"{float(launcher.last_line(process)):.2f}" for process in starts)]


def main() -> None:
    arguments = parse()
    if arguments.tables:
        print(tables.report(launcher.load(arguments.tables)))
    elif arguments.mode == "start-up":
        rows = [start_up(case) for case in arguments.cases]
        print(tables.table("Start-up", ["case", "compiling s", "from the cache s"], rows))
    else:
        output = launcher.new_results(arguments.output, arguments.mode)
        dropped = [case for ranks in arguments.ranks for case in measure(arguments, ranks, output)]
        print("", tables.report(launcher.load([output])), sep="\n")
        if dropped:
            raise SystemExit(f"Crashed or timed out: {', '.join(dropped)}")


if __name__ == "__main__":
    main()
