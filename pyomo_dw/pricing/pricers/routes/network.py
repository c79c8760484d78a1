"""A route's graph and resources, laid out for labelling in either direction."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pyomo_dw.model.problem import TOLERANCE, Bools, Floats, Ints

BUCKETS = 32  # of the main resource, by which labels are stored and extended
LATEST, STEP, EARLIEST = range(3)
FAR = 1e30  # stands for infinity, so that levels never become NaN

Bundle = tuple[Any, ...]  # arguments of a kernel that belong together; it unpacks them first


class Resource(NamedTuple):
    """An arc takes a level `t <= latest` to `max(t + step, earliest)`. The depot's is zero."""

    latest: Floats
    step: Floats
    earliest: Floats


class Star(NamedTuple):
    """The usable arcs in one direction: by tail, and then by falling limit on the main resource.

    Going backward, a level is the negated highest level with which the rest can still be driven.
    """

    arcs: Ints
    tail: Ints
    head: Ints
    limits: Floats  # by arc, resource, and LATEST, STEP or EARLIEST
    spans: Floats  # for the first two resources: the lowest level that tables cover, and the range


class Network:
    """Node 0 is the depot. The main resource, the one that allows fewest stops, comes first."""

    def __init__(self, tail: Ints, head: Ints, resources: list[Resource]) -> None:
        self.tail, self.head = tail, head
        self.size = int(max(tail.max(), head.max())) + 1
        self.usable: Bools = np.ones(len(tail), dtype=bool)
        tight = [self._tightened(resource) for resource in resources]
        self.inner = self.usable & (tail > 0) & (head > 0)
        self.resources = sorted(tight, key=self._stops)
        self.is_monotone = bool((self.resources[0].step[self.inner] >= 0).all())
        low, high = np.array([self._span(resource) for resource in self.resources[:2]]).T
        limits = np.array(self.resources).transpose(2, 0, 1)
        mirrored = limits[:, :, ::-1] * np.array([-1.0, 1.0, -1.0])
        self.stars = (
            self._star(tail, head, limits, np.c_[low, high - low]),
            self._star(head, tail, mirrored, np.c_[-high, high - low]),
        )

    def windows(self, resource: Resource) -> tuple[Floats, Floats]:
        """Per node: the lowest level on arrival, and the highest from which a route goes on."""
        low, high = np.full(self.size, FAR), np.full(self.size, -FAR)
        np.minimum.at(low, self.head[self.usable], resource.earliest[self.usable])
        np.maximum.at(high, self.tail[self.usable], resource.latest[self.usable])
        low[0], high[0] = -FAR, FAR
        return low, high

    def core(self, cost: Floats, degree: int) -> Bools:
        """The arcs at the depot, and those among the cheapest few out of or into their node."""
        dense = np.full((self.size, self.size), np.inf)
        dense[self.tail[self.inner], self.head[self.inner]] = cost[self.inner]
        chosen = np.zeros(dense.shape, dtype=bool)
        for axis in (0, 1):
            # Ranking a node's arcs in, each is credited with the best way to reach its tail.
            best = dense.min(axis=axis)
            values = dense + np.expand_dims(np.where(np.isfinite(best), best, 0.0), 1 - axis)
            ranked = np.argsort(values, axis=axis).take(range(min(degree, self.size)), axis=axis)
            np.put_along_axis(chosen, ranked, True, axis=axis)
        return chosen[self.tail, self.head] | ~self.inner

    def _tightened(self, resource: Resource) -> Resource:
        """Take the depot's level out of it, and narrow each arc's limits to its nodes' windows."""
        latest, step, earliest = (np.clip(values, -FAR, FAR) for values in resource)
        latest += 0.5 * TOLERANCE + 1e-12 * np.abs(latest)
        starts, ends = self.tail == 0, self.head == 0
        self.usable &= ~starts | (latest >= 0)
        earliest[starts] = np.maximum(earliest, step)[starts]
        latest[starts], step[starts | ends], earliest[ends] = FAR, -FAR, -FAR
        inner = ~(starts | ends)
        for _ in range(2):
            low, high = self.windows(Resource(latest, step, earliest))
            low, high = low[self.tail], high[self.head]
            latest = np.where(inner & (step > -FAR), np.minimum(latest, high - step), latest)
            earliest = np.where(inner, np.maximum(earliest, low + step), earliest)
            self.usable &= (low <= latest) & (earliest <= high)
        return Resource(
            latest, np.where(inner, np.maximum(step, earliest - latest), step), earliest
        )

    def _stops(self, resource: Resource) -> float:
        """Roughly how many short steps fit into a node's window."""
        step = resource.step[self.inner]
        if not len(step) or step.min() < 0 or step.max() <= 0:
            return np.inf
        shortest = np.full((2, self.size), np.inf)
        np.minimum.at(shortest[0], self.tail[self.inner], step)
        np.minimum.at(shortest[1], self.head[self.inner], step)
        typical = max(row[np.isfinite(row)].mean() for row in shortest)
        low, high = self.windows(resource)
        return float(np.maximum(high - low, 0.0)[1:].mean() / max(typical, 1e-9))

    def _span(self, resource: Resource) -> tuple[float, float]:
        """The levels that tables cover. Those outside share the first cell or the last."""
        low, high = self.windows(resource)
        begin = low[np.abs(low) < FAR / 2].min(initial=FAR)
        begin = begin if begin < FAR else 0.0
        longest = self.size * resource.step[self.inner].max(initial=0.0)
        end = min(high[1:].max(), low[low < FAR / 2].max(initial=begin) + longest)
        return float(begin), float(end if end > begin + TOLERANCE else begin + 1.0 + abs(begin))

    def _star(self, tail: Ints, head: Ints, limits: Floats, spans: Floats) -> Star:
        arcs = np.lexsort((-limits[:, 0, LATEST], tail))
        arcs = arcs[self.usable[arcs]]
        tail, head = tail[arcs].astype(np.int64), head[arcs].astype(np.int64)
        return Star(arcs, tail, head, np.ascontiguousarray(limits[arcs]), spans)
