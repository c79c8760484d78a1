"""Recognising a supply network: flow enters behind set-ups, and then moves freely to the demands.

That is one product of a production plan, with any plants, stocks, backlogs and deliveries.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from pyomo_dw.model.problem import Bools, Floats, Ints, Problem
from pyomo_dw.presolve.entries import Entries
from pyomo_dw.structure.gates import find_gates
from pyomo_dw.structure.networks.incidence import orientation
from pyomo_dw.structure.rows import UnitRows

_MOST_NODES = 400


class SupplyNetwork(NamedTuple):
    """Its nodes are rows that ask for at least some inflow less outflow. A last one takes waste."""

    rows: Ints
    demand: Floats  # per row; negative for an initial stock
    # The *inlets* are columns that bring flow from outside. Only they may be in other rows too.
    inlets: Ints
    fed: Ints  # per inlet: its node
    gate: Ints  # per inlet: the column of its set-up, or -1
    # The other arcs
    tail: Ints
    head: Ints
    cols: Ints  # -1 for the surplus of a row


def supply_network(block: Problem) -> SupplyNetwork | None:
    if block.integer.all():
        return None
    gate, units, entries = (
        find_gates(block, block.integer).gate,
        UnitRows(block),
        Entries(block.matrix),
    )
    is_limit = units.plain & (units.lower <= 0) & (units.lower < units.upper)
    is_flow = ~block.integer & (block.lower == 0)
    rows = np.flatnonzero(units.unit & ~is_limit & ~entries.any(~is_flow[entries.col]))
    nodes = Entries(block.matrix[rows])
    uses = np.bincount(nodes.col, minlength=block.n_cols)
    is_gated = (uses > 0) & (gate >= 0)
    if not is_gated.any() or uses.max() > 2 or len(rows) > _MOST_NODES:
        return None
    if (flip := _inflow_signs(nodes, is_gated)) is None:
        return None
    ends = np.full((2, block.n_cols), len(rows))
    ends[(nodes.a * nodes.spread(flip) > 0).astype(int), nodes.col] = nodes.row
    tail, head = ends
    is_inlet, is_arc = (uses > 0) & (tail == len(rows)), tail < len(rows)
    has_side_rows = np.bincount(entries.col, minlength=block.n_cols) > uses
    least, most = np.sort(
        np.array([units.lower, units.upper])[:, rows] * flip * np.sign(units.scale[rows]), axis=0
    )
    if (is_arc & has_side_rows).any() or np.isinf(least).any() or least.max() <= 0:
        return None
    inlets, arcs, loose = (np.flatnonzero(chosen) for chosen in (is_inlet, is_arc, least < most))
    return SupplyNetwork(
        rows,
        least,
        inlets,
        head[inlets],
        gate[inlets],
        np.append(tail[arcs], loose),
        np.append(head[arcs], np.full(len(loose), len(rows))),
        np.append(arcs, np.full(len(loose), -1)),
    )


def _inflow_signs(nodes: Entries, is_gated: Bools) -> Floats | None:
    """Per row: the sign with which it conserves flow, and counts what set-ups bring as positive."""
    signs, count = np.sign(nodes.a), len(nodes.lengths)
    if (flip := orientation(nodes.row, nodes.col, signs, count)) is None:
        return None
    pattern = csr_array(abs(nodes.matrix))
    part = connected_components(pattern @ pattern.T, directed=False)[1]
    votes = np.bincount(part, flip * nodes.sum(signs * is_gated[nodes.col]))
    return np.where(votes[part] < 0, -flip, flip)
