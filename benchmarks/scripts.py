"""Times `user_script.py` from process start to exit, with our LinearProblem and with DOLFINx's.

Both get the same petsc_options, and caches are warm. Run it without mpiexec.
"""

from __future__ import annotations

import argparse
import itertools
import json
import math
import statistics
import subprocess
import time
from pathlib import Path
from typing import Any

import launcher
from tables import Ratio, boomeramg, table

# The equation, the dimension and the cells along a side.
SCRIPTS = {
    "2d-100": ("poisson", 2, 9),
    "2d-10k": ("poisson", 2, 99),
    "2d-300k": ("poisson", 2, 547),
    "3d-100": ("poisson", 3, 4),
    "3d-10k": ("poisson", 3, 21),
    "3d-300k": ("poisson", 3, 66),
    "heat": ("heat", 2, 199),
    "heat-160k": ("heat", 2, 399),
}
SOLVERS = "mumps", "cg+gamg", "cg+hypre", "cg+icc"
_HEADER = ["script", "unknowns", "ranks", "petsc_options", "runs", "ours s", "DOLFINx's s"]
_HEADER += ["times sooner", "within 10% + 0.05 s", "same answer"]
_QUICK_CELLS = 9
_SHORT_SECONDS = 2.0  # a shorter script is repeated more, for its allowance is near the noise
_AGREEMENT = 1e-5  # relative; leaves room for 50 solves at 1e-8, and for the condition number


def petsc_options(solver: str, ranks: int) -> dict[str, Any]:
    if solver == "mumps":
        return {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    cg = {"ksp_type": "cg", "ksp_rtol": 1e-8, "pc_type": solver.removeprefix("cg+")}
    if solver == "cg+hypre":
        return cg | boomeramg()
    is_blocked = solver == "cg+icc" and ranks > 1
    return cg | {"pc_type": "bjacobi", "sub_pc_type": "icc"} if is_blocked else cg


def compare(script: str, solver: str, ranks: int, arguments: argparse.Namespace) -> dict[str, Any]:
    equation, dim, cells = SCRIPTS[script]
    cells = min(cells, _QUICK_CELLS) if arguments.quick else cells
    words = equation, str(dim), str(cells), json.dumps(petsc_options(solver, ranks))

    def run(whose: str, timeout: float = math.inf) -> tuple[float, dict[str, Any]]:
        began = time.perf_counter()
        process = launcher.start(ranks, "user_script.py", whose, *words)
        line = launcher.last_line(process, timeout)
        return time.perf_counter() - began, json.loads(line)

    def needs_more(times: list[float]) -> bool:
        if not times or arguments.quick:
            return not times
        is_short = times[0] < _SHORT_SECONDS
        return len(times) < (2 * arguments.repeats + 1 if is_short else arguments.repeats)

    if not arguments.quick:
        run("ours")  # fills the caches of forms and kernels
    ours, theirs, differences, stopped = [], [], [], None
    while needs_more(ours):
        seconds, answer = run("ours")
        ours.append(seconds)
        if stopped:
            continue
        limit = math.inf if theirs else arguments.patience * seconds
        try:
            seconds, reference = run("dolfinx", limit)
        except subprocess.TimeoutExpired:
            stopped = limit
            continue
        theirs.append(seconds)
        pairs = zip(answer["sums"], reference["sums"], strict=True)
        differences += [abs(mine / other - 1) for mine, other in pairs]
    record = {"script": script, "unknowns": answer["unknowns"], "solver": solver, "ranks": ranks}
    return record | {"ours": ours, "theirs": theirs, "stopped": stopped, "differences": differences}


def agrees(record: dict[str, Any]) -> bool:
    return all(difference <= _AGREEMENT for difference in record["differences"])


def row(record: dict[str, Any]) -> list[object]:
    ours, is_stopped = statistics.median(record["ours"]), bool(record["stopped"])
    theirs = record["stopped"] or statistics.median(record["theirs"])
    is_within = ours <= 1.1 * theirs + 0.05
    agreement = f"{'yes' if agrees(record) else 'NO'} ({max(record['differences'], default=0):.0e})"
    return [
        record["script"],
        f"{record['unknowns']:,}",
        record["ranks"],
        record["solver"],
        len(record["ours"]),
        f"{ours:.2f}",
        f"{'> ' * is_stopped}{theirs:.2f}",
        Ratio(theirs / ours, is_stopped),
        "yes" if is_within else "unknown" if is_stopped else "NO",
        "not compared" if is_stopped else agreement,
    ]


def measure(arguments: argparse.Namespace, output: Path) -> list[str]:
    """Goes on after a script that crashes, and returns those."""
    failures, choices = [], (arguments.ranks, arguments.scripts, arguments.solvers)
    for ranks, script, solver in itertools.product(*choices):
        if solver == "cg+icc" and SCRIPTS[script][0] != "heat":
            continue
        try:
            record = compare(script, solver, ranks, arguments)
        except subprocess.CalledProcessError:
            failures.append(f"{script} with {solver} on {ranks} rank(s)")
            continue
        launcher.save(output, record)
        print(*map("{} {}".format, _HEADER, row(record)), sep="; ", flush=True)
    return failures


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--scripts", nargs="+", choices=SCRIPTS, default=list(SCRIPTS))
    add("--solvers", nargs="+", choices=SOLVERS, default=SOLVERS, help="ICC runs on heat alone")
    add("--ranks", nargs="+", type=int, default=[1, 2])
    add("--repeats", type=int, default=3, help="n runs behind a median; 2n + 1 for short scripts")
    add("--patience", type=float, default=4, help="stop DOLFINx's at this many times ours; or inf")
    add("--quick", action="store_true", help="tiny meshes and one run, to see that all runs")
    add("--output", type=Path, help="the file of JSON lines; by default a new one in results/")
    add("--tables", nargs="+", type=Path, metavar="FILE", help="only print saved results")
    arguments = parser.parse_args()

    paths = arguments.tables or [launcher.new_results(arguments.output, "scripts")]
    failures = [] if arguments.tables else measure(arguments, paths[0])
    records = launcher.load(paths)
    print(table("\nWhole scripts, from start to exit", _HEADER, [row(each) for each in records]))
    if failures or not all(map(agrees, records)):
        raise SystemExit(f"Crashed: {', '.join(failures)}" if failures else "Some answers differ")


if __name__ == "__main__":
    main()
