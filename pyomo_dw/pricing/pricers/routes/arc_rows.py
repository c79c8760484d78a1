"""What the rows over arcs alone say: where routes begin, how often nodes are passed, capacities."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from pyomo_dw.model.problem import TOLERANCE, Bools, Floats, Ints
from pyomo_dw.pricing.pricers.routes.network import Resource

_MOST_ENTRIES = 5_000_000  # rows beyond these are left out, the shortest first


class ArcRows:
    """Rows `weights @ arcs + extra * spare <= limits`, with no negative weight between customers.

    The longest come first. Node 0 is the depot.
    """

    def __init__(
        self, on_arcs: csr_array, extra: Floats, limits: Floats, tail: Ints, head: Ints
    ) -> None:
        self.tail, self.head, self._size = tail, head, max(tail.max(), head.max()) + 1
        inner, lengths = (tail > 0) & (head > 0), np.diff(on_arcs.indptr)
        rows = np.flatnonzero(((on_arcs < 0) @ inner == 0) & (lengths > 0))
        is_minor = ((abs(on_arcs) @ ~inner == 0) & (lengths <= 2))[rows]
        rows = rows[np.lexsort((-lengths[rows], is_minor))][: _MOST_ENTRIES // len(tail)]
        self._weights, self._extra, self._limits = (
            on_arcs[rows].toarray(),
            extra[rows],
            limits[rows],
        )
        self._is_plain = self._weights.min(axis=1) >= 0
        # Per row: the arcs of which it allows only one, whatever the spare binary does.
        room = self._limits - np.minimum(self._extra, 0.0) + TOLERANCE
        self._heavy = csr_array((2 * self._weights > room[:, None])[self._is_plain], dtype=float)

    def merge_depots(self) -> list[Resource]:
        """Number 0 all nodes of which a row allows only one, beside the depot.

        Flow is conserved at each, so a route returns to its own. Two resources see to that.
        """
        rows = self._passed_once()
        depots = max(rows[rows[:, 0]], key=np.sum, default=np.zeros(1, dtype=bool))
        if depots.sum() < 2:
            return []
        tail, head = self.tail, self.head
        starts, ends = depots[tail], depots[head]
        self.tail, self.head = np.where(starts, 0, tail), np.where(ends, 0, head)
        step, resources = np.where(starts, -np.inf, 0.0), []
        for sign in (1.0, -1.0):  # the level is the depot's number, or its negative
            latest = np.where(ends, np.where(starts, -np.inf, sign * head), np.inf)
            resources.append(Resource(latest, step, np.where(starts, sign * tail, -np.inf)))
        return resources

    def once(self) -> Bools:
        """Per node: whether it is passed once at most."""
        degrees = (np.bincount(ends, minlength=self._size) for ends in (self.tail, self.head))
        return self._passed_once().any(axis=0) | (np.minimum(*degrees) <= 1)

    def _passed_once(self) -> Bools:
        """Per row, twice: the nodes with all their arcs out, or in, among its heavy ones."""
        found, arcs = [], np.arange(len(self.tail))
        for ends in (self.tail, self.head):
            at_node = csr_array((np.ones(len(ends)), (arcs, ends)), (len(ends), self._size))
            degree = np.bincount(ends, minlength=self._size)
            found.append(((self._heavy @ at_node).toarray() == degree) & (degree > 0))
        return np.vstack(found)

    def spare_when_driving(self) -> float | None:
        """The value that every route forces on the spare binary, if there is one."""
        rows = np.flatnonzero(self._is_plain & (self._extra != 0))
        weights, extra = self._weights[rows].T, self._extra[rows]
        for near, far in ((self.tail, self.head), (self.head, self.tail)):
            # Each arc at the depot, with the lightest arc that can follow it.
            onward, starts = np.full((self._size, len(rows)), np.inf), near == 0
            np.minimum.at(onward, near, weights)
            excess = weights[starts] + onward[far[starts]] - self._limits[rows] - TOLERANCE
            for value in (0.0, 1.0):
                if (excess + (1.0 - value) * extra > 0).any(axis=1).all():
                    return value
        return None

    def knapsacks(self, spare: float) -> Iterator[Resource]:
        """The rows that a route could break, given the spare binary's value."""
        tail, head = self.tail, self.head
        for row, limit in zip(self._weights, self._limits - spare * self._extra, strict=True):
            weight = row.copy()
            for side in (tail == 0, head == 0):  # a route takes exactly one arc of each
                least = weight[side].min()
                weight[side] -= least
                limit -= least
            arcs, most = np.flatnonzero(weight), np.zeros((2, self._size))
            np.maximum.at(most[0], tail[arcs], weight[arcs])
            np.maximum.at(most[1], head[arcs], weight[arcs])
            heaviest = most.sum(axis=1).min()
            if len(arcs) and not most[0, 0] and most[0, head[arcs]].all():
                # As in a row against subtours: the last of these nodes is left by another arc.
                heaviest = min(heaviest, most[0].sum() - most[0, tail[arcs]].min())
            if heaviest > limit + TOLERANCE:
                yield Resource(limit - weight, weight, weight)
