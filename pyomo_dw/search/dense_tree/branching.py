"""Reliability branching on the counts (Achterberg, Koch and Martin 2005)."""

from __future__ import annotations

import copy
import math
from typing import NamedTuple

import numpy as np

from pyomo_dw.kernels.calls import call
from pyomo_dw.model.problem import Ints
from pyomo_dw.search.dense_tree.master import Basis, Master
from pyomo_dw.search.dense_tree.ranking import WHOLE, rank
from pyomo_dw.search.dense_tree.state import PRUNED

_PROBE_PRECISION = 0.02
_LEAST_GAIN = 1e-3  # of the best expected one: added to both sides in a score
_MOST_GAIN = 0.05  # of the objective: more is the penalty of an infeasible child
_LOOKAHEAD, _MOST_PROBES = 4, 12  # candidates without a better one, and in all


class Choice(NamedTuple):
    row: int  # among the counts
    value: float
    gains: tuple[float, float]  # expected, down and up
    bounds: tuple[float, float]  # proved


class Branching:
    def __init__(self, master: Master) -> None:
        self._master, self._is_deciding, n = master, master.model.is_deciding, len(master.low)
        self._history = np.zeros((n + 1, 4))
        self._history[n] = 1e-9
        self._ranked = np.zeros((_MOST_PROBES + _LOOKAHEAD, 6))
        call(master.clock, rank, master.activity, self._is_deciding, self._history, self._ranked)

    def copy(self) -> Branching:
        """For a search in a neighbourhood, whose gains say little about the whole."""
        other = copy.copy(self)
        other._history = self._history.copy()
        return other

    def candidates(self) -> list[list[float]]:
        """The best few fractional counts, as `rank` lists them."""
        found = rank(self._master.activity, self._is_deciding, self._history, self._ranked)
        return list(self._ranked[:found].tolist())

    def fractional(self) -> Ints:
        """The fractional counts that decide a plan, or if there are none, the others."""
        activity = self._master.activity
        found = np.flatnonzero(np.abs(activity - np.rint(activity)) > WHOLE)
        deciding = found[self._is_deciding[found]]
        return deciding if len(deciding) else found

    def learn(self, count: int, value: float, up: int, gain: float) -> None:
        rate, history = (
            max(gain, 0.0) / max(abs(math.floor(value) + up - value), 0.01),
            self._history,
        )
        for row in (count, -1):
            history[row, up] += rate
            history[row, 2 + up] += 1

    def choose(
        self, candidates: list[list[float]], basis: Basis, may_probe: bool
    ) -> tuple[Choice, bool]:
        """The best candidate, and whether probing has left another node in the master."""
        now = self._master.now
        value, bound, cutoff = float(now["value"]), float(now["bound"]), float(now["cutoff"])
        least = _LEAST_GAIN * max(candidates[0][2:4]) + 1e-12
        scored, idle, probes = list[tuple[float, Choice]](), 0, 0
        for count, at, down, up, seen, _ in candidates:
            bounds = bound, bound
            if may_probe and seen < self._master.effort.reliable:
                down, low = self._probe(basis, int(count), at, 0, value, probes)
                probes += 1
                up, high = self._probe(basis, int(count), at, 1, value, probes)
                bounds = max(low, bound), max(high, bound)
            found = Choice(int(count), at, (down, up), bounds)
            if max(bounds) >= cutoff or not may_probe:
                return found, probes > 0
            score = (down + least) * (up + least)
            idle = idle + 1 if scored and score <= scored[-1][0] else 0
            if not idle:
                scored.append((score, found))
            if idle >= _LOOKAHEAD or probes >= _MOST_PROBES:
                break
        return scored[-1][1], probes > 0

    def _probe(
        self, basis: Basis, count: int, at: float, up: int, value: float, is_dirty: int
    ) -> tuple[float, float]:
        """A few rounds in a child: its gain, and its bound."""
        master, now = self._master, self._master.now
        if is_dirty:
            master.load(basis)
        master.narrow(count, at, up)
        outcome = master.solve(_PROBE_PRECISION, master.effort.probe_rounds)
        gain = gained(master, outcome, value)
        self.learn(count, at, up, gain)
        return max(gain, 0.0), float(now["bound"])


def gained(master: Master, outcome: int, before: float) -> float:
    """What the node in hand has gained, as far as that says anything about branching."""
    now = master.now
    value = min(float(now["bound" if outcome == PRUNED else "value"]), float(now["cutoff"]))
    return min(value - before, _MOST_GAIN * (1.0 + abs(before)))
