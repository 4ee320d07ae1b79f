"""Times `user_script.py` from process start to exit, with our classes and with DOLFINx's.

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
SOLIDS = {
    "elasticity": ("elasticity", 3, 28),
    "hyperelasticity": ("hyperelasticity", 3, 17),
    "topology": ("topology", 3, 15),
    "fracture": ("fracture", 3, 16),
}
SOLVERS = "mumps", "cg+gamg", "cg+hypre", "cg+icc"
# The soonest of those for DOLFINx's classes, on one rank and on more. `--solvers` tries the others.
EXPERTS = {
    "elasticity": ("cg+icc", "cg+gamg"),
    "hyperelasticity": ("cg+gamg", "cg+gamg"),
    "topology": ("cg+icc", "cg+gamg"),
    "fracture": ("cg+icc", "cg+icc"),
}
_FOR_SOLIDS: dict[str, dict[str, Any]] = {
    "cg+gamg": {
        "pc_gamg_reuse_interpolation": True,
        "pc_gamg_coarse_eq_limit": 1000,
        "pc_gamg_esteig_ksp_type": "cg",
        "mg_levels_ksp_max_it": 1,
    },
    "cg+hypre": {"pc_hypre_boomeramg_strong_threshold": 0.5},
    "mumps": {"pc_type": "cholesky"},
}
_HEADER = ["script", "unknowns", "ranks", "petsc_options", "runs", "ours s", "DOLFINx's s"]
_HEADER += ["times sooner", "within 10% + 0.05 s", "same answer"]
_QUICK_CELLS = 9
_QUICK_SOLID_CELLS = 4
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


def tuning(script: str, solver: str) -> dict[str, Any]:
    """What an expert adds for a solid."""
    options = dict(_FOR_SOLIDS.get(solver, {}))
    if solver != "mumps" and script in ("topology", "fracture"):
        options["ksp_initial_guess_nonzero"] = True
    if solver != "mumps" and script == "hyperelasticity":
        options["ksp_rtol"] = 1e-5  # Newton's own tolerance sets the error
        if solver != "cg+icc":
            options["snes_lag_preconditioner"] = -2  # one hierarchy for all steps
    return options


def compare(script: str, solver: str, ranks: int, arguments: argparse.Namespace) -> dict[str, Any]:
    equation, dim, cells = (SCRIPTS | SOLIDS)[script]
    is_solid = script in SOLIDS
    if arguments.quick:
        cells = min(cells, _QUICK_SOLID_CELLS if is_solid else _QUICK_CELLS)
    options = petsc_options(solver, ranks) | (tuning(script, solver) if is_solid else {})
    words = equation, str(dim), str(cells), json.dumps(options)

    def run(whose: str, timeout: float = math.inf) -> tuple[float, dict[str, Any]]:
        began = time.perf_counter()
        process = launcher.start(ranks, "user_script.py", whose, *words)
        line = launcher.last_line(process, timeout)
        return time.perf_counter() - began, json.loads(line)

    def needs_more(times: list[float]) -> bool:
        if not times or arguments.quick:
            return not times
        is_short = times[0] < _SHORT_SECONDS and not is_solid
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


def medians(record: dict[str, Any]) -> tuple[float, float]:
    """Ours and DOLFINx's. Where that was stopped, the limit stands for it."""
    theirs = record["stopped"] or statistics.median(record["theirs"])
    return statistics.median(record["ours"]), theirs


def row(record: dict[str, Any]) -> list[object]:
    ours, theirs = medians(record)
    is_stopped = bool(record["stopped"])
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


def means(records: list[dict[str, Any]]) -> str:
    """Each solid counts once, with the solver that serves DOLFINx's classes best."""
    rows = []
    for ranks in sorted({record["ranks"] for record in records}):
        solids = [each for each in records if each["ranks"] == ranks and each["script"] in SOLIDS]
        solids.sort(key=lambda record: medians(record)[1], reverse=True)
        if best := {record["script"]: record for record in solids}.values():
            mean = statistics.geometric_mean(theirs / ours for ours, theirs in map(medians, best))
            rows.append([ranks, len(best), Ratio(mean, any(each["stopped"] for each in best))])
    return table("Solids, geometric mean", ["ranks", "scripts", "times sooner"], rows)


def solvers_for(script: str, ranks: int, chosen: list[str] | None) -> list[str]:
    if script in SOLIDS:
        return chosen or [EXPERTS[script][ranks > 1]]
    return [name for name in chosen or SOLVERS if name != "cg+icc" or SCRIPTS[script][0] == "heat"]


def measure(arguments: argparse.Namespace, output: Path) -> list[str]:
    """Goes on after a script that crashes, and returns those."""
    failures = []
    choices = [
        (ranks, script, solver)
        for ranks, script in itertools.product(arguments.ranks, arguments.scripts)
        for solver in solvers_for(script, ranks, arguments.solvers)
    ]
    for ranks, script, solver in choices:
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
    add("--scripts", nargs="+", choices=SCRIPTS | SOLIDS, default=list(SCRIPTS))
    add("--solids", action="store_const", dest="scripts", const=list(SOLIDS), help="those four")
    add("--solvers", nargs="+", choices=SOLVERS, help="by default all; for a solid, the best")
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
    print(means(records), end="")
    if failures or not all(map(agrees, records)):
        raise SystemExit(f"Crashed: {', '.join(failures)}" if failures else "Some answers differ")


if __name__ == "__main__":
    main()
