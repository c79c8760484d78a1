"""One saved run, judged against the other runs of its model and the best known value."""

from __future__ import annotations

import math
from dataclasses import dataclass
from statistics import geometric_mean

from benchmarks.cases import Case
from benchmarks.checks import Row, contradiction, proved_gap

SHIFT = 1.0  # seconds
NEAR = 0.01  # a good solution is this close to the best known


@dataclass(frozen=True)
class Outcome:
    """A run, judged."""

    row: Row
    wrong: str | None = None
    suite: str = "examples"
    best: float = math.inf  # the best objective known for the model, as a minimum

    @property
    def crashed(self) -> bool:
        return self.row["status"] == "crashed"

    @property
    def side(self) -> str:
        """Who gave our answer. It is both if one side found it and the other proved it."""
        parts = (self.row.get(key) or self.row.get("method") for key in ("finder", "prover"))
        return ("decomposition", "both", "HiGHS")[sum(part == "monolithic" for part in parts)]

    @property
    def gap(self) -> float:
        return math.inf if self.wrong else proved_gap(self.row)

    @property
    def seconds_to_good(self) -> float | None:
        """When it first had a solution near the best known, if it did within the limit."""
        row = self.row
        if self.wrong or row.get("objective") is None:
            return None
        found = [*row.get("incumbents", ()), (row["seconds"], row["objective"])]
        target = self.best + NEAR * abs(self.best) + 1e-6
        first = min((t for t, value in found if row["sense"] * value <= target), default=math.inf)
        return first if first <= row["limit"] else None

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
    wrong = {row["solver"]: contradiction(row, rows, case.optimum) for row in rows}
    sense = rows[0]["sense"]
    sound = [r for r in rows if r.get("objective") is not None and not wrong[r["solver"]]]
    best = min([max(sense * end for end in case.optimum), *(sense * r["objective"] for r in sound)])
    return {row["solver"]: Outcome(row, wrong[row["solver"]], case.suite, best) for row in rows}


def shifted_mean(seconds: list[float]) -> float:
    return geometric_mean([s + SHIFT for s in seconds]) - SHIFT
