"""Branch-and-cut over the first stage alone, in one tree."""

from __future__ import annotations

import math

import numpy as np

from pyomo_dw.master.dual_bound import Certificate
from pyomo_dw.model.problem import Floats
from pyomo_dw.search.benders.cuts import Cuts
from pyomo_dw.search.benders.master import Estimate
from pyomo_dw.search.benders.stages import Stages, two_stages
from pyomo_dw.search.benders.tender_tree import TenderTree
from pyomo_dw.search.box_tree import Abandoned, Box, BoxTree
from pyomo_dw.search.context import Context

_WHOLE = 1e-6
_ROOT_ROUNDS, _IDLE_ROUNDS = 300, 3
_LONG_ROOT = 1.5  # work after which it first pauses for a solution
_THRESHOLDS = 0.4, 0.15  # the fractions from which it then rounds up
_TAILING = 1e-4  # a round that raises the root's bound by a smaller share is idle
_MOST_ROUNDS = 2_000  # in one box; more mean that tolerances keep undoing the cuts
# Passes over the scenarios' MIPs, per linking variable, that a root with priced copies would cost.
_PATIENCE = 30
_EVALUATION = 0.01  # work per scenario MIP: a quick search spares a rounded candidate its MIPs


def benders(context: Context) -> BoxTree | None:
    """The search for this split, if it is one into two stages."""
    progress = context.progress
    wanted = context.uses("benders") and context.uses("special_pricers")
    if not wanted or context.pricing.is_custom or progress.is_lp or progress.is_settled():
        return None
    stages = two_stages(progress.problem, context.split)
    if stages is None:
        return None
    context.pricing.stand_in = "Benders cuts"
    return TenderTree(context, stages) if stages.has_tenders else Benders(context, stages)


class Benders(BoxTree):
    def __init__(self, context: Context, stages: Stages) -> None:
        super().__init__(context, np.ones(stages.first.n_cols), not stages.has_integer_recourse)
        self._stages, self._integer = stages, stages.first.integer
        self._separating = 0.0  # work on cuts at fractional points below the root
        waiting = _EVALUATION * len(stages.scenarios) * stages.has_integer_recourse
        self._rounding_due = context.work + waiting

    def has_stalled(self) -> bool:
        """Where the scenarios' LPs are weak, candidates are refuted one by one."""
        return self._cuts.evaluations > _PATIENCE * len(self._stages.linked)

    def solve_root(self) -> Box:
        """Separates between the LP's solution and a point inside (Ben-Ameur and Neto 2007)."""
        context, first = self.context, self._stages.first
        self._cuts = cuts = Cuts(context, self._stages)
        root = Box(first.lower.copy(), first.upper.copy())
        inner, idle = np.where(first.integer, first.upper, cuts.ample), 0
        pause_at = context.work + _LONG_ROOT
        for _ in range(_ROOT_ROUNDS):
            before = root.bound
            if (estimate := self._estimate(root)) is None:
                raise Abandoned  # the LP master's proof names a cause
            context.raise_root_bound(root.bound)
            self._publish_prices()
            self.report()
            idle += root.bound - before <= _TAILING * abs(root.bound)
            if context.work > pause_at and context.uses("heuristics"):
                self._round_at_once(estimate.x)
                pause_at = 2.0 * context.work
            inner = (inner + estimate.x) / 2.0
            if idle >= 2 * _IDLE_ROUNDS or root.bound >= self.progress.cutoff():
                break
            if idle < _IDLE_ROUNDS and cuts.separate(inner, estimate):
                continue
            if not cuts.separate(estimate.x, estimate):
                break
        if estimate is not None:
            self._round(estimate.x)
        return root

    def visit(self, box: Box) -> None:
        context, cuts, may_separate = self.context, self._cuts, True
        for _ in range(_MOST_ROUNDS):
            estimate = self._estimate(box)
            self.observe(box)
            if estimate is None or box.bound >= self.progress.cutoff():
                return self.drop(box.bound)
            self._round(estimate.x)
            x = np.where(self._integer, np.round(estimate.x), estimate.x)
            fractional = np.flatnonzero(np.abs(x - estimate.x) > _WHOLE)
            if len(fractional):
                # Cuts at fractional points save nodes, so they get as much work as nodes do.
                if may_separate and self._separating < cuts.master.work:
                    before, may_separate = context.work, False
                    is_cut = cuts.separate(estimate.x, estimate)
                    self._separating += context.work - before
                    if is_cut:
                        continue
                self._fix(box, estimate)
                return self.split(box, fractional, estimate.x)
            can_wait = self.progress.x is not None or self._rounding_due < math.inf
            if self._stages.has_integer_recourse and can_wait and box.bound > self.bound():
                return self.push(box)  # a better candidate may yet spare this one's evaluation
            if not cuts.check(x, estimate):
                return self._close(box, x, estimate)
            self.progress.raise_bound(min(box.bound, self.bound()), context.method)
            self.report()
        raise Abandoned

    def _close(self, box: Box, x: Floats, estimate: Estimate) -> None:
        """No cut is left at `x`. A bound that is still short may have leaked through a big M."""
        estimate = self._estimate(box) or estimate
        leaks = np.flatnonzero(self._integer & (estimate.x != np.round(estimate.x)))
        is_elsewhere = (np.abs(estimate.x - x)[self._integer] > _WHOLE).any()
        if box.bound < self.progress.cutoff() and is_elsewhere:
            self.push(box)
        elif box.bound < self.progress.cutoff() and len(leaks):
            self.split(box, leaks, estimate.x)
        elif self.is_lost(box.bound):
            self.drop(box.bound)
        else:
            raise Abandoned

    def _estimate(self, box: Box) -> Estimate | None:
        estimate = self._cuts.master.solve(box.lower, box.upper, self.progress.cutoff())
        box.bound = math.inf if estimate is None else max(box.bound, estimate.value)
        return estimate

    def _fix(self, box: Box, estimate: Estimate) -> None:
        """Reduced-cost fixing."""
        if self.context.uses("fixing"):
            room = self.progress.cutoff(strict=True) - estimate.value
            is_dear = np.abs(estimate.reduced) > room + 1e-6 * (1.0 + abs(estimate.value))
            fixed = self._integer & is_dear & (estimate.x == np.round(estimate.x))
            box.lower[fixed] = box.upper[fixed] = estimate.x[fixed]

    def _round_at_once(self, x: Floats) -> None:
        """While the cuts are few, a dive would only exploit what they leave out."""
        for threshold in _THRESHOLDS:
            self._cuts.check(np.where(self._integer, np.ceil(x - threshold) + 0.0, x), None)
        self._round(x)

    def _round(self, x: Floats) -> None:
        """A first solution, by a dive that rounds up: that tends to keep scenarios feasible."""
        if self.context.work < self._rounding_due:
            return
        first, self._rounding_due = self._stages.first, math.inf
        if self.progress.x is not None or not self.context.uses("heuristics"):
            return
        box = Box(first.lower.copy(), first.upper.copy())
        for _ in range(2 * first.n_cols + 10):
            fractions = np.where(self._integer, (x + _WHOLE) % 1.0, 0.0)
            if fractions.max() > 2 * _WHOLE:
                chosen = np.argmax(fractions)
                box.lower[chosen] = np.ceil(x[chosen])
            else:
                x = np.where(self._integer, np.round(x), x)
                self._cuts.check(x, None)
                if self._stages.has_integer_recourse and self.progress.x is None:
                    self._cuts.check(x, None)
                if self.progress.x is not None:
                    return
            if (estimate := self._estimate(box)) is None:
                return
            x = estimate.x

    def _publish_prices(self) -> None:
        """Those of the linking rows on the first stage, for the report."""
        form = self.context.form
        prices = np.zeros(form.problem.n_rows)
        prices[self._stages.rows] = self._cuts.master.prices
        own = self.context.master.rows.clip(prices[form.linking_rows])
        self.context.centre = Certificate(own, np.full(len(form.groups), -np.inf), -math.inf)
