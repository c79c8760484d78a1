"""The runs of a study as Markdown: in the layout of the paper's Table 3, and across seeds."""

from __future__ import annotations

import statistics
from collections.abc import Callable, Iterator, Mapping, Sequence

from examples.troll.strategies import Run
from pyomo_dw.report.summary import percent

SIZES = (2, 4, 6, 8)
DECOMPOSITIONS = {"dw": "Dantzig-Wolfe", "lagrangian": "Lagrangian"}
GLOBAL = {"global": "Global, HiGHS", "scip": "Global, SCIP", "tree": "Global, our SOS2 tree"}
CONTROLS = {"wells": "Wells-only LP", "alternating": "Alternating routing"}
COUNTS = {
    "gas_capacity": "Gas capacity, thousand Sm3/day",
    "continuous": "Continuous variables",
    "discrete": "Discrete variables",
    "constraints": "Constraints",
}

# The paper's figures for 2, 4, 6 and 8 clusters. Its field data is not published.
_PAPER = {
    "gas_capacity": (3000, 12000, 18000, 24000),
    "continuous": (13898, 27805, 41766, 55688),
    "discrete": (1029, 2134, 3725, 4819),
    "constraints": (491, 981, 1639, 2185),
}
_PAPER_MINUTES = {
    "global": (0.26, 7.38, 237.0, 720.0),
    "lagrangian": (1.42, 8.54, 18.2, 19.2),
    "dw": (1.86, 1.43, 6.16, 11.3),
}
_PAPER_OIL = {
    "global": (1777, 6487, 11641, 14365),
    "lagrangian": (1774, 6467, 11640, 14440),
    "dw": (1777, 6458, 11629, 14473),
}


def gap(run: Run) -> str:
    if run["oil"] is None:
        return "no solution"
    if run["bound"] is None:
        return "no bound"
    return ">1000%" if run["gap"] is None else percent(run["gap"])  # None: the plan has no oil


def _seconds(run: Run) -> str:
    return f"{run['seconds']:,.1f}" + ("" if run["status"] == "optimal" else f", {run['status']}")


def _whole(key: str) -> Callable[[Run], str]:
    return lambda run: "none" if run[key] is None else f"{round(run[key]):,}"


def _line(label: str, cells: Sequence[object]) -> str:
    return f"| {label} | {' | '.join(map(str, cells))} |"


def _header(sizes: Sequence[int]) -> list[str]:
    return [_line("Clusters", sizes), _line("---", ["---:"] * len(sizes))]


def _margin(control: Run, runs: Sequence[Run]) -> float | None:
    """How far a control is proved to lie above the optimum, or below it, as a share of that."""
    dw = next(
        (r for r in runs if (r["strategy"], r["clusters"]) == ("dw", control["clusters"])), {}
    )
    optimum = dw.get("bound" if control["strategy"] == "wells" else "oil")
    return control["bound"] / optimum - 1.0 if optimum and control["bound"] is not None else None


def table(runs: Sequence[Run]) -> str:
    """Markdown in the layout of Table 3, with the paper's figure in brackets after each of ours."""
    sizes = sorted({run["clusters"] for run in runs})

    def row(
        label: str, own: Sequence[Run], text: Callable[[Run], str], paper: Sequence[float] = ()
    ) -> str:
        ours = {run["clusters"]: text(run) for run in reversed(own)}
        theirs = {size: f" ({figure:,.0f})" for size, figure in zip(SIZES, paper, strict=False)}
        return _line(label, [ours.get(size, "not run") + theirs.get(size, "") for size in sizes])

    def with_margin(run: Run) -> str:
        margin = _margin(run, runs)
        return _whole("bound")(run) + ("" if margin is None else f", {margin:+.1%}")

    lines = _header(sizes)
    for key, label in COUNTS.items():
        lines.append(row(label, [r for r in runs if r[key] is not None], _whole(key), _PAPER[key]))
    for strategy, name in [*GLOBAL.items(), *reversed(DECOMPOSITIONS.items())]:
        if own := [run for run in runs if run["strategy"] == strategy]:
            work = "nodes" if strategy in GLOBAL else "rounds"
            seconds = [60 * minutes for minutes in _PAPER_MINUTES.get(strategy, ())]
            lines.append(row(f"**{name}**: time, s", own, _seconds, seconds))
            lines.append(row(work, own, _whole(work)))
            lines.append(row("oil, Sm3/day", own, _whole("oil"), _PAPER_OIL.get(strategy, ())))
            lines.append(row("proved bound", own, _whole("bound")))
            lines.append(row("proved gap", own, gap))
    for strategy, name in CONTROLS.items():
        if own := [run for run in runs if run["strategy"] == strategy]:
            lines.append(row(f"**{name}**: most oil", own, with_margin))
    note = "The paper's figures are in brackets. This field is synthetic, so its oil differs."
    if 8 in sizes:
        note += " The paper stopped its global run on 8 clusters at a gap of about 7.5%."
    return "\n".join([*lines, "", note])


def across_seeds(studies: Mapping[int, Sequence[Run]]) -> str:
    """Markdown with each seed's time and rounds, their spread, and the range of the controls."""
    sizes = sorted({run["clusters"] for runs in studies.values() for run in runs})
    lines = _header(sizes)
    for strategy, name in (DECOMPOSITIONS | CONTROLS).items():
        columns = [
            {
                seed: run
                for seed, runs in studies.items()
                for run in runs
                if (run["strategy"], run["clusters"]) == (strategy, size)
            }
            for size in sizes
        ]
        if not any(columns):
            continue
        if strategy in CONTROLS:
            margins = [[_margin(run, studies[seed]) for seed, run in c.items()] for c in columns]
            lines.append(_line(f"**{name}**", list(map(_range, margins))))
        else:
            lines += _steadiness(name, list(studies), columns)
    return "\n".join([*lines, "", "Times are in seconds, with the rounds of pricing in brackets."])


def _range(margins: Sequence[float | None]) -> str:
    known = [margin for margin in margins if margin is not None]
    return f"{min(known):+.1%} to {max(known):+.1%}" if known else "not run"


def _steadiness(name: str, seeds: list[int], columns: list[dict[int, Run]]) -> Iterator[str]:
    def cell(run: Run | None) -> str:
        if run is None:
            return "not run"
        left = "" if run["status"] == "optimal" else f", {run['status']} at {gap(run)}"
        return f"{run['seconds']:,.1f} ({run['rounds']}){left}"

    for seed in seeds:
        label = f"**{name}**: seed {seed}" if seed == seeds[0] else f"seed {seed}"
        yield _line(label, [cell(column.get(seed)) for column in columns])
    times = [[run["seconds"] for run in column.values()] for column in columns]
    yield _line("median", [f"{statistics.median(t):,.1f}" if t else "not run" for t in times])
    yield _line(
        "slowest over fastest", [f"{max(t) / min(t):.1f}" if t else "not run" for t in times]
    )
