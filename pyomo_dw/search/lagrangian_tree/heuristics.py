"""Solutions from small searches: at the end of a dive, and in neighbourhoods of the incumbent."""

from __future__ import annotations

import math

import numpy as np

from pyomo_dw.model.problem import Floats, Ints
from pyomo_dw.search.lagrangian_tree.arrays import FREE, Node
from pyomo_dw.search.lagrangian_tree.ascent import Plan
from pyomo_dw.search.lagrangian_tree.branching import Branching
from pyomo_dw.search.lagrangian_tree.sweep import Sweep
from pyomo_dw.search.lagrangian_tree.relaxation import Relaxation

_HEAD_START = 0.1  # work of the tree before the first dive: many models need no more
_SHARE = 0.5  # of the tree's work, while they succeed
_FADING, _LEAST_SHARE = 0.97, 0.08  # of that share, with each failure
_DIVE = Plan(40, 3, math.inf)
_BITE = 0.15  # of the ones that are still open, what a step of a dive fixes
_NODES = 40  # of a search in a neighbourhood
_FIRST_SIZE, _RESIZE = 30.0, 1.1  # ones set free; more if the search ended in time, else fewer


class Heuristics:
    def __init__(self, relaxation: Relaxation, root: Node, bound: float) -> None:
        self._relaxation, self._root, self._root_bound = relaxation, root, bound
        self._branching = Branching(relaxation)  # its gains are on another scale than the tree's
        self._progress, self._rng = relaxation.context.progress, np.random.default_rng(0)
        self._began, self._work, self._share = relaxation.work, 0.0, _SHARE
        self._dives, self._sizes = 0, [_FIRST_SIZE, _FIRST_SIZE]
        self._mean = np.zeros(len(root.value))  # of the root's solutions
        count = relaxation.sub.counts[2]
        self._mean[relaxation.sub.variable[:count]] = relaxation.sub.share[:count]

    def run_due(self, bound: float, is_last_chance: bool) -> bool:
        """Run one if they have had less than their share; says whether it did."""
        relaxation, before = self._relaxation, self._progress.objective
        began = relaxation.work
        of_tree = began - self._began - self._work
        is_due = of_tree > _HEAD_START and self._work < self._share * (of_tree + self._began)
        if not (is_due or (is_last_chance and not self._dives)):
            return False
        if self._progress.x is None or not self._dives:
            self._dive(bound)
        else:
            self._search_neighbourhood(relaxation.translation.values(self._progress.x))
        self._work += relaxation.work - began
        improved = self._progress.objective < before
        self._share = _SHARE if improved else max(self._share * _FADING, _LEAST_SHARE)
        return True

    def _dive(self, bound: float) -> None:
        """Fix the likeliest ones, set-ups first, and search from where that ends."""
        relaxation, sub = self._relaxation, self._relaxation.sub
        self._dives += 1
        reach = max(2.0 * (bound - self._root_bound), 0.05 * relaxation.unit)
        trail, node, bound, bite = [], self._root.copy(), self._root_bound, _BITE
        while node is not None:
            bound = relaxation.bound(node, _DIVE, relaxation.cutoff(), bound + reach)
            if bound >= relaxation.cutoff():
                break
            trail.append((node, bound))
            n_items, count = sub.counts[1:3]
            first = n_items if sub.share[n_items:count].max(initial=0.0) > 0.1 else 0
            shares = sub.share[first:count]
            noise = 0.2 * self._rng.random(len(shares)) * (self._dives > 1)
            order = np.argsort(-shares * (1.0 + noise), kind="stable")
            likely = sub.variable[first + order[: int(bite * shares.sum()) + 1]].astype(int)
            value = int(shares.max() > 0.0)
            child = relaxation.with_values(node, likely, value)
            child = child or relaxation.with_values(node, likely[:1], value)
            node = child or relaxation.with_values(node, likely[:1], 1 - value)
        known, back = self._progress.objective, 1
        while back <= len(trail) and self._progress.objective == known:
            node, bound = trail[-back]
            guess = bound + reach * 2.0 ** min(self._dives + 1, 30)
            if not self._search(node, bound, guess):
                break
            back *= 2

    def _search_neighbourhood(self, z: Ints) -> None:
        """Keep most ones of the incumbent, and search for the best way to complete them."""
        n_items, kind = self._relaxation.model.start[-1], int(self._rng.integers(2))
        ones = np.flatnonzero((z[:n_items] == 1) & (self._root.value[:n_items] == FREE))
        urgency = self._by_doubt(ones) if kind else self._by_block(ones)
        kept = ones[np.argsort(-urgency, kind="stable")[int(self._sizes[kind]) :]]
        node = self._relaxation.with_values(self._root, kept, 1)
        ended = node is None or self._search(node, self._root_bound, math.inf)
        size = self._sizes[kind] * (_RESIZE if ended else 1.0 / _RESIZE)
        self._sizes[kind] = min(max(size, 2.0), len(ones) + 1.0)

    def _by_doubt(self, ones: Ints) -> Floats:
        """Mostly those with which the root disagrees (as Danna, Rothberg and Le Pape 2005)."""
        return (1.3 - self._mean[ones]) * self._rng.random(len(ones))

    def _by_block(self, ones: Ints) -> Floats:
        """Whole blocks: one at random, then each time one that competes for the jobs set free."""
        model, rng = self._relaxation.model, self._rng
        blocks, jobs = model.block[ones].astype(int), model.job[ones]
        n_blocks, used = len(model.start) - 1, np.flatnonzero(self._mean > 0)
        # How much of each block's jobs the root would give to each other block.
        holder = np.full(len(model.largest) + 1, n_blocks)
        holder[jobs], holder[-1] = blocks, n_blocks
        ties = np.zeros((n_blocks + 1, n_blocks + 1))
        np.add.at(ties, (holder[model.job[used]], model.block[used]), self._mean[used])
        ties = (ties + ties.T)[:-1, :-1]
        sizes, rank, pull = np.bincount(blocks, minlength=n_blocks), np.zeros(n_blocks), 0.0
        freed = 0
        while freed < min(self._sizes[0], len(ones)):
            block = int(np.argmax(np.where(rank > 0, -1.0, (pull + 1e-3) * rng.random(n_blocks))))
            rank[block], pull = n_blocks - np.count_nonzero(rank), pull + ties[block]
            freed += sizes[block]
        return rank[blocks] + rng.random(len(ones))

    def _search(self, node: Node, bound: float, guess: float) -> bool:
        """Says whether it came to its end."""
        search = Sweep(self._relaxation, self._branching, node, bound, guess, quick=True)
        search.run(math.inf, _NODES)
        return search.is_done
