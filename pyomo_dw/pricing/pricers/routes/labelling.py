"""Elementary shortest routes under resource limits, by labelling.

All labels with the same number of stops are extended at once, as arrays. They are pruned by a
completion bound (the cheapest way home when only cycles of two arcs are forbidden), and by
dominance among labels with the same stops still in reach. Node 0 is the depot.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pyomo_dw.clock import Clock
from pyomo_dw.model.problem import TOLERANCE, Bools, Floats, Ints

_BUCKETS, _MAX_BUCKETS = 60, 400
_MAX_EXTENSIONS = 5_000_000  # in one step, which bounds memory and the time between clock polls
_FRONT = 30  # the cheapest labels of a kind, which the others are compared with
_GUIDED = 4  # required marks that get a completion bound of their own


class Resource(NamedTuple):
    """An arc takes a level `t <= latest` to `max(t + step, earliest)`. The depot's is zero."""

    latest: Floats
    step: Floats
    earliest: Floats


class Marks(NamedTuple):
    """Branching decisions, on marks that a route collects from its arcs."""

    on_arcs: Bools  # arcs by marks
    required: Ints
    together: Ints  # two rows
    apart: Ints


class Network:
    def __init__(self, tail: Ints, head: Ints, resources: list[Resource]) -> None:
        self.size = size = int(max(tail.max(), head.max())) + 1
        self.head = head
        self.latest, self.step, self.earliest = np.array(resources).transpose(1, 0, 2)
        self.latest = self.latest + TOLERANCE
        degree, order = np.bincount(tail, minlength=size), np.argsort(tail, kind="stable")
        self.is_arc = np.arange(degree.max()) < degree[:, None]
        self.out = np.zeros(self.is_arc.shape, dtype=int)  # each node's arcs, padded
        self.out[self.is_arc] = order
        grids = [_Grid(self, r, tail) for r in range(len(resources))]
        # The resource that allows the fewest stops gives the best bound.
        self.grid = max((g for g in grids if g.count), key=_Grid.tightness, default=None)
        self.reach = self._reach(self.grid.resource) if self.grid else None

    def _reach(self, resource: int) -> Floats:
        """By two nodes: the highest level at the first from which the second is in reach."""
        reach = np.full((self.size, self.size), -np.inf)
        for _ in range(self.size):
            before = reach.copy()
            for node in range(1, self.size):
                arcs = self.out[node, self.is_arc[node]]
                arcs = arcs[(self.head[arcs] > 0) & (self.latest[resource, arcs] > -np.inf)]
                onward = reach[self.head[arcs]]
                onward[np.arange(len(arcs)), self.head[arcs]] = np.inf
                limit = np.minimum(
                    onward - self.step[resource, arcs, None], self.latest[resource, arcs, None]
                )
                in_time = self.earliest[resource, arcs, None] <= onward
                reach[node] = limit.max(axis=0, where=in_time, initial=-np.inf)
            if (reach == before).all():
                break
        return reach


class _Table(NamedTuple):
    """By bucket and node: the cheapest way home, its next node, and the cheapest by another."""

    best: Floats
    via: Ints
    second: Floats

    def at(self, cell: Ints, origin: Ints) -> Floats:
        turns_back = (self.via.take(cell) == origin) & (origin > 0)
        return np.where(turns_back, self.second.take(cell), self.best.take(cell))


class _Grid:
    """One resource rounded down to buckets so narrow that every arc moves on to a later one."""

    def __init__(self, network: Network, resource: int, tail: Ints) -> None:
        self._network, self.resource, self.count = network, resource, 0
        latest, step = network.latest[resource], network.step[resource]
        earliest, usable = network.earliest[resource], latest > -np.inf
        inner, entering = usable & (tail > 0) & (network.head > 0), usable & (network.head > 0)
        if not inner.any() or (least := step[inner].min()) <= 0:
            return
        self._low = earliest[entering].min()
        span = (latest + step)[inner].max() - self._low
        if not 0 < span < least * _MAX_BUCKETS:
            return
        self._stride = math.ceil(least * _BUCKETS / span)
        if (step[inner] == np.round(step[inner])).all() and span <= 2 * _BUCKETS:
            self._stride = int(least)  # whole numbers then lose nothing
        self._width = least / self._stride
        self.count = int(span / self._width) + 2
        first = np.full(network.size, np.inf)
        np.minimum.at(first, network.head[entering], earliest[entering])
        last = latest[network.out].max(axis=1, where=network.is_arc, initial=-np.inf)
        edges = self._low + self._width * np.arange(self.count)
        first = np.minimum(first, edges[-1])  # the last bucket holds all higher levels too
        live = (edges[:, None] + 2 * self._width > first) & (edges[:, None] <= last)
        live[:, 0] = False  # a route ends at the depot
        self._layers = []  # last first; no cell of a layer depends on another of the same
        for end in range(self.count, 0, -self._stride):
            begin = max(end - self._stride, 0)
            bucket, node = np.nonzero(live[begin:end])
            if len(node):
                arcs, level = network.out[node], edges[begin + bucket, None]
                heads = network.head[arcs]
                onward = self.cell(np.maximum(level + step[arcs], earliest[arcs]), heads)
                closed = np.where((level <= latest[arcs]) & network.is_arc[node], 0.0, np.inf)
                self._layers.append(((begin + bucket, node), arcs, heads, onward, closed))
        self.work = sum(4e-5 + 1.5e-8 * arcs.size for _, arcs, *_ in self._layers)  # of a table

    def cell(self, level: Floats, node: Ints) -> Ints:
        bucket = np.clip((level - self._low) / self._width + 1e-9, 0, self.count - 1)
        return bucket.astype(int) * self._network.size + node

    def tightness(self) -> float:
        return float(self.table(-np.ones(len(self._network.head))).best.min())

    def table(self, cost: Floats, through: tuple[Bools, _Table] | None = None) -> _Table:
        """With `through`, for ways home that take one of some arcs and then follow a table."""
        shape = self.count, self._network.size
        table = _Table(np.full(shape, np.inf), np.full(shape, -1), np.full(shape, np.inf))
        table.best[:, 0] = np.inf if through else 0.0
        for cells, arcs, heads, onward, closed in self._layers:
            origin = cells[1][:, None]
            values = table.at(onward, origin)
            if through:
                values = np.where(through[0][arcs], through[1].at(onward, origin), values)
            values += cost[arcs] + closed
            cheapest = np.arange(len(arcs)), values.argmin(axis=1)
            table.best[cells], table.via[cells] = values[cheapest], heads[cheapest]
            values[heads == heads[cheapest][:, None]] = np.inf
            table.second[cells] = values.min(axis=1)
        return table


class _Labels(NamedTuple):
    node: Ints
    cost: Floats
    levels: Floats  # labels by resources
    held: Bools  # labels by nodes visited, then marks
    path: Ints  # labels by arcs taken
    promise: Floats  # no route that starts so is cheaper

    def take(self, chosen: Ints | Bools) -> _Labels:
        return _Labels._make(values[chosen] for values in self)


class Search:
    """Collects the routes that are cheaper than `cutoff`. Forbidden arcs cost +inf."""

    def __init__(self, network: Network, cost: Floats, marks: Marks, cutoff: float) -> None:
        self._network, self._cost, self._marks = network, cost, marks
        self._cutoff = self.best = cutoff
        self._found: list[tuple[float, Ints]] = []
        self._open = network.is_arc & np.isfinite(cost)[network.out]
        self._tables: list[_Table] = []
        self.work = 0.0
        if (grid := network.grid) and self._open.sum() > network.size:  # else there is no choice
            free = grid.table(cost)
            required = marks.on_arcs.T[marks.required[:_GUIDED]]
            self._tables = [free, *(grid.table(cost, (arcs, free)) for arcs in required)]
            self.work = grid.work * len(self._tables)

    def run(self, beam: int | None, budget: float, clock: Clock) -> bool:
        """Keep `beam` labels of each length, or all. Says whether `best` is proved optimal."""
        network, dropped = self._network, math.inf
        held: Bools = np.zeros((1, network.size + self._marks.on_arcs.shape[1]), dtype=bool)
        levels, path = np.zeros((1, len(network.step))), np.zeros((1, 0), dtype=np.int32)
        labels = _Labels(np.zeros(1, dtype=int), np.zeros(1), levels, held, path, np.zeros(1))
        while len(labels.node):
            extensions = len(labels.node) * len(network.out.T)
            if extensions > _MAX_EXTENSIONS or self.work > budget or clock.expired():
                return False
            labels = self._extend(labels, self._cutoff if beam else self.best)
            self.work += 3e-4 + 6e-8 * extensions + 1e-6 * len(labels.node)
            self._finish(labels.take(labels.node == 0))
            labels = _undominated(labels.take(labels.node > 0))
            if beam and len(labels.node) > beam:
                missing = ~labels.held[:, network.size + self._marks.required[_GUIDED:]]
                order = np.lexsort((labels.cost, labels.promise, missing.sum(axis=1)))
                dropped = min(dropped, labels.promise[order[beam:]].min())
                labels = labels.take(order[:beam])
        return dropped >= self.best

    def _extend(self, labels: _Labels, cutoff: float) -> _Labels:
        network, marks, size = self._network, self._marks, self._network.size
        arcs = network.out[labels.node]
        allowed = self._open[labels.node] & ~np.take_along_axis(labels.held, network.head[arcs], 1)
        for level, latest in zip(labels.levels.T, network.latest, strict=True):
            allowed &= level[:, None] <= latest[arcs]
        parent, arc = np.nonzero(allowed)[0], arcs[allowed]
        node, cost = network.head[arc], labels.cost[parent] + self._cost[arc]
        levels = np.maximum(labels.levels[parent] + network.step.T[arc], network.earliest.T[arc])
        onward = np.where(node == 0, 0.0, -np.inf)
        if network.grid and self._tables:
            cell, origin = network.grid.cell(levels[:, network.grid.resource], node), labels.node
            onward = self._tables[0].at(cell, origin[parent])
            for mark, table in zip(marks.required, self._tables[1:], strict=False):
                has = labels.held[parent, size + mark] | marks.on_arcs[arc, mark]
                onward = np.where(has, onward, np.maximum(onward, table.at(cell, origin[parent])))
        keep = np.flatnonzero(cost + onward < cutoff - 1e-10)
        parent, arc, node, cost = parent[keep], arc[keep], node[keep], cost[keep]
        held, path = labels.held[parent], np.column_stack([labels.path[parent], arc])
        held[np.arange(len(node)), node] = True
        held[:, size:] |= marks.on_arcs[arc]
        if network.grid and network.reach is not None:  # forget the stops that are out of reach
            held[:, :size] &= levels[keep, network.grid.resource, None] <= network.reach[node]
        new = _Labels(node, cost, levels[keep], held, path, cost + onward[keep])
        if marks.apart.size:
            clash = held[:, size + marks.apart[0]] & held[:, size + marks.apart[1]]
            return new.take(clash.sum(axis=1) == 0)
        return new

    def _finish(self, labels: _Labels) -> None:
        marks, held = self._marks, labels.held[:, self._network.size :]
        paired = (held[:, marks.together[0]] == held[:, marks.together[1]]).all(axis=1)
        valid = np.flatnonzero(paired & held[:, marks.required].all(axis=1))
        valid = valid[np.argsort(labels.cost[valid], kind="stable")[:200]]
        self._found += zip(labels.cost[valid].tolist(), labels.path[valid], strict=True)
        self.best = float(labels.cost[valid].min(initial=self.best))

    def routes(self, most: int) -> list[Ints]:
        """The cheapest route first, then good ones that do not all share the same stops."""
        chosen: dict[frozenset[int], Ints] = {}
        uses = [0] * self._network.size
        for _, path in sorted(self._found, key=lambda found: found[0]):
            stops = frozenset(self._network.head[path[:-1]].tolist())
            if stops not in chosen and min((uses[s] for s in stops), default=0) < most // 6:
                chosen[stops] = path
                for stop in stops:
                    uses[stop] += 1
                if len(chosen) == most:
                    break
        return list(chosen.values())


def _undominated(labels: _Labels) -> _Labels:
    """Drop labels that a cheaper one with the same node, stops and marks beats on every level."""
    if len(labels.node) < 2:
        return labels
    keys = np.vstack([np.packbits(labels.held, axis=1).T, labels.node.astype(np.uint16)])
    order = np.argsort(labels.cost, kind="stable")
    order = order[np.lexsort(keys[:, order])]
    leads = np.r_[True, (np.diff(keys[:, order]) != 0).any(axis=0)]
    group, kept = np.cumsum(leads), list[Ints]()
    while len(order) and len(kept) < _FRONT:
        leads = np.diff(group, prepend=0) > 0
        kept.append(order[leads])
        leader = kept[-1][np.cumsum(leads) - 1]
        lower = (labels.levels[order] < labels.levels[leader]).any(axis=1)
        order, group = order[lower], group[lower]
    return labels.take(np.concatenate([*kept, order]))
