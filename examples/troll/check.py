"""Recomputing a plan from its routing and wellhead pressures alone, without the MILP."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.interpolate import PchipInterpolator, RegularGridInterpolator

from examples.troll.field import PHASES, UNITS, Field, Floats, PipeTable
from examples.troll.plan import Plan
from examples.troll.synthetic import Physics


class Reference(NamedTuple):
    """What a plan is checked against."""

    description: str
    rates: dict[str, Callable[[float], Floats]]  # per well, of its wellhead pressure
    drop: dict[str, Callable[[Floats], float]]  # per pipe table, of the rates


def nonlinear(physics: Physics) -> Reference:
    return Reference(
        "the nonlinear well and pipe models",
        {name: well.rates for name, well in physics.wells.items()},
        {name: pipe.drop for name, pipe in physics.pipes.items()},
    )


def interpolated(field: Field) -> Reference:
    """For a field known only by its tables: monotone cubic wells and trilinear pipes."""

    def trilinear(table: PipeTable) -> Callable[[Floats], float]:
        grid = RegularGridInterpolator(table.axes, table.drop, bounds_error=False, fill_value=None)
        return lambda rates: float(grid(rates)[0]) if rates.any() else 0.0

    return Reference(
        "nonlinear interpolation of the field's tables",
        {well.name: PchipInterpolator(well.pressures, well.rates) for _, _, well in field.wells()},
        {name: trilinear(table) for name, table in field.pipes().items()},
    )


class Worst(NamedTuple):
    size: float
    where: str


@dataclass(frozen=True)
class Check:
    plan: Plan
    against: str
    pressure_error: Worst  # of a line at a manifold
    rate_errors: dict[str, Worst]  # of a well, per phase
    shortfall: Worst  # by which a line's pressure exceeds that of a well flowing into it
    totals: dict[str, float]

    def __str__(self) -> str:
        errors = {"line pressure error": (self.pressure_error, "bar")}
        errors |= {f"{p} rate error": (self.rate_errors[p], UNITS[p]) for p in PHASES}
        errors["wellhead shortfall"] = (self.shortfall, "bar")
        lines = [f"Checked against {self.against}:"]
        for label, ((size, where), unit) in errors.items():
            lines.append(f"  largest {label:<20}{size:9.2f} {unit}" + f" ({where})" * (size > 0))
        for phase, total in self.totals.items():
            planned = f"planned {self.plan.total(phase):,.1f}"
            if (excess := total - self.plan.capacity.get(phase, np.inf)) > 0.05:
                planned += f"; {excess:,.1f} over capacity"
            lines.append(f"  field {phase:<22}{total:9,.1f} {UNITS[phase]} ({planned})")
        return "\n".join(lines)


def check(plan: Plan, reference: Reference) -> Check:
    """Hold each wellhead at its planned pressure, and compare what then flows with the plan."""
    flowing = {name: well for name, well in plan.wells.items() if well.pressure is not None}
    rates = {name: reference.rates[name](well.pressure or 0.0) for name, well in flowing.items()}
    pressures = dict(_line_pressures(plan, rates, reference))
    misses = {f"{s[1]} at {s[0]}": abs(pressures[s] - plan.segments[s].inlet) for s in pressures}
    shortfalls = {
        name: pressures[well.manifold, well.line] - (well.pressure or 0.0)
        for name, well in flowing.items()
        if well.line
    }
    rate_errors = {
        phase: _worst({name: abs(rates[name][k] - w.rates[k]) for name, w in flowing.items()})
        for k, phase in enumerate(PHASES)
    }
    totals = {phase: float(sum(q[k] for q in rates.values())) for k, phase in enumerate(PHASES)}
    return Check(
        plan, reference.description, _worst(misses), rate_errors, _worst(shortfalls), totals
    )


def _line_pressures(
    plan: Plan, rates: dict[str, Floats], reference: Reference
) -> Iterator[tuple[tuple[str, str], float]]:
    """Each line's pressure at each manifold, from the separator outwards."""
    for cluster in plan.field.clusters:
        for line in cluster.lines:
            pressure = plan.field.separator_pressure
            for k, manifold in enumerate(cluster.manifolds):
                fed = [rates[w.name] for w in cluster.wells(k) if plan.wells[w.name].line == line]
                if fed:
                    pressure += reference.drop[manifold.pipes[line].name](np.sum(fed, axis=0))
                yield (manifold.name, line), pressure


def _worst(errors: dict[str, float]) -> Worst:
    return max([Worst(0.0, ""), *(Worst(float(size), where) for where, size in errors.items())])
