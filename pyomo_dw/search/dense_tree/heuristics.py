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

_ROUNDS, _ROUND_SHARE = 250, 0.02  # for one neighbourhood: at least, and of all rounds so far
_LOOSER = 2.0  # times the tree's, the precision of a neighbourhood's nodes
_DIFFERENCES, _WINDOW, _BLOCKS, _NODE = range(4)  # the neighbourhoods; the last is the node in hand
_TURNS = _DIFFERENCES, _WINDOW, _DIFFERENCES, _NODE, _BLOCKS, _DIFFERENCES, _NODE
_FIRST_SIZES, _GROWTH = (1.0, 0.3, 0.3, 1.0), 1.35  # the share that each leaves free, and its steps
_DIVE_PRECISION, _DIVE_ROUNDS = 0.1, 200
_AT_ONCE = 0.9  # a dive also rounds up all counts with at least this fraction
_LEAST_SHARE, _MOST_SHARE = 0.25, 0.45  # of the work, for neighbourhoods


class Heuristics:
    def __init__(
        self, master: Master, branching: Branching, solutions: Solutions, fixes: bool
    ) -> None:
        """The master holds the root's solution."""
        self._master, self._branching, self._solutions = master, branching, solutions
        self._style = Style(
            fixes,
            probes=False,
            plunge=1.0,
            reach=math.inf,
            precision=_LOOSER * master.effort.precision,
        )
        model = master.model
        self._deciding = np.flatnonzero(model.period[model.binaries] >= 0)
        variables = model.binaries[self._deciding]
        self._period, self._group = model.period[variables], model.group[variables]
        self._root, self._relaxed = master.basis(), master.activity[self._deciding]
        self._random, self._turn = np.random.default_rng(0), 0
        self._searched: set[int] = set()
        self._sizes = list(_FIRST_SIZES)
        self._work = self._last_gain = 0.0  # in neighbourhoods: so far, and until one last gained

    def is_due(self) -> bool:
        """The neighbourhoods' share of the work falls while they find nothing."""
        share = _MOST_SHARE * (self._last_gain / (self._work + 1e-9)) ** 2
        return self._work < max(share, _LEAST_SHARE) * self._master.work

    def dive(self) -> None:
        """Round up the count that is nearest to its ceiling, unless down proves cheaper."""
        master, now = self._master, self._master.now
        master.load(self._root)
        outcome = master.solve(_DIVE_PRECISION, _DIVE_ROUNDS)
        while outcome == SOLVED and len(counts := self._branching.fractional()):
            values, before, value = master.activity[counts], master.basis(), float(now["value"])
            nearest = int(np.argmax(values % 1.0))
            raised = values % 1.0 >= min(_AT_ONCE, values[nearest] % 1.0)
            master.low[counts[raised]] = np.ceil(values[raised])
            outcome = master.solve(_DIVE_PRECISION, _DIVE_ROUNDS)
            up = float(now["value"]) if outcome == SOLVED else math.inf
            if up > value + master.effort.jump * abs(value):
                after = master.basis()
                master.load(before)
                master.narrow(counts[nearest], values[nearest], 0)
                outcome = master.solve(_DIVE_PRECISION, _DIVE_ROUNDS)
                if up < (now["value"] if outcome == SOLVED else math.inf):
                    master.load(after)
                    outcome = master.solve(_DIVE_PRECISION, _DIVE_ROUNDS)
        if outcome == SOLVED:
            self._search()

    def improve(self, relaxed: Floats) -> bool:
        """Whether the next neighbourhood gains. `relaxed` has the counts of some node's LP."""
        master, incumbent = self._master, self._solutions.counts()
        if incumbent is None:
            return False
        kind, self._turn = _TURNS[self._turn % len(_TURNS)], self._turn + 1
        if kind != _NODE:  # a tree under a guessed cutoff never plunges to a solution by itself
            incumbent, relaxed = incumbent[self._deciding], relaxed[self._deciding]
            free = self._neighbourhood(kind, incumbent, relaxed)
            if (key := hash((free.tobytes(), incumbent.tobytes()))) in self._searched:
                return False
            self._searched.add(key)
            master.load(self._root)
            fixed = self._deciding[~free]
            master.low[fixed] = master.high[fixed] = incumbent[~free]
        before, work = float(master.now["cutoff"]), master.work
        is_done = self._search()
        self._work += master.work - work
        if has_gained := bool(master.now["cutoff"] < before):
            self._last_gain = self._work
        else:
            self._sizes[kind] = min(self._sizes[kind] * (_GROWTH if is_done else 1 / _GROWTH), 1.0)
        return has_gained

    def _neighbourhood(self, kind: int, incumbent: Floats, relaxed: Floats) -> Bools:
        """Per deciding count: whether it is left free."""
        size, periods = self._sizes[kind], self._period.max() + 1
        if kind == _DIFFERENCES:  # Danna, Rothberg and Le Pape (2005), but within a window
            differs = np.abs(incumbent - relaxed) > 1e-3
            return differs & self._window(size, periods)
        if kind == _WINDOW:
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

    def _search(self) -> bool:
        """From the node in the master. Returns whether its tree was exhausted."""
        master = self._master
        last = master.rounds + max(_ROUNDS, _ROUND_SHARE * master.rounds)
        tree = Tree(master, self._branching.copy(), self._solutions, self._style)
        while not tree.is_done and master.rounds < last:
            tree.visit()
        return tree.is_done
