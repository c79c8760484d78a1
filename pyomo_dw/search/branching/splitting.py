"""The general rule for identical blocks: count the members on either side of a threshold.

Either at least n members have `x >= t`, or all but n - 1 have `x <= t - 1`. Being alike, they may
as well be the first ones, which become a part with that bound. Every step makes a part smaller
or tightens a bound, so the rule ends; on a part of one it is ordinary variable branching.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from pyomo_dw.master.solution import MasterSolution
from pyomo_dw.search.branching.candidate import Candidate, bound_child
from pyomo_dw.structure.region import Region


def candidates(primal: MasterSolution, tolerance: float) -> list[Candidate]:
    layout = primal.region.layout
    grouped = primal.form.root.layout.count[layout.group] > 1
    found = []
    for part in np.flatnonzero(grouped & ~primal.region.is_fixed).tolist():
        if any(abs(w - round(w)) > tolerance for _, w in primal.assignments(part)):
            found += _of_part(primal, part)
    fractional = [c for c in found if 1e-6 < c.fraction < 1 - 1e-6]
    return fractional or [c._replace(fraction=0.5) for c in found]


def _of_part(primal: MasterSolution, part: int) -> list[Candidate]:
    layout = primal.region.layout
    points, weights, is_ray = primal.dense(part)
    points, weights, compact = points[~is_ray], weights[~is_ray], layout.compact[layout.span(part)]
    found = []
    for j in np.flatnonzero(primal.form.integer[compact] & (np.ptp(points, axis=0) > 0.5)).tolist():
        thresholds = np.unique(points[:, j])[1:]
        counts = weights @ (points[:, [j]] >= thresholds)
        best = int(np.argmax(np.abs(counts - np.round(counts))))
        members = min(max(math.ceil(counts[best] - 1e-6), 1), int(layout.count[part]))
        child = partial(_child, part, j, float(thresholds[best]), members)
        key = ("count", int(compact[j]), float(thresholds[best]))
        found.append(Candidate(key, "count", counts[best] - members + 1, child))
    return found


def _child(part: int, j: int, threshold: float, members: int, region: Region, up: bool) -> Region:
    region, own = region.split(part, members if up else region.layout.count[part] - members + 1)
    return bound_child(region.layout.start[own] + j, threshold - 1, threshold, region, up)
