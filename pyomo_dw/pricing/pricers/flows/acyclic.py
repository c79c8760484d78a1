"""Blocks that are one path through an acyclic network, such as a machine's schedule over time.

Lengths may have any sign, and bounds may close an arc or demand it. A sweep forwards and one
backwards give the shortest path through every arc at once. That yields several columns per
call, and the arcs to fix by reduced cost (Irnich, Desaulniers, Desrosiers and Hadjar, 2010).
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from pyomo_dw.clock import Clock
from pyomo_dw.model.problem import Bools, Floats, Ints
from pyomo_dw.pricing.batch import Answers
from pyomo_dw.pricing.pricers.flows.arcs import as_columns, stacked
from pyomo_dw.pricing.pricers.flows.interchange import barred_pairs
from pyomo_dw.pricing.protocol import Block
from pyomo_dw.structure.networks.acyclic import PathFlow, read_path_flow
from pyomo_dw.structure.region import Layout, Region

_COLUMNS = 24  # per round, shared among the parts: more make the master's LP the bottleneck
_STEP = 4e-8  # seconds per arc
_MOST_PAIRS = 100_000_000  # of arcs in a row, at a byte each

_recognised: WeakKeyDictionary[Block, PathFlow | None] = WeakKeyDictionary()


def path_of(block: Block) -> PathFlow | None:
    """The block's network, if its points are single paths. Branching and heuristics ask too."""
    if block not in _recognised:
        linked = np.bincount(block.linked, minlength=block.problem.n_cols) > 0
        flow = read_path_flow(block.problem, linked)
        _recognised[block] = flow if flow is not None and flow.units == 1 else None
    return _recognised[block]


class _OpenArcs(NamedTuple):
    """What a region leaves some of its parts, as the kernels describe it."""

    region: Region
    parts: Ints
    edges: Ints
    into: Ints
    out: Ints
    exact: Bools  # per part: whether each bound either opens, closes or demands its arc


class AcyclicPaths:
    name = "acyclic shortest paths"
    is_integral = True

    def __init__(self, blocks: list[Block], layout: Layout, clock: Clock, wanted: Ints) -> None:
        flows = {}
        for group in wanted.tolist():
            clock.check()
            if (flow := path_of(blocks[group])) is not None:
                flows[group] = flow
        self.covers = np.isin(np.arange(len(blocks)), list(flows))
        if not flows:
            return
        self._arcs, order = stacked(flows, layout)
        self._turned = np.concatenate([flow.turned for flow in flows.values()])[order]
        self._ends = np.zeros((len(blocks), 4), dtype=np.int64)
        self._ends[self.covers, :3] = [(f.source, f.sink, f.n_nodes) for f in flows.values()]
        links = [_first_links(blocks[group], flow) for group, flow in flows.items()]
        self._link = np.concatenate(links)[order]
        self._n_links = int(self._link.max()) + 1
        own = np.zeros(layout.start[0], dtype=bool)
        self._integer = np.concatenate([own, *(block.problem.integer for block in blocks)])
        self._pairs = self._barred_pairs(blocks, flows, clock)
        self.uses_dominance = bool(self._ends[:, 3].any())
        self._last: _OpenArcs | None = None

    def _barred_pairs(
        self, blocks: list[Block], flows: dict[int, PathFlow], clock: Clock
    ) -> tuple[Bools, Ints]:
        tables, size = [np.zeros(0, dtype=bool)], 0
        pairs_at = np.zeros(len(self._turned), dtype=np.int64)
        for group, flow in flows.items():
            if (found := barred_pairs(blocks[group], flow, _MOST_PAIRS - size, clock)) is not None:
                first, last = self._arcs.first[group : group + 2]
                pairs_at[first:last], self._ends[group, 3] = found[1] + size - first, 1
                tables.append(found[0])
                size += len(found[0])
        return np.concatenate(tables), pairs_at

    def price(self, cost: Floats, region: Region, parts: Ints, clock: Clock) -> Answers:
        return self._solve(cost, self._open(region, parts, clock), _COLUMNS, clock)[0]

    def conditional_optima(
        self, cost: Floats, region: Region, clock: Clock
    ) -> Iterator[tuple[Ints, Floats, Floats]]:
        """With an arc in use, the shortest path through it; otherwise just the shortest path."""
        layout = region.layout
        is_mine = self.covers[layout.group] & ~region.is_fixed
        if not is_mine.any():
            return
        arcs = self._open(region, np.flatnonzero(is_mine), clock)
        answers, through = self._solve(cost, arcs, 0, clock)
        own = self._arcs.variable[arcs.out]
        shifted = own + np.repeat(layout.shift[arcs.parts], np.diff(arcs.edges))
        in_use = np.full(len(layout.compact), np.inf)
        in_use[shifted[own >= 0]] = through[own >= 0]
        free = self._integer[layout.compact] & (region.lower == 0) & (region.upper == 1)
        variables = np.flatnonzero(free & np.append(is_mine, False)[layout.part])
        shortest = answers.bounds[np.searchsorted(arcs.parts, layout.part[variables])]
        is_turned = np.isin(layout.compact[variables], self._arcs.variable[self._turned])
        optima = np.array([shortest, in_use[variables]])
        at_zero, at_one = np.where(is_turned, optima[::-1], optima)
        yield variables, at_zero, at_one

    def _solve(
        self, cost: Floats, arcs: _OpenArcs, columns: int, clock: Clock
    ) -> tuple[Answers, Floats]:
        """The answers, and per open arc the least cost of a path through it."""
        from pyomo_dw.kernels.calls import call
        from pyomo_dw.pricing.pricers.flows.acyclic_kernels import diverse_paths

        clock.check()
        groups = arcs.region.layout.group[arcs.parts].astype(np.int64)
        each = -(-columns // len(groups))
        bounds, through = np.empty(len(groups)), np.empty(len(arcs.out))
        owners = np.empty(each * len(groups), dtype=np.int64)
        indptr = np.zeros(len(owners) + 1, dtype=np.int64)
        indices = np.empty(2 * each * self._ends[groups, 2].sum(), dtype=np.int64)
        network = *self._arcs[:4], self._turned, *self._pairs, self._ends, *arcs[2:5]
        request = groups, cost, self._link, self._n_links, arcs.exact * each
        found = call(
            clock, diverse_paths, *network, *request, bounds, through, owners, indptr, indices
        )
        points = as_columns(indptr[: found + 1], indices, np.ones(indptr[found]), len(cost))
        work = 1e-4 + _STEP * (len(through) + indptr[found])
        settled = arcs.exact | (bounds == np.inf)
        return Answers(bounds, settled, points, arcs.parts[owners[:found]], work), through

    def _open(self, region: Region, parts: Ints, clock: Clock) -> _OpenArcs:
        """Round after round asks for the same parts, so the last answer is kept."""
        from pyomo_dw.kernels.calls import call
        from pyomo_dw.pricing.pricers.flows.acyclic_kernels import open_arcs

        last, layout = self._last, region.layout
        if last is None or last.region is not region or not np.array_equal(last.parts, parts):
            groups, shifts = (a[parts].astype(np.int64) for a in (layout.group, layout.shift))
            edges, exact = np.zeros(len(parts) + 1, dtype=np.int64), np.ones(len(parts), dtype=bool)
            into, out = np.empty((2, np.diff(self._arcs.first)[groups].sum()), dtype=np.int64)
            request = groups, shifts, region.lower, region.upper
            network = *self._arcs, self._turned, self._ends
            call(clock, open_arcs, *network, *request, edges, into, out, exact)
            used = slice(edges[-1])
            last = self._last = _OpenArcs(region, parts.copy(), edges, into[used], out[used], exact)
        return last


def _first_links(block: Block, flow: PathFlow) -> Ints:
    """Per arc: the first linking row that it occurs in, or -1."""
    links = np.full(len(flow.tail), -1, dtype=np.int64)
    if block.linking is not None:
        links[block.linked] = block.linking.indices[block.linking.indptr[block.linked]]
    return links
