"""A solved model as a production plan: for the screen and as CSV."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from pyomo.environ import value

from examples.troll import screening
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
from examples.troll.worth import Worth
from pyomo_dw.report.summary import percent

LINE_PRESSURE = "line pressure"
UNITS_USED = "Pressures in bar, gas in thousand Sm3/day, oil and water in Sm3/day."
OUT_OF_SERVICE = "out of service"
_REACHED = 0.999  # the share of a limit from which it counts as reached
_DROP_ERROR = 0.5  # bar; about what a pressure gauge on a line can tell


@dataclass(frozen=True)
class WellPlan:
    name: str
    manifold: str
    line: str | None
    pressure: float | None  # at the wellhead
    rates: Floats
    opening: float  # of the choke, from 0 to 1
    limit: str  # why it is shut in, or gives no more; empty where the plan chokes it by choice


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
    report: Any  # the solver's
    worth: Callable[[str], Worth]  # of more gas or water capacity; solves again when first asked

    def total(self, phase: str) -> float:
        return float(sum(well.rates[PHASES.index(phase)] for well in self.wells.values()))

    def binds(self, phase: str) -> bool | None:
        """Whether more of this capacity gives more oil. None if a limit cut the solves short."""
        return self.worth(phase).binds

    @property
    def prices(self) -> dict[str, float | None]:
        """Oil per unit of added capacity."""
        return {phase: self.worth(phase).price for phase in self.capacity}

    def routing(self) -> Routing:
        return {name: well.line for name, well in self.wells.items()}


def extract(field: Field, m: Any, report: Any, worth: Callable[[str], Worth]) -> Plan:
    """The plan that is loaded on the model `m`."""
    segments = {
        (segment.manifold, segment.line): segment
        for cluster in field.clusters
        for line in cluster.lines
        for segment in _segments(field, cluster, line, m)
    }
    plan = Plan(
        field,
        {well.name: _well(field, cluster, k, well, m) for cluster, k, well in field.wells()},
        segments,
        {phase: float(value(m.capacity[phase])) for phase in m.capacity},
        report,
        worth,
    )
    for cluster, manifold, well in field.wells():
        if (own := plan.wells[well.name]).line is None and not own.limit:
            reason = _why_shut_in(plan, cluster, manifold, well, hasattr(m, "changes"))
            plan.wells[well.name] = replace(own, limit=reason)
    return plan


def _why_shut_in(
    plan: Plan, cluster: Cluster, manifold: Manifold, well: Well, counts_changes: bool
) -> str:
    """What rules the well out, or else what stands in its way in this plan."""
    if reason := screening.obstacle(plan.field, cluster, manifold, well, plan.capacity):
        return f"cannot flow: {reason}"
    if not well.rates[:, 1].any():
        return "its curve has no oil"
    for phase, capacity in plan.capacity.items():
        least, left = well.rates[:, PHASES.index(phase)].min(), max(capacity - plan.total(phase), 0)
        if least > left:
            return f"{phase} capacity: it needs {least:,.1f}, and other wells leave {left:,.1f}"
    reasons = {line: _line_obstacle(plan, cluster, manifold, well, line) for line in cluster.lines}
    if all(reasons.values()):
        return screening.per_line(reasons)
    if counts_changes:
        return "opening it is not worth a change, or no change is left"
    return "with its back-pressure, opening it gains no more than the proved gap"


def _line_obstacle(plan: Plan, cluster: Cluster, manifold: Manifold, well: Well, line: str) -> str:
    pressure, highest = plan.segments[manifold.name, line].inlet, well.pressures[-1]
    if pressure > highest:
        return f"the line's {pressure:,.1f} bar is above its highest pressure, {highest:,.1f}"
    passed = screening.path(cluster, manifold)
    for each in passed:
        table, rates = each.pipes[line], plan.segments[each.name, line].rates
        for a, (phase, axis) in enumerate(zip(PHASES, table.axes, strict=True)):
            if rates[a] + well.rates[:, a].min() > axis[-1]:
                return f"pipe table {table.name!r} has no room left for its {phase}"
            if rates[a] + well.rates[:, a].max() < axis[0]:
                return f"the line's {phase} would be below pipe table {table.name!r}"
    sharing = (plan.wells[other.name] for other in cluster.wells())
    held = [other.name for other in sharing if (other.line, other.limit) == (line, LINE_PRESSURE)]
    return f"it would share the line with {held[0]}, held back by its pressure" if held else ""


def _rates(m: Any, wells: Sequence[Well], line: str) -> Floats:
    rates = [sum(value(m.well_rate[well.name, line, p]) for well in wells) for p in PHASES]
    return np.round(rates, 6).clip(0.0) + 0.0  # without the solver's noise


def _well(field: Field, cluster: Cluster, manifold: Manifold, well: Well, m: Any) -> WellPlan:
    name = well.name
    line = next((line for line in cluster.lines if value(m.route[name, line]) > 0.5), None)
    if line is None:
        limit = "" if value(m.in_service[name]) else OUT_OF_SERVICE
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
        worth = plan.worth(phase)
        rows.append([f"{phase}_capacity", capacity, UNITS[phase]])
        rows.append(
            [f"{phase}_binds", {True: "yes", False: "no", None: "unknown"}[worth.binds], ""]
        )
        rows.append([f"{phase}_price", worth.price, f"Sm3/day of oil per {UNITS[phase]}"])
        rows.append([f"{phase}_price_step", worth.extra if worth.binds else None, UNITS[phase]])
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
    tables = map(layout, (well_table(plan), line_table(plan)))
    parts = [UNITS_USED, *tables, "\n".join(summary(plan))]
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
    lines = [*facts.items(), *(("warning", text) for text in warnings(plan))]
    return [f"{label:<12}{text}" for label, text in lines]


def warnings(plan: Plan) -> list[str]:
    gas, water = plan.capacity["gas"], plan.capacity["water"]
    field = replace(plan.field, gas_capacity=gas, water_capacity=water)
    return [*screening.warnings(field), *_lift_warnings(plan)]


def _lift_warnings(plan: Plan) -> Iterator[str]:
    """Where the plan leaves a VFPPROD table, or the grid that samples it is too coarse."""
    manifolds = {k.name: k for cluster in plan.field.clusters for k in cluster.manifolds}
    for segment in plan.segments.values():
        source = manifolds[segment.manifold].pipes[segment.line].source
        if source is None or not segment.rates.any():
            continue
        where = f"{segment.line} at {segment.manifold}, VFPPROD table {source.table.number}"
        planned, tabulated = segment.inlet - segment.outlet, source.drop(segment.rates)
        if outside := source.outside(segment.rates):
            yield f"{where}: {outside}, so the drop is an estimate. Widen the table."
        elif abs(planned - tabulated) > _DROP_ERROR:
            yield f"{where}: the plan has a drop of {planned:.1f} bar, the table {tabulated:.1f}."


def _capacity_use(plan: Plan, phase: str) -> str:
    use = f"{plan.total(phase):,.1f} of {plan.capacity[phase]:,.1f} {UNITS[phase]}"
    worth, unit = plan.worth(phase), UNITS[phase].removesuffix("/day")
    if worth.binds is None:
        return f"{use}; no price, since solving with more was cut short"
    use += ", binding" if worth.binds else ", not binding"
    use += f"; price {_cell(worth.price, 3)} Sm3 of oil per {unit}"
    if worth.binds:
        use += f"\n{'':12}{worth.extra:,.1f} more gives {worth.gain:,.1f} Sm3/day of oil"
        use += f" (at most {worth.at_most:,.1f})"
        return use + "; a small step showed no gain" * worth.is_lumpy
    if worth.at_most >= 0.05:
        use += f"\n{'':12}no amount of it gives over {worth.at_most:,.1f} Sm3/day more oil"
    return use
