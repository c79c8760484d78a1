"""Blocks that are one path through an acyclic network, such as a machine's schedule over time.

Lengths may have any sign, and bounds may close an arc or demand it. A sweep forwards and one
backwards give the shortest path through every arc at once. That yields several columns per
call, and the arcs to fix by reduced cost (Irnich, Desaulniers, Desrosiers and Hadjar, 2010).
"""

from __future__ import annotations

from collections.abc import Iterator
from weakref import WeakKeyDictionary

import numpy as np

from pyomo_dw.clock import Clock
from pyomo_dw.model.problem import Bools, Floats, Ints
from pyomo_dw.pricing.batch import Answers
from pyomo_dw.pricing.pricers.flows.arcs import as_columns, stacked
from pyomo_dw.pricing.protocol import Block
from pyomo_dw.structure.networks.acyclic import PathFlow, read_path_flow
from pyomo_dw.structure.region import Layout, Region

_COLUMNS = 24  # per round, shared among the parts: more make the master's LP the bottleneck
_STEP = 3e-9  # seconds per arc and sweep

_recognised: WeakKeyDictionary[Block, PathFlow | None] = WeakKeyDictionary()


def path_of(block: Block) -> PathFlow | None:
    """The block's network, if its points are single paths. Branching and heuristics ask too."""
    if block not in _recognised:
        linked = np.bincount(block.linked, minlength=block.problem.n_cols) > 0
        flow = read_path_flow(block.problem, linked)
        _recognised[block] = flow if flow is not None and flow.units == 1 else None
    return _recognised[block]


def first_links(block: Block) -> Ints:
    """Per column: the first linking row that it occurs in, or -1."""
    links = np.full(block.problem.n_cols, -1, dtype=np.int64)
    if block.linking is not None:
        links[block.linked] = block.linking.indices[block.linking.indptr[block.linked]]
    return links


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
        self._ends = np.zeros((len(blocks), 3), dtype=np.int64)  # source, sink, and all nodes
        self._ends[self.covers] = [(f.source, f.sink, f.n_nodes) for f in flows.values()]
        self._integer, self._link = np.zeros(layout.start[-1], bool), np.full(layout.start[-1], -1)
        for group in flows:
            span = layout.span(group)
            self._integer[span] = blocks[group].problem.integer
            self._link[span] = first_links(blocks[group])
        self._n_links = int(self._link.max()) + 1
        self._last: tuple[Region, Ints, tuple[Ints, Ints, Bools]] | None = None

    def price(self, cost: Floats, region: Region, parts: Ints, clock: Clock) -> Answers:
        from pyomo_dw.kernels import call
        from pyomo_dw.pricing.pricers.flows.acyclic_kernels import diverse_paths

        clock.check()
        edges, live, exact = self._open(region, parts, clock)
        groups, each = region.layout.group[parts].astype(np.int64), max(_COLUMNS // len(parts), 1)
        bounds, owners = np.empty(len(parts)), np.empty(each * len(parts), dtype=np.int64)
        indptr = np.zeros(len(owners) + 1, dtype=np.int64)
        indices = np.empty(2 * each * self._ends[groups, 2].sum(), dtype=np.int64)
        arcs = *self._arcs[:4], self._turned, self._ends, edges, live, groups, cost
        wishes = self._link, self._n_links, exact * each
        found = call(clock, diverse_paths, *arcs, *wishes, bounds, owners, indptr, indices)
        columns = as_columns(indptr[: found + 1], indices, np.ones(indptr[found]), len(cost))
        work = 1e-4 + _STEP * (3 * len(live) + 4 * indptr[found])
        return Answers(bounds, exact | (bounds == np.inf), columns, parts[owners[:found]], work)

    def conditional_optima(
        self, cost: Floats, region: Region, clock: Clock
    ) -> Iterator[tuple[Ints, Floats, Floats]]:
        from pyomo_dw.kernels import call
        from pyomo_dw.pricing.pricers.flows.acyclic_kernels import through_arcs

        layout = region.layout
        parts = np.flatnonzero(self.covers[layout.group] & ~region.is_fixed)
        edges, live, _ = self._open(region, parts, clock)
        groups, optima = layout.group[parts].astype(np.int64), np.empty((2, len(layout.compact)))
        arcs = *self._arcs[:4], self._turned, self._ends, edges, live, groups, cost
        call(clock, through_arcs, *arcs, layout.shift[parts].astype(np.int64), optima)
        free = self._integer[layout.compact] & (region.lower == 0) & (region.upper == 1)
        variables = np.flatnonzero(free & ~np.append(region.is_fixed, True)[layout.part])
        yield variables, optima[0, variables], optima[1, variables]

    def _open(self, region: Region, parts: Ints, clock: Clock) -> tuple[Ints, Ints, Bools]:
        """Where each part's open arcs begin, those arcs, and whether its bounds are all whole.

        Round after round asks for the same parts, so the last answer is kept.
        """
        from pyomo_dw.kernels import call
        from pyomo_dw.pricing.pricers.flows.acyclic_kernels import open_arcs

        last = self._last
        if last is None or last[0] is not region or not np.array_equal(last[1], parts):
            groups, shifts = (
                a[parts].astype(np.int64) for a in (region.layout.group, region.layout.shift)
            )
            edges, exact = np.zeros(len(parts) + 1, dtype=np.int64), np.ones(len(parts), dtype=bool)
            live = np.empty(np.diff(self._arcs.first)[groups].sum(), dtype=np.int64)
            arcs = *self._arcs, self._turned, self._ends
            call(
                clock,
                open_arcs,
                *arcs,
                groups,
                shifts,
                region.lower,
                region.upper,
                edges,
                live,
                exact,
            )
            last = self._last = region, parts.copy(), (edges, live[: edges[-1]], exact)
        return last[2]
