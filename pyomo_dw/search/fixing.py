"""Reduced-cost fixing: drop values that would lift the Lagrangian bound past the incumbent."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pyomo_dw.master.dual_bound import Certificate
from pyomo_dw.model.problem import Floats
from pyomo_dw.search.context import Context
from pyomo_dw.search.reduction import RootFixing
from pyomo_dw.structure.region import Region


def certified_bound(context: Context, certificate: Certificate) -> float:
    """What the certificate proves for the master's region."""
    rows, region = context.master.rows, context.master.region
    reduced = rows.reduced_costs(certificate.prices)
    return rows.bound(certificate.prices, reduced, certificate.bounds, region)


def room_left(context: Context, certificate: Certificate) -> float:
    """How far that bound may rise before the node is lost."""
    bound = certified_bound(context, certificate)
    return context.progress.cutoff(strict=True) - bound + 1e-7 * (1.0 + abs(bound))


def fix(context: Context, region: Region, certificate: Certificate) -> Region | None:
    """The region without what cannot improve on the incumbent; None if nothing is left."""
    room = room_left(context, certificate)
    if not math.isfinite(room):
        return region
    lower, upper, n = region.lower.copy(), region.upper.copy(), region.layout.start[0]
    reduced = context.master.rows.reduced_costs(certificate.prices)[:n]
    own = np.flatnonzero(context.form.integer[:n] & (np.abs(reduced) > 1e-6))
    reach, rises = np.floor(room / np.abs(reduced[own])), reduced[own] > 0
    upper[own[rises]] = np.minimum(upper[own[rises]], region.lower[own[rises]] + reach[rises])
    lower[own[~rises]] = np.maximum(lower[own[~rises]], region.upper[own[~rises]] - reach[~rises])
    if region.listed is not None:
        listed = context.generation.inspection.within(certificate.prices, certificate.bounds + room)
        region = replace(region, listed=listed) if len(listed) < len(region.listed) else region
    else:
        at_zero, at_one = _rises(context, certificate, room)
        lower[at_zero > room], upper[at_one > room] = 1.0, 0.0
    changed = np.flatnonzero((lower != region.lower) | (upper != region.upper))
    if not len(changed):
        return region
    return context.form.propagate(region.narrowed(changed, lower[changed], upper[changed]))


def root_fixing(context: Context, certificate: Certificate) -> RootFixing | None:
    """What the root, which the master holds, proves for each value of each 0-1 variable."""
    region, bound = context.master.region, certified_bound(context, certificate)
    if not math.isfinite(bound) or region.layout is not context.form.root.layout:
        return None
    at_zero, at_one = _rises(context, certificate, room_left(context, certificate))
    n = region.layout.start[0]
    is_binary = (context.form.integer & (region.lower == 0) & (region.upper == 1))[:n]
    reduced = context.master.rows.reduced_costs(certificate.prices)[:n]
    at_zero[:n], at_one[:n] = np.where(is_binary, [-reduced, reduced], -np.inf)
    at_zero[region.lower >= 1], at_one[region.upper <= 0] = np.inf, np.inf
    return RootFixing(bound, *context.form.on_columns(bound + at_zero, bound + at_one))


def _rises(context: Context, certificate: Certificate, room: float) -> tuple[Floats, Floats]:
    """Per variable of the master's region: how far the bound rises with it at zero, and at one."""
    master, prices = context.master, certificate.prices
    rises = np.full((2, len(master.region.lower)), -np.inf)
    costs, known = context.generation.costs(prices), master.known(prices, 1)
    for variables, *optima in context.pricing.conditional_optima(costs, master.region, known, room):
        rises[:, variables] = optima - certificate.bounds[master.region.layout.part[variables]]
    return rises[0], rises[1]
