"""The paper's Table 3 on synthetic data: three strategies on fields of 2, 4, 6 and 8 clusters."""

from __future__ import annotations

import json
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyomo.environ as pyo

from examples.troll import model, pictures, synthetic
from examples.troll.decoding import read_text
from examples.troll.planner import GAP
from pyomo_dw.errors import InputError
from pyomo_dw.plugins.cores import available_cores
from pyomo_dw.report.summary import percent

Run = dict[str, Any]

VERSION = 1
SIZES = (2, 4, 6, 8)
STRATEGIES = {"dw": "Dantzig-Wolfe", "lagrangian": "Lagrangian", "global": "Global MILP"}
_METHODS = {"dw": "branch_and_price", "lagrangian": "lagrangian", "global": "monolithic"}
_COUNTS = {
    "gas_capacity": "Gas capacity, thousand Sm3/day",
    "continuous": "Continuous variables",
    "discrete": "Discrete variables",
    "constraints": "Constraints",
}
_FIELDS = {*_COUNTS, "clusters", "strategy", "limit", "status", "seconds", "rounds", "nodes"}
_FIELDS |= {"oil", "bound", "gap", "history"}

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


@dataclass(frozen=True)
class Study:
    """Results are kept in `folder` as they come, and a run found there is not repeated."""

    folder: Path
    resolution: str = "default"
    seed: int = synthetic.SEED
    threads: int | None = None
    multiple: float = 10.0  # the other strategies get this many times Dantzig-Wolfe's time,
    cap: float | None = None  # and at most this many seconds
    tee: bool = False

    def run(self, sizes: Sequence[int], strategies: Sequence[str]) -> list[Run]:
        self.folder.mkdir(parents=True, exist_ok=True)
        pictures.require(self.folder / "progress.png")
        runs = self._load()
        for strategy in (name for name in STRATEGIES if name in strategies):
            for size in sizes:
                limit = self._limit(strategy, runs.get(("dw", size)), size)
                if not _is_settled(runs.get((strategy, size)), limit):
                    runs[strategy, size] = self._solve(strategy, size, limit)
                    self._save(list(runs.values()))
                print(_progress_line(runs[strategy, size]), flush=True)
        return list(runs.values())

    def _settings(self) -> dict[str, Any]:
        threads = self.threads or available_cores()
        return {"resolution": self.resolution, "seed": self.seed, "gap": GAP, "threads": threads}

    def _limit(self, strategy: str, dw: Run | None, size: int) -> float | None:
        if strategy == "dw":
            return None
        if dw is None and self.cap is None:
            raise InputError(f"No time limit for {size} clusters: run dw first, or give --cap.")
        return min(self.multiple * dw["seconds"] if dw else math.inf, self.cap or math.inf)

    def _solve(self, strategy: str, size: int, limit: float | None) -> Run:
        m: Any = model.build(size, self.resolution, self.seed)
        solver: Any = pyo.SolverFactory("dw")
        options = {"method": _METHODS[strategy], "rel_gap": GAP, "time_limit": limit}
        problem = solver.solve(m, tee=self.tee, threads=self.threads, options=options).problem
        if solver.report.status == "interrupted":
            raise KeyboardInterrupt
        report = solver.report.as_dict()
        counts = [
            pyo.value(m.capacity["gas"]),
            problem.number_of_continuous_variables,
            problem.number_of_integer_variables,
            problem.number_of_constraints,
        ]
        return {
            "clusters": size,
            "strategy": strategy,
            "limit": limit,
            # A limit that ends the run while it compiles leaves no counts.
            **{
                k: n if isinstance(n, int | float) else None
                for k, n in zip(_COUNTS, counts, strict=True)
            },
            **{key: report[key] for key in ("status", "method", "rounds", "nodes", "bound", "gap")},
            "oil": report["objective"],
            "seconds": report["timings"]["total"],
            "history": [[s["time"], s["objective"], s["bound"]] for s in report["history"]],
        }

    def _load(self) -> dict[tuple[str, int], Run]:
        path = self.folder / "results.json"
        if not path.exists():
            return {}
        try:
            saved = json.loads(read_text(path))
            runs = {(run["strategy"], run["clusters"]): run for run in saved["runs"]}
            sound = saved["version"] == VERSION and all(set(r) >= _FIELDS for r in runs.values())
            settings = saved["settings"]
        except (ValueError, KeyError, TypeError, RecursionError):
            sound = False
        if not sound:
            raise InputError(f"{path} is damaged or foreign. Delete it, or use another folder.")
        if settings != self._settings():
            raise InputError(f"{path} holds runs with {settings}. Use another folder.")
        return runs

    def _save(self, runs: list[Run]) -> None:
        draft = self.folder / "results.json.part"
        draft.write_text(
            json.dumps({"version": VERSION, "settings": self._settings(), "runs": runs})
        )
        draft.replace(self.folder / "results.json")
        (self.folder / "table.md").write_text(table(runs) + "\n", encoding="utf-8")
        pictures.progress(runs, STRATEGIES, self.folder / "progress.png")


def _is_settled(run: Run | None, limit: float | None) -> bool:
    """Whether solving again would be a repeat: it is not if a stopped run now has more time."""
    if run is None:
        return False
    return run["status"] != "time limit" or run["limit"] >= (limit or math.inf)


def _progress_line(run: Run) -> str:
    name = f"{STRATEGIES[run['strategy']]}, {run['clusters']} clusters"
    return f"{name}: {run['status']} after {run['seconds']:.1f} s, gap {_gap(run)}"


def _gap(run: Run) -> str:
    if run["oil"] is None:
        return "no solution"
    if run["bound"] is None:
        return "no bound"
    return ">1000%" if run["gap"] is None else percent(run["gap"])  # None: the plan has no oil


def _seconds(run: Run) -> str:
    return f"{run['seconds']:,.1f}" + ("" if run["status"] == "optimal" else f", {run['status']}")


def _whole(key: str) -> Callable[[Run], str]:
    return lambda run: "none" if run[key] is None else f"{round(run[key]):,}"


def table(runs: Sequence[Run]) -> str:
    """Markdown in the layout of Table 3, with the paper's figure in brackets after each of ours."""
    sizes = sorted({run["clusters"] for run in runs})

    def row(label: str, own: Sequence[Run], text: Callable[[Run], str], paper: Any = ()) -> str:
        ours = {run["clusters"]: text(run) for run in reversed(own)}
        theirs = {size: f" ({figure:,.0f})" for size, figure in zip(SIZES, paper, strict=False)}
        cells = [ours.get(size, "not run") + theirs.get(size, "") for size in sizes]
        return f"| {label} | {' | '.join(cells)} |"

    lines = [f"| Clusters | {' | '.join(map(str, sizes))} |", "| --- |" + " ---: |" * len(sizes)]
    lines += [row(label, runs, _whole(key), _PAPER[key]) for key, label in _COUNTS.items()]
    for strategy, name in reversed(STRATEGIES.items()):
        if own := [run for run in runs if run["strategy"] == strategy]:
            work = "nodes" if strategy == "global" else "rounds"
            seconds = [60 * minutes for minutes in _PAPER_MINUTES[strategy]]
            lines.append(row(f"**{name}**: time, s", own, _seconds, seconds))
            lines.append(row(work, own, _whole(work)))
            lines.append(row("oil, Sm3/day", own, _whole("oil"), _PAPER_OIL[strategy]))
            lines.append(row("proved bound", own, _whole("bound")))
            lines.append(row("proved gap", own, _gap))
    note = "The paper's figures are in brackets. This field is synthetic, so its oil differs."
    if 8 in sizes:
        note += " The paper stopped its global run on 8 clusters at a gap of about 7.5%."
    return "\n".join([*lines, "", note])
