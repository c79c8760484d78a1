"""Pricing a supply network as a facility location problem, whose LP is far tighter.

A variable for each source and demand says how much goes along the shortest path between them, and
is at most that demand times the source's set-up. See Krarup and Bilde, "Plant location, set
covering and economic lot size", 1977. Bounds on the arcs are left out, so points are checked.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from scipy.sparse import block_array, csgraph, csr_array

from pyomo_dw.clock import Clock, Stopped
from pyomo_dw.model.problem import Bools, Floats, Ints, Problem
from pyomo_dw.pricing.pricers.general.location.network import SupplyNetwork, supply_network
from pyomo_dw.pricing.pricers.general.mip.solver import MOST_ROWS, BlockMip
from pyomo_dw.pricing.protocol import Priced, Pricer, Request
from pyomo_dw.structure.rows import selection

_PYTHON = 4e-4  # seconds around a search
_MOST_WORK, _HEURISTIC_WORK = 3.0, 1e-3  # for one search, and for one that need not be exact
_MOST_PAIRS = 20_000
_FEW_NODES = 12  # after a larger search, the next one begins by adding the limits that it lacks
_CUT_ROUNDS, _CUT_ROUND = 12, 1e-3  # and the seconds of Python for each
_CUTS_PER_DEMAND = 8  # beyond them the slack ones leave
_VIOLATED = 0.01  # of a demand
_COLUMNS = 2


def location_pricer(block: Problem, fallback: Pricer) -> LocationPricer | None:
    network = supply_network(block)
    if network is None or not len(network.inlets) or block.n_rows > MOST_ROWS / 2:
        return None
    if len(network.inlets) * (network.demand > 0).sum() > _MOST_PAIRS:
        return None
    pricer = LocationPricer(block, network, fallback)
    return pricer if pricer.reaches_every_node() else None


class LocationPricer:
    """Sources are the inlets and then the initial stocks. Sinks are the demands and the waste."""

    name = "branch-and-bound on the location form"

    def __init__(self, block: Problem, network: SupplyNetwork, fallback: Pricer) -> None:
        self._block, self._network, self._fallback = block, network, fallback
        self._origin = np.append(network.fed, np.flatnonzero(network.demand < 0))  # per source
        self._rest = np.setdiff1d(np.arange(block.n_cols), np.append(network.inlets, network.cols))
        self._nodes = math.inf  # of the last search

    def reaches_every_node(self) -> bool:
        """Elsewhere a cycle might pay without being noticed."""
        return bool(self._reach[:, :-1].any(axis=0).all())

    def price(self, request: Request, clock: Clock) -> Priced:
        if request.together or request.apart or request.relaxed:
            return self._fallback.price(request, clock)
        is_free = (request.lower == self._block.lower) & (request.upper == self._block.upper)
        if not request.exact and is_free.all():
            return Priced()  # only dives gain: one LP is most of the exact answer, and has a bound
        try:
            priced, is_answered = self._search(request, clock)
        except csgraph.NegativeCycleError:
            return self._fallback.price(request, clock)
        except Stopped:
            return Priced()
        if is_answered or not request.exact or clock.expired():
            return priced
        other = self._fallback.price(request, clock)
        bound = -math.inf if other.rays else max(priced.bound, other.bound)
        return Priced(bound, other.points + priced.points, other.rays, other.work + priced.work)

    def _search(self, request: Request, clock: Clock) -> tuple[Priced, bool]:
        rest, (source, sink), carried = self._rest, self._pairs, self._carried
        mip = self._mip
        distance, before, arcs = self._paths(request.cost)
        cost = np.append(request.cost[rest], carried @ request.cost + distance[source, sink])
        lower = np.append(request.lower[rest], np.zeros(len(source)))
        most = np.append(request.upper[self._network.inlets], np.full(len(self._origin), np.inf))
        upper = np.append(request.upper[rest], most[source])
        cutoff = float(request.cost @ request.known[0]) if len(request.known) else math.inf
        budget = min(request.effort, _MOST_WORK) if len(request.known) else _MOST_WORK
        budget = budget if request.exact else _HEURISTIC_WORK
        work = _PYTHON + (
            self._tighten(cost, lower, upper, clock) if self._nodes > _FEW_NODES else 0.0
        )
        solved = mip.solve(cost, lower, upper, clock, gap=request.gap, budget=budget, cutoff=cutoff)
        self._nodes = mip.nodes
        found = solved.points[:_COLUMNS] if solved.bound > -math.inf else []
        points = [self._point(y, before, arcs) for y in found]
        points = [x for x in points if self._block.is_feasible(x) and request.admits(x)]
        is_over = solved.is_done or (request.effort <= solved.work and cutoff < math.inf)
        priced = Priced(solved.bound, points, work=solved.work + work)
        return priced, is_over and len(points) == len(found)

    def _tighten(self, cost: Floats, lower: Floats, upper: Floats, clock: Clock) -> float:
        """Add the pairs' limits that the LP breaks; few of them ever bind. Returns the work."""
        (pair, gate, demand), work = self._limits, 0.0
        most = min(_CUTS_PER_DEMAND * int((self._network.demand > 0).sum()), MOST_ROWS // 2)
        for _ in range(_CUT_ROUNDS):
            solved = self._mip.relax(cost, lower, upper, clock)
            work += solved.work
            y = solved.points[0] if solved.points else 0.0 * cost
            broken = np.flatnonzero(y[pair] / demand > y[gate] + _VIOLATED)
            if not len(broken) or clock.expired():
                break
            rows, each = np.zeros((len(broken), len(cost))), np.arange(len(broken))
            rows[each, pair[broken]], rows[each, gate[broken]] = 1.0, -demand[broken]
            self._mip.add_cuts(rows, most)
            work += _CUT_ROUND
        return work

    def _paths(self, cost: Floats) -> tuple[Floats, Ints, Ints]:
        """From each source: distances and predecessors. Per pair of nodes: the cheapest arc."""
        network, size = self._network, len(self._network.rows) + 1
        lengths, arcs = np.append(cost, 0.0)[network.cols], np.full((size, size), -1)
        order = np.argsort(-lengths)
        arcs[network.tail[order], network.head[order]] = order
        tail, head = np.nonzero(arcs >= 0)
        starts = np.searchsorted(tail, np.arange(size + 1))
        entries = lengths[arcs[tail, head]], head.astype(np.int32), starts.astype(np.int32)
        method = "D" if lengths.min(initial=0.0) >= 0 else "BF"
        graph = csr_array(entries, (size, size))
        found = csgraph.shortest_path(graph, method, indices=self._origin, return_predecessors=True)
        return found[0], found[1], arcs

    def _point(self, y: Floats, before: Ints, arcs: Ints) -> Floats:
        (sources, sinks), amounts = self._pairs, y[len(self._rest) :]
        x = np.append(amounts @ self._carried, 0.0)  # the last is for the rows' surpluses
        x[self._rest] = y[: len(self._rest)]
        for k in np.flatnonzero(amounts).tolist():
            node, earlier = sinks[k], before[sources[k]]
            while earlier[node] >= 0:
                x[self._network.cols[arcs[earlier[node], node]]] += amounts[k]
                node = earlier[node]
        return x[:-1]

    @cached_property
    def _reach(self) -> Bools:
        return np.isfinite(self._paths(np.ones(self._block.n_cols))[0])

    @cached_property
    def _pairs(self) -> tuple[Ints, Ints]:
        """Each source with each sink that it reaches."""
        source, sink = np.nonzero(self._reach & np.append(self._network.demand > 0, True))
        return source, sink

    @cached_property
    def _carried(self) -> csr_array:
        """Per pair: a one in the column of its inlet."""
        inlets, source = self._network.inlets, self._pairs[0]
        pairs = np.flatnonzero(source < len(inlets))
        entries = np.ones(len(pairs)), (pairs, inlets[source[pairs]])
        return csr_array(entries, (len(source), self._block.n_cols))

    @cached_property
    def _limits(self) -> tuple[Ints, Ints, Floats]:
        """Per pair of a set-up and a demand: their two columns, and that demand."""
        network, (source, sink) = self._network, self._pairs
        gate = np.append(network.gate, np.full(len(self._origin), -1))[source]
        pairs = np.flatnonzero((gate >= 0) & (sink < len(network.rows)))
        own = np.searchsorted(self._rest, gate[pairs])
        return len(self._rest) + pairs, own, network.demand[sink[pairs]]

    @cached_property
    def _mip(self) -> BlockMip:
        """The block's other rows, and a row for each demand and each stock."""
        block, network, (source, sink) = self._block, self._network, self._pairs
        others = np.setdiff1d(np.arange(block.n_rows), network.rows)
        sinks, stocks = np.flatnonzero(network.demand > 0), self._origin[len(network.inlets) :]
        totals = np.append(network.demand[sinks], -network.demand[stocks])
        own, zeros = block.matrix[others], np.zeros(len(source))
        rows = [
            [own[:, self._rest], own @ self._carried.T],
            [None, selection(sink, len(network.rows) + 1).T.tocsr()[sinks]],
            [None, selection(source, len(self._origin)).T.tocsr()[len(network.inlets) :]],
        ]
        form = Problem(
            np.append(block.cost[self._rest], zeros),
            block_array(rows, format="csr").sorted_indices(),
            np.append(block.row_lower[others], totals),
            np.append(block.row_upper[others], totals),
            np.append(block.lower[self._rest], zeros),
            np.append(block.upper[self._rest], np.append(network.demand, np.inf)[sink]),
            np.append(block.integer[self._rest], zeros > 0),
        )
        return BlockMip(form)
