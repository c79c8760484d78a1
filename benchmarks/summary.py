"""Turn the saved runs into a Markdown report and a performance profile."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path
from statistics import geometric_mean

from benchmarks.cases import Case
from benchmarks.checks import Row, contradiction, proved_gap

SHIFT = 1.0  # seconds
RATIOS = [(ours, peer) for ours in ("auto", "branch_and_price") for peer in ("highs", "gcg")]


@dataclass(frozen=True)
class Outcome:
    """A run, judged."""

    row: Row
    wrong: str | None = None

    @property
    def solved(self) -> bool:
        closed = proved_gap(self.row) <= self.row["gap"] * (1 + 1e-6)
        return closed and not self.wrong and self.row["seconds"] <= self.row["limit"]

    @property
    def seconds(self) -> float:
        """An unsolved run counts as the limit."""
        return self.row["seconds"] if self.solved else self.row["limit"]

    def __str__(self) -> str:
        if self.wrong:
            return "wrong"
        if self.solved:
            return f"{self.seconds:.2f} s"
        if self.row["status"] in ("killed", "crashed"):
            return self.row["status"]
        if self.row.get("objective") is None:
            return "no solution"
        gap = proved_gap(self.row)
        if gap <= self.row["gap"]:
            return f"late ({self.row['seconds']:.1f} s)"
        return f"gap {100 * gap:.3g}%" if math.isfinite(gap) else "no bound"


Table = dict[str, dict[str, Outcome]]  # by model, then by solver


def judge(case: Case, rows: list[Row]) -> dict[str, Outcome]:
    return {row["solver"]: Outcome(row, contradiction(row, rows, case.optimum)) for row in rows}


def shifted_mean(seconds: list[float]) -> float:
    return geometric_mean([s + SHIFT for s in seconds]) - SHIFT


def markdown(table: Table) -> str:
    solvers, common = _comparable(table)
    lines = [_line("model", *solvers), _line(*["---"] * (1 + len(solvers)))]
    for model, outcomes in table.items():
        lines.append(_line(model, *(_cell(outcomes.get(solver)) for solver in solvers)))
    if common:
        columns = {solver: [runs[solver] for runs in common.values()] for solver in solvers}
        means = {s: shifted_mean([run.seconds for run in runs]) for s, runs in columns.items()}
        counts = (sum(run.solved for run in runs) for runs in columns.values())
        lines.append(_line(f"**solved, of {len(common)}**", *counts))
        lines.append(_line("**shifted geometric mean**", *(f"{m:.2f} s" for m in means.values())))
        lines += ["", *_ratios(common), *_worst_case(common)]
    return "\n".join([*lines, "", *_verdict(table), "", *_conditions(table), ""])


def plot_profile(table: Table, path: Path) -> None:
    """Dolan and Moré's profile: the share of models solved within a factor of the best time."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator

    solvers, common = _comparable(table)
    factors: dict[str, list[float]] = {solver: [] for solver in solvers}
    for runs in common.values():
        times = {solver: run.seconds for solver, run in runs.items() if run.solved}
        for solver, seconds in times.items():
            factors[solver].append(seconds / min(times.values()))
    widest = 2 * max([5.0, *(factor for found in factors.values() for factor in found)])
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for (solver, found), style in zip(factors.items(), ["-", "--", "-.", ":"], strict=False):
        steps = [1.0, *sorted(found), widest]
        shares = [100 * sum(f <= step for f in found) / max(len(common), 1) for step in steps]
        axes.step(steps, shares, style, where="post", label=solver, linewidth=2)
    axes.set(xscale="log", xlim=(1, widest), ylim=(0, 102))
    axes.set(xlabel="time, as a multiple of the fastest solver's")
    axes.set(ylabel=f"share of {len(common)} models solved, %")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.minorticks_off()
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    figure.savefig(path, dpi=130)


def _comparable(table: Table) -> tuple[list[str], Table]:
    """The solvers, and the models that all of them have run."""
    solvers = sorted({solver for runs in table.values() for solver in runs})
    return solvers, {model: runs for model, runs in table.items() if len(runs) == len(solvers)}


def _line(*cells: object) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"


def _cell(outcome: Outcome | None) -> str:
    if outcome is None:
        return "not run"
    row = outcome.row
    mark = "†" if outcome.solved and row.get("method") == "monolithic" else ""
    return f"{outcome}{mark}" + (f", {row['megabytes']} MB" if row["megabytes"] else "")


def _ratios(common: Table) -> list[str]:
    """A peer's crash counts as the limit, so the ratio is also given without those models."""
    lines = []
    for ours, peer in RATIOS:
        pairs = [(runs[peer], runs[ours]) for runs in common.values() if {ours, peer} <= set(runs)]
        sound = [pair for pair in pairs if pair[0].row["status"] != "crashed"]
        if pairs:
            lines.append(f"- Mean time of {peer} over that of {ours}: {_ratio(pairs):.2f}.")
        if 0 < len(sound) < len(pairs):
            crashes = len(pairs) - len(sound)
            lines[-1] += f" Without the {crashes} on which {peer} crashed: {_ratio(sound):.2f}."
    return lines


def _ratio(pairs: list[tuple[Outcome, Outcome]]) -> float:
    peer, ours = (shifted_mean([run.seconds for run in runs]) for runs in zip(*pairs, strict=True))
    return peer / ours


def _worst_case(common: Table) -> list[str]:
    if not {"auto", "highs"} <= next(iter(common.values())).keys():
        return []
    excess = {m: r["auto"].seconds / (1.5 * r["highs"].seconds + 1) for m, r in common.items()}
    worst = max(excess, key=excess.__getitem__)
    over = ", ".join(model for model in excess if excess[model] > 1) or "none"
    auto, highs = common[worst]["auto"], common[worst]["highs"]
    return [
        f"- Models on which auto needs more than 1.5 times the time of highs plus 1 s: {over}.",
        f"- The worst by that measure is {worst}: {auto} against {highs}.",
    ]


def _verdict(table: Table) -> list[str]:
    wrong = [
        f"- {solver} is wrong on {model}: {outcome.wrong}."
        for model, runs in table.items()
        for solver, outcome in runs.items()
        if outcome.wrong
    ]
    return wrong or ["Every solution and bound passed the checks."]


def _conditions(table: Table) -> list[str]:
    rows = [outcome.row for runs in table.values() for outcome in runs.values()]

    def seen(key: str) -> str:
        return "; ".join(sorted({str(row[key]) for row in rows if row.get(key) is not None}))

    return [
        f"Cells show the time to the target gap, or else the gap after {rows[0]['limit']:g} s,",
        "and the peak memory of all processes. † marks our runs that HiGHS alone finished.",
        f"Means are shifted by {SHIFT:g} s, and an unsolved run counts as the limit.",
        f"Seed: {seen('seed') or 'none'}. Threads: {seen('threads')} (GCG uses one).",
        f"Solvers: {seen('version')}.",
        f"Hardware: {seen('hardware')}.",
    ]
