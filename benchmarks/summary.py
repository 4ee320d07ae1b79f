"""Prints the manual's tables from saved results, with the ranks side by side.

python benchmarks/summary.py benchmarks/published/*.jsonl
"""

from __future__ import annotations

import argparse
import statistics
from pathlib import Path
from typing import Any, NamedTuple

import launcher
import scripts
import tables
from tables import Ratio

_PEERS = {"gamg": "GAMG", "icc": "ICC", "jacobi": "Jacobi", "ams": "AMS", "mumps": "MUMPS"}


class Row(NamedTuple):
    unknowns: str
    seconds: float  # ours
    peer: str
    sooner: Ratio


def rows_of(records: list[dict[str, Any]]) -> dict[tuple[str, int], Row]:
    """By case and number of ranks, from the records of any of the benchmarks."""
    rows = {}
    for label, (ours, peer, sooner) in tables.first_solves(
        r for r in records if "case" in r
    ).items():
        name = "none finished" if sooner.is_lower_bound else _name_of(peer["solver"])
        rows[label] = Row(f"{ours['unknowns']:,}", ours["total"], name, sooner)
    for record in records:
        if record.get("sooner"):
            facts = record["unknowns"], float(record["ours"]), record["peer"].partition(",")[0]
            rows[record["job"], record["ranks"]] = Row(*facts, Ratio(*record["sooner"]))
        elif "script" in record:
            ours, theirs = scripts.medians(record)
            facts = f"{record['unknowns']:,}", ours, _name_of(record["solver"])
            sooner = Ratio(theirs / ours, bool(record["stopped"]))
            rows[record["script"], record["ranks"]] = Row(*facts, sooner)
    return rows


def _name_of(solver: str) -> str:
    name, _, variant = solver.removeprefix("cg+").partition("-")
    return _PEERS.get(name, name) + "\\*" * bool(variant)


def _shown(ratio: Ratio) -> str:
    if ratio.value < 0.995:
        return f"**{ratio.value:.2f}**"
    return f"{'>' * ratio.is_lower_bound}{ratio.value:.1f}"


def summary(title: str, rows: dict[tuple[str, int], Row]) -> str:
    """The time and the peer are those on the fewest ranks."""
    counts, lines = sorted({ranks for _, ranks in rows}), []
    for case in dict.fromkeys(case for case, _ in rows):
        found = [rows.get((case, ranks)) for ranks in counts]
        first = next(filter(None, found))
        ratios = [row and _shown(row.sooner) for row in found]
        lines.append([case, first.unknowns, f"{first.seconds:.2f}", first.peer, *ratios])
    ratios = ([row.sooner.value for (_, n), row in rows.items() if n == ranks] for ranks in counts)
    means = " and ".join(f"{statistics.geometric_mean(each):.2f}" for each in ratios)
    header = ["case", "unknowns", "ours, s", "best peer"]
    header += [f"{ranks} rank{'s' * (ranks > 1)}" for ranks in counts]
    return tables.table(f"{title}: geometric means {means}", header, lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", nargs="+", type=Path, metavar="FILE")
    for path in parser.parse_args().results:
        if rows := rows_of(launcher.load([path])):
            print(summary(path.stem, rows))


if __name__ == "__main__":
    main()
