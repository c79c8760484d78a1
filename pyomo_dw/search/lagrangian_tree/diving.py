"""Dives that fix the likeliest ones of the mean solution, from a node of the tree."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from pyomo_dw.search.lagrangian_tree.arrays import FREE, LOWER, PRICE, Node
from pyomo_dw.search.lagrangian_tree.ascent import Plan
from pyomo_dw.search.lagrangian_tree.branching import Branching
from pyomo_dw.search.lagrangian_tree.relaxation import ONCE, Relaxation
from pyomo_dw.search.lagrangian_tree.repair import repair
from pyomo_dw.search.lagrangian_tree.sweep import Sweep, search_briefly

_STEP = Plan(30, 4, math.inf, 3.0)
_LEAST_REACH, _MOST_REACH = 0.05, 10.0  # in typical costs: how far above its bound a step aims
_SPARE = 0.002  # of the demand, and more after each failure
_IDLE = 0.05  # a share that counts as zero
# Above each share, a step fixes at most this part of the ones that are still to be chosen.
_BITES = ((0.9, 0.3), (0.6, 0.05))


class Diving:
    def __init__(
        self,
        relaxation: Relaxation,
        branching: Branching,
        root: Node,
        bound: float,
        rng: np.random.Generator,
    ) -> None:
        self._relaxation, self._branching, self._rng = relaxation, branching, rng
        self._root, self._root_bound, self._failures = root, bound, 0
        model, self._rows = relaxation.model, slice(relaxation.translation.first_cluster)
        self._n_items = model.start[-1]
        others = model.row_variable[
            model.row_start[model.n_jobs] : model.row_start[self._rows.stop]
        ]
        self.can_repair = bool(model.n_jobs and (others >= self._n_items).all())
        self.can_repair &= not model.is_divisible

    def to_the_end(self, search: Sweep) -> None:
        """Then back up ever further, and search briefly from there."""
        relaxation, progress, reach = (
            self._relaxation,
            self._relaxation.context.progress,
            self._reach(search),
        )
        known, back = progress.objective, 1
        # Until there is a solution, every other dive ignores the tree, whose guess may mislead.
        start = self._root.copy() if self._failures % 2 else self._start(search, 0)
        trail = list(self._dive(start, reach))
        while back <= len(trail) and progress.objective == known:
            node, bound = trail[-back]
            guess = bound + reach * 4.0 ** min(self._failures + 1, 15)
            if not search_briefly(relaxation, self._branching, node, bound, guess):
                break
            back *= 2
        self._failures = self._failures + 1 if progress.x is None else 0

    def with_local_search(self, search: Sweep) -> None:
        """Dive only until the open blocks are chosen."""
        relaxation, reach = self._relaxation, self._reach(search)
        for node, _ in self._dive(self._start(search, self._n_items), reach):
            if (node.value[self._n_items :] != FREE).all():
                if relaxation.rises(node, relaxation.cutoff())[1] > 0.0:
                    taken = repair(relaxation, node, self._rng)
                    if taken is not None:
                        list(self._dive(relaxation.with_values(node, taken, 1), reach))
                return

    def _reach(self, search: Sweep) -> float:
        unit = self._relaxation.unit
        return min(
            max(2.0 * (search.bound() - self._root_bound), _LEAST_REACH * unit), _MOST_REACH * unit
        )

    def _start(self, search: Sweep, first: int) -> Node | None:
        """The next node's prices and its ones from `first` on. Its zeros rest on the guess."""
        guide, root = search.next_node(), self._root.copy()
        prices = guide.state[PRICE, self._rows]  # zero where the guide has settled the row
        np.copyto(root.state[PRICE, self._rows], prices, where=prices != 0.0)
        relaxation, level = self._relaxation, self._relaxation.cutoff()
        if relaxation.translation.makespan is not None:  # mostly aim well below the incumbent
            level -= max(level - search.cutoff(), 0.0) * (1.0 - self._rng.random() ** 3)
        start = relaxation.below(self._with_spare_capacity(root), level)
        ones = first + np.flatnonzero(guide.value[first:] == 1)
        return start and relaxation.with_values(start, ones, 1)

    def _with_spare_capacity(self, root: Node) -> Node:
        """The cheapest cover of the demand is often too tight to pack, and so no first solution."""
        relaxation, row = self._relaxation, self._relaxation.model.kept
        if row < len(relaxation.translation.source) or relaxation.context.progress.x is not None:
            return root
        side = root.state[LOWER, row] * (1.0 + _SPARE * (1 + self._failures))
        return relaxation.with_side(root, row, np.floor(side), True) or root

    def _dive(self, node: Node | None, reach: float) -> Iterator[tuple[Node, float]]:
        """Each node with its bound, just after it was bounded."""
        while node is not None:
            bound = self._bound(node, reach)
            if bound >= self._relaxation.cutoff():
                return
            yield node, bound
            if self._relaxation.finish(node):
                return
            node = self._next(node)

    def _bound(self, node: Node, reach: float) -> float:
        """Aim further while the bound follows, or the prices would lag behind the dive."""
        relaxation, cutoff = self._relaxation, self._relaxation.cutoff()
        bound = relaxation.bound(node, ONCE, cutoff, 0.0)
        while bound < cutoff:
            before, bound = bound, relaxation.bound(node, _STEP, cutoff, bound + reach)
            if bound - before < 0.5 * reach:
                break
            reach *= 3.0
        return bound

    def _next(self, node: Node) -> Node | None:
        relaxation, sub = self._relaxation, self._relaxation.sub
        n_items, count = sub.counts[1:3]
        among = slice(n_items, count) if n_items < count else slice(n_items)  # set-ups come first
        shares, variables = sub.share[among], sub.variable[among].astype(int)
        shares = shares * ~relaxation.is_aside[variables]
        if shares.max() < _IDLE:
            return relaxation.with_values(node, variables, 0)
        order = np.argsort(-shares * self._rng.uniform(0.9, 1.0, len(shares)), kind="stable")
        bite = max(
            1,
            *(
                min(np.count_nonzero(shares > share), int(most * shares.sum()))
                for share, most in _BITES
            ),
        )
        child = relaxation.with_values(node, variables[order[:bite]], 1)
        child = child or relaxation.with_values(node, variables[order[:1]], 1)
        return child or relaxation.with_values(node, variables[order[:1]], 0)
