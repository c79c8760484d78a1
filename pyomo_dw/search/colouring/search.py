"""Tabu search for one colour less than the incumbent, and backtracking for one more in the bound.

Where colour classes are few and large, the master converges slowly and bounds weakly, while these
searches are quick. Where they are small, the tree gets most of the work.
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_dw.master.dual_bound import Certificate
from pyomo_dw.model.problem import Ints
from pyomo_dw.pricing.pricers.packing.conflicts import large_clique
from pyomo_dw.search.colouring.recognition import Graph, recognise
from pyomo_dw.search.context import Context
from pyomo_dw.search.result import Status

_STEP = 1.5e-9  # seconds
_SLICE, _TABU_SHARE = 8_000_000, 1 / 3  # steps of both searches, between two looks at the clock
_START, _LONGEST_START = 0.002, 3.0  # work before the root, times the square of a class's size
_LARGE_CLASS = 10.0  # vertices, from which this search gets as much work as the tree


def colouring(context: Context) -> Colouring | None:
    wanted = all(map(context.uses, ("colouring", "special_pricers", "heuristics")))
    if not wanted or context.pricing.is_custom or context.progress.is_settled():
        return None
    graph = recognise(context.form)
    return None if graph is None else Colouring(context, graph)


class Colouring:
    branched = 0  # its nodes are far too light to count beside the tree's

    def __init__(self, context: Context, graph: Graph) -> None:
        self._context, self._graph, self._size = context, graph, len(graph.adjacent)
        self._degree = graph.adjacent.sum(axis=1, dtype=np.int64)
        self._lists = np.append(0, np.cumsum(self._degree)), graph.adjacent.nonzero()[1].copy()
        self._clique: Ints = np.zeros(0, dtype=int)
        # The colours that backtracking may use, and the tabu search.
        self._least, self._most, self._is_rejected = 0, context.form.n_blocks + 1, False
        self._best = np.full(self._size, -1, dtype=np.int64)
        self._spent = self._others = 0.0
        self._noise = 1e-3 * context.form.problem.cost[graph.setups].min()

    def start(self) -> Status | None:
        context, graph = self._context, self._graph
        self._clique = clique = large_clique(graph.adjacent, context.clock)
        context.raise_root_bound(self._value(len(clique)))
        if context.centre is None and len(context.form.groups) == 1:
            self._suggest_prices(graph.rows[clique])
        context.progress.nodes = 1
        while self._goes_on() and self._spent < min(_START * self._class**2, _LONGEST_START):
            self._advance()
        self._spent, self._others = 0.0, context.work
        return Status.OPTIMAL if context.progress.is_settled() else None

    def take_turn(self, other_bound: float) -> Status | None:
        trees = self._context.work - self._others
        while self._goes_on() and self._spent < min(self._class / _LARGE_CLASS, 1.0) ** 2 * trees:
            self._advance()
        return Status.OPTIMAL if self._context.progress.is_settled() else None

    def _suggest_prices(self, rows: Ints) -> None:
        """The prices that prove what a clique does are a better start than the LP's."""
        form = self._context.form
        prices = np.zeros(len(form.row_lower))
        prices[rows] = form.cost.max() / form.linking.data[form.linking.indptr[rows]]
        self._context.centre = Certificate(prices, np.full(1, -np.inf), -math.inf)

    @property
    def _class(self) -> float:
        return self._size / self._most

    def _goes_on(self) -> bool:
        """Take up the incumbent and the bound, whoever found them."""
        context, progress = self._context, self._context.progress
        context.clock.check()
        if self._is_rejected or progress.is_settled():
            return False
        values = self._graph.values
        reached = np.searchsorted(values + self._noise, [progress.objective, progress.bound])
        if (most := int(reached[0]) - 1) < self._most:
            self._begin_tabu(max(most, 1))
        if (least := max(int(reached[1]), len(self._clique))) > self._least:
            self._begin_backtracking(least)
        return least <= most

    def _begin_tabu(self, colours: int) -> None:
        colour = np.where(self._best < colours, self._best, -1)
        near, barred = np.zeros((2, self._size, colours), dtype=np.int64)
        tails = np.repeat(colour, self._degree)
        np.add.at(near, (self._lists[1][tails >= 0], tails[tails >= 0]), 1)
        self._most, self._tabu = colours, (colour, near, barred, np.array([0, 1, 0], np.int64))

    def _begin_backtracking(self, colours: int) -> None:
        size, key = self._size, self._degree.copy()
        key[self._clique] += size * (colours + 1)  # they come first, and have no choice
        colour, near = np.full(size, -1, dtype=np.int64), np.zeros((size, colours), dtype=np.int64)
        path = np.tile(np.array([-1, 0], dtype=np.int64), (size + 1, 1))
        self._least, self._tree = colours, (colour, near, key, path, np.zeros(1, dtype=np.int64))

    def _advance(self) -> None:
        from pyomo_dw.kernels.calls import call
        from pyomo_dw.search.colouring.kernels import backtrack, tabu

        context = self._context
        steps = int(_TABU_SHARE * _SLICE)
        self._spent += _STEP * call(context.clock, tabu, self._lists, *self._tabu, steps)
        if self._tabu[-1][2]:
            self._offer(self._tabu[0])
            return
        steps = _SLICE - steps
        self._spent += _STEP * call(context.clock, backtrack, self._lists, *self._tree, steps)
        if (depth := self._tree[-1][0]) == self._size:
            self._offer(self._tree[0])
        elif depth < 0:
            context.progress.raise_bound(self._value(self._least + 1), context.method)
            context.record()

    def _value(self, colours: int) -> float:
        return float(np.append(self._graph.values, math.inf)[min(colours, len(self._graph.values))])

    def _offer(self, colour: Ints) -> None:
        """Give each colour a block that can hold its vertices. If that fails, this search ends."""
        graph, size = self._graph, len(self._graph.rows)
        self._best = colour = np.unique(colour, return_inverse=True)[1].astype(np.int64)
        used, given = colour.max() + 1, self._size - size
        holds = np.c_[graph.cols[:used] >= 0, np.eye(used, given, dtype=bool)]
        fits, block = ~((colour == np.arange(used)[:, None]) @ ~holds.T), np.empty(used, dtype=int)
        for c in np.argsort(fits.sum(axis=1)).tolist():  # exact where the blocks' lists are nested
            block[c] = fits[c].argmax() if fits[c].any() else -1
            fits[:, block[c]] = False
        x = self._context.form.problem.lower.copy()
        x[graph.cols[block[colour[:size]], np.arange(size)]] = x[graph.setups[: used - given]] = 1.0
        self._is_rejected = block.min() < 0 or not self._context.offer(x)
