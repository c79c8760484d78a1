"""Turn the saved runs into a Markdown report and a performance profile."""

from __future__ import annotations

from pathlib import Path
from statistics import mean

from benchmarks.cases import SUITES
from benchmarks.outcome import NEAR, SHIFT, Outcome, Table, shifted_mean
from benchmarks.worker import OURS, SOLVERS

RATIOS = [(ours, peer) for ours in OURS for peer in ("highs", "gcg")]
LOSS, LOSS_SECONDS = 1.3, 1.0  # a run is behind another if over this factor, plus these seconds
FAR = 0.02  # a gap at the limit that is too wide to plan with
_MARKS = {"decomposition": "", "HiGHS": "†", "both": "‡"}


def markdown(table: Table) -> str:
    lines = []
    for suite, models in by_suite(table).items():
        lines += [f"### {SUITES[suite]}", "", *_figures(models), ""]
        lines += [*_ratios(models), *_losses(models), "", *_runs(models), ""]
    return "\n".join([*lines, *_verdict(table), "", *_conditions(table), ""])


def by_suite(table: Table) -> dict[str, Table]:
    suites: dict[str, Table] = {suite: {} for suite in SUITES}
    for model, runs in table.items():
        suites[next(iter(runs.values())).suite][model] = runs
    return {suite: models for suite, models in suites.items() if models}


def is_behind(run: Outcome, other: Outcome) -> bool:
    """Whether `run` needs clearly more time than `other`, or is left with a clearly wider gap."""
    if run.seconds > LOSS * other.seconds + LOSS_SECONDS:
        return True
    return not run.solved and run.gap > LOSS * max(other.gap, run.row["gap"])


def line(*cells: object) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"


def plot_profile(table: Table, path: Path) -> None:
    """Dolan and Moré's profile: the share of models solved within a factor of the best time.

    It shows the first suite, and the solvers that ran on all of it.
    """
    from matplotlib.figure import Figure
    from matplotlib.ticker import LogLocator

    suite, common = next(iter(by_suite(table).items()))
    solvers = [s for s in _solvers(common) if all(s in runs for runs in common.values())]
    factors: dict[str, list[float]] = {solver: [] for solver in solvers}
    for runs in common.values():
        times = {solver: run.seconds for solver in solvers if (run := runs[solver]).solved}
        for solver, seconds in times.items():
            factors[solver].append(seconds / min(times.values()))
    widest = 2 * max([5.0, *(factor for found in factors.values() for factor in found)])
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for (solver, found), style in zip(factors.items(), ["-", "--", "-.", ":", "-"], strict=False):
        steps = [1.0, *sorted(found), widest]
        shares = [100 * sum(f <= step for f in found) / max(len(common), 1) for step in steps]
        axes.step(steps, shares, style, where="post", label=solver, linewidth=2)
    axes.set(xscale="log", xlim=(1, widest), ylim=(0, 102))
    axes.set(title=SUITES[suite], xlabel="time, as a multiple of the fastest solver's")
    axes.set(ylabel=f"share of {len(common)} models solved, %")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.minorticks_off()
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    figure.savefig(path, dpi=130)


def _solvers(table: Table) -> list[str]:
    return [solver for solver in SOLVERS if any(solver in runs for runs in table.values())]


def _counts(run: Outcome, solver: str) -> bool:
    """A peer's crash says nothing of its speed, so it is counted apart. Ours is a failure."""
    return solver in OURS or not run.crashed


def _figures(table: Table) -> list[str]:
    columns = {s: _column(s, table) for s in _solvers(table)}
    labels = next(iter(columns.values()))
    rows = [line(f"**{label}**", *(c[label] for c in columns.values())) for label in labels]
    return [line("", *columns), line("---", *["---:"] * len(columns)), *rows]


def _column(solver: str, table: Table) -> dict[str, object]:
    made = [runs[solver] for runs in table.values() if solver in runs]
    runs = [run for run in made if _counts(run, solver)]
    solved, good = [run for run in runs if run.solved], [run.seconds_to_good for run in runs]
    to_good = [run.row["limit"] if t is None else t for run, t in zip(runs, good, strict=True)]
    sides = [str(sum(run.side == side for run in solved)) for side in _MARKS]
    gaps = [min(run.gap, 1.0) for run in runs if not run.solved]
    return {
        f"solved, of {len(table)}": f"{len(solved)}"
        + f" of {len(runs)}" * (len(runs) < len(table)),
        "finished by decomposition; HiGHS; both": "; ".join(sides) if solver in OURS else "",
        "shifted geometric mean": _mean_time([run.seconds for run in runs]),
        "mean gap of the unsolved": f"{100 * mean(gaps):.3g}%" if gaps else "",
        f"over {FAR:.0%} from the bound": sum(run.gap > FAR for run in runs),
        "no solution": sum(run.row.get("objective") is None for run in runs),
        f"within {NEAR:.0%} of the best known": sum(t is not None for t in good),
        "mean time to that": _mean_time(to_good),
        "killed after the limit": sum(run.row["status"] == "killed" for run in runs),
        "crashed": sum(run.crashed for run in made),
    }


def _mean_time(seconds: list[float]) -> str:
    return f"{shifted_mean(seconds):.2f} s" if seconds else ""


def _runs(table: Table) -> list[str]:
    solvers = _solvers(table)
    rows = [line(model, *(_cell(runs.get(s)) for s in solvers)) for model, runs in table.items()]
    return [line("model", *solvers), line(*["---"] * (1 + len(solvers))), *rows]


def _cell(outcome: Outcome | None) -> str:
    if outcome is None:
        return "not run"
    row, good = outcome.row, outcome.seconds_to_good
    mark = _MARKS[outcome.side] if outcome.solved else ""
    mark += f" ({good:.1f} s)" if good is not None and "incumbents" in row else ""
    return f"{outcome}{mark}" + (f", {row['megabytes']} MB" if row["megabytes"] else "")


def _ratios(table: Table) -> list[str]:
    lines = []
    for ours, peer in RATIOS:
        pairs = [(runs[peer], runs[ours]) for runs in table.values() if {ours, peer} <= set(runs)]
        if sound := [pair for pair in pairs if not pair[0].crashed]:
            theirs, own = (shifted_mean([r.seconds for r in rs]) for rs in zip(*sound, strict=True))
            crashes = len(pairs) - len(sound)
            lines.append(
                f"- Mean time of {peer} over that of {ours}: {theirs / own:.2f}, on {len(sound)}"
                + (f" (without the {crashes} on which {peer} crashed)." if crashes else ".")
            )
    return lines


def _losses(table: Table) -> list[str]:
    pairs = {m: (r["auto"], r["highs"]) for m, r in table.items() if {"auto", "highs"} <= set(r)}
    lost = [f"{m} ({a} against {h})" for m, (a, h) in pairs.items() if is_behind(a, h)]
    heading = (
        f"- Models on which auto needs over {LOSS:g} times the time of highs plus "
        f"{LOSS_SECONDS:g} s, or is left with over {LOSS:g} times its gap"
    )
    return [f"{heading}: {', '.join(lost) or 'none'}."] if pairs else []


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
        f"in brackets the time to a solution within {NEAR:.0%} of the best known,",
        "and the peak memory of all processes. † marks our runs that HiGHS alone finished,",
        "and ‡ those where one side found the solution and the other proved the bound.",
        f"Means are shifted by {SHIFT:g} s, and an unsolved run counts as the limit.",
        "In the mean gap, none counts for more than 100%. A peer's crashes are in no mean.",
        f"Seed: {seen('seed') or 'none'}. Threads: {seen('threads')} (GCG uses one).",
        f"Solvers: {seen('version')}.",
        f"Hardware: {seen('hardware')}.",
    ]
