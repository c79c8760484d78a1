"""Elementary shortest routes under resource limits, by passes of labelling in turn from each end.

Greedy passes find good routes. Exact ones search the ng-route relaxation (Baldacci, Mingozzi and
Roberti, 2011), where a label forgets a customer at nodes that do not hold it in memory:

1. backward, up to the middle of the main resource (Righini and Salani, 2006);
2. forward, beyond the middle pruned by what the first pass says that the rest must cost;
3. to and fro, each pruned by the one before, with memories that grow until the cheapest route is
   elementary (Martinelli, Pecin and Poggi, 2014).

Subset rows (Jepsen and others, 2008) are forgotten and learnt in the same way, so each pass proves
a bound, and the last one the optimum.

The first two passes begin with small memories and heed only the main resource, as more would spoil
dominance. Where that makes the later passes dear, they remember more. If the second resource binds,
they heed that too, and what the rest must cost is tabled by both.
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_dw.clock import Clock
from pyomo_dw.model.problem import Floats, Ints
from pyomo_dw.pricing.pricers.routes.label_kernels import BOUNDING, EXACT, GREEDY, LISTING
from pyomo_dw.pricing.pricers.routes.network import BUCKETS, FAR
from pyomo_dw.pricing.pricers.routes.passes import (
    BACKWARD,
    FIRST_LABELS,
    Labeller,
    Pass,
    Passes,
    Terms,
)

_LESSONS = 12  # cheapest relaxed routes of a pass that enlarge the memories
_COLUMNS = 80  # routes from one pass
_CROWDING = 8  # routes of one pass that share a customer, on average; diverse ones save rounds
_FEW_COLUMNS = 20  # after fewer from a greedy pass, another starts from the other end
_CORE, _CORE_BUDGET = 6, 20.0  # arcs kept in and out of each node; work, in greedy stages
_SHARPENING = 3.0  # times the work of the first two passes, for fixing and before listing
_TRIAL = 16  # labels grow at least so much from half the gap to all of it, once they are many
_ALIKE = 2  # finished labels allowed per route wanted, as those with other last stops all stay
_TRACED = 3_000  # of the cheapest routes of a pass, in search of diverse ones
_DEAR = 3e-3  # work of the later passes, below which the first need not improve
_ROUNDING = 1e-9


class Search(Passes):
    """Collects routes cheaper than `cutoff`. No route is cheaper than `bound`."""

    def __init__(self, labeller: Labeller, terms: Terms, cutoff: float, clock: Clock) -> None:
        super().__init__(labeller, terms, clock)
        self._cutoff = self.best = cutoff
        self.bound = -math.inf
        self._found: dict[bytes, tuple[float, Ints]] = {}

    def routes(self) -> list[Ints]:
        """The arcs of those found, in order, cheapest route first."""
        return [arcs for _, arcs in sorted(self._found.values(), key=lambda found: found[0])]

    def guess(self) -> None:
        """Keep only the cheapest label for each node and level, from each end in turn.

        If that yields no route, search exactly over the most promising arcs.
        """
        labeller, terms = self._labeller, self._terms
        direction = labeller.greedy_direction = 1 - labeller.greedy_direction
        # Greedy labels would shun the arcs that branching requires, so these get a bonus.
        required = terms.marks[:, terms.rules[terms.rules[:, 2] == 0, 0]]
        bonus = 4.0 * np.abs(terms.cost[np.isfinite(terms.cost)]).max(initial=0.0)
        threshold = self._cutoff - bonus * required.shape[1]
        everything = np.full_like(self._learnt, -1)
        for way in (direction, 1 - direction):
            numbers, arcs, _ = self._direction(way)
            arcs = *arcs[:2], arcs[2] - bonus * required[numbers].sum(axis=1), *arcs[3:]
            self._collect(self._run(way, GREEDY, everything, threshold, arcs=arcs), 0)
            if len(self._found) >= _FEW_COLUMNS:
                return
        if not self._found:
            self._search_core()

    def _search_core(self) -> None:
        terms = self._terms
        cost = np.where(self._network.core(terms.cost, _CORE), terms.cost, np.inf)
        if 2 * np.isfinite(cost).sum() < np.isfinite(terms.cost).sum():
            core = Search(self._labeller, terms._replace(cost=cost), self._cutoff, self._clock)
            core.prove(0.0, _CORE_BUDGET * self.work)
            self._found, self.best, self.work = core._found, core.best, self.work + core.work
            self._learnt = core._learnt

    def prove(self, gap: float, budget: float) -> None:
        """Raise `bound` to within `gap` of `best`, unless the work passes the budget first."""
        began, last = self.work, self._from_both_ends(EXACT, self.best - _ROUNDING, budget)
        relaxed, is_strained = self.work, self._breaks_second_resource(last)
        sharper = self._base.copy()
        self._trace(last, last.finished[:_LESSONS], 1, -math.inf, _LESSONS, 0, sharper)
        while last.is_complete:
            self.bound = max(self.bound, min(last.cheapest, self.best))
            self._collect(last, _LESSONS)
            if self.bound + 4 * _ROUNDING * (1.0 + abs(self.bound)) >= self.best - gap:
                break
            last = self._after(last, EXACT, self._learnt, self.best - _ROUNDING, budget)
        if not last.is_complete:
            self._collect(last, 0)
        labeller = self._labeller
        labeller.memory.learn(self._terms.cuts, self._learnt)
        if self.work - relaxed > max(relaxed - began, _DEAR):  # the first passes were too lax
            labeller.memory.sharpen(sharper)
            labeller.strain(is_strained)

    def arc_bounds(self, threshold: float, budget: float) -> Floats | None:
        """Per arc: a bound on the routes that take it, of `threshold` at most."""
        bounds = np.full(len(self._terms.cost), -np.inf)
        passes = self._narrowing(BOUNDING, threshold, budget, 2)
        for done in passes:
            through = np.full(len(bounds), threshold)
            through[self._direction(done.direction)[0]] = threshold + np.minimum(done.through, 0.0)
            bounds = np.maximum(bounds, through)
        return bounds if passes else None

    def listing(
        self, threshold: float, kept: Floats, labels: int, most: int, budget: float
    ) -> list[Ints] | None:
        """All routes below `threshold`, but for those that another to the same customers beats.

        That one has to be as low in each column of `kept`, which holds a value per arc.
        """
        passes = self._narrowing(EXACT, threshold, budget, 1)
        if not passes:
            return None
        direction = 1 - passes[-1].direction
        numbers, arcs, _ = self._direction(direction)
        extra = np.stack(np.broadcast_arrays(FAR, kept[numbers], -FAR), axis=2)
        extra[: arcs[0][1], :, 2] = kept[numbers[: arcs[0][1]]]  # levels begin far below zero
        arcs = (*arcs[:3], np.concatenate([arcs[3], extra], axis=1), *arcs[4:])
        memory = np.full_like(self._learnt, -1)
        # Labels multiply with the gap, so a trial on half of it shows cheaply when it is too wide.
        trial = (threshold + min(passes[-1].cheapest, threshold)) / 2, labels // _TRIAL
        for level, room in [trial] * (trial[1] > FIRST_LABELS // 2) + [(threshold, labels)]:
            last = self._run(
                direction, LISTING, memory, level, budget, passes[-1], arcs=arcs, room=room
            )
            if not last.is_complete or len(last.finished) * labels > _ALIKE * most * room:
                return None
        return self._trace(last, last.finished, len(last.finished), math.inf, 0, len(last.links))[0]

    def _narrowing(self, mode: int, threshold: float, budget: float, further: int) -> list[Pass]:
        """Complete passes at one threshold, each with sharper completion bounds than the last."""
        passes = [self._from_both_ends(mode, threshold, budget)]
        allowed = min(_SHARPENING * self.work, budget)
        while passes[-1].is_complete and len(passes) <= further:
            last = self._after(passes[-1], mode, self._learnt, threshold, allowed)
            if not last.is_complete and len(passes) == 1:
                last = self._after(passes[-1], mode, self._base, threshold, budget)
            passes.append(last)
        return [done for done in passes if done.is_complete]

    def _from_both_ends(self, mode: int, threshold: float, budget: float) -> Pass:
        labeller, before = self._labeller, self.work
        middle = labeller.middle if self._network.is_monotone else BUCKETS
        half = self._run(BACKWARD, EXACT, self._base, threshold, budget, buckets=middle)
        backward, last = self.work - before, half
        if half.is_complete:
            last = self._after(half, mode, self._base, threshold, budget)
        forward = self.work - before - backward
        if backward > forward or forward > 2.0 * backward:
            middle += -1 if backward > forward else 1
            labeller.middle = min(max(middle, BUCKETS // 8), BUCKETS - BUCKETS // 8)
        return last

    def _after(self, last: Pass, mode: int, memory: Ints, threshold: float, budget: float) -> Pass:
        return self._run(1 - last.direction, mode, memory, threshold, budget, last)

    def _collect(self, done: Pass, lessons: int) -> None:
        cutoff = self._cutoff - _ROUNDING
        routes, costs = self._trace(
            done, done.finished[:_TRACED], _COLUMNS, cutoff, lessons, _CROWDING
        )
        for arcs, cost in zip(routes, costs.tolist(), strict=True):
            self._found[arcs.tobytes()], self.best = (cost, arcs), min(self.best, cost)
