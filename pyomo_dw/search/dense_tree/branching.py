"""Reliability branching on the counts (Achterberg, Koch and Martin 2005)."""

from __future__ import annotations

import copy
import math
from typing import NamedTuple

import numpy as np

from pyomo_dw.search.dense_tree.master import Basis, Master
from pyomo_dw.search.dense_tree.state import PRUNED

_WHOLE = 1e-6
_RELIABLE = 2  # observations on each side, from which a pseudocost is believed
_LOOKAHEAD, _MOST_PROBES = 4, 12  # candidates without a better one, and in all
_PROBE_ROUNDS, _PROBE_PRECISION = 6, 0.03


class Choice(NamedTuple):
    count: int
    value: float
    gains: tuple[float, float]  # expected, down and up
    bounds: tuple[float, float]  # proved


class Branching:
    def __init__(self, master: Master) -> None:
        self._master, model = master, master.model
        n = len(master.low)
        self._is_deciding = np.ones(n, dtype=bool)
        self._is_deciding[: len(model.binaries)] = model.period[model.binaries] >= 0
        self._gains, self._seen = np.zeros((2, 2, n))  # per side and count
        self._total, self._observations = 1e-9, 1e-9

    def copy(self) -> Branching:
        """For a search in a neighbourhood, whose gains say little about the whole."""
        other = copy.copy(self)
        other._gains, other._seen = self._gains.copy(), self._seen.copy()
        return other

    def fractional(self) -> np.ndarray:
        """The counts to choose from: those that decide a plan, as long as there are any."""
        activity = self._master.activity
        found = (np.abs(activity - np.rint(activity)) > _WHOLE).nonzero()[0]
        deciding = found[self._is_deciding[found]]
        return deciding if len(deciding) else found

    def learn(self, count: int, value: float, up: int, gain: float) -> None:
        rate = max(gain, 0.0) / max(abs(math.floor(value) + up - value), 0.01)
        self._gains[up, count] += rate
        self._seen[up, count] += 1
        self._total, self._observations = self._total + rate, self._observations + 1

    def narrow(self, count: int, value: float, up: int) -> None:
        (self._master.low if up else self._master.high)[count] = math.floor(value) + up

    def choose(self, counts: np.ndarray, basis: Basis, may_probe: bool) -> tuple[Choice, bool]:
        """The best candidate, and whether probing has left another node in the master."""
        master, now = self._master, self._master.now
        values, seen = master.activity[counts], self._seen[:, counts]
        mean = self._total / self._observations
        gains = (self._gains[:, counts] + 0.1 * mean) / (seen + 0.1)
        fraction = values % 1.0
        gains[0] *= fraction
        gains[1] *= 1.0 - fraction
        value, bound, least = float(now["value"]), float(now["bound"]), 1e-3 * mean
        scores = (gains[0] + least) * (gains[1] + least)
        is_known = np.minimum(seen[0], seen[1]) >= _RELIABLE * may_probe
        best, best_score, idle, probes = None, -1.0, 0, 0
        for k in (-scores).argsort().tolist():
            count, at = int(counts[k]), float(values[k])
            if is_known[k]:
                found, score = (
                    Choice(count, at, (gains[0, k], gains[1, k]), (bound, bound)),
                    scores[k],
                )
            else:
                down, up = (
                    self._probe(basis, count, at, side, value, probes + side) for side in (0, 1)
                )
                found = Choice(
                    count, at, (down[0], up[0]), (max(down[1], bound), max(up[1], bound))
                )
                score, probes = (down[0] + least) * (up[0] + least), probes + 1
            if max(found.bounds) >= now["cutoff"]:
                return found, probes > 0
            best, best_score, idle = (
                (found, score, 0) if score > best_score else (best, best_score, idle + 1)
            )
            if idle >= _LOOKAHEAD or probes >= _MOST_PROBES or is_known.all():
                break
        assert best is not None
        return best, probes > 0

    def _probe(
        self, basis: Basis, count: int, at: float, up: int, value: float, is_dirty: int
    ) -> tuple[float, float]:
        """A few rounds in a child: its gain, and its bound."""
        master, now = self._master, self._master.now
        if is_dirty:
            master.load(basis)
        self.narrow(count, at, up)
        outcome = master.solve(_PROBE_PRECISION, 0.0, _PROBE_ROUNDS)
        gain = reached(master, outcome) - value
        self.learn(count, at, up, gain)
        return max(gain, 0.0), float(now["bound"])


def reached(master: Master, outcome: int) -> float:
    """The value of the node in hand, as far as it says anything about branching."""
    now = master.now
    value = now["bound"] if outcome == PRUNED else now["value"]
    return float(min(value, now["cutoff"], now["value"] + 0.05 * abs(now["value"])))
