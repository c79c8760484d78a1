"""Recognise graph colouring: blocks with conflicts alone, of which few should open.

The blocks may differ as they do once symmetry is broken: in their vertices, in their cost, and in
being open already. A block that is open gets a vertex of its own, which is next to the other such
vertices and to all that the block cannot hold.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pyomo_dw.master.reformulation import Reformulation
from pyomo_dw.model.problem import TOLERANCE, Bools, Floats, Ints
from pyomo_dw.pricing.pricers.packing.conflicts import as_packing
from pyomo_dw.structure.rows import per_row

_MOST_VERTICES = 6_000  # their matrix is dense


@dataclass(frozen=True, eq=False)
class Graph:
    """Every solution is a colouring, but further rules may forbid some colourings.

    Blocks are in the order in which to use them: the open ones, and then the cheapest.
    """

    adjacent: Bools
    rows: Ints  # per vertex: the linking row that asks for it. The open blocks' vertices follow.
    cols: Ints  # by block and vertex: its column of the problem, or -1
    setups: Ints  # per block that is not open already: its set-up's column
    values: Floats  # per number of colours, from zero on: the least objective


def recognise(form: Reformulation) -> Graph | None:
    problem, root = form.problem, form.root
    if len(form.master_only) or form.unfolded or problem.nonlinear is not None:
        return None
    is_free = root.lower < root.upper
    if np.count_nonzero(form.cost[is_free]) > len(form.groups) or root.upper.max() > 1:
        return None
    rows, vertex = _vertices(form)
    if not 1 < len(rows) <= _MOST_VERTICES:
        return None
    adjacent, may_share = np.zeros((2, len(rows), len(rows)), dtype=bool)
    cols, setups = [], []
    for g, group in enumerate(form.groups):
        span, packing = root.layout.span(g), as_packing(form.blocks[g].problem)
        if packing is None or packing.weights.any():
            return None
        held = np.flatnonzero(vertex[span] >= 0)
        own, paid = vertex[span][held], np.flatnonzero((form.cost * is_free)[span]).tolist()
        if paid != ([] if packing.setup is None else [packing.setup]) or len(set(own)) < len(own):
            return None
        none = np.zeros((len(held), len(held)), dtype=bool)
        conflicts = none if packing.conflicts is None else packing.conflicts[np.ix_(held, held)]
        adjacent[np.ix_(own, own)] |= conflicts
        may_share[np.ix_(own, own)] |= ~conflicts
        cols.append(np.full((len(group.cols), len(rows)), -1))
        cols[-1][:, own] = group.cols[:, held]
        setups.append(group.cols[:, paid[0]] if paid else np.full(len(group.cols), -1))
    adjacent &= ~may_share
    if not adjacent.any() or adjacent.diagonal().any():
        return None
    return _in_order(form, adjacent, rows, np.vstack(cols), np.concatenate(setups))


def _vertices(form: Reformulation) -> tuple[Ints, Ints]:
    """The rows that need one of their binaries; and per variable, its place among them or -1."""
    linking, lower = form.linking, form.root.lower
    least, most = (per_row(op, linking.data, linking) for op in (np.minimum, np.maximum))
    needs = np.where(least > 0, form.row_lower, np.where(most < 0, -form.row_upper, 0.0))
    rows = np.flatnonzero((needs > 10 * TOLERANCE) & (abs(linking) @ np.abs(lower) == 0))
    entries, vertex = linking[rows].tocoo(), np.full(len(lower), -1)
    if len(np.unique(entries.col)) < entries.nnz or form.cost[entries.col].any():
        return rows[:0], vertex
    vertex[entries.col] = entries.row
    return rows, np.where(form.root.upper > 0, vertex, -1)


def _in_order(
    form: Reformulation, adjacent: Bools, rows: Ints, cols: Ints, setups: Ints
) -> Graph | None:
    is_open = setups < 0
    costs = np.where(is_open, 0.0, form.problem.cost[setups])
    if is_open.all() or costs[~is_open].min() <= 0:
        return None
    order = np.lexsort(((cols < 0).sum(axis=1), costs))
    barred = cols[order[: is_open.sum()]] < 0
    adjacent = np.block([[adjacent, barred.T], [barred, ~np.eye(len(barred), dtype=bool)]])
    values = form.problem.objective(form.problem.lower) + np.cumsum(np.append(0.0, costs[order]))
    return Graph(adjacent, rows, cols[order], setups[order[len(barred) :]], values)
