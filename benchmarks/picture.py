"""Draws the saved results of `run.py` and `jobs.py`: every win and every loss.

python benchmarks/picture.py benchmarks/results/*.jsonl --output speed.png
"""

from __future__ import annotations

import argparse
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

import launcher
import tables
from tables import Ratio

Ratios = dict[tuple[str, int], Ratio]  # by name and number of ranks
_COLOURS = "#56B4E9", "#0072B2", "#005A41"  # for each number of ranks
_TICKS = 0.25, 0.5, 1, 2, 4, 8


def draw(axes: Axes, title: str, ratios: Ratios, counts: list[int]) -> None:
    names = list(dict.fromkeys(name for name, _ in ratios))
    axes.set_xscale("log")
    axes.axvspan(1e-3, 1, color="#D55E00", alpha=0.1, linewidth=0)
    for (name, ranks), (value, is_bound) in ratios.items():
        colour = _COLOURS[counts.index(ranks) % len(_COLOURS)]
        axes.plot(value, names.index(name), ">" if is_bound else "o", color=colour)
    values = [ratio.value for ratio in ratios.values()]
    axes.set_xticks(_TICKS, list(map(str, _TICKS)))
    axes.set_yticks(range(len(names)), names)
    limits = min(_TICKS[0], *values) / 1.2, max(_TICKS[-1], *values) * 1.2
    axes.set(title=title, xlim=limits, ylim=(len(names) - 0.5, -0.5))
    axes.minorticks_off()
    axes.grid(color="0.9")
    axes.spines[["top", "right"]].set_visible(False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", nargs="+", type=Path, metavar="FILE")
    parser.add_argument("--output", type=Path, default=Path("speed.png"))
    arguments = parser.parse_args()
    records = launcher.load(arguments.results)
    first = tables.first_solves(record for record in records if "case" in record)
    jobs = [record for record in records if "job" in record and record["sooner"]]
    panels = {
        "First solves": {key: first[key] for key in first if key[0] in tables.CASES},
        "Hard problems": {key: first[key] for key in first if key[0] in tables.HARD},
        "Whole jobs": {(job["job"], job["ranks"]): Ratio(*job["sooner"]) for job in jobs},
    }
    if not (panels := {title: ratios for title, ratios in panels.items() if ratios}):
        raise SystemExit("These files compare no default solve with a peer.")
    counts = sorted({ranks for ratios in panels.values() for _, ranks in ratios})
    figure = Figure(figsize=(11, 5.6), layout="constrained")
    for number, (title, ratios) in enumerate(panels.items(), 1):
        draw(axes := figure.add_subplot(1, len(panels), number), title, ratios, counts)
    for ranks, colour in zip(counts, _COLOURS, strict=False):
        axes.plot([], "o", color=colour, label=f"{ranks} rank{'s' * (ranks > 1)}")
    axes.plot([], ">", color="0.4", label="at least: no peer finished")
    figure.legend(loc="outside lower center", ncols=len(counts) + 1, frameon=False)
    figure.suptitle("Times sooner than the best peer. In the shaded part we lose.")
    figure.savefig(arguments.output, dpi=100)
    print(f"Drew {sum(map(len, panels.values()))} ratios into {arguments.output}")


if __name__ == "__main__":
    main()
