"""Recognising a block as one vehicle's route.

The rows must prove that every feasible point is one elementary route: flow is conserved, at most
one arc leaves the depot, and some level rises along every other cycle. What is read of the other
rows is a relaxation of the block, so points are checked against it afterwards.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse import csr_array, vstack

from pyomo_dw.model.problem import TOLERANCE, Bools, Floats, Ints, Problem
from pyomo_dw.pricing.pricers.routes.commodities import Commodities
from pyomo_dw.pricing.pricers.routes.graph import read_graph
from pyomo_dw.pricing.pricers.routes.network import Network
from pyomo_dw.pricing.pricers.routes.resources import Potentials, Rows, forbids_subtours, knapsacks

_MAX_KNAPSACKS = 6  # more resources leave hardly any dominance
_MAX_DENSE = 20_000_000  # entries of the rows over arcs alone


@dataclass(frozen=True, eq=False)
class RouteBlock:
    network: Network
    arcs: Ints  # their columns
    expansion: csr_array  # columns by arcs: the binaries that each arc sets
    levels: Ints  # the columns that are not binary
    arc_of: Ints  # per column: the arc whose flow it is, or -1
    spare: Ints  # at most one binary, which a point without arcs may set


_read: WeakKeyDictionary[Problem, RouteBlock | None] = WeakKeyDictionary()


def read_route(block: Problem) -> RouteBlock | None:
    """The block as a route, if it is one. Pricing, cuts and heuristics share the answer."""
    if block not in _read:
        _read[block] = _recognise(block)
    return _read[block]


def _recognise(block: Problem) -> RouteBlock | None:
    binary = block.integer & (block.lower >= 0) & (block.upper <= 1)
    if binary.all() or ((block.row_lower == 0) & (block.row_upper == 0)).sum() < 2:
        return None
    graph = None if block.nonlinear else read_graph(block, binary)
    if graph is None or not len(graph.arcs):
        return None
    rows, expansion = Rows(block, binary), graph.expansion(block.n_cols)
    on_arcs = rows.binaries @ expansion
    # Binaries that are neither arcs nor sums of arcs: "stays at home" or "is paid for".
    spare = np.flatnonzero(binary & (block.upper > 0) & (np.diff(expansion.indptr) == 0))
    spare = np.setdiff1d(spare, [col for col, _ in graph.sums])
    pure = np.flatnonzero((rows.before < 0) & (rows.after < 0))
    if len(spare) > 1 or len(pure) * len(graph.arcs) > _MAX_DENSE:
        return None
    relaxes_levels = rows.binaries[:, spare].sum(axis=1)[(rows.before >= 0) & (rows.after >= 0)] < 0
    if relaxes_levels.any() or any(col in side for col in spare for _, side in graph.sums):
        return None  # it could then open a subtour

    potentials = Potentials(rows, on_arcs)
    tail, head = _number_from_depot(graph.tail, graph.head, potentials.arc)
    sums = expansion[np.flatnonzero(np.diff(expansion.indptr) > 1)]  # binary, so at most one
    weights = vstack([on_arcs[pure], sums]).toarray()
    limits = np.r_[rows.limit[pure], np.ones(sums.shape[0])]
    extra = np.r_[rows.binaries[pure][:, spare].sum(axis=1), np.zeros(sums.shape[0])]
    if not (tail == 0).any() or not (head == 0).any():
        return None
    driving = _spare_when_driving(weights, extra, limits, tail == 0, head == 0)
    if driving is None or (len(spare) and math.isnan(driving)):
        return None
    room = limits - np.minimum(extra, 0.0)  # whatever the spare binary does
    if len(spare) and driving:
        starts = np.flatnonzero(tail == 0)
        entries = np.ones(len(starts)), (np.repeat(spare, len(starts)), starts)
        expansion = expansion + csr_array(entries, shape=expansion.shape)
        limits = limits - extra
        potentials = Potentials(rows, rows.binaries @ expansion)

    resources = list(potentials.resources(tail, head))
    has_no_cycles = any(forbids_subtours(resource, tail, head) for resource in resources)
    arc_of = np.full(block.n_cols, -1)
    if 2 * len(rows.cols) >= len(tail) and (
        has_no_cycles or _passes_once(weights, room, tail, head)
    ):
        commodities = Commodities(block, binary, expansion, spare)
        resources += commodities.resources(tail, head)
        arc_of = commodities.arc_of
    if not (has_no_cycles or any(forbids_subtours(r, tail, head) for r in resources)):
        return None
    resources += list(knapsacks(weights, limits, tail, head))[:_MAX_KNAPSACKS]
    network = Network(tail, head, resources)
    return RouteBlock(network, graph.arcs, expansion, rows.cols, arc_of, spare)


def _passes_once(weights: Floats, limits: Floats, tail: Ints, head: Ints) -> bool:
    """Whether, at each node but the depot, some row allows only one arc in or only one out."""
    size = max(tail.max(), head.max()) + 1
    plain = weights.min(axis=1) >= 0
    heavy = csr_array(2 * weights[plain] > limits[plain, None] + TOLERANCE, dtype=float)
    once = np.zeros(size, dtype=bool)
    for ends in (tail, head):
        degree = np.bincount(ends, minlength=size)
        at_node = csr_array((np.ones(len(ends)), (np.arange(len(ends)), ends)), (len(ends), size))
        once |= (degree <= 1) | ((heavy @ at_node).toarray() == degree).any(axis=0)
    return bool(once[1:].all())


def _number_from_depot(tail: Ints, head: Ints, timed: Ints) -> tuple[Ints, Ints]:
    """The depot is the node without a row, or else the one with most arcs that set no level."""
    if (tail == 0).any():
        return tail, head
    untimed = np.ones(len(tail))
    untimed[timed] = 0.0
    depot = np.bincount(np.r_[tail, head], np.tile(untimed, 2)).argmax()
    return np.where(tail == depot, 0, tail), np.where(head == depot, 0, head)


def _spare_when_driving(
    weights: Floats, extra: Floats, limits: Floats, *sides: Bools
) -> float | None:
    """The spare binary's value on any route, NaN if open; None if the depot allows two routes."""
    plain = weights.min(axis=1) >= 0
    once, value = False, math.nan
    for side in sides:
        least = weights[:, side].min(axis=1)
        room = limits + TOLERANCE
        once |= (
            side.sum() == 1
            or (plain & (least > 0) & (2 * least + np.minimum(extra, 0) > room)).any()
        )
        if (plain & (extra > 0) & (least + extra > room)).any():
            value = 0.0
        elif (plain & (extra < 0) & (least > room)).any():
            value = 1.0
    return value if once else None
