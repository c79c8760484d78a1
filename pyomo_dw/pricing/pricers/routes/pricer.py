"""Pricing blocks that are one vehicle's route.

The rows must prove that every feasible point is one elementary route: flow is conserved, at most
one arc leaves the depot, and some level rises along every other cycle. Labelling then searches a
relaxation of the block, and its best route is optimal if it passes the block's own check.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array, vstack

from pyomo_dw.clock import Clock
from pyomo_dw.model.problem import TOLERANCE, Bools, Floats, Ints, Problem
from pyomo_dw.pricing.pricers.routes.graph import read_graph
from pyomo_dw.pricing.pricers.routes.labelling import Marks, Network, Search
from pyomo_dw.pricing.pricers.routes.resources import Potentials, Rows, forbids_subtours, knapsacks
from pyomo_dw.pricing.protocol import Priced, Pricer, Request

_MAX_COLUMNS = 30
_MAX_KNAPSACKS = 6
_MAX_DENSE = 20_000_000
_BEAM = 150
_BUDGET = 10.0  # work for one exact search


def route_pricer(block: Problem, fallback: Pricer) -> Pricer | None:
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
    relaxes_levels = rows.binaries[:, spare].sum(axis=1)[(rows.before >= 0) & (rows.after >= 0)]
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
    if len(spare) and driving:
        starts = np.flatnonzero(tail == 0)
        entries = np.ones(len(starts)), (np.repeat(spare, len(starts)), starts)
        expansion = expansion + csr_array(entries, shape=expansion.shape)
        limits = limits - extra
        potentials = Potentials(rows, rows.binaries @ expansion)

    resources = list(potentials.resources(tail, head))
    if not any(forbids_subtours(resource, tail, head) for resource in resources):
        return None
    resources += list(knapsacks(weights, limits, tail, head))[:_MAX_KNAPSACKS]
    network = Network(tail, head, resources)
    return RoutePricer(block, rows, network, tail, expansion, spare, fallback)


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


class RoutePricer:
    def __init__(
        self,
        block: Problem,
        rows: Rows,
        network: Network,
        tail: Ints,
        expansion: csr_array,
        spare: Ints,
        fallback: Pricer,
    ) -> None:
        self._block, self._rows, self._network, self._fallback = block, rows, network, fallback
        self._tail, self._expansion, self._by_arc = tail, expansion, csr_array(expansion.T)
        self._idle = np.zeros((1 + len(spare), block.n_cols))  # the points without a route
        self._idle[1:, spare] = 1.0
        pure = (rows.before < 0) & (rows.after < 0)
        broken = rows.limit + TOLERANCE < (rows.binaries @ self._idle.T).T
        self._idle = self._idle[~(broken & pure).any(axis=1)]

    def price(self, request: Request, clock: Clock) -> Priced:
        levels = self._rows.cols
        pairs = [col for pair in (*request.together, *request.apart) for col in pair]
        if request.cost[levels].any() or (pairs and np.isin(pairs, levels).any()):
            return self._fallback.price(request, clock)
        known = min((float(request.cost @ x) for x in request.known), default=math.inf)
        search = self._search(request, known)
        proved = search.run(_BEAM, math.inf, clock)
        if request.exact and not proved:
            proved = search.run(None, _BUDGET, clock)
        candidates = self._candidates(search.routes(_MAX_COLUMNS), request, known)
        points = [x for x in candidates if self._block.is_feasible(x) and request.admits(x)]
        work = search.work + 5e-4 + len(candidates) * (6e-5 + 1e-8 * self._block.matrix.nnz)
        bound = float((candidates @ request.cost).min(initial=search.best)) if proved else -math.inf
        best = min([known, *(float(request.cost @ x) for x in points)])
        if not request.exact or best <= bound + request.gap + 1e-9 or clock.expired():
            return Priced(bound, points, work=work)
        starts = sorted([*points, *request.known], key=lambda x: float(request.cost @ x))
        priced = self._fallback.price(replace(request, known=starts), clock)
        return Priced(
            max(bound, priced.bound), priced.points + points, priced.rays, work + priced.work
        )

    def _search(self, request: Request, cutoff: float) -> Search:
        cost = self._by_arc @ request.cost
        cost[self._by_arc @ (request.upper < 0.5).astype(float) > 0] = np.inf
        required = np.setdiff1d(np.flatnonzero(request.lower > 0.5), self._rows.cols)
        pairs = [np.array(p, dtype=int).reshape(-1, 2).T for p in (request.together, request.apart)]
        cols = np.unique(np.concatenate([required, *pairs], axis=None))
        on_arcs = self._expansion[cols].toarray().T > 0
        marks = Marks(on_arcs, *(np.searchsorted(cols, c) for c in (required, *pairs)))
        for arcs in on_arcs.T[marks.required]:
            for ends in (self._tail, self._network.head):
                if len(nodes := np.unique(ends[arcs])) == 1:  # a route passes a node only once
                    cost[(ends == nodes[0]) & ~arcs] = np.inf
        return Search(self._network, cost, marks, cutoff)

    def _candidates(self, routes: list[Ints], request: Request, known: float) -> Floats:
        """The routes and the idle points that could beat `known`, with their levels filled in."""
        taken = np.zeros((len(self._tail), len(routes)))
        for k, route in enumerate(routes):
            taken[route, k] = 1.0
        idle, levels = self._idle.copy(), self._rows.cols
        idle[:, levels] = np.clip(0.0, request.lower[levels], request.upper[levels])
        allowed = [x for x in idle if request.cost @ x < known and request.admits(x)]
        points = np.vstack([(self._expansion @ taken).T, *allowed])
        points[:, levels] = self._rows.least_levels(points, request.lower)
        return points
