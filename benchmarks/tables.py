"""Markdown tables of what `measure.py` reports."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

PEERS = "cg+jacobi", "cg+icc", "cg+gamg", "cg+hypre"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines) + "\n"


def details(result: dict) -> str:
    header = ["solver", "set-up s", "solve s", "total s", "again s", "iterations", "ms each"]
    rows = [
        [
            f"{name} ({run['metric']})" if name == "default" else name,
            *(f"{run[key]:.3f}" for key in ("setup", "solve", "total", "again")),
            run["iterations"],
            f"{1e3 * _iteration(run):.2f}",
            run["reductions"],
            f"{run['memory'] / 1e6:.0f}",
            f"{run['residual']:.1e}",
        ]
        for name, run in result["solvers"].items()
    ]
    title = f"{result['case']}: {result['unknowns']:,} unknowns, {result['ranks']} rank(s)"
    return f"{title}\n\n{table([*header, 'reductions', 'peak MB', 'true residual'], rows)}"


def _iteration(run: dict) -> float:
    return run["solve"] / max(run["iterations"], 1)


def _sooner(result: dict, ours: str, peers: Sequence[str], key: str = "total") -> str:
    solvers = result["solvers"]
    times = [solvers[peer][key] for peer in peers if peer in solvers]
    return f"{min(times) / solvers[ours][key]:.2f}" if times and ours in solvers else "–"


def speed_ups(results: Sequence[dict]) -> str:
    columns = {
        "default / GAMG": ("default", ["cg+gamg"]),
        "default / best peer": ("default", PEERS),
        "again / best peer": ("default", PEERS, "again"),
        "CG + our PC / CG + Jacobi": ("cg+ours", ["cg+jacobi"]),
        "diagonal / CG + Jacobi": ("diagonal", ["cg+jacobi"]),
    }
    rows = [
        [result["case"], result["ranks"], *(_sooner(result, *pair) for pair in columns.values())]
        for result in results
    ]
    return f"Times sooner; below 1 we lose\n\n{table(['case', 'ranks', *columns], rows)}"


def sweeps(results: Sequence[dict]) -> str:
    rows = []
    for result in results:
        ours, peer = (result["solvers"].get(name) for name in ("diagonal", "cg+jacobi"))
        if ours and peer:
            allowance = result["matrix_bytes"] + 8 * 8 * result["unknowns"]
            speeds = result["sweep_bytes"] / _iteration(ours), result["bandwidth"]
            rows.append(
                [
                    result["case"],
                    result["ranks"],
                    f"{1e3 * _iteration(ours):.2f}",
                    f"{_iteration(ours) / _iteration(peer):.2f}",
                    " / ".join(f"{speed / 1e9:.0f}" for speed in speeds),
                    f"{ours['iterations'] / peer['iterations']:.1f}",
                    f"{ours['iterations'] / ours['reductions']:.0f}",
                    f"{ours['memory'] / allowance:.2f}",
                ]
            )
    header = ["case", "ranks", "sweep ms", "of a CG iteration", "GB/s / machine's"]
    header += ["iterations / CG's", "iterations per reduction", "memory / (matrix + 8 vectors)"]
    return f"The diagonal metric beside CG + Jacobi\n\n{table(header, rows)}" if rows else ""
