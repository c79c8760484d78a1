"""The routed network, the capacity curve and the strategies' progress, as image files."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from examples.troll.field import UNITS, Cluster
from examples.troll.plan import LINE_PRESSURE, Plan
from pyomo_dw.errors import InputError

_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
_GREY = "#777777"
_LINE_SPACING = 0.5  # in the network picture, where wells are one unit apart


def require(path: Path) -> None:
    """Fail before a long solve if its picture could not be written."""
    try:
        from matplotlib.backend_bases import FigureCanvasBase
    except ImportError:
        raise InputError("Pictures need matplotlib: pip install matplotlib") from None
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"{path}: not a known kind of picture. End it in .png, .svg or .pdf.")
    if not path.parent.is_dir():
        raise InputError(f"{path}: there is no folder {path.parent}. Create it first.")


@contextmanager
def _figure(path: Path, width: float, height: float) -> Iterator[Any]:
    require(path)
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    with rc_context({"text.parse_math": False}):  # names may hold dollar signs
        figure = Figure(figsize=(width, height), layout="constrained")
        yield figure
        figure.savefig(path, dpi=110)


def _panels(figure: Any, count: int, columns: int) -> list[Any]:
    rows = math.ceil(count / columns)
    return [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def network(plan: Plan, path: Path) -> None:
    """A panel per cluster: lines run left to the platform, and wells hang from their lines."""
    clusters = plan.field.clusters
    columns = math.ceil(math.sqrt(len(clusters) / 2))
    width = max(len(c.wells()) + 0.6 * len(c.manifolds) for c in clusters) + 1.6
    depth = _LINE_SPACING * max(len(c.lines) for c in clusters) + 1.9
    rows = math.ceil(len(clusters) / columns)
    with _figure(path, max(0.65 * width * columns, 7.5), 0.72 * depth * rows + 0.8) as figure:
        for axes, cluster in zip(_panels(figure, len(clusters), columns), clusters, strict=True):
            _draw_cluster(axes, cluster, plan)
            axes.set(xlim=(-1.6, width - 1.6), ylim=(-1.1, depth - 1.1))
            axes.set_axis_off()
        figure.suptitle(f"{plan.field.name}: {plan.total('oil'):,.0f} Sm3/day of oil")
        figure.supxlabel(
            "Filled: held back by line pressure. Hollow: choked or at its limit. Cross: shut in."
            "\nUnder each well, its oil in Sm3/day. The platform is to the left.",
            fontsize=9,
        )


def _draw_cluster(axes: Any, cluster: Cluster, plan: Plan) -> None:
    height = {n: 0.8 + _LINE_SPACING * k for k, n in enumerate(reversed(cluster.lines))}
    colour = {n: _COLOURS[k % len(_COLOURS)] for k, n in enumerate(cluster.lines)}
    top, start = max(height.values()) + 0.4, -0.5
    for manifold in cluster.manifolds:
        left = start + 0.6
        end = left + max(len(manifold.wells), 0.5)
        axes.fill_between([left, end], 0.55, top, color="#eeeeee", linewidth=0)
        axes.text(left, top + 0.06, manifold.name, fontsize=9, weight="bold")
        for line in cluster.lines:
            segment, y = plan.segments[manifold.name, line], height[line]
            style = "-" if segment.rates.any() else ":"
            axes.plot([start, end], [y, y], style, color=colour[line], linewidth=2.5)
            label = f"{segment.inlet:.0f} bar" if segment.rates.any() else "idle"
            axes.text(left + 0.4, y + 0.08, label, fontsize=8, color=colour[line], ha="right")
        for k, well in enumerate(plan.wells[well.name] for well in manifold.wells):
            x = left + k + 0.5
            if well.line is None:
                axes.plot(x, 0, "x", color=_GREY, markersize=9)
            else:
                ink = colour[well.line]
                fill = ink if well.limit == LINE_PRESSURE else "white"
                axes.plot([x, x], [0, height[well.line]], "-o", color=ink, markersize=5)
                axes.plot(x, 0, "o", color=ink, markerfacecolor=fill, markersize=11)
            label = f"{well.name}\n{well.rates[1]:.0f}"
            axes.text(x, -0.3, label, ha="center", va="top", fontsize=8)
        start = end
    for line, y in height.items():
        axes.text(-0.6, y, line, ha="right", va="center", fontsize=9, color=colour[line])


def capacity_curve(plans: Sequence[Plan], own_capacity: float, path: Path) -> None:
    capacities = [plan.capacity["gas"] for plan in plans]
    with _figure(path, 7, 4.5) as figure:
        axes = figure.add_subplot(title=plans[0].field.name)
        oil, bounds = [p.total("oil") for p in plans], [p.report.bound for p in plans]
        axes.plot(capacities, oil, "-o", color=_COLOURS[0], label="plan")
        axes.plot(capacities, bounds, "_", color=_COLOURS[1], markersize=14, label="proved bound")
        axes.axvline(own_capacity, color=_GREY, linestyle=":", label="the field's capacity")
        axes.set(xlabel=f"gas capacity, {UNITS['gas']}", ylabel=f"oil, {UNITS['oil']}")
        axes.grid(alpha=0.3)
        axes.legend(loc="lower right")


def progress(runs: Sequence[dict[str, Any]], labels: dict[str, str], path: Path) -> None:
    """A panel per field size, with each strategy's bound and incumbent over time."""
    sizes = sorted({run["clusters"] for run in runs})
    columns = min(len(sizes), 2)
    with _figure(path, 5.5 * columns + 1, 3.4 * math.ceil(len(sizes) / columns) + 0.6) as figure:
        for axes, size in zip(_panels(figure, len(sizes), columns), sizes, strict=True):
            _draw_progress(axes, [run for run in runs if run["clusters"] == size], list(labels))
            axes.set(title=f"{size} clusters", xlabel="seconds", ylabel=f"oil, {UNITS['oil']}")
        keys = [(label, _COLOURS[k], "-") for k, label in enumerate(labels.values())]
        for label, colour, style in [*keys, ("incumbent", _GREY, "-"), ("bound", _GREY, "--")]:
            axes.plot([], [], style, color=colour, label=label)
        figure.legend(loc="outside lower center", ncols=4, frameon=False, fontsize=9)


def _draw_progress(axes: Any, runs: list[dict[str, Any]], strategies: list[str]) -> None:
    from matplotlib.ticker import LogFormatter

    for run in runs:
        colour = _COLOURS[strategies.index(run["strategy"])]
        steps = [*run["history"], [run["seconds"], run["oil"], run["bound"]]]
        for column, style in ((1, "-o"), (2, "--o")):
            known = [(step[0], step[column]) for step in steps if step[column] is not None]
            if known:
                times, values = zip(*known, strict=True)
                axes.step(times, values, style, where="post", color=colour, markevery=[-1], ms=4)
    # Early bounds and incumbents are far out: show the last few percent, and the final values
    # down to three quarters of the best.
    finals = [run[key] for run in runs for key in ("oil", "bound") if run[key]]
    if finals:
        best = max((run["oil"] for run in runs if run["oil"]), default=min(finals))
        low = max(0.99 * min(finals), 0.75 * best)
        axes.set_ylim(min(0.96 * best, low), max(1.03 * best, 1.01 * max(finals)))
    axes.set_xscale("log")  # the strategies lie orders of magnitude apart
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter(LogFormatter())  # the default needs parsed math
    axes.grid(alpha=0.3)
