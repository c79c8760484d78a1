"""Reduced-cost fixing: drop values that would lift the Lagrangian bound past the incumbent."""

from __future__ import annotations

import math

import numpy as np

from pyomo_dw.master.dual_bound import Certificate
from pyomo_dw.search.context import Context
from pyomo_dw.structure.region import Region


def fix(context: Context, region: Region, certificate: Certificate) -> Region | None:
    """The region without what cannot improve on the incumbent; None if nothing is left."""
    rows, layout = context.master.rows, region.layout
    reduced = rows.reduced_costs(certificate.prices)
    bound = rows.bound(certificate.prices, reduced, certificate.bounds, region)
    room = context.progress.cutoff(strict=True) - bound + 1e-7 * (1.0 + abs(bound))
    if not math.isfinite(room):
        return region
    lower, upper = region.lower.copy(), region.upper.copy()

    own = np.flatnonzero(
        context.form.integer[: layout.start[0]] & (np.abs(reduced[: layout.start[0]]) > 1e-6)
    )
    reach, rises = np.floor(room / np.abs(reduced[own])), reduced[own] > 0
    upper[own[rises]] = np.minimum(upper[own[rises]], region.lower[own[rises]] + reach[rises])
    lower[own[~rises]] = np.maximum(lower[own[~rises]], region.upper[own[~rises]] - reach[~rises])

    for variables, at_zero, at_one in context.pricing.conditional_optima(reduced, region):
        limit = certificate.bounds[layout.part[variables]] + room
        lower[variables[at_zero > limit]] = 1.0
        upper[variables[at_one > limit]] = 0.0

    changed = np.flatnonzero((lower != region.lower) | (upper != region.upper))
    if not len(changed):
        return region
    return context.form.propagate(region.narrowed(changed, lower[changed], upper[changed]))
