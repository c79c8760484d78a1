"""A best-bound tree over the bounds of a few integers, for searches that have no LP master."""

from __future__ import annotations

import heapq
import itertools
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_dw.model.problem import Floats, Ints
from pyomo_dw.search.context import Context
from pyomo_dw.search.progress import ROUNDING
from pyomo_dw.search.result import Status

_SLICE = 0.05  # work between reports
_SHARE = 1.0  # its work per unit of the LP tree's, once the two take turns
_OPEN_BYTES = 5e8  # for the heap
_PLUNGE = 0.6  # of the way from the best bound to the cutoff: how far a plunge may stray
_PRIOR = 0.1  # observations that the mean pseudocost counts for in each


class Abandoned(Exception):
    """The search cannot go on. What it has reported still holds."""


class Branch(NamedTuple):
    variable: int
    side: int  # 1 for up
    distance: float
    bound: float  # of the parent


@dataclass(eq=False)
class Box:
    lower: Floats
    upper: Floats
    bound: float = -math.inf
    depth: int = 0
    start: Any = None  # what the parent leaves for a warm start
    branch: Branch | None = None  # that made it, until its gain has been observed


class Pseudocosts:
    """Gains per unit of distance. Unseen ones are taken to be in proportion to `sizes`."""

    def __init__(self, sizes: Floats) -> None:
        self._sizes = sizes + 0.1 * sizes.mean() + 1e-9
        self._gains, self.counts = np.zeros((2, 2, len(sizes)))

    def observe(self, branch: Branch, bound: float) -> None:
        if math.isfinite(gain := bound - branch.bound):
            at = branch.side, branch.variable
            self._gains[at] += max(gain, 0.0) / max(branch.distance, 1e-3)
            self.counts[at] += 1

    def scores(self, variables: Ints, fractions: Floats) -> Floats:
        rate = (self._gains.sum(axis=1) + 1e-9) / (self.counts @ self._sizes + 1e-9)
        prior = rate[:, None] * self._sizes[variables]
        unit = (self._gains[:, variables] + _PRIOR * prior) / (self.counts[:, variables] + _PRIOR)
        down, up = unit + 1e-3 * prior
        return down * fractions * up * (1.0 - fractions)


class BoxTree:
    """Subclasses bound the boxes. `start` and `take_turn` return None if the LP tree is to work."""

    def __init__(self, context: Context, sizes: Floats, plunges: bool = False) -> None:
        self.context, self.progress = context, context.progress
        self.pseudocosts = Pseudocosts(sizes)
        self.branched = 0  # its nodes, the root aside
        self._heap: list[tuple[float, int, Box]] = []
        self._stack: list[Box] = []  # goes first: a plunge, or all once the heap is full
        self._order, self._plunges = itertools.count(), plunges
        self._most_open = _OPEN_BYTES / (16 * len(sizes) + 500)
        self._closed = math.inf  # the least bound of a box that was dropped
        self._reported = self._others = 0.0
        self._is_abandoned = False

    def solve_root(self) -> Box:
        raise NotImplementedError

    def visit(self, box: Box) -> None:
        """Bound the box, and then `drop` it, `split` it or `push` it back."""
        raise NotImplementedError

    def has_stalled(self) -> bool:
        return False

    def start(self) -> Status | None:
        """Search until the solve is over or this search stalls."""
        context = self.context
        earlier = context.root_bound, context.centre
        try:
            root = self.solve_root()
            context.raise_root_bound(min(root.bound, self.progress.objective))
            context.root_hope, self.progress.nodes = -math.inf, 1
            self.push(root)
            status = self._search(math.inf)
        except Abandoned:
            status, self._is_abandoned = None, True
        if status is None:  # the LP master would stop at once below this root's bound
            (context.root_bound, context.centre), context.root_hope = earlier, math.inf
        self._others = context.work
        return status

    def take_turn(self, other_bound: float) -> Status | None:
        """Work as much as the LP tree has since last time, unless that is ahead."""
        context, status = self.context, None
        if context.work < self._others + _SLICE:
            return None
        if not self._is_abandoned and self.bound() >= other_bound:
            try:
                status = self._search(context.work + _SHARE * (context.work - self._others))
            except Abandoned:
                self._is_abandoned = True
        self._others = context.work
        return status

    def _search(self, until: float) -> Status | None:
        context, progress, limit = self.context, self.progress, self.context.settings.node_limit
        while True:
            progress.raise_bound(self.bound(), context.method)
            if progress.is_settled() or not (self._heap or self._stack):
                context.record()
                return Status.OPTIMAL
            self.report()
            if context.work >= until or (until == math.inf and self.has_stalled()):
                return None
            box = self._stack.pop() if self._stack else heapq.heappop(self._heap)[2]
            if box.bound >= progress.cutoff():
                self.drop(box.bound)
                continue
            if box.branch is not None:
                if limit is not None and progress.nodes >= limit:
                    return Status.NODE_LIMIT
                self.branched, progress.nodes = self.branched + 1, progress.nodes + 1
            self.visit(box)

    def report(self) -> None:
        self.context.clock.check()
        if self.context.work >= self._reported + _SLICE:
            self._reported = self.context.work
            self.context.record()

    def bound(self) -> float:
        """On all boxes but the one in hand."""
        first = self._heap[0][0] if self._heap else math.inf
        return min(first, self._closed, *(box.bound for box in self._stack))

    def push(self, box: Box) -> None:
        if len(self._heap) >= self._most_open:
            self._stack.append(box)
        else:
            heapq.heappush(self._heap, (box.bound, -next(self._order), box))

    def drop(self, bound: float) -> None:
        self._closed = min(self._closed, bound)

    def is_lost(self, bound: float) -> bool:
        """Whether a bound reaches the cutoff, as far as the LP solver's tolerances can tell."""
        return bound + 0.1 * ROUNDING * (1.0 + abs(bound)) >= self.progress.cutoff()

    def observe(self, box: Box) -> None:
        """Learn from the bound that the box has reached."""
        if box.branch is not None:
            self.pseudocosts.observe(box.branch, min(box.bound, self.progress.objective))
            box.branch = None

    def children(self, box: Box, variable: int, value: float) -> tuple[Box, Box]:
        below = min(math.floor(value), box.upper[variable] - 1.0)
        lower, upper = box.lower.copy(), box.upper.copy()
        upper[variable], lower[variable] = below, below + 1.0
        down = Branch(variable, 0, value - below, box.bound)
        up = Branch(variable, 1, below + 1.0 - value, box.bound)
        return (
            replace(box, upper=upper, lower=box.lower.copy(), depth=box.depth + 1, branch=down),
            replace(box, lower=lower, upper=box.upper.copy(), depth=box.depth + 1, branch=up),
        )

    def split(self, box: Box, candidates: Ints, x: Floats) -> None:
        scores = self.pseudocosts.scores(candidates, x[candidates] % 1.0)
        variable = int(candidates[np.argmax(scores)])
        down, up = self.children(box, variable, float(x[variable]))
        self.push(down)
        self.plunge(up)

    def plunge(self, box: Box) -> None:
        """Take the box next, while its LP is warm, unless that strays too far."""
        least = self.bound()
        if self._plunges and box.bound - least <= _PLUNGE * (self.progress.cutoff() - least):
            self._stack.append(box)
        else:
            self.push(box)
