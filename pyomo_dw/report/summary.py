"""What a solve found, in the user's own sense and components."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.common.enums import ObjectiveSense

from pyomo_dw.model.compiled import Compiled
from pyomo_dw.model.problem import TOLERANCE, Floats, Ints
from pyomo_dw.report import markup
from pyomo_dw.search.result import Result, Status, Step, relative_gap
from pyomo_dw.structure.decomposition import Decomposition, compiled_of, split_of

_JSON_VERSION = 1


@dataclass(eq=False, repr=False)
class Report:
    """The outcome of one solve. Print it for a summary."""

    status: str  # "optimal", "infeasible", "unbounded", "time limit", "node limit", ...
    method: str  # what produced the answer
    sense: ObjectiveSense
    objective: float | None  # None without a solution
    bound: float  # proved; infinite if there is none
    gap: float  # as a share of the objective
    root_bound: float | None  # the decomposition's bound before branching
    decomposition: Decomposition | None
    prices: ComponentMap  # linking constraint -> objective change per unit of its right-hand side
    rounds: int
    nodes: int
    columns: int
    history: list[Step]
    timings: dict[str, float]  # seconds per phase; phases overlap
    block_seconds: list[float]  # pricing time, in the order of `decomposition.blocks`
    notes: list[str]
    diagnosis: list[str]  # why the model is infeasible

    def headline(self) -> str:
        return f"{self.status}, by {self.method}, in {self.timings['total']:.2f} s"

    def facts(self) -> list[tuple[str, str]]:
        """The summary, as labels with their text."""
        facts = [("status", self.status), ("method", self.method)]
        if self.status not in ("infeasible", "unbounded"):
            facts += [("objective", number(self.objective)), ("bound", number(self.bound))]
            facts += [("gap", percent(self.gap))]
        if self.root_bound is not None:
            facts.append(("root bound", number(self.root_bound)))
        if self.decomposition is not None:
            facts.append(("structure", self.decomposition.summary()))
        work = f"rounds {self.rounds:,}, nodes {self.nodes:,}, columns {self.columns:,}"
        return [*facts, ("work", work), ("time", f"{self.timings['total']:.2f} s")]

    def table(self) -> list[str]:
        return [f"{label:<11}{text}" for label, text in self.facts()]

    def as_dict(self) -> dict[str, Any]:
        """Plain data for JSON. Components appear by name, and what is infinite as None."""
        split = self.decomposition
        scalars = "status method objective bound gap root_bound rounds nodes columns"
        return {
            "format": "pyomo-dw summary",
            "version": _JSON_VERSION,
            "sense": self.sense.name,
            **{name: _finite(getattr(self, name)) for name in scalars.split()},
            "decomposition": split
            and {
                "blocks": [block.name for block in split.blocks],
                "linking_constraints": [row.name for row in split.linking_constraints],
                "linking_variables": [variable.name for variable in split.linking_variables],
            },
            "prices": {row.name: price for row, price in self.prices.items()},
            "timings": self.timings,
            "block_seconds": self.block_seconds,
            "notes": self.notes,
            "diagnosis": self.diagnosis,
            "history": [{k: _finite(v) for k, v in s._asdict().items()} for s in self.history],
        }

    def write_html(self, path: str | os.PathLike, title: str = "pyomo-dw report") -> None:
        """Save one self-contained page with pictures, pricing times and prices."""
        from pyomo_dw.report.page import page

        Path(path).write_text(page(self, title), encoding="utf-8", errors="replace")

    def _repr_html_(self) -> str:
        rows = "".join(map(markup.row, self.facts()))
        remarks = "".join(markup.element("p", line) for line in self.notes + self.diagnosis)
        return f"<div><table>{rows}</table>{remarks}</div>"

    def __str__(self) -> str:
        return "\n".join(self.table() + self.notes + self.diagnosis)

    def __repr__(self) -> str:
        return f"<Report: {self.headline()}>"


def build_report(
    result: Result, sign: int, decomposition: Decomposition | None, diagnosis: list[str]
) -> Report:
    """This is where the user's sense is put back."""
    prices = ComponentMap()
    if (
        decomposition is not None
        and (split := split_of(decomposition))
        and result.prices is not None
    ):
        rows = split.linking_rows
        prices = by_constraint(compiled_of(decomposition), result.prices, rows)
    gap = relative_gap(result.objective, result.bound)
    if abs(result.objective) <= TOLERANCE and result.objective - result.bound <= TOLERANCE:
        gap = min(gap, result.objective - result.bound)  # a share of zero means nothing
    return Report(
        status=result.status.value,
        method=result.method,
        sense=ObjectiveSense(sign),
        objective=None if result.x is None else _signed(result.objective, sign),
        bound=_signed(result.bound, sign),
        gap=float(gap),
        root_bound=_finite(_signed(result.root_bound, sign)),
        decomposition=decomposition,
        prices=prices,
        rounds=int(result.rounds),
        nodes=int(result.nodes),
        columns=int(result.columns),
        history=[in_sense(step, sign) for step in result.history],
        timings=result.timings,
        block_seconds=[] if result.block_seconds is None else result.block_seconds.tolist(),
        notes=result.notes,
        diagnosis=diagnosis,
    )


def in_sense(step: Step, sign: int) -> Step:
    return step._replace(objective=_signed(step.objective, sign), bound=_signed(step.bound, sign))


def by_constraint(compiled: Compiled, duals: Floats, rows: Ints) -> ComponentMap:
    """The duals of these rows with Pyomo's signs; not of those that encode an SOS or the like."""
    found = ComponentMap()
    for row in rows[compiled.bundle[rows] < 0].tolist():
        constraint = compiled.constraints[row]
        found[constraint] = found.get(constraint, 0.0) + _signed(duals[row], compiled.sign)
    return found


def why_highs_finished(result: Result, found: Decomposition | None, sign: int) -> list[str]:
    """Why decomposition did not help, where HiGHS alone gave the answer."""
    if found is not None and split_of(found) is None:
        return [f"Decomposition does not help: {found._origin}."]
    if result.status is not Status.OPTIMAL:
        return []
    if not math.isfinite(result.root_bound):
        return ["HiGHS finished first, before decomposition had proved any bound."]
    root = number(_signed(result.root_bound, sign))
    gap = percent(relative_gap(result.objective, result.root_bound))
    return [f"HiGHS finished first. Decomposition had reached a root bound of {root}, {gap} short."]


def number(value: float | None) -> str:
    return "none" if value is None or not math.isfinite(value) else f"{value:.9g}"


def percent(gap: float) -> str:
    if not math.isfinite(gap):
        return "unknown"
    if gap > 10:  # the incumbent is near zero, so more digits would be its rounding error
        return ">1000%"
    return f"{100 * gap:.2f}%" if gap >= 1e-4 or gap < 1e-9 else f"{100 * gap:.1g}%"


def _signed(value: float, sign: int) -> float:
    return float(sign * value) + 0.0  # never -0.0


def _finite(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value
