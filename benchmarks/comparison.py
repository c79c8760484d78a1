"""What has changed since an earlier run with the same limit, threads and seed."""

from __future__ import annotations

from benchmarks.outcome import Table, shifted_mean
from benchmarks.summary import by_suite, is_behind, line
from benchmarks.worker import SOLVERS


def changes(earlier: Table, now: Table) -> list[str]:
    rows, moved = [], []
    for suite, models in by_suite(now).items():
        for solver in SOLVERS:
            pairs = {
                model: (earlier[model][solver], runs[solver])
                for model, runs in models.items()
                if solver in runs and solver in earlier.get(model, {})
            }
            if not pairs:
                continue
            sides = list(zip(*pairs.values(), strict=True))
            solved = " → ".join(str(sum(run.solved for run in runs)) for runs in sides)
            means = (shifted_mean([run.seconds for run in runs]) for runs in sides)
            rows.append(line(suite, solver, len(pairs), solved, "{:.2f} → {:.2f} s".format(*means)))
            for model, (old, new) in pairs.items():
                if (is_worse := is_behind(new, old)) or is_behind(old, new):
                    verdict = "worse" if is_worse else "better"
                    moved.append(f"- {solver} is {verdict} on {model}: {old} → {new}.")
    if not rows:
        return ["The earlier run has none of these models with the same limit, threads and seed."]
    header = line("suite", "solver", "models", "solved", "shifted geometric mean")
    return ["### Against the earlier run", "", header, line(*["---"] * 5), *rows, "", *moved]
