"""Checks of a field before it is solved: wells that cannot flow, and numbers that look mistyped."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from examples.troll.field import PHASES, UNITS, Cluster, Field, Floats, Manifold, PipeTable, Well

# Ratios to the other wells' median that suggest another unit: psi is 14.5, and Sm3 of gas 1,000.
_ODD_RATIOS = {"wellhead pressure": 7.0, "gas": 100.0, "oil": 100.0}
_ODD_CAPACITY = 100.0  # times all the gas that the wells can give
_SLACK = 1e-6


class _Limit(NamedTuple):
    excess: Floats  # at each point of a curve; the well can flow only where it is 0 or less
    reason: str  # if it can at none


def warnings(field: Field) -> list[str]:
    found = []
    for cluster, manifold, well in field.wells():
        if not well.in_service:
            continue
        if reason := obstacle(field, cluster, manifold, well, field.capacities()):
            found.append(f"{well.name} cannot flow: {reason}. Check the numbers and their units.")
        elif doubt := next(_doubts(field, cluster, manifold, well), ""):
            found.append(f"{well.name}: {doubt}. Check the numbers and their units.")
    if field.gas_capacity > _ODD_CAPACITY * field.most("gas") > 0:
        found.append(
            f"The gas capacity is over {_ODD_CAPACITY:g} times what the wells can give. "
            f"Check that both are in {UNITS['gas']}."
        )
    return found


def path(cluster: Cluster, manifold: Manifold) -> tuple[Manifold, ...]:
    """The manifolds whose segments lead from this one to the platform, nearest that first."""
    return cluster.manifolds[: cluster.manifolds.index(manifold) + 1]


def obstacle(
    field: Field, cluster: Cluster, manifold: Manifold, well: Well, capacity: Mapping[str, float]
) -> str:
    """Why no plan can have this well flowing. Empty if nothing simple rules it out."""
    own, reasons = list(_own_limits(well, capacity)), {}
    for line in cluster.lines:
        limits = [*_line_limits(field, cluster, manifold, well, line), *own]
        reasons[line] = next((each.reason for each in limits if each.excess.min() > _SLACK), "")
        if not reasons[line]:
            if _meets_all(np.array([each.excess for each in limits])):
                return ""
            reasons[line] = "no point of its curve meets its pressure and rate limits together"
    return per_line(reasons)


def per_line(reasons: dict[str, str]) -> str:
    if len(set(reasons.values())) == 1:
        return next(iter(reasons.values()))
    return "; ".join(f"on {line}, {reason}" for line, reason in reasons.items())


def _meets_all(excess: Floats) -> bool:
    """Whether some point of the piecewise linear curve is within every limit (a row each)."""
    for start, end in zip(excess.T[:-1] - _SLACK, excess.T[1:] - _SLACK, strict=True):
        if ((start > 0) & (end > 0)).any():
            continue
        enters = [a / (a - b) for a, b in zip(start, end, strict=True) if a > 0]
        leaves = [a / (a - b) for a, b in zip(start, end, strict=True) if b > 0]
        if max(enters, default=0.0) <= min(leaves, default=1.0):
            return True
    return False


def _own_limits(well: Well, capacity: Mapping[str, float]) -> Iterator[_Limit]:
    if well.max_liquid is not None:
        reason = f"its whole curve is above its liquid limit of {well.max_liquid:,.1f}"
        yield _Limit(well.rates[:, 1:].sum(axis=1) - well.max_liquid, reason)
    for phase, limit in capacity.items():
        rates = well.rates[:, PHASES.index(phase)]
        reason = f"its lowest {phase} rate, {rates.min():,.1f}, is above the {phase} capacity"
        yield _Limit(rates - limit, reason)


def _line_limits(
    field: Field, cluster: Cluster, manifold: Manifold, well: Well, line: str
) -> Iterator[_Limit]:
    pressure = field.separator_pressure
    for k, passed in enumerate(path(cluster, manifold)):
        table = passed.pipes[line]
        pressure += table.drop.min()
        for a, (phase, axis) in enumerate(zip(PHASES, table.axes, strict=True)):
            rates, reason = well.rates[:, a], _outside(well, table, a)
            yield _Limit(rates - axis[-1], reason)
            others = sum(w.rates[:, a].max() for w in cluster.wells(k) if w is not well)
            yield _Limit(axis[0] - others - rates, f"{reason}, even with all the wells' {phase}")
    reason = (
        f"its highest wellhead pressure, {well.pressures[-1]:,.1f} bar, "
        f"is below the lowest possible line pressure, {pressure:,.1f} bar"
    )
    yield _Limit(pressure - well.pressures, reason)


def _outside(well: Well, table: PipeTable, a: int) -> str:
    rates, axis = well.rates[:, a], table.axes[a]
    return (
        f"its curve lies wholly outside pipe table {table.name!r} ({PHASES[a]} {rates.min():,.1f} "
        f"to {rates.max():,.1f} against {axis[0]:,.1f} to {axis[-1]:,.1f} {UNITS[PHASES[a]]})"
    )


def _peaks(well: Well) -> Floats:
    return np.array([well.pressures[-1], *well.rates[:, :2].max(axis=0)])


def _doubts(field: Field, cluster: Cluster, manifold: Manifold, well: Well) -> Iterator[str]:
    """What is odd about a well that may flow."""
    for line in cluster.lines:
        for table in (passed.pipes[line] for passed in path(cluster, manifold)):
            for a, axis in enumerate(table.axes):
                if well.rates[:, a].min() > axis[-1]:
                    yield f"{_outside(well, table, a)}, so it cannot use line {line}"
                if well.rates[:, a].max() < axis[0]:
                    yield f"{_outside(well, table, a)}, so it cannot flow alone in line {line}"
    if not well.rates[:, 1].any():
        yield "its curve has no oil"
    if well.rates[-1, 1] > well.rates[0, 1]:
        yield "its oil rate rises with its wellhead pressure"
    if len(others := [_peaks(w) for _, _, w in field.wells() if w is not well]) > 1:
        peaks = zip(_ODD_RATIOS.items(), _peaks(well), np.transpose(others), strict=True)
        for (name, ratio), own, rest in peaks:
            usual = np.median(rest)
            is_alone = not rest.min() / 2 <= own <= 2 * rest.max()
            if usual > 0 and is_alone and not usual / ratio <= own <= usual * ratio:
                yield f"its {name} reaches {own:,.6g}, against {usual:,.6g} for a typical well"
