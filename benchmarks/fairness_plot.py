"""The picture of the fairness benchmark."""

from collections.abc import Callable
from itertools import cycle
from pathlib import Path

from fairness_run import Row
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter, StrMethodFormatter
from PIL import Image

ORDERS = {
    "leader": ("leader-chosen order", "#888888"),
    "paper": ('"paper"', "#d55e00"),
    "stream": ('"stream" (default)', "#0072b2"),
    "sealed": ('"stream", sealed', "#009e73"),
}
STYLES = [("o", "-"), ("s", "--"), ("^", ":")]
PANELS = [  # the title, the scenario, a count, and the count of which it is a share
    ("Races won by a front-runner", "front-run", "won", "races"),
    ("... who answers with its own cycle", "own cycle", "won", "races"),
    ("... who plants a cycle in advance", "planted cycle", "won", "races"),
    ("... who has a faster path", "faster path", "won", "races"),
    ("Blind bets placed first, faster path", "blind bet", "won", "races"),
    ("Answers in the victim's fair set,\nplanted cycle", "planted cycle", "tied", "races"),
    ("Delivered under load, no faults", "no faults", "on_time", "due"),
    ("Longest fair set, f nodes down", "f down", "longest_set", None),
]


def plot(rows: list[Row], path: Path) -> None:
    figure = Figure(figsize=(12, 6), layout="constrained")
    styles = dict(zip(sorted({row["n"] for row in rows}), cycle(STYLES)))
    rates = sorted({row["rate"] for row in rows})
    longest = max(row.get("longest_set", 1) for row in rows)
    panels = figure.subplots(2, 4, sharex=True).flat
    for axes, (title, scenario, count, whole) in zip(panels, PANELS, strict=True):
        chosen = [row for row in rows if row["scenario"] == scenario]
        if whole:
            chosen = [row for row in chosen if count in row and row[whole]]
            _draw(axes, chosen, styles, lambda row, a=count, b=whole: row[a] / row[b])
            axes.set_ylim(-0.05, 1.05)
            axes.yaxis.set_major_formatter(PercentFormatter(1))
        else:
            _draw(axes, chosen, styles, lambda row, a=count: row[a])
            axes.set(yscale="log", ylim=(0.7, 1.4 * longest))
            axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
        axes.set_title(title, fontsize=11)
        axes.set_xscale("log")
        axes.set_xticks(rates, [f"{rate:,}" for rate in rates])
        axes.minorticks_off()
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    figure.supxlabel("payloads a second", fontsize="medium")
    keys = [Line2D([], [], color=color, lw=4, label=name) for name, color in ORDERS.values()]
    keys += [
        Line2D([], [], color="black", marker=marker, ls=line, label=f"n = {n}")
        for n, (marker, line) in styles.items()
    ]
    figure.legend(handles=keys, loc="outside upper center", ncols=len(keys), frameon=False)
    figure.savefig(path, dpi=110, format="png")
    fewer_colours = Image.open(path).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE)
    fewer_colours.save(path, "png")


def _draw(
    axes: Axes, rows: list[Row], styles: dict[int, tuple[str, str]], value: Callable[..., float]
) -> None:
    for order, (_, color) in ORDERS.items():
        for n, (marker, line) in styles.items():
            points = sorted(
                (r["rate"], value(r)) for r in rows if (r["order"], r["n"]) == (order, n)
            )
            if points:
                axes.plot(*zip(*points, strict=True), color=color, marker=marker, ls=line, ms=5)
