"""The look that all plots share. Only rank 0 draws."""

import math
from collections.abc import Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, SKY, GREEN = "#0072B2", "#56B4E9", "#009E73"
ORANGE, RED, PINK = "#E69F00", "#D55E00", "#CC79A7"
GREY, DARK_GREEN = "#555555", "#005A41"


def panels(count: int, title: str, width: float = 3.4, height: float = 2.5) -> list[Axes]:
    """The panels of a new figure, three to a row."""
    columns, rows = min(count, 3), math.ceil(count / 3)
    figure = Figure(figsize=(max(columns * width, 9), rows * height + 1), layout="constrained")
    figure.suptitle(title, fontweight="bold")
    all_axes = [figure.add_subplot(rows, columns, number + 1) for number in range(count)]
    for axes in all_axes:
        axes.grid(color="0.9")
        axes.spines[["top", "right"]].set_visible(False)
    return all_axes


def mark_tolerance(axes: Axes, tolerance: float) -> None:
    axes.axhline(tolerance, color=GREY, linestyle=":", linewidth=1)
    place = axes.get_yaxis_transform()
    axes.text(0.01, tolerance / 1.3, "tolerance", transform=place, va="top", color=GREY, size=8)


def save(all_axes: Sequence[Axes], path: Path, legend_columns: int) -> None:
    """Write the figure, with the first panel's legend beneath it."""
    figure = all_axes[0].figure
    entries = all_axes[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=legend_columns, frameon=False)
    figure.savefig(path, dpi=100)
    print(f"Plot: {path}", flush=True)
