"""Pricing by the compiled branch-and-bound, with SOS2 branching.

HiGHS has no SOS, and branching on the bits of an encoding is far weaker than splitting a set at
its mean. It also sets up every MIP from scratch, which costs more than a small tree does. This
tree keeps its basis and pseudocosts between calls, and resumes when only the gap has tightened.
A tree that outgrows its budget is handed to HiGHS, whose cuts then pay.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pyomo_dw.clock import Clock, Stopped
from pyomo_dw.model.problem import Floats, Problem
from pyomo_dw.pricing.pricers.general.milp import with_pairs
from pyomo_dw.pricing.pricers.general.mip.solver import MOST_ROWS, BlockMip, Solved
from pyomo_dw.pricing.pricers.general.ordered_sets import recover
from pyomo_dw.pricing.protocol import Priced, Pricer, Request
from pyomo_dw.structure.region import Pair

_FIRST_BUDGET = 0.1  # work, until HiGHS has shown what it needs
_FIRST_BUDGET_WITH_SETS = 30.0
_PATIENCE = 1.5  # times the work that HiGHS last needed
_LONGEST_REST = 63  # calls left to HiGHS after the tree has failed again and again
_HEURISTIC_SHARE = 0.1  # of an exact call's work, for one that need not be exact


class TreePricer:
    def __init__(self, block: Problem, fallback: Pricer) -> None:
        self._block, self._fallback = block, fallback
        self._sets = sets = recover(block)
        self._has_sets = len(sets.start) > 1
        self._fits = sets.problem.n_rows <= MOST_ROWS
        self.name = "branch-and-bound on ordered sets" if self._has_sets else "branch-and-bound"
        if not self._fits:
            self.name = getattr(fallback, "name", "HiGHS")
        self._budget = _FIRST_BUDGET_WITH_SETS if self._has_sets else _FIRST_BUDGET
        self._rest = self._rested = 0  # calls to leave to the fallback after a failure
        self._exact_work = 0.0
        self._mip: BlockMip | None = None
        self._pairs: tuple[tuple[Pair, ...], tuple[Pair, ...]] = ((), ())
        self._request: Request | None = None  # that the open nodes belong to
        self._best: Floats | None = None  # and its best point

    def price(self, request: Request, clock: Clock) -> Priced:
        if self._rested < self._rest or not self._takes(request):
            self._rested += request.exact
            return self._fallback.price(request, clock)
        try:
            if request.relaxed:
                return self._relax(request, clock) if request.exact else Priced()
            solved = self._search(request, clock)
        except Stopped:
            return Priced()
        points = [x for y in solved.points if (x := self._point(request, y)) is not None]
        priced = Priced(solved.bound, points, work=solved.work)
        is_sound = len(points) == len(solved.points)  # or what the sets left out does matter
        self._best = points[0] if points else self._best
        if not is_sound:
            self._request = None
        if not request.exact or clock.expired():
            return priced
        if not (solved.is_done and is_sound):
            return self._hand_over(request, priced, clock)
        self._rest, self._exact_work = 0, solved.work
        return priced

    def _takes(self, request: Request) -> bool:
        if self._has_sets and (request.together or request.apart):
            return False
        return self._fits and self._sets.can_price(request.cost)

    def _solver(self, request: Request) -> BlockMip:
        pairs, sets = (request.together, request.apart), self._sets
        if self._mip is None or pairs != self._pairs:
            self._mip = BlockMip(with_pairs(sets.problem, *pairs), sets.start, sets.members)
            self._pairs, self._request = pairs, None
        return self._mip

    def _relax(self, request: Request, clock: Clock) -> Priced:
        self._request = None
        solved = self._solver(request).relax(*self._sets.posed(request), clock)
        points = [self._sets.point(y, request.lower) for y in solved.points]
        return Priced(solved.bound, points, work=solved.work)

    def _search(self, request: Request, clock: Clock) -> Solved:
        mip, last, self._request = self._solver(request), self._request, None
        budget = self._budget if request.exact else _HEURISTIC_SHARE * self._exact_work
        known = request.known[0] if len(request.known) else None
        start = None if known is None else self._sets.reduced(known)
        if last is not None and all(map(np.array_equal, _problem_of(last), _problem_of(request))):
            solved = mip.resume(clock, gap=request.gap, budget=budget, start=start)
            if self._best is not None and not solved.points:
                solved.points.append(self._sets.reduced(self._best))
        else:
            self._best, posed = None, self._sets.posed(request)
            solved = mip.solve(*posed, clock, gap=request.gap, budget=budget, start=start)
        self._request = request
        if known is not None and not solved.points:
            self._best = known
        return solved

    def _point(self, request: Request, y: Floats) -> Floats | None:
        if not self._has_sets:
            return y  # the kernel has checked it against these very rows
        x = self._sets.point(y, request.lower)
        return x if self._block.is_feasible(x) and request.admits(x) else None

    def _hand_over(self, request: Request, tree: Priced, clock: Clock) -> Priced:
        known = sorted([*tree.points, *request.known], key=lambda x: float(request.cost @ x))
        priced = self._fallback.price(replace(request, known=known), clock)
        self._budget = max(_PATIENCE * priced.work, _FIRST_BUDGET / 4)
        self._rest, self._rested = min(2 * self._rest + 1, _LONGEST_REST), 0
        bound = -math.inf if priced.rays else max(priced.bound, tree.bound)
        return Priced(bound, priced.points + tree.points, priced.rays, priced.work + tree.work)


def _problem_of(request: Request) -> tuple[Floats, Floats, Floats]:
    return request.cost, request.lower, request.upper
