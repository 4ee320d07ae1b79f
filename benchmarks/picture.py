"""Draws saved results, every win and every loss, with a line for each file.

python benchmarks/picture.py benchmarks/published/*.jsonl --output docs/images/speed.png
"""

from __future__ import annotations

import argparse
import statistics
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

import launcher
from summary import rows_of
from tables import Ratio

Ratios = dict[tuple[str, int], Ratio]  # by name and number of ranks
_COLOURS = "#56B4E9", "#0072B2", "#005A41"  # for each number of ranks
_TICKS = 0.125, 0.25, 0.5, 1, 2, 4, 8
_TITLES = {
    "ordinary": "Poisson and elasticity, first solves",
    "hard": "shells, beams, H(curl) and others",
    "awkward": "flat cells, cut cells and tangents",
    "unseen": "more of those, written after tuning",
    "bounded": "obstacles, contact and damage",
    "cheap": "mass matrices and filters",
    "jobs": "time loops, loads, designs and modes",
    "scripts": "whole scripts for solids",
    "scripts-scalar": "whole scripts for Poisson and heat",
}


def draw(axes: Axes, panels: dict[str, Ratios], counts: list[int]) -> None:
    """A line for each group, with a mark for each case. The best group is at the top."""
    means = {
        title: statistics.geometric_mean(r.value for r in panels[title].values())
        for title in panels
    }
    titles = sorted(panels, key=means.__getitem__)
    axes.set_xscale("log")
    axes.axvspan(1e-3, 1, color="#D55E00", alpha=0.1, linewidth=0)
    for line, title in enumerate(titles):
        for (_, ranks), (value, is_bound) in panels[title].items():
            place = counts.index(ranks)
            height, colour = line + 0.12 - 0.24 * place, _COLOURS[place % len(_COLOURS)]
            axes.plot(value, height, ">" if is_bound else "o", color=colour, alpha=0.8)
    values = [ratio.value for ratios in panels.values() for ratio in ratios.values()]
    axes.set_xticks(_TICKS, list(map(str, _TICKS)))
    axes.set_yticks(range(len(titles)), titles)
    limits = min(_TICKS[0], *values) / 1.2, max(_TICKS[-1], *values) * 1.2
    axes.set(xlim=limits, ylim=(-0.5, len(titles) - 0.5))
    axes.minorticks_off()
    axes.grid(color="0.9")
    axes.spines[["top", "right"]].set_visible(False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", nargs="+", type=Path, metavar="FILE")
    parser.add_argument("--output", type=Path, default=Path("speed.png"))
    arguments = parser.parse_args()
    groups = {path.stem: rows_of(launcher.load([path])) for path in arguments.results}
    panels = {
        _TITLES.get(name, name): {key: row.sooner for key, row in rows.items()}
        for name, rows in groups.items()
        if rows
    }
    if not panels:
        raise SystemExit("These files compare no default solve with a peer.")
    counts = sorted({ranks for ratios in panels.values() for _, ranks in ratios})
    figure = Figure(figsize=(10, 1.2 + 0.45 * len(panels)), layout="constrained")
    draw(axes := figure.add_subplot(), panels, counts)
    for ranks, colour in zip(counts, _COLOURS, strict=False):
        axes.plot([], "o", color=colour, label=f"{ranks} rank{'s' * (ranks > 1)}")
    axes.plot([], ">", color="0.4", label="at least: no peer finished")
    figure.legend(loc="outside lower center", ncols=len(counts) + 1, frameon=False)
    figure.suptitle("Times sooner than the best peer. In the shaded part we lose.")
    figure.savefig(arguments.output, dpi=100)
    print(f"Drew {sum(map(len, panels.values()))} ratios into {arguments.output}")


if __name__ == "__main__":
    main()
