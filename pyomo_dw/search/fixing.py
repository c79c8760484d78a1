"""Reduced-cost fixing: drop values that would lift the Lagrangian bound past the incumbent."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pyomo_dw.master.dual_bound import Certificate
from pyomo_dw.search.context import Context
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
    layout = region.layout
    costs, room = context.generation.costs(certificate.prices), room_left(context, certificate)
    reduced = costs.linear
    if not math.isfinite(room):
        return region
    lower, upper = region.lower.copy(), region.upper.copy()

    own = np.flatnonzero(
        context.form.integer[: layout.start[0]] & (np.abs(reduced[: layout.start[0]]) > 1e-6)
    )
    reach, rises = np.floor(room / np.abs(reduced[own])), reduced[own] > 0
    upper[own[rises]] = np.minimum(upper[own[rises]], region.lower[own[rises]] + reach[rises])
    lower[own[~rises]] = np.maximum(lower[own[~rises]], region.upper[own[~rises]] - reach[~rises])

    if region.listed is not None:
        listed = context.generation.inspection.within(certificate.prices, certificate.bounds + room)
        region = replace(region, listed=listed) if len(listed) < len(region.listed) else region
    priced = () if region.listed is not None else context.pricing.conditional_optima(costs, region)
    for variables, at_zero, at_one in priced:
        limit = certificate.bounds[layout.part[variables]] + room
        lower[variables[at_zero > limit]] = 1.0
        upper[variables[at_one > limit]] = 0.0

    changed = np.flatnonzero((lower != region.lower) | (upper != region.upper))
    if not len(changed):
        return region
    return context.form.propagate(region.narrowed(changed, lower[changed], upper[changed]))
