"""Pricing 0-1 packing blocks with conflicts by depth-first search over bit sets.

This covers stable sets, knapsacks with conflicts or Ryan-Foster pairs, knapsacks with awkward
weights, and several knapsack rows. A search that grows too long is handed to the general pricer.
"""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import accumulate

import numpy as np

from pyomo_dw.clock import Clock
from pyomo_dw.model.problem import Bools, Floats, Ints, Problem
from pyomo_dw.pricing.pricers.packing.knapsack import best_profits
from pyomo_dw.pricing.pricers.packing.recognition import Packing, recognise
from pyomo_dw.pricing.protocol import Priced, Pricer, Request

_MAX_ITEMS = 3000  # the conflict matrix is dense
_MAX_NODES = 60_000
_LOOK_EVERY = 50  # nodes between looks at the clock
_MAX_DEPTH = 300
_MAX_TABLE = 300_000
_MAX_COLUMNS = 12


class _TooLong(Exception):
    pass


def as_packing(block: Problem) -> Packing | None:
    """The block's packing form, if it has one that this pricer takes."""
    if block.lower.min() < 0 or block.upper.max() > 1 or block.n_cols > _MAX_ITEMS:
        return None
    packing = recognise(block)
    return None if packing is None or packing.weights.min() < 0 else packing


def conflict_pricer(block: Problem, fallback: Pricer) -> Pricer | None:
    packing = as_packing(block)
    return None if packing is None else ConflictPricer(packing, fallback)


class ConflictPricer:
    def __init__(self, packing: Packing, fallback: Pricer) -> None:
        self._packing, self._fallback = packing, fallback
        size = packing.weights.shape[1]
        self._conflicts = np.zeros((size, size), dtype=bool)
        for clique in packing.cliques:
            self._conflicts[clique[:, None], clique] = True
        np.fill_diagonal(self._conflicts, False)

    def price(self, request: Request, clock: Clock) -> Priced:
        items = _Items(self._packing, self._conflicts, request)
        can_close = self._packing.setup is not None and not request.lower.any()
        closed = [np.zeros_like(request.cost)] if can_close else []
        if not items.feasible:
            return Priced(0.0 if can_close else math.inf, closed)
        known = min((float(request.cost @ x) for x in (*request.known, *closed)), default=math.inf)
        search = _Search(items, items.base_cost - known, clock)
        search.greedy()
        finished = request.exact and search.run()
        points = [items.point(chosen) for chosen in search.found[-_MAX_COLUMNS:]] + closed
        work = 3e-4 + 4e-6 * search.nodes
        if finished or not request.exact:
            bound = items.base_cost - search.best if finished else -math.inf
            return Priced(bound, points, work=work)
        starts = sorted([*points, *request.known], key=lambda x: float(request.cost @ x))
        priced = self._fallback.price(replace(request, known=starts), clock)
        return Priced(priced.bound, priced.points + points, work=work + priced.work)


class _Items:
    """The open block with pairs merged, forced items packed and useless ones dropped."""

    def __init__(self, packing: Packing, conflicts: Bools, request: Request) -> None:
        cost, weights, lower, upper = request.cost, packing.weights, request.lower, request.upper
        if packing.setup is not None:
            lower = np.where(np.arange(len(cost)) == packing.setup, 1.0, lower)
        self._leader = np.arange(len(cost))
        if request.together or request.apart:
            conflicts = self._merge(conflicts.copy(), request)
            cost, lower = self._sum(cost), self._sum(lower)
            weights, upper = np.array([self._sum(w) for w in weights]), self._sum(1 - upper) == 0
        self._forced = lower > 0
        banned = (upper == 0) | conflicts[self._forced].any(axis=0) | conflicts.diagonal()
        room = packing.capacities - weights[:, self._forced].sum(axis=1) + 1e-7
        self.feasible = bool((room >= 0).all() and not (self._forced & banned).any())
        self.base_cost = float(cost[self._forced].sum())

        fits = (weights <= room[:, None]).all(axis=0)
        free = np.flatnonzero((cost < 0) & fits & ~banned & ~self._forced)
        # The tightest row orders and bounds the search; the others are only checked.
        rows = np.argsort(-weights[:, free].sum(axis=1) / np.maximum(room, 1e-9))
        self.is_stable_set = bool((weights[:, free].sum(axis=1) <= room).all())
        key = cost[free] if self.is_stable_set else weights[rows[0], free] / -cost[free]
        self._free = free = free[np.argsort(key, kind="stable")]
        self.whole, self.room = packing.whole, room[rows].tolist()
        self.profit, self.weights = (-cost[free]).tolist(), weights[rows][:, free].tolist()
        packed = np.packbits(conflicts[free][:, free], axis=1, bitorder="little")
        self.rivals = [int.from_bytes(row, "little") for row in map(bytes, packed)]

    def _merge(self, conflicts: Bools, request: Request) -> Bools:
        for i, j in request.apart:
            conflicts[i, j] = conflicts[j, i] = True
        for pair in request.together:
            keep, drop = self._leader[list(pair)]
            self._leader[self._leader == drop] = keep
            conflicts[keep] |= conflicts[drop]
            conflicts[:, keep] |= conflicts[:, drop]
        return conflicts

    def _sum(self, values: Floats) -> Floats:
        return np.bincount(self._leader, values, len(values)).astype(float)

    def point(self, chosen: int) -> Floats:
        x = self._forced.astype(float)
        x[self._free[list(_bits(chosen))]] = 1.0
        return x[self._leader]


class _Search:
    """Finds the sets of items that earn more than `floor`, each better than the last."""

    def __init__(self, items: _Items, floor: float, clock: Clock) -> None:
        self._items, self._all = items, (1 << len(items.profit)) - 1
        self._clock, self._next_look = clock, _LOOK_EVERY
        self.best, self.nodes = floor, 0
        self.found: list[int] = []

    def _record(self, chosen: int, profit: float) -> None:
        if profit > self.best + 1e-10:
            self.best = profit
            self.found.append(chosen)

    def _count(self, chosen: int) -> None:
        self.nodes += 1
        if self.nodes > _MAX_NODES or chosen.bit_count() > _MAX_DEPTH:
            raise _TooLong
        if self.nodes >= self._next_look:
            self._next_look = self.nodes + _LOOK_EVERY
            if self._clock.expired():
                raise _TooLong

    def greedy(self) -> None:
        """Fill up in the items' order, from each of the first few."""
        items = self._items
        for first in range(max(1, min(len(items.profit), _MAX_COLUMNS))):
            chosen, profit, room, open_ = 0, 0.0, items.room, self._all >> first << first
            while open_:
                i = (open_ & -open_).bit_length() - 1
                open_ &= open_ - 1
                left = [r - w[i] for r, w in zip(room, items.weights, strict=True)]
                if min(left) >= 0:
                    chosen, profit, room = chosen | 1 << i, profit + items.profit[i], left
                    open_ &= ~items.rivals[i]
            self._record(chosen, profit)

    def run(self) -> bool:
        """Search to the end if that is quick; says whether it was."""
        try:
            if self._items.is_stable_set:
                self._stable_set(0, 0.0, self._all)
            else:
                self._knapsack(self._remaining_profit())
        except _TooLong:
            return False
        return True

    def _stable_set(self, chosen: int, profit: float, open_: int) -> None:
        self._count(chosen)
        self._record(chosen, profit)
        items = self._items
        for i in self._uncovered(open_, self.best - profit):
            open_ &= ~(1 << i)
            self._stable_set(chosen | 1 << i, profit + items.profit[i], open_ & ~items.rivals[i])

    def _uncovered(self, open_: int, budget: float) -> list[int]:
        """Cover items by cliques worth `budget` in all; a better set holds one of the rest."""
        rivals, rest = self._items.rivals, self._items.profit.copy()
        uncovered = []
        while open_:
            # The least profitable item opens a clique, and all its members give up that much.
            i = open_.bit_length() - 1
            open_ ^= 1 << i
            share = rest[i]
            if share > budget + 1e-10:
                uncovered.append(i)
                continue
            budget -= share
            joinable = open_ & rivals[i]
            while joinable:
                j = joinable.bit_length() - 1
                joinable &= rivals[j]
                rest[j] -= share
                if rest[j] <= 0:
                    open_ ^= 1 << j
            self.nodes += 1
        return uncovered[::-1]

    def _knapsack(self, remaining: Callable[[int, float], float]) -> None:
        items = self._items
        profits, rivals, weights, others = items.profit, items.rivals, *_head(items.weights)

        def visit(chosen: int, profit: float, room: float, rooms: list[float], open_: int) -> None:
            self._count(chosen)
            self._record(chosen, profit)
            while open_:
                i = (open_ & -open_).bit_length() - 1
                open_ &= open_ - 1
                if weights[i] > room:
                    continue
                if profit + remaining(i, room) <= self.best + 1e-10:
                    return
                left = [r - w[i] for r, w in zip(rooms, others, strict=True)] if others else rooms
                if not others or min(left) >= 0:
                    rest = open_ & ~rivals[i]
                    visit(chosen | 1 << i, profit + profits[i], room - weights[i], left, rest)
                else:
                    self.nodes += 1  # as dear as one, and most items end here when rows are many

        visit(0, 0.0, items.room[0], items.room[1:], self._all)

    def _remaining_profit(self) -> Callable[[int, float], float]:
        """A bound on what the items from i on can earn in some room, conflicts aside."""
        profits, weights, room = self._items.profit, self._items.weights[0], self._items.room[0]
        count = len(profits)
        if self._items.whole and count * room <= _MAX_TABLE:
            last_first: Ints = np.array(weights[::-1], dtype=int)[:, None]
            table = best_profits(last_first, np.array(profits[::-1])[:, None], int(room))[:, 0]
            return lambda i, room: table.item(count - i, int(room))
        filled, earned = [0.0, *accumulate(weights)], [0.0, *accumulate(profits)]

        def dantzig(i: int, room: float) -> float:
            k = bisect_right(filled, filled[i] + room) - 1
            share = (filled[i] + room - filled[k]) * profits[k] / weights[k] if k < count else 0.0
            return earned[k] - earned[i] + share

        return dantzig


def _head(rows: list[list[float]]) -> tuple[list[float], list[list[float]]]:
    return rows[0], rows[1:]


def _bits(mask: int) -> Iterator[int]:
    while mask:
        yield (mask & -mask).bit_length() - 1
        mask &= mask - 1
