"""Keep most of the incumbent's items, and search briefly for the best way to complete them."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from pyomo_dw.model.problem import Floats, Ints
from pyomo_dw.search.lagrangian_tree.arrays import FREE, Node
from pyomo_dw.search.lagrangian_tree.branching import Branching
from pyomo_dw.search.lagrangian_tree.relaxation import Relaxation
from pyomo_dw.search.lagrangian_tree.sweep import Sweep, search_briefly

_FIRST_SIZE, _RESIZE = 30.0, 1.1  # items set free; more after a search that ended, else fewer


class Neighbourhoods:
    """Made while the root is still the node that was bounded last."""

    def __init__(
        self,
        relaxation: Relaxation,
        branching: Branching,
        root: Node,
        bound: float,
        rng: np.random.Generator,
    ) -> None:
        self._relaxation, self._branching, self._rng = relaxation, branching, rng
        self._root, self._root_bound = root, bound
        self._sizes = [_FIRST_SIZE, _FIRST_SIZE]
        self._mean, count = np.zeros(len(root.value)), relaxation.sub.counts[2]  # at the root
        self._mean[relaxation.sub.variable[:count]] = relaxation.sub.share[:count]

    def of_related_blocks(self, search: Sweep) -> None:
        self._search(0, self._by_block)

    def of_doubtful_items(self, search: Sweep) -> None:
        self._search(1, self._by_doubt)

    def _search(self, kind: int, urgency: Callable[[Ints], Floats]) -> None:
        relaxation, x = self._relaxation, self._relaxation.context.progress.x
        assert x is not None
        is_open = (
            relaxation.translation.values(x) & (self._root.value == FREE) & ~relaxation.is_aside
        )
        ones = np.flatnonzero(is_open[: relaxation.model.start[-1]])
        kept = ones[np.argsort(-urgency(ones), kind="stable")[int(self._sizes[kind]) :]]
        node = relaxation.with_values(self._root, kept, 1)
        ended = node is None or search_briefly(
            relaxation, self._branching, node, self._root_bound, math.inf
        )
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
