"""Pricing by the compiled branch-and-cut.

HiGHS sets up every MIP from scratch, which costs more than a small tree does. This tree keeps its
basis, cuts and pseudocosts between calls, and resumes when only the gap or the effort has changed.
A tree that outgrows its budget is handed to HiGHS, whose work then sets the next budget.

HiGHS also has no SOS, and branching on the binaries of an encoding is far weaker than splitting a
set at its mean. So a block with piecewise-linear functions is searched in terms of its sets.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_dw.clock import Clock, Stopped
from pyomo_dw.model.problem import Floats, Problem
from pyomo_dw.pricing.pricers.general.components import ComponentPricer, fall_apart
from pyomo_dw.pricing.pricers.general.milp import HighsPricer, with_pairs
from pyomo_dw.pricing.pricers.general.mip.solver import MOST_ROWS, BlockMip, Solved
from pyomo_dw.pricing.pricers.general.neighbourhoods import Neighbourhoods
from pyomo_dw.pricing.pricers.general.piecewise.ordered_sets import OrderedSets, recover
from pyomo_dw.pricing.protocol import Priced, Pricer, Request
from pyomo_dw.structure.region import Pair

_FIRST_BUDGET = 1.0  # work, until HiGHS has shown what it needs
_FIRST_BUDGET_WITH_SETS = 30.0  # if they stand for most of the integers
_BUDGET_PER_PART = 5e-4  # for a block that falls apart: about what each part costs then
_MOST_ROWS = 700  # without sets; by then the sparse factors of HiGHS are the quicker
_FIRST_TRIAL = 3.0  # work after which HiGHS gets one call, in case it is quicker
_WORTH_A_TRIAL = 0.03  # work of a call; HiGHS hardly ever needs less
_PATIENCE = 1.5  # times the work that HiGHS last needed
_LONGEST_REST = 63  # calls without something that has failed again and again
_HEURISTIC_SHARE = 0.1  # of an exact call's work, for one that need not be exact
_NEIGHBOURHOOD_SHARE = 0.03  # the same for a hard block
_CUTS_FROM = 0.02  # the work after which a search starts again with new cuts
_CUTS_CLOSE = 0.25  # of the gap: cuts that close less only slow the nodes down


@dataclass
class _Backoff:
    """Sits out twice as many calls after each failure in a row."""

    length: int = 0
    left: int = 0

    def waits(self, counts: bool = True) -> bool:
        waits, self.left = self.left > 0, self.left - counts
        return waits

    def note(self, failed: bool) -> None:
        self.left = self.length = min(2 * self.length + 1, _LONGEST_REST) if failed else 0


def tree_pricer(block: Problem, fallback: Pricer) -> Pricer:
    """The tree on the block's sets, or on its variables, or by components, or else the fallback."""
    parts = fall_apart(block)
    if parts is None:
        return _whole(block, fallback, _FIRST_BUDGET)
    apart = ComponentPricer(block, parts, _for_component, fallback)
    return _whole(block, apart, _BUDGET_PER_PART * len(parts.cols) * 2 ** len(parts.switches))


def _for_component(part: Problem) -> Pricer:
    return _whole(part, HighsPricer(part), _FIRST_BUDGET)


def _whole(block: Problem, fallback: Pricer, budget: float) -> Pricer:
    pricer = TreePricer(block, fallback, budget) if block.n_rows <= _MOST_ROWS else fallback
    sets = recover(block)
    if sets is None or sets.problem.n_rows > MOST_ROWS:
        return pricer
    if len(sets.bits) >= sets.problem.integer.sum() and budget == _FIRST_BUDGET:
        budget = _FIRST_BUDGET_WITH_SETS
    return SetPricer(block, sets, pricer, budget)


class TreePricer:
    name = "branch-and-bound"

    def __init__(self, block: Problem, fallback: Pricer, budget: float = _FIRST_BUDGET) -> None:
        self._block, self._fallback = block, fallback
        self._budget, self._exact_work = budget, 0.0
        self._until_trial = _FIRST_TRIAL  # work before the fallback gets a call, to compare
        self._tree, self._cutting = _Backoff(), _Backoff()
        self._mip: BlockMip | None = None
        self._pairs: tuple[tuple[Pair, ...], tuple[Pair, ...]] = ((), ())
        self._request: Request | None = None  # that the open nodes belong to
        self._best: list[Floats] = []  # its best point
        self._spent = 0.0  # on exact calls since one was last finished

    def price(self, request: Request, clock: Clock) -> Priced:
        if not self._takes(request) or self._tree.waits(request.exact):
            return self._fallback.price(request, clock)
        if request.exact and not request.relaxed and self._until_trial < 0.0:
            return self._hand_over(request, Priced(), self._exact_work, clock)
        try:
            if request.relaxed:
                return self._relax(request, clock) if request.exact else Priced()
            if not request.exact and len(request.known) and self._is_hard(request):
                budget = _NEIGHBOURHOOD_SHARE * max(self._exact_work, self._spent)
                return self._neighbourhoods.improve(request, budget, clock)
            solved = self._search(request, clock)
        except Stopped:
            return Priced()
        if solved.bound == -math.inf:  # the LP may be unbounded, and its points absurdly far out
            solved.points.clear()
        points = self._points(request, solved.points)
        is_sound = len(points) == len(solved.points)
        self._best = points[:1] or self._best
        self._request = request if is_sound else None
        priced = Priced(solved.bound, points or list(self._best), work=solved.work)
        if not request.exact or clock.expired():
            return priced
        self._spent += solved.work
        if is_sound and solved.is_done:
            self._tree.note(failed=False)
            self._exact_work, self._spent = self._spent, 0.0
            self._until_trial -= self._exact_work * (self._exact_work > _WORTH_A_TRIAL)
            return priced
        is_capped = is_sound and request.effort <= solved.work and self._spent < self._budget
        if is_capped and self._best:
            return priced
        is_slow = is_sound and self._spent >= self._budget
        return self._hand_over(request, priced, self._spent if is_slow else math.inf, clock)

    @cached_property
    def _neighbourhoods(self) -> Neighbourhoods:
        return Neighbourhoods(self._block)

    def _is_hard(self, request: Request) -> bool:
        """Whether neighbourhoods find more than the beginning of the tree does."""
        has_pairs = bool(request.together or request.apart)
        return max(self._exact_work, self._spent) > _CUTS_FROM and not has_pairs

    def _takes(self, request: Request) -> bool:
        return self._block.n_rows <= MOST_ROWS

    def _solver(self, request: Request) -> BlockMip:
        pairs = request.together, request.apart
        if self._mip is None or pairs != self._pairs:
            self._mip = BlockMip(with_pairs(self._block, *pairs))
            self._pairs, self._request = pairs, None
        return self._mip

    def _posed(self, request: Request) -> tuple[Floats, Floats, Floats]:
        return _problem_of(request)

    def _start(self, x: Floats) -> Floats:
        return x

    def _lp_point(self, y: Floats) -> Floats:
        return y

    def _points(self, request: Request, found: list[Floats]) -> list[Floats]:
        return found  # the kernel has checked them against these very rows

    def _relax(self, request: Request, clock: Clock) -> Priced:
        self._request = None
        solved = self._solver(request).relax(*self._posed(request), clock)
        if not solved.is_done:
            return self._fallback.price(request, clock)
        return Priced(solved.bound, list(map(self._lp_point, solved.points)), work=solved.work)

    def _search(self, request: Request, clock: Clock) -> Solved:
        mip, last, self._request = self._solver(request), self._request, None
        is_same = last is not None and all(map(np.array_equal, *map(_problem_of, (last, request))))
        known = [*request.known[:1], *(self._best if is_same else ())]
        self._best = sorted(known, key=lambda x: float((request.cost * x).sum()))[:1]
        start = self._start(self._best[0]) if self._best else None
        budget = self._budget - self._spent
        if not request.exact:
            budget = self._heuristic_budget()
        elif self._best:
            budget = min(budget, request.effort)
        if is_same and last is not None and last.exact:
            return mip.resume(clock, gap=request.gap, budget=budget, start=start)
        return self._begin(mip, request, budget, start, clock)

    def _heuristic_budget(self) -> float:
        return _HEURISTIC_SHARE * self._exact_work

    def _begin(
        self, mip: BlockMip, request: Request, budget: float, start: Floats | None, clock: Clock
    ) -> Solved:
        """Search with the cuts that there are, and look for more if that takes long."""
        posed, gap = self._posed(request), request.gap
        first = mip.solve(*posed, clock, gap=gap, budget=min(budget, _CUTS_FROM), start=start)
        if first.is_done or not _CUTS_FROM <= first.work < budget or clock.expired():
            return first
        start = first.points[0] if first.points else start
        if start is None or not request.exact or self._cutting.waits():
            then = mip.resume(clock, gap=gap, budget=budget - first.work)
        else:
            best, had_cuts = float((posed[0] * start).sum()), mip.n_cuts > 0
            before, after, work = mip.cut(*posed, clock, best - gap)
            is_weak = not had_cuts and not after - before >= _CUTS_CLOSE * (best - gap - before)
            self._cutting.note(failed=is_weak)
            if is_weak:
                mip.drop_cuts()
            first.work += work
            then = mip.solve(*posed, clock, gap=gap, budget=budget - first.work, start=start)
        bound = max(first.bound, then.bound)
        return Solved(bound, then.is_done, first.work + then.work, then.points + first.points)

    def _hand_over(self, request: Request, tree: Priced, to_beat: float, clock: Clock) -> Priced:
        """Ask the fallback, and leave it the next calls too if its work is below `to_beat`."""
        known = sorted([*tree.points, *request.known], key=lambda x: float(request.cost @ x))
        priced = self._fallback.price(replace(request, known=known), clock)
        is_capped = priced.work >= request.effort
        needed = max(priced.work, 2 * self._budget if is_capped else 0.0)
        self._budget, self._spent, self._until_trial = _PATIENCE * needed, 0.0, math.inf
        self._tree.note(failed=needed < to_beat)
        bound = -math.inf if priced.rays else max(priced.bound, tree.bound)
        return Priced(bound, priced.points + tree.points, priced.rays, priced.work + tree.work)


class SetPricer(TreePricer):
    """Searches the relaxation in `OrderedSets`, and falls back if a point of that will not do."""

    name = "branch-and-bound on ordered sets"

    def __init__(
        self, block: Problem, sets: OrderedSets, fallback: Pricer, budget: float = _FIRST_BUDGET
    ) -> None:
        super().__init__(block, fallback, budget)
        self._sets = sets
        self._until_trial = math.inf  # HiGHS can take minutes over an encoding

    def _is_hard(self, request: Request) -> bool:
        return False

    def _takes(self, request: Request) -> bool:
        return not (request.together or request.apart) and self._sets.can_price(request.cost)

    def _solver(self, request: Request) -> BlockMip:
        if self._mip is None:
            self._mip = BlockMip(self._sets.problem, self._sets.start, self._sets.members)
        return self._mip

    def _posed(self, request: Request) -> tuple[Floats, Floats, Floats]:
        cost, lower, upper, joined = self._sets.posed(*_problem_of(request))
        self._solver(request).join(joined)
        return cost, lower, upper

    def _start(self, x: Floats) -> Floats:
        return self._sets.reduced(x)

    def _points(self, request: Request, found: list[Floats]) -> list[Floats]:
        points = [self._sets.point(y, request.lower, request.upper) for y in found]
        points = [np.where(self._block.integer, np.round(x), x) for x in points]
        return [x for x in points if self._block.is_feasible(x) and request.admits(x)]

    def _lp_point(self, y: Floats) -> Floats:
        return self._sets.without_bits(y)

    def _heuristic_budget(self) -> float:
        return 0.0  # local search alone

    def _begin(
        self, mip: BlockMip, request: Request, budget: float, start: Floats | None, clock: Clock
    ) -> Solved:
        return mip.solve(*self._posed(request), clock, gap=request.gap, budget=budget, start=start)


def _problem_of(request: Request) -> tuple[Floats, Floats, Floats]:
    return request.cost, request.lower, request.upper
