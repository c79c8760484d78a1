"""A dive, and small trees in neighbourhoods of the incumbent, all on the dense master."""

from __future__ import annotations

import math

import numpy as np

from pyomo_dw.model.problem import Bools, Floats
from pyomo_dw.search.dense_tree.branching import Branching
from pyomo_dw.search.dense_tree.master import Master
from pyomo_dw.search.dense_tree.solutions import Solutions
from pyomo_dw.search.dense_tree.state import SOLVED
from pyomo_dw.search.dense_tree.tree import Style, Tree

_NODES = 60  # of a neighbourhood's tree
_PRECISION = 0.1
_FIRST_SIZE, _GROWTH = 0.25, 1.25  # the share of a neighbourhood that is free, and its steps
_DIVE_PRECISION, _DIVE_ROUNDS = 0.01, 200
_AT_ONCE = 0.9  # a dive also rounds up all counts with at least this fraction
_BACKTRACKS = 10


class Heuristics:
    def __init__(
        self, master: Master, branching: Branching, solutions: Solutions, fixes: bool
    ) -> None:
        """The master holds the root's solution."""
        self._master, self._branching, self._solutions = master, branching, solutions
        self._style = Style(fixes, probes=False, plunge=1.0, precision=_PRECISION)
        model = master.model
        self._deciding = np.flatnonzero(model.period[model.binaries] >= 0)
        variables = model.binaries[self._deciding]
        self._period, self._group = model.period[variables], model.group[variables]
        self._root, self._relaxed = master.basis(), master.activity[self._deciding]
        self._random, self._turn = np.random.default_rng(0), 0
        self._sizes = [_FIRST_SIZE] * 3

    def dive(self) -> None:
        """Round the count that is nearest to its ceiling up, and if that fails, down."""
        master, backtracks = self._master, _BACKTRACKS
        master.load(self._root)
        outcome = master.solve(_DIVE_PRECISION, 0.0, _DIVE_ROUNDS)
        while outcome == SOLVED and len(counts := self._branching.fractional()):
            values, before = master.activity[counts], master.basis()
            nearest = int(np.argmax(values % 1.0))
            raised = values % 1.0 >= min(_AT_ONCE, values[nearest] % 1.0)
            master.low[counts[raised]] = np.ceil(values[raised])
            outcome = master.solve(_DIVE_PRECISION, 0.0, _DIVE_ROUNDS)
            if outcome != SOLVED and backtracks:
                master.load(before)
                master.high[counts[nearest]], backtracks = (
                    math.floor(values[nearest]),
                    backtracks - 1,
                )
                outcome = master.solve(_DIVE_PRECISION, 0.0, _DIVE_ROUNDS)
        if outcome == SOLVED:
            self._search(_NODES)

    def improve(self, relaxed: Floats) -> None:
        """Search the next neighbourhood. `relaxed` has the counts of some node's solution."""
        master, incumbent = self._master, self._solutions.counts()
        if incumbent is None:
            return
        kind, self._turn = self._turn % len(self._sizes), self._turn + 1
        incumbent, relaxed = incumbent[self._deciding], relaxed[self._deciding]
        free = self._neighbourhood(kind, incumbent, relaxed)
        master.load(self._root)
        fixed = self._deciding[~free]
        master.low[fixed] = master.high[fixed] = incumbent[~free]
        before = float(master.now["cutoff"])
        is_done = self._search(_NODES)
        if master.now["cutoff"] == before:
            self._sizes[kind] = min(self._sizes[kind] * (_GROWTH if is_done else 1 / _GROWTH), 1.0)

    def _neighbourhood(self, kind: int, incumbent: Floats, relaxed: Floats) -> Bools:
        """Per deciding count: whether it is left free."""
        size, periods = self._sizes[kind], self._period.max() + 1
        if kind == 0:  # where the two differ (Danna, Rothberg and Le Pape 2005), within a window
            differs = np.abs(incumbent - relaxed) > 1e-3
            return differs & self._window(min(3 * size, 1.0), periods)
        if kind == 1:
            return self._window(size, periods)
        groups = self._group.max() + 1
        distance = np.bincount(self._group, np.abs(incumbent - self._relaxed), groups)
        keys = self._random.random(groups) * (distance + 0.2 * distance.mean() + 1e-9)
        keys[: self._group.min()] = -1.0
        count = max(2, round(size * (groups - self._group.min())))
        return np.isin(self._group, np.argsort(-keys)[:count])

    def _window(self, share: float, periods: int) -> Bools:
        length = max(2, round(share * periods))
        first = int(
            self._random.integers(-(length // 3), max(periods - length + length // 3, 0) + 1)
        )
        first = min(max(first, 0), periods - length)
        return (self._period >= first) & (self._period < first + length)

    def _search(self, nodes: int) -> bool:
        """From the node in the master. Returns whether its tree was exhausted."""
        tree = Tree(self._master, self._branching.copy(), self._solutions, self._style)
        while not tree.is_done and tree.nodes < nodes:
            tree.visit()
        return tree.is_done
