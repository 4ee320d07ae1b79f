"""Markdown tables of the runs that `measure.py` reports. A partial set of runs will do."""

from __future__ import annotations

import itertools
import math
import statistics
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

CASES = (
    *("square", "cube", "cube-p2", "bracket", "bracket-p2", "elasticity", "heat", "mass"),
    *("square-p3", "cube-p3", "cube-q2", "dg", "boundary-layer", "anisotropy", "rough"),
    *("elasticity-2d-p2", "elasticity-quad", "elasticity-p2", "elasticity-hex"),
    *("contrast", "incompressible", "plate", "lattice"),
)
HARD = (
    *("shell", "thin-wall", "frame", "contact", "dg-penalty", "unit-cell", "network", "lattice-3d"),
    *("eddy", "eddy-iron", "mindlin", "seal", "sandwich", "div-div", "biharmonic"),
)
AWKWARD = "ocean", "casing", "cut-cells", "slip-shell", "turned", "plastic", "components"
UNSEEN = (  # written after the hierarchy was tuned
    *("aquifer", "wall-layer", "slivers", "immersed", "coating"),
    *("footing", "fibres", "torsion", "crack", "bearing"),
)
_GROUPS = {"ordinary": CASES, "awkward": AWKWARD, "unseen": UNSEEN}  # each has a mean
FOR_MUMPS = "shell", "frame", "dg-penalty", "sandwich", "div-div"  # though they are in 3D
HARD_GROWTH = "unit-cell-10x", "network-10x", "eddy-iron-fine"
GROWTH = "cube-300k", "cube-3m"
FIXED = "multilevel", "diagonal", "direct"
BLOCK = "block-nesterov", "block"
BLOCK_PEERS = "cg+jacobi", "cg+icc", "cg+gamg", "cg+hypre"
_VARIANTS = "cg+gamg-fenics", "cg+hypre-fenics", "cg+hypre-nodal"
PEERS = *BLOCK_PEERS, *_VARIANTS, "cg+ams", "cg+pyamg", "mumps"
_BOOMERAMG = {"coarsen_type": "HMIS", "interp_type": "ext+i", "P_max": 4, "agg_nl": 1}
# What FEniCS/performance-test recommends, for elasticity and for Poisson.
FENICS_GAMG = {
    "pc_type": "gamg",
    "pc_gamg_coarse_eq_limit": 1000,
    "mg_levels_ksp_type": "chebyshev",
    "mg_levels_pc_type": "jacobi",
    "mg_levels_esteig_ksp_type": "cg",
    "matptap_via": "scalable",
}
FENICS_HYPRE = {
    "pc_type": "hypre",
    "pc_hypre_boomeramg_strong_threshold": 0.7,
    "pc_hypre_boomeramg_agg_nl": 4,
    "pc_hypre_boomeramg_agg_num_paths": 2,
}
_MULTIGRID = "cg+gamg", "cg+hypre"
_MEDIANS = "total", "solve", "again", "changed", "memory", "error"
_UNFINISHED = "abandoned", "skipped"
_NONE = "–"

Run = dict[str, Any]
Result = dict[str, Run]  # one case on one number of ranks, by solver


def boomeramg(**changes: Any) -> dict[str, Any]:
    """PETSc's options for hypre's multigrid as a peer, with some of its settings changed."""
    settings = _BOOMERAMG | changes
    return {"pc_type": "hypre"} | {f"pc_hypre_boomeramg_{k}": v for k, v in settings.items()}


class Ratio(NamedTuple):
    value: float
    is_lower_bound: bool = False

    def __str__(self) -> str:
        return f"{'> ' * self.is_lower_bound}{self.value:.2f}"


def table(title: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    cells = ([_NONE if cell is None else str(cell) for cell in line] for line in lines)
    body = "".join(f"| {' | '.join(line)} |\n" for line in cells)
    return f"{title}\n\n{body}" if rows else ""


def _median(runs: Sequence[Run]) -> Run:
    """A solver that failed once has failed."""
    for run in runs:
        if run["status"] == "failed":
            return run
    runs = [run for run in runs if run["status"] == "solved"] or runs[-1:]
    keys = [key for key in _MEDIANS if all(key in run for run in runs)]
    others = {key: value for run in runs for key, value in run.items() if key not in _MEDIANS}
    medians = {key: statistics.median(run[key] for run in runs) for key in keys}
    return others | medians | {"runs": len(runs), "fastest": min(run["total"] for run in runs)}


def _results(runs: Iterable[Run]) -> list[Result]:
    grouped: dict = defaultdict(lambda: defaultdict(list))
    for run in runs:
        grouped[run["ranks"], run["case"], run["unknowns"]][run["solver"]].append(run)
    return [{name: _median(runs) for name, runs in group.items()} for group in grouped.values()]


def _facts(result: Result) -> Run:
    return next(iter(result.values()))


def _label(result: Result) -> list[object]:
    return [_facts(result)["case"], _facts(result)["ranks"]]


def _show(run: Run | None, key: str, form: str = ".3g", unit: float = 1) -> str | None:
    return format(run[key] / unit, form) if run and run.get(key) is not None else None


def _megabytes(run: Run | None) -> str | None:
    return _show(run, "memory", ".0f", 1e6)


def _time(run: Run | None) -> str | None:
    forms = {"solved": "{}", "abandoned": "> {}", "skipped": "> {} (predicted)", "failed": "failed"}
    return run and forms[run["status"]].format(_show(run, "total"))


def _method(run: Run) -> str:
    return ", ".join(filter(None, map(run.get, ("metric", "local_solver", "momentum"))))


def _solved(result: Result, name: str) -> Run | None:
    return result[name] if name in result and result[name]["status"] == "solved" else None


def _best(result: Result, names: Iterable[str], key: str = "total") -> Run | None:
    """May be unfinished, and then its time is a lower bound.

    One that ran for longer than a finished run of another is beaten, whatever that one's median.
    """
    runs = [result[name] for name in names if key in result.get(name, {})]
    solved = [run for run in runs if run["status"] == "solved"]
    limit = min((run["fastest"] for run in solved), default=math.inf)
    unbeaten = [run for run in runs if run["status"] in _UNFINISHED and run["total"] < limit]
    return min(solved + unbeaten, key=lambda run: run[key], default=None)


def _sooner(result: Result, ours: str, peers: Iterable[str], key: str = "total") -> Ratio | None:
    run, peer = _solved(result, ours), _best(result, peers, key)
    if not (run and peer and key in run):
        return None
    return Ratio(peer[key] / run[key], peer["status"] != "solved")


def _over(run: Run | None, key: str, other: Run | None, other_key: str = "") -> Ratio | None:
    below = other and other.get(other_key or key)
    return Ratio(run[key] / below) if run and key in run and below else None


def progress(run: Run) -> str:
    parts = [f"{run['case']} on {run['ranks']}: {run['solver']} {_time(run)} s", _method(run)]
    parts += [f"{key} {_show(run, key)}" for key in ("again", "changed", "error") if key in run]
    if "iterations" in run:
        parts.append(f"{run['iterations']} iterations; {_megabytes(run)} MB")
    return "; ".join(filter(None, [*parts, run.get("note")]))


def details(result: Result) -> str:
    header = ["solver", "total s", "of which solve s", "again s", "changed s", "iterations"]
    header += ["reductions", "peak MB", "true error", "runs", "note"]
    rows = [
        [
            name,
            _time(run),
            *(_show(run, key) for key in ("solve", "again", "changed")),
            *(run.get(key) for key in ("iterations", "reductions")),
            _megabytes(run),
            _show(run, "error", ".1e"),
            run.get("runs"),
            "; ".join(filter(None, [_method(run), run.get("note")])),
        ]
        for name, run in result.items()
    ]
    title = "{case}: {unknowns:,} unknowns, {ranks} rank(s)"
    return table(title.format(**_facts(result)), header, rows)


def speed_ups(results: Sequence[Result]) -> str:
    peers = [name for name in PEERS if any(name in result for result in results)]
    rows = [
        [
            *_label(result),
            f"{_facts(result)['unknowns']:,}",
            _show(result["default"], "error", ".0e"),
            result["default"].get("metric"),
            *(_time(result.get(name)) for name in ("default", *peers)),
            _sooner(result, "default", peers),
        ]
        for result in results
        if peers
    ]
    header = ["case", "ranks", "unknowns", "error", "metric", "ours", *peers, "times sooner"]
    return table(
        "Seconds for a first solve; below 1 time sooner than the best, we lose", header, rows
    )


def means(results: Sequence[Result]) -> str:
    ratios: dict[tuple[str, int], dict[str, Ratio]] = defaultdict(dict)
    for result, (group, cases) in itertools.product(results, _GROUPS.items()):
        case, ranks = _label(result)
        if case in cases and (ratio := _sooner(result, "default", PEERS)):
            ratios[group, ranks][case] = ratio
    rows = []
    for (group, ranks), by_case in ratios.items():
        values, bounds = zip(*by_case.values(), strict=True)
        worst = min(by_case, key=by_case.__getitem__)
        mean = Ratio(statistics.geometric_mean(values), any(bounds))
        count = f"{len(values)} of {len(_GROUPS[group])}"
        rows.append([group, ranks, count, mean, f"{by_case[worst]} ({worst})"])
    header = ["group", "ranks", "cases", "geometric mean", "least"]
    return table("Times sooner than the best peer", header, rows)


def first_solves(runs: Iterable[Run]) -> dict[tuple[str, int], tuple[Any, Any, Ratio]]:
    """The default's run, the best peer's and their ratio, by case and number of ranks."""
    found = {}
    for result in _results(runs):
        if ratio := _sooner(result, "default", PEERS):
            found[tuple(_label(result))] = result["default"], _best(result, PEERS), ratio
    return found


def later_solves(results: Sequence[Result]) -> str:
    rows = [
        [
            *_label(result),
            *(_show(run, key) for key in ("total", "again", "changed")),
            _over(run, "changed", run, "total"),
            _sooner(result, "default", PEERS, "again"),
            _sooner(result, "default", PEERS, "changed"),
        ]
        for result in results
        if (run := _solved(result, "default"))
    ]
    header = ["case", "ranks", "first s", "again s", "changed s", "changed / first"]
    header += ["again, times sooner", "changed, times sooner"]
    return table("Later solves, beside the best peer that finished its first", header, rows)


def memory(results: Sequence[Result]) -> str:
    rows = []
    for result in results:
        ours, gamg, hypre = (result.get(name) for name in ("default", "cg+gamg", "cg+hypre"))
        sizes = [_show(ours, "matrix_bytes", ".0f", 1e6), *map(_megabytes, (ours, gamg, hypre))]
        if gamg or hypre:
            rows.append(
                [*_label(result), *sizes, *(_over(ours, "memory", p) for p in (gamg, hypre))]
            )
    header = ["case", "ranks", "matrix", "ours", "GAMG", "hypre", "ours / GAMG", "ours / hypre"]
    return table("Peak MB above the assembled system, summed over the ranks", header, rows)


def choices(results: Sequence[Result]) -> str:
    rows = [
        [
            *_label(result),
            result["default"].get("metric"),
            *(_time(result.get(name)) for name in ("default", *FIXED)),
            _over(_solved(result, "default"), "total", _best(result, FIXED)),
        ]
        for result in results
        if result.keys() & set(FIXED)
    ]
    header = ["case", "ranks", "chosen", "default", *FIXED, "default / best fixed"]
    return table("Seconds of the default beside each fixed metric", header, rows)


def growth(results: Sequence[Result]) -> str:
    by_label, rows = {tuple(_label(result)): result for result in results}, []
    for (case, ranks), small in by_label.items():
        large = by_label.get((GROWTH[1], ranks), {}) if case == GROWTH[0] else {}
        for name in large:
            pair = _solved(small, name), _solved(large, name)
            if all(pair):
                times = [1e6 * run["total"] / run["unknowns"] for run in pair]
                sizes = [f"{run['memory'] / run['unknowns']:.0f}" for run in pair]
                ratio = Ratio(times[1] / times[0])
                rows.append([name, ranks, *(f"{time:.2f}" for time in times), ratio, *sizes])
    header = ["solver", "ranks", *(f"{case} µs" for case in GROWTH), "growth"]
    return table("For each unknown", header + [f"{case} bytes" for case in GROWTH], rows)


def blocks(results: Sequence[Result]) -> str:
    rows = [
        [
            *_label(result),
            f"{run['unknowns']:,}",
            name,
            run.get("local_solver"),
            run["iterations"],
            *(_time(result.get(solver)) for solver in (name, *BLOCK_PEERS)),
            *(_sooner(result, name, [peer]) for peer in ("cg+jacobi", "cg+icc")),
            *(_show(result.get(solver), "again") for solver in (name, *_MULTIGRID)),
            _sooner(result, name, _MULTIGRID, "again"),
        ]
        for result in results
        for name in BLOCK
        if (run := result.get(name))
    ]
    header = ["case", "ranks", "unknowns", "solver", "local solver", "iterations", "ours"]
    header += [*BLOCK_PEERS, "times sooner than Jacobi", "than ICC"]
    header += ["ours again", "GAMG again", "hypre again", "times sooner again"]
    return table("Seconds of the block J beside KSPCG", header, rows)


def sweeps(results: Sequence[Result]) -> str:
    rows = []
    for result in results:
        ours, peer = (_solved(result, name) for name in ("diagonal", "cg+jacobi"))
        if ours and peer:
            sweep, step = (run["solve"] / run["iterations"] for run in (ours, peer))
            rows.append(
                [
                    *_label(result),
                    f"{1e3 * sweep:.2f}",
                    Ratio(sweep / step),
                    _over(ours, "iterations", peer),
                    _over(ours, "iterations", ours, "reductions"),
                    *(_sooner(result, name, ["cg+jacobi"]) for name in ("diagonal", "cg+ours")),
                    Ratio(ours["memory"] / (ours["matrix_bytes"] + 8 * 8 * ours["unknowns"])),
                ]
            )
    header = ["case", "ranks", "sweep ms", "of a CG iteration", "iterations / CG's"]
    header += ["iterations per reduction", "times sooner", "CG + our PC, times sooner"]
    header += ["memory / (matrix + 8 vectors)"]
    return table("The diagonal metric beside CG + Jacobi", header, rows)


def report(runs: Sequence[Run]) -> str:
    parts = []
    for version in dict.fromkeys(run["dolfinx"] for run in runs):
        results = _results(run for run in runs if run["dolfinx"] == version)
        speeds = {facts["ranks"]: facts["bandwidth"] / 1e9 for facts in map(_facts, results)}
        read = ", ".join(f"{speed:.0f} GB/s on {ranks} rank(s)" for ranks, speed in speeds.items())
        parts += [f"DOLFINx {version}. Memory is read at {read}.\n", *map(details, results)]
        defaults = [result for result in results if "default" in result]
        parts += [
            summary(defaults) for summary in (speed_ups, means, later_solves, memory, choices)
        ]
        parts += [summary(results) for summary in (growth, blocks, sweeps)]
    return "\n".join(filter(None, parts))
