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
        self._context, self._graph, self._size = context, graph, len(graph.variables)
        self._degree = graph.adjacent.sum(axis=1, dtype=np.int64)
        self._lists = np.append(0, np.cumsum(self._degree)), graph.adjacent.nonzero()[1].copy()
        self._clique: Ints = np.zeros(0, dtype=int)
        # The colours that backtracking may use, and the tabu search.
        self._least, self._most, self._is_rejected = 0, context.form.n_blocks + 1, False
        self._best = np.full(self._size, -1, dtype=np.int64)
        self._spent = self._others = 0.0

    def start(self) -> Status | None:
        context, graph = self._context, self._graph
        self._clique = clique = large_clique(graph.adjacent, context.clock)
        context.raise_root_bound(self._value(len(clique)))
        if context.centre is None:  # the prices that prove as much, and beat the LP's
            prices = np.zeros(len(context.form.row_lower))
            prices[graph.rows[clique]] = graph.cost / graph.units[clique]
            context.centre = Certificate(prices, np.full(1, -np.inf), -math.inf)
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

    @property
    def _class(self) -> float:
        return self._size / self._most

    def _goes_on(self) -> bool:
        """Take up the incumbent and the bound, whoever found them."""
        context, progress = self._context, self._context.progress
        context.clock.check()
        if self._is_rejected or progress.is_settled():
            return False
        values = np.array([progress.objective, progress.bound]) - context.form.problem.offset
        used, needed = values / self._graph.cost
        if (most := round(min(used - 1, context.form.n_blocks))) < self._most:
            self._begin_tabu(most)
        if (least := math.ceil(needed - 0.5)) > self._least:
            self._begin_backtracking(least)
        return self._least <= self._most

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
        from pyomo_dw.kernels import call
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
        form = self._context.form
        return (
            form.problem.offset + self._graph.cost * colours
            if colours <= form.n_blocks
            else math.inf
        )

    def _offer(self, colour: Ints) -> None:
        form, graph = self._context.form, self._graph
        self._best = colour = np.unique(colour, return_inverse=True)[1].astype(np.int64)
        x, cols = np.zeros(form.problem.n_cols), form.groups[0].cols
        x[cols[colour, graph.variables]] = x[cols[colour, graph.setup]] = 1.0
        self._is_rejected = not self._context.offer(x)  # then another linking row has a say
