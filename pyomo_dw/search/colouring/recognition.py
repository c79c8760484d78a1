"""Recognise graph colouring: identical blocks with conflicts alone, of which few should open."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_dw.master.reformulation import Reformulation
from pyomo_dw.model.problem import TOLERANCE, Bools, Floats, Ints
from pyomo_dw.pricing.pricers.packing.conflicts import as_packing


@dataclass(frozen=True, eq=False)
class Graph:
    """Every solution has each vertex in an open block, and pays `cost` for each such block.

    Further linking rows may rule out some colourings.
    """

    adjacent: Bools
    variables: Ints  # per vertex: its variable of the block
    rows: Ints  # per vertex: a linking row that asks for it
    units: Floats  # per vertex: its coefficient there
    setup: int
    cost: float


def recognise(form: Reformulation) -> Graph | None:
    if len(form.groups) > 1 or len(form.master_only) or form.unfolded or not form.is_aggregated:
        return None
    block = form.blocks[0].problem
    if form.problem.nonlinear or block.upper.max() > 1 or np.count_nonzero(form.cost) != 1:
        return None
    packing = as_packing(block)
    if packing is None or packing.setup is None or packing.conflicts is None:
        return None
    if packing.weights.any() or packing.conflicts.diagonal().any() or form.cost[packing.setup] <= 0:
        return None
    rows = np.flatnonzero(np.diff(form.linking.indptr) == 1)
    entries = form.linking.indptr[rows]
    cols, units = form.linking.indices[entries], form.linking.data[entries]
    least = np.where(units > 0, form.row_lower[rows], form.row_upper[rows]) / units
    asking = np.flatnonzero((least > 1 - TOLERANCE) & (cols != packing.setup))
    variables, first = np.unique(cols[asking], return_index=True)
    if len(variables) != block.n_cols - 1:
        return None
    adjacent, own = packing.conflicts[np.ix_(variables, variables)], asking[first]
    cost = float(form.cost[packing.setup])
    return Graph(adjacent, variables, rows[own], units[own], packing.setup, cost)
