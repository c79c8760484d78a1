"""A solved model as a production plan: for the screen and as CSV."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from pyomo.environ import value

from examples.troll.field import (
    PHASES,
    SHUT_IN,
    UNITS,
    Cluster,
    Field,
    Floats,
    Manifold,
    Routing,
    Well,
)
from examples.troll.physics import choke_opening
from examples.troll.spreadsheet import write_rows
from pyomo_dw.report.summary import percent

LINE_PRESSURE = "line pressure"
_REACHED = 0.999  # the share of a limit from which it counts as binding


@dataclass(frozen=True)
class WellPlan:
    name: str
    manifold: str
    line: str | None
    pressure: float | None  # at the wellhead
    rates: Floats
    opening: float  # of the choke, from 0 to 1
    limit: str  # what keeps the well from giving more; empty where the plan chokes it by choice


@dataclass(frozen=True)
class SegmentPlan:
    """A line from one manifold towards the platform."""

    line: str
    manifold: str
    rates: Floats
    inlet: float
    outlet: float
    at_table_edge: bool


@dataclass(frozen=True)
class Plan:
    field: Field
    wells: dict[str, WellPlan]
    segments: dict[tuple[str, str], SegmentPlan]  # by manifold and line
    capacity: dict[str, float]
    prices: dict[str, float | None]  # oil per unit of capacity
    report: Any  # the solver's

    def total(self, phase: str) -> float:
        return float(sum(well.rates[PHASES.index(phase)] for well in self.wells.values()))

    def binds(self, phase: str) -> bool:
        """Whether it is used up, or has a price and only the proved gap's worth of it is left."""
        used, capacity, report = self.total(phase), self.capacity[phase], self.report
        worth = (self.prices[phase] or 0.0) * (capacity - used)
        return used >= _REACHED * capacity or 1e-6 < worth <= report.bound - report.objective + 1e-6

    def routing(self) -> Routing:
        return {name: well.line for name, well in self.wells.items()}


def extract(field: Field, m: Any, report: Any) -> Plan:
    """The plan that is loaded on the model `m`."""
    segments = {
        (segment.manifold, segment.line): segment
        for cluster in field.clusters
        for line in cluster.lines
        for segment in _segments(field, cluster, line, m)
    }
    return Plan(
        field,
        {well.name: _well(field, cluster, k, well, m) for cluster, k, well in field.wells()},
        segments,
        {phase: float(value(m.capacity[phase])) for phase in m.capacity},
        {phase: report.prices.get(m.handling[phase]) for phase in m.capacity},
        report,
    )


def _rates(m: Any, wells: Sequence[Well], line: str) -> Floats:
    rates = [sum(value(m.well_rate[well.name, line, p]) for well in wells) for p in PHASES]
    return np.round(rates, 6).clip(0.0) + 0.0  # without the solver's noise


def _well(field: Field, cluster: Cluster, manifold: Manifold, well: Well, m: Any) -> WellPlan:
    name = well.name
    line = next((line for line in cluster.lines if value(m.route[name, line]) > 0.5), None)
    if line is None:
        limit = "" if value(m.in_service[name]) else "out of service"
        return WellPlan(name, manifold.name, None, None, np.zeros(len(PHASES)), 0.0, limit)
    rates, pressure = _rates(m, [well], line), value(m.wellhead_pressure[name, line])
    downstream = value(m.line_pressure[manifold.name, line])
    limits = {
        LINE_PRESSURE: downstream >= _REACHED * pressure,
        "liquid limit": rates[1:].sum() >= _REACHED * (well.max_liquid or np.inf),
        "end of curve": well.pressures[0] >= _REACHED * pressure,
    }
    limit = next((limit for limit, reached in limits.items() if reached), "")
    opening = choke_opening(rates, pressure, downstream, well.choke_kv, field.fluid)
    return WellPlan(name, manifold.name, line, pressure, rates, opening, limit)


def _segments(field: Field, cluster: Cluster, line: str, m: Any) -> list[SegmentPlan]:
    segments, outlet = [], field.separator_pressure
    for k, manifold in enumerate(cluster.manifolds):
        rates = _rates(m, cluster.wells(k), line)
        inlet = value(m.line_pressure[manifold.name, line])
        edge = (rates >= _REACHED * np.array([a[-1] for a in manifold.pipes[line].axes])).any()
        segments.append(SegmentPlan(line, manifold.name, rates, inlet, outlet, bool(edge)))
        outlet = inlet
    return segments


Table = tuple[Sequence[str], list[list[Any]]]  # a header and its rows


def well_table(plan: Plan) -> Table:
    header = ("well", "manifold", "line", "wellhead_pressure", *PHASES, "choke_percent", "limit")
    return header, [
        [w.name, w.manifold, w.line or SHUT_IN, w.pressure, *w.rates, 100 * w.opening, w.limit]
        for w in plan.wells.values()
    ]


def line_table(plan: Plan) -> Table:
    header = ("line", "from_manifold", *PHASES, "inlet_pressure", "outlet_pressure")
    return header, [
        [s.line, s.manifold, *s.rates, s.inlet, s.outlet] for s in plan.segments.values()
    ]


def field_table(plan: Plan) -> Table:
    report = plan.report
    rows: list[list[Any]] = [[p, plan.total(p), UNITS[p]] for p in ("oil", "gas", "water")]
    rows += [["status", report.status, ""], ["objective", report.objective, UNITS["oil"]]]
    rows += [["bound", report.bound, UNITS["oil"]], ["proved_gap", 100 * report.gap, "%"]]
    for phase, capacity in plan.capacity.items():
        rows.append([f"{phase}_capacity", capacity, UNITS[phase]])
        rows.append([f"{phase}_binds", "yes" if plan.binds(phase) else "no", ""])
        rows.append([f"{phase}_price", plan.prices[phase], f"Sm3/day of oil per {UNITS[phase]}"])
    return ("quantity", "value", "unit"), rows


def layout(table: Table, decimals: int = 1) -> str:
    """Aligned columns: numbers to the right, text to the left."""
    header, rows = table
    cells = [list(header), *([_cell(entry, decimals) for entry in row] for row in rows)]
    columns = []
    for k, column in enumerate(zip(*cells, strict=True)):
        align = str.ljust if all(isinstance(row[k], str) for row in rows) else str.rjust
        columns.append([align(cell, max(map(len, column))) for cell in column])
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))


def _cell(entry: Any, decimals: int) -> str:
    if isinstance(entry, float):
        return f"{round(entry, decimals) + 0.0:.{decimals}f}"
    return "" if entry is None else str(entry)


def save(table: Table, path: Path) -> None:
    header, rows = table
    write_rows(path, header, rows, lambda entry: _cell(entry, 4))


def describe(plan: Plan) -> str:
    units = "Pressures in bar, gas in thousand Sm3/day, oil and water in Sm3/day."
    parts = [units, layout(well_table(plan)), layout(line_table(plan)), "\n".join(summary(plan))]
    return "\n\n".join(parts)


def summary(plan: Plan) -> list[str]:
    report, wells = plan.report, plan.wells.values()
    split = report.decomposition
    facts = {
        "field": plan.field.name,
        "solved": f"{report.headline()}; {split.summary() if split else 'not decomposed'}",
        "oil": f"{plan.total('oil'):,.1f} {UNITS['oil']}",
        "proved gap": f"{percent(report.gap)} (objective {report.objective:,.1f}, "
        f"bound {report.bound:,.1f})",
        **{phase: _capacity_use(plan, phase) for phase in plan.capacity},
        "wells": f"{sum(well.line is not None for well in wells)} of {len(wells)} flowing, "
        f"{sum(well.limit == LINE_PRESSURE for well in wells)} held back by line pressure",
    }
    if edges := [f"{s.line} at {s.manifold}" for s in plan.segments.values() if s.at_table_edge]:
        facts["tables"] = f"{', '.join(edges)}: at the highest rate in the pipe table"
    return [f"{label:<12}{text}" for label, text in facts.items()]


def _capacity_use(plan: Plan, phase: str) -> str:
    use = f"{plan.total(phase):,.1f} of {plan.capacity[phase]:,.1f} {UNITS[phase]}"
    use += ", binding" if plan.binds(phase) else ", not binding"
    price = plan.prices[phase]
    if price is None:
        return f"{use}; this solve gave no price"
    return f"{use}; price {_cell(price, 3)} Sm3 of oil per {UNITS[phase].removesuffix('/day')}"
