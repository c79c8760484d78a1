"""All the single-source network blocks of a round in one call of Dijkstra's algorithm.

Shortest paths ignore every arc bound but an upper bound of zero. Their cost is therefore a
bound, and it is the optimum if the flow keeps to the other bounds too.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra

from pyomo_dw.clock import Clock
from pyomo_dw.model.problem import TOLERANCE, Bools, Floats, Ints, Problem
from pyomo_dw.pricing.batch import Answers
from pyomo_dw.pricing.pricers.flows.rows import Domains, Stack, implied_bounds, snapped, unit_rows
from pyomo_dw.pricing.protocol import Block
from pyomo_dw.structure.region import Layout, Region

_MAX_SWEEPS = 100  # of Bellman-Ford, before a negative cycle is assumed


class Network(NamedTuple):
    ends: Ints  # a row of tails and a row of heads
    demand: Floats  # per node: negative at the source alone


def recognise(problem: Problem) -> Network | None:
    """The block as a network. Its last node stands for a conservation row that was left out."""
    matrix, n = problem.matrix, problem.n_cols
    sizes, equal = np.diff(matrix.indptr), problem.row_lower == problem.row_upper
    if problem.nonlinear or not (equal | (sizes == 1)).all() or not sizes.all():
        return None
    # An equality with one entry is a leaf, unless its arc has both its ends already.
    uses = np.bincount(matrix.indices[np.repeat(equal, sizes)], minlength=n)
    nodes = equal & ((sizes > 1) | (uses[matrix.indices[matrix.indptr[:-1]]] <= 2))
    if (entries := unit_rows(problem, nodes)) is None:
        return None
    row, column, sign, side = entries
    uses = np.bincount(column, minlength=n)
    if uses.min() < 1 or uses.max() > 2 or implied_bounds(problem)[0].min() < 0:
        return None
    if (flip := _orientation(row, column, sign, uses, len(side))) is None:
        return None
    ends = np.full((2, n), len(side))
    ends[(sign * flip[row] > 0).astype(int), column] = row
    demand = snapped(np.append(side * flip, -(side @ flip)))
    if ((demand != 0) & (np.abs(demand) < 10 * TOLERANCE)).any():
        return None  # whether so little has to arrive is a matter of tolerances
    if (demand < 0).sum() == 1:
        return Network(ends, demand)
    return Network(ends[::-1], -demand) if (demand > 0).sum() == 1 else None


def _orientation(row: Ints, column: Ints, sign: Floats, uses: Ints, rows: int) -> Floats | None:
    """A factor per row that gives the two entries of each arc opposite signs."""
    if not np.bincount(column, sign)[uses == 2].any():
        return np.ones(rows)
    order = np.argsort(column, kind="stable")
    one, other = order[uses[column[order]] == 2].reshape(-1, 2).T
    # Vertex r is row r as it is, and vertex r + rows is its negation.
    a, b = row[one], row[other] + rows * (sign[one] == sign[other])
    edges = np.append(a, a + rows), np.append(b, (b + rows) % (2 * rows))
    graph = csr_array((np.ones(2 * len(a)), edges), shape=(2 * rows, 2 * rows))
    kept, negated = connected_components(graph, directed=False)[1].reshape(2, rows)
    return None if (kept == negated).any() else np.where(kept < negated, 1.0, -1.0)


class _Graph:
    """The networks of some parts side by side. Parallel arcs make up one edge."""

    def __init__(self, networks: list[Network], owner: Ints) -> None:
        sizes = np.array([len(network.demand) for network in networks])
        ends = np.hstack([network.ends for network in networks])
        self.tail, self.head = ends + (np.cumsum(sizes) - sizes)[owner]
        self.demand = np.hstack([network.demand for network in networks])
        self.sources, self.sinks = np.flatnonzero(self.demand < 0), np.flatnonzero(self.demand > 0)
        self.sink_owner = np.repeat(np.arange(len(sizes)), sizes)[self.sinks]
        key = self.tail * len(self.demand) + self.head
        self._order = np.argsort(key, kind="stable")
        self._edges = np.flatnonzero(np.diff(key[self._order], prepend=-1))
        arcs = self._order[self._edges]
        indptr = np.searchsorted(self.tail[arcs], np.arange(len(self.demand) + 1))
        self._pattern = self.head[arcs].astype(np.int32), indptr.astype(np.int32)

    def reduced(self, length: Floats) -> tuple[Floats, int]:
        """Lengths with the same shortest paths, negative only near negative cycles; the sweeps."""
        potential, sweeps = np.zeros(len(self.demand)), 0
        reach = length
        while (short := np.flatnonzero(reach < potential[self.head])).size and sweeps < _MAX_SWEEPS:
            np.minimum.at(potential, self.head[short], reach[short])
            reach, sweeps = potential[self.tail] + length, sweeps + 1
        return reach - potential[self.head], sweeps

    def route(self, length: Floats) -> tuple[Floats, Bools]:
        """The flow along shortest paths, and per sink whether it can be reached."""
        n = len(self.demand)
        weights = length[self._order]
        if len(self._edges) < len(weights):
            weights = np.minimum.reduceat(weights, self._edges)
        graph = csr_array((weights, *self._pattern), shape=(n, n))
        distance, before, _ = dijkstra(
            graph, indices=self.sources, min_only=True, return_predecessors=True
        )
        tree = np.flatnonzero(before[self.head] == self.tail)
        tree = tree[np.lexsort((length[tree], self.head[tree]))]
        heads, shortest = np.unique(self.head[tree], return_index=True)
        into, flow = np.full(n, -1), np.zeros(len(length))
        into[heads] = tree[shortest]
        reached = np.isfinite(distance[self.sinks])
        arcs, amount = into[self.sinks[reached]], self.demand[self.sinks[reached]]
        while len(arcs):
            np.add.at(flow, arcs, amount)
            arcs = into[self.tail[arcs]]
            arcs, amount = arcs[arcs >= 0], amount[arcs >= 0]
        return flow, reached


class Paths:
    """Prices the parts of those groups that are a network with one source or one sink."""

    def __init__(self, blocks: list[Block], layout: Layout, clock: Clock, wanted: Ints) -> None:
        self._domains, self._networks = Domains(layout), dict[int, Network]()
        self._last: tuple[Stack, _Graph] | None = None
        self.covers = np.zeros(len(blocks), dtype=bool)
        for group in wanted.tolist():
            clock.check()
            block = blocks[group]
            if (network := recognise(block.problem)) is not None:
                self._networks[group], self.covers[group] = network, True
                self._domains.record(layout.span(group), block.problem)

    def price(self, cost: Floats, region: Region, parts: Ints, clock: Clock) -> Answers:
        clock.check()
        stack, graph = self._stacked(region, parts)
        own_cost = cost[stack.compact]
        length, sweeps = np.where(stack.upper > 0, own_cost, np.inf), 0
        if length.min() < 0:
            length, sweeps = graph.reduced(length)
        flow, reached = graph.route(np.maximum(length, 0))
        bounds = np.add.reduceat(own_cost * flow, stack.first)
        bounds[stack.anywhere(length < 0)] = -np.inf
        bounds[graph.sink_owner[~reached]] = np.inf
        return stack.answers(bounds, flow, len(cost), 4e-4 + len(flow) * (1e-7 + 1e-8 * sweeps))

    def _stacked(self, region: Region, parts: Ints) -> tuple[Stack, _Graph]:
        """Round after round asks for the same parts, so the last graph is kept."""
        last = self._last
        if last is None or last[0].region is not region or not np.array_equal(last[0].parts, parts):
            stack = Stack(self._domains, region, parts.copy())
            networks = [self._networks[group] for group in region.layout.group[parts].tolist()]
            last = self._last = stack, _Graph(networks, stack.owner)
        return last
