"""When to look for solutions, and how: by diving, by local search, or near the incumbent."""

from __future__ import annotations

import math

import numpy as np

from pyomo_dw.search.lagrangian_tree.arrays import Node
from pyomo_dw.search.lagrangian_tree.branching import Branching
from pyomo_dw.search.lagrangian_tree.diving import Diving
from pyomo_dw.search.lagrangian_tree.filling import fill
from pyomo_dw.search.lagrangian_tree.neighbourhoods import Neighbourhoods
from pyomo_dw.search.lagrangian_tree.relaxation import Relaxation
from pyomo_dw.search.lagrangian_tree.sweep import Sweep

_HEAD_START = 0.15  # work of the tree before the first one runs: many models need no more
_SHARE = 0.3  # of the tree's work, after a success and before the first
_HALF_LIFE, _LEAST_SHARE = 0.15, 0.08  # that share halves with this much fruitless work
_LEAST_WEIGHT, _MEMORY = 0.05, 0.7  # of a heuristic's record of success


class Heuristics:
    """Made while the root is still the node that was bounded last."""

    def __init__(self, relaxation: Relaxation, root: Node, bound: float) -> None:
        self._relaxation, self._progress = relaxation, relaxation.context.progress
        # The gains of their small searches are on another scale than the tree's.
        branching, rng = Branching(relaxation), np.random.default_rng(0)
        diving = Diving(relaxation, branching, root, bound, rng)
        near = Neighbourhoods(relaxation, branching, root, bound, rng)
        self._kinds = [diving.with_local_search] * diving.can_repair + [diving.to_the_end]
        if relaxation.translation.has_rejections:
            self._kinds.append(lambda search: fill(relaxation, search.next_node(), rng))
        self._constructive = len(self._kinds)
        if not relaxation.model.is_divisible and relaxation.translation.makespan is None:
            self._kinds += [near.of_doubtful_items, near.of_related_blocks]
        self._due, self._success = np.zeros(len(self._kinds)), np.ones(len(self._kinds))
        self._began, self._share, self._credit = relaxation.work, _SHARE, -_SHARE * _HEAD_START
        self.work = 0.0

    def run_due(self, search: Sweep, is_last_chance: bool) -> bool:
        """Run one if they have had less than their share; says whether it did."""
        relaxation, progress, before = self._relaxation, self._progress, self._progress.objective
        self._credit += self._share * (relaxation.work - self._began)
        self._began = relaxation.work
        if self._credit <= 0.0 and not (
            is_last_chance and not self._due[: self._constructive].all()
        ):
            return False
        # Each kind gets work in proportion to its recent success.
        kind = int(np.argmin(self._due[: None if math.isfinite(before) else self._constructive]))
        self._kinds[kind](search)
        work, improved = relaxation.work - self._began + 1e-4, progress.objective < before
        self._success[kind] = _MEMORY * self._success[kind] + (1.0 - _MEMORY) * improved
        self._due[kind] += work / (self._success[kind] + _LEAST_WEIGHT)
        faded = max(self._share * 0.5 ** (work / _HALF_LIFE), _LEAST_SHARE)
        self._share, self._credit = (
            _SHARE if improved or progress.x is None else faded,
            self._credit - work * (not improved),
        )
        self._began, self.work = relaxation.work, self.work + work
        return True
