"""Draw the ratios that `benchmarks.throughput --save` wrote as one bar chart."""

import argparse
import itertools
import statistics
from pathlib import Path

from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks import ratios

FASTER, SLOWER, GREY = "#2b6cb0", "#dd6b20", "#555555"
# In inches.
WIDTH, ROW_HEIGHT, MARGINS = 8.0, 0.21, 1.1
# The axis reaches this factor beyond the longest bars, for their labels.
LABEL_ROOM = 2.2


def _bar(axes: Axes, row: int, entry: ratios.Ratio) -> None:
    """A bar from 1 to the ratio, with its label beyond its end."""
    wins = entry.ratio >= 1
    axes.barh(row, entry.ratio - 1, left=1, height=0.72, color=FASTER if wins else SLOWER)
    digits = 1 if wins else 2
    axes.annotate(
        f"{entry.ratio:.{digits}f}\N{MULTIPLICATION SIGN} {entry.peer}",
        (entry.ratio, row),
        xytext=(4 if wins else -4, 0),
        textcoords="offset points",
        ha="left" if wins else "right",
        va="center",
        fontsize=8.5,
    )


def _ratio_axis(axes: Axes, values: list[float]) -> None:
    axes.set_xscale("log")
    axes.set_xlim(min(*values, 1) / LABEL_ROOM, max(*values, 1) * LABEL_ROOM)
    axes.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_locator(ticker.NullLocator())
    axes.axvline(1, color="black", linewidth=1)
    axes.grid(axis="x", color="#e6e6e6")
    axes.set_axisbelow(True)
    for text, side, offset, colour in (
        ("jaxipm is slower", "right", -6, SLOWER),
        ("jaxipm is faster", "left", 6, FASTER),
    ):
        place = {"xycoords": ("data", "axes fraction"), "xytext": (offset, 4), "textcoords": "offset points"}
        axes.annotate(text, (1, 1), ha=side, color=colour, fontweight="bold", **place)


def draw(measured: ratios.Ratios) -> Figure:
    """Each set has a heading with its geometric mean, and then its workloads from the best ratio to the worst."""
    figure = Figure(layout="constrained")
    axes = figure.subplots()
    labels: dict[int, str] = {}
    row = 0
    for group, members in itertools.groupby(measured.ratios, lambda entry: entry.group):
        entries = sorted(members, key=lambda entry: -entry.ratio)
        mean = statistics.geometric_mean(entry.ratio for entry in entries)
        heading = f"{group.capitalize()}: geometric mean {mean:.2g}"
        axes.text(0.005, row + 0.1, heading, transform=axes.get_yaxis_transform(), va="center", fontweight="bold")
        axes.axhline(row - 0.6, color="#bbbbbb", linewidth=0.6)
        for entry in entries:
            row += 1
            labels[row] = entry.workload
            _bar(axes, row, entry)
        row += 2
    axes.set_yticks(list(labels), list(labels.values()), fontsize=9)
    axes.set_ylim(row - 1, -0.6)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    _ratio_axis(axes, [entry.ratio for entry in measured.ratios])
    axes.set_xlabel("Throughput over that of the fastest other solver, which each bar names")
    figure.supxlabel(measured.machine, fontsize=8, color=GREY)
    figure.set_size_inches(WIDTH, ROW_HEIGHT * row + MARGINS)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ratios", type=Path, help="the JSON file to read")
    parser.add_argument("picture", type=Path, help="the file to write, such as a .png or an .svg")
    options = parser.parse_args()
    measured = ratios.read(options.ratios)
    if not measured.ratios:
        parser.error(f"{options.ratios} holds no ratios")
    draw(measured).savefig(options.picture, dpi=130)


if __name__ == "__main__":
    main()
