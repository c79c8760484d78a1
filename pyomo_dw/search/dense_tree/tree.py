"""The search: best bound first, with a plunge from each node that it takes up."""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

from pyomo_dw.search.dense_tree.branching import Branching, Choice, gained
from pyomo_dw.search.dense_tree.master import Basis, Master
from pyomo_dw.search.dense_tree.solutions import Solutions
from pyomo_dw.search.dense_tree.state import PRICE, PRUNED, SOLVED

_RISE = 0.3  # of what the least bound has risen: a plunge reaches so much further
_MOST_ROUNDS = 2_000


class Style(NamedTuple):
    fixes: bool
    probes: bool
    plunge: float  # of the gap: how far above the least bound a plunge goes on
    reach: float  # of the objective: the same at most, but for what the bound has risen
    precision: float  # of the room below the cutoff: what a node may leave unproved
    separate: Callable[[], bool] = lambda: False  # adds cuts, if it is time to look for any


class _Child(NamedTuple):
    bound: float
    order: int
    basis: Basis  # this and the next are the parent's
    value: float
    choice: Choice
    up: int


class Tree:
    """Searches the node that the master holds."""

    def __init__(
        self, master: Master, branching: Branching, solutions: Solutions, style: Style
    ) -> None:
        self._master, self._branching, self._solutions = master, branching, solutions
        self._style = style
        self._open: list[_Child] = []
        self._stack: list[_Child] = []  # those of a search depth first, once memory is short
        self._order = itertools.count(0, -1)
        self._closed = math.inf  # the least bound of what was dropped
        self._in_hand = math.inf  # the bound of the node being solved, should the clock stop it
        self._next: _Child | None = None  # of a plunge
        self._is_loaded = False  # whether the master still holds its parent
        self.nodes, self._first_bound = 1, math.inf
        self._finish(master.solve(self._style.precision, _MOST_ROUNDS), -math.inf)

    @property
    def is_done(self) -> bool:
        return self._next is None and not self._open and not self._stack

    @property
    def bound(self) -> float:
        waiting = [*self._open[:1], *self._stack, *([self._next] if self._next else [])]
        return min([self._closed, self._in_hand, *(child.bound for child in waiting)])

    def visit(self) -> None:
        """Solve one more node."""
        child, self._next = self._next, None
        if child is None:
            child = self._stack.pop() if self._stack else heapq.heappop(self._open)
            self._is_loaded = False
        if child.bound >= self._master.now["cutoff"]:
            self._closed = min(self._closed, child.bound)
            return
        self._in_hand = child.bound
        self._solve(child)
        self._in_hand = math.inf

    def _solve(self, child: _Child) -> None:
        master, (count, at) = self._master, child.choice[:2]
        if not self._is_loaded:
            master.load(child.basis)
        self.nodes += 1
        master.narrow(count, at, child.up)
        outcome = master.solve(self._style.precision, _MOST_ROUNDS)
        self._branching.learn(count, at, child.up, gained(master, outcome, child.value))
        self._finish(outcome, child.bound)

    def leave(self) -> None:
        """The master is about to be used for something else."""
        self._is_loaded = False

    def _finish(self, outcome: int, bound: float) -> None:
        """Drop the node in the master, or branch on it."""
        master, now, is_exact = self._master, self._master.now, False
        while True:
            bound = max(bound, float(now["bound"]))
            is_stuck = now["rounds"] >= _MOST_ROUNDS or master.is_crowded
            if outcome != SOLVED or bound >= now["cutoff"] or is_stuck:
                break
            if self._style.fixes and now["cutoff"] < math.inf:
                self._closed = min(self._closed, float(now["cutoff"]))
                if (fixed := master.fix()) == PRUNED:
                    return
                if fixed == PRICE:
                    outcome = master.solve(self._style.precision, _MOST_ROUNDS)
                    continue
            if candidates := self._branching.candidates():
                if self._style.separate():
                    outcome = master.solve(self._style.precision, _MOST_ROUNDS)
                    continue
                self._branch(candidates, bound)
                return
            if is_exact:
                self._solutions.offer()
                break
            outcome, is_exact = master.solve(0.0, _MOST_ROUNDS), True
        self._closed = min(self._closed, bound)

    def _branch(self, candidates: list[list[float]], bound: float) -> None:
        master = self._master
        basis, value, cutoff = master.basis(), float(master.now["value"]), master.now["cutoff"]
        choice, has_probed = self._branching.choose(candidates, basis, self._style.probes)
        first = int(choice.gains[1] < choice.gains[0])
        near, far = (
            _Child(max(bound, choice.bounds[up]), next(self._order), basis, value, choice, up)
            for up in (first, 1 - first)
        )
        if near.bound >= cutoff:
            near, far = far, near
        least = min(self._open[0].bound, bound) if self._open else bound
        self._first_bound = min(least, self._first_bound)
        reach = self._style.reach * abs(value) + _RISE * (least - self._first_bound)
        reach = min(reach, self._style.plunge * (cutoff - least))
        if master.is_full:
            self._stack.append(far)
        else:
            heapq.heappush(self._open, far)
        if master.is_full or cutoff == math.inf or value <= least + reach:
            self._next, self._is_loaded = near, not has_probed
        else:
            heapq.heappush(self._open, near)
