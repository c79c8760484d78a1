"""Branching that splits a job's start times in two: it starts by some time, or after it.

A linking row allows at most one of some arcs of path blocks. Each branch closes those on one side
of a node. That divides the solutions far more evenly than a single arc does, and leaves pricing a
shortest path (van den Akker, Hurkens and Savelsbergh, 2000).
"""

from __future__ import annotations

from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from pyomo_dw.master.reformulation import Reformulation
from pyomo_dw.master.solution import MasterSolution
from pyomo_dw.model.problem import Floats, Ints
from pyomo_dw.pricing.pricers.flows.acyclic import path_of
from pyomo_dw.search.branching.candidate import Candidate
from pyomo_dw.structure.region import Region

_LEAST_SHARE = 1e-4  # of a row on either side; below it the other rules take over

# Per linking row of arcs: its variables in some order, and their places in that order.
_Choice = tuple[str, int, Ints, Floats]
_known: WeakKeyDictionary[Reformulation, list[_Choice]] = WeakKeyDictionary()


def candidates(primal: MasterSolution, tolerance: float) -> list[Candidate]:
    """Only the job that is spread most widely, in cost and then in time.

    Probing would prefer others: a job that is free to move has few columns, and so seems dear.
    """
    if primal.form not in _known:
        _known[primal.form] = _choices(primal.form)
    form, totals = primal.form, primal.compact_totals
    is_used = totals > _LEAST_SHARE
    is_fractional = is_used & (np.abs(totals - np.round(totals)) > tolerance)
    found = []
    for kind, row, variables, places in _known[form]:
        used = np.flatnonzero(is_used[variables])
        if not is_fractional[variables[used]].any() or places[used[0]] == places[used[-1]]:
            continue
        shares, costs = totals[variables[used]], form.cost[variables[used]]
        shares = shares / shares.sum()
        # At the mean, both branches have to move the job about equally far.
        mean = shares @ places[used]
        middle = np.clip(mean, places[used[0]], np.nextafter(places[used[-1]], -np.inf))
        cut = int(np.searchsorted(places, middle, "right"))
        spread = shares @ np.abs(costs - shares @ costs), shares @ np.abs(places[used] - mean)
        child = partial(_child, variables[:cut], variables[cut:])
        late = float(shares[used >= cut].sum())
        found.append((spread, Candidate((kind, row, cut), kind, late, child)))
    return [max(found, key=lambda item: item[0])[1]] if found else []


def _child(early: Ints, late: Ints, region: Region, up: bool) -> Region:
    closed = np.zeros(len(region.layout.compact), dtype=bool)
    closed[early if up else late] = True
    return region.narrowed(np.flatnonzero(closed[region.layout.compact]), -np.inf, 0.0)


def _choices(form: Reformulation) -> list[_Choice]:
    """Each row's arcs by how far along the path they lie; with several groups, by group too."""
    rows = np.flatnonzero(form.demand.at_most_one)
    layout, along = form.root.layout, np.full(len(form.cost), np.nan)
    for group, block in enumerate(form.blocks if len(rows) else ()):
        if (flow := path_of(block)) is not None:
            along[layout.span(group)] = flow.tail[: block.problem.n_cols] / flow.n_nodes
    choices = []
    for row in rows.tolist():
        variables = form.linking.indices[form.linking.indptr[row] : form.linking.indptr[row + 1]]
        variables = variables[np.isfinite(along[variables])]
        for kind, key in (("window", along), ("machine", layout.part)):
            if len(variables) and np.ptp(key[variables]) > 0:
                ordered = variables[np.argsort(key[variables], kind="stable")]
                choices.append((kind, row, ordered, key[ordered].astype(float)))
    return choices
