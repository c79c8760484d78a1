"""What a solve found, in the user's own sense and components."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.common.enums import ObjectiveSense

from pyomo_dw.model.compiled import Compiled
from pyomo_dw.model.files.saving import save_text
from pyomo_dw.model.problem import TOLERANCE, Floats, Ints
from pyomo_dw.report import markup
from pyomo_dw.search.result import Result, Status, Step, relative_gap
from pyomo_dw.structure import naming
from pyomo_dw.structure.decomposition import Decomposition, compiled_of, split_of

_JSON_VERSION = 1
_SIDES = {"monolithic": "HiGHS", "start": "the starting values"}
_PRICES_SHOWN = 50


class Prices(ComponentMap):
    """A `ComponentMap` from constraint to price that shows its contents."""

    __slots__ = ()

    def _rows(self) -> list[tuple[str, str]]:
        rows = [(row.name, f"{price:.6g}") for row, price in islice(self.items(), _PRICES_SHOWN)]
        return rows + [(f"and {len(self) - len(rows):,} more", "")] * (len(self) > len(rows))

    def __repr__(self) -> str:
        rows = self._rows()
        width = max((len(name) for name, _ in rows), default=0)
        return (
            "\n".join(f"{name:<{width}}  {price}".rstrip() for name, price in rows) or "no prices"
        )

    __str__ = __repr__

    def _repr_html_(self) -> str:
        rows = [markup.row(("constraint", "price"), "th"), *map(markup.row, self._rows())]
        return f"<table>{''.join(rows)}</table>"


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
    finder: str | None = None  # the method that found the solution, or "start"
    prover: str | None = None  # the method that proved the bound
    pricers: list[str] = field(default_factory=list)  # in the order of `decomposition.blocks`

    def headline(self) -> str:
        return f"{self.status}, by {self.method}, in {self.timings['total']:.2f} s"

    def facts(self) -> list[tuple[str, str]]:
        """The summary, as labels with their text."""
        facts = [("status", self.status), ("method", self.method)]
        if self.status not in ("infeasible", "unbounded"):
            facts += [("objective", number(self.objective)), ("bound", number(self.bound))]
            facts += [("gap", percent(self.gap))]
        for label, side in ("found by", self.finder), ("proved by", self.prover):
            if side is not None:
                facts.append((label, _SIDES.get(side, side)))
        if self.root_bound is not None:
            facts.append(("root bound", number(self.root_bound)))
        if self.decomposition is not None:
            facts.append(("structure", self.decomposition.summary()))
            if self.pricers:
                facts.append(("pricers", "; ".join(by_pricer(self.pricers, self.decomposition))))
        work = f"rounds {self.rounds:,}, nodes {self.nodes:,}, columns {self.columns:,}"
        return [*facts, ("work", work), ("time", f"{self.timings['total']:.2f} s")]

    def table(self) -> list[str]:
        return [f"{label:<11}{text}" for label, text in self.facts()]

    def as_dict(self) -> dict[str, Any]:
        """Plain data for JSON. Components appear by name, and what is infinite as None."""
        split = self.decomposition
        scalars = "status method objective bound gap root_bound rounds nodes columns finder prover"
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
            "pricers": self.pricers,
            "notes": self.notes,
            "diagnosis": self.diagnosis,
            "history": [{k: _finite(v) for k, v in s._asdict().items()} for s in self.history],
        }

    def write_html(self, path: str | os.PathLike, title: str = "pyomo-dw report") -> None:
        """Save one self-contained page with pictures, pricing times and prices."""
        from pyomo_dw.report.page import page

        save_text(path, page(self, title))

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
    prices = Prices()
    if (
        decomposition is not None
        and (split := split_of(decomposition))
        and result.prices is not None
    ):
        rows = split.linking_rows
        prices.update(by_constraint(compiled_of(decomposition), result.prices, rows).items())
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
        finder=result.finder or None,
        prover=result.prover or None,
        pricers=result.pricers,
    )


def by_pricer(pricers: Sequence[str], decomposition: Decomposition) -> list[str]:
    """Each pricer with its blocks, such as "knapsack for all 8 blocks"."""
    if len(set(pricers)) == 1:
        return [
            f"{pricers[0]} for {'all ' * (len(pricers) > 1)}{naming.count(len(pricers), 'block')}"
        ]
    blocks: dict[str, list[str]] = {}
    for block, pricer in zip(decomposition.blocks, pricers, strict=True):
        blocks.setdefault(pricer, []).append(block.name)
    return [f"{pricer} for {naming.listed(names)}" for pricer, names in blocks.items()]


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
    if result.status is not Status.OPTIMAL or result.finder not in ("", *_SIDES):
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
