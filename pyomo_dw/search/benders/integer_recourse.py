"""One scenario's MIP at one first stage, where a short search has not settled it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pyomo_dw.clock import Clock
from pyomo_dw.master.propagation import Propagator
from pyomo_dw.model.problem import Floats, Problem
from pyomo_dw.pricing.pricers.general.block_tree import TreePricer
from pyomo_dw.pricing.pricers.general.milp import HighsPricer
from pyomo_dw.pricing.pricers.general.neighbourhoods import Neighbourhoods
from pyomo_dw.pricing.protocol import Priced, Request

_NEIGHBOURHOOD_SHARE = 0.5  # of a call's work: the bound is often right, and only a point lacks
_NOISE, _USEFUL = 1e-7, 1e9  # the least reduced cost, and the largest bound
_SETUP = 2e-3  # seconds


class Core:
    """The variables that reduced costs and propagation leave free to improve on a point.

    Much of a scenario hangs on sites that the first stage has left closed.
    """

    def __init__(self, problem: Problem, start: Floats, bound: float, reduced: Floats) -> None:
        """`bound` and `reduced` are those of the problem's LP."""
        room = problem.objective(start) - bound + 1e-7 * (1.0 + abs(bound))
        reach = room / np.maximum(np.abs(reduced), _NOISE)
        reach = np.where(problem.integer, np.floor(reach), reach)
        is_dear = (np.abs(reduced) > _NOISE) & (reach < _USEFUL)
        lower, upper = problem.lower, problem.upper
        narrow = (
            np.where(is_dear & (reduced < 0), np.maximum(lower, upper - reach), lower),
            np.where(is_dear & (reduced > 0), np.minimum(upper, lower + reach), upper),
        )
        rows = Propagator(problem.matrix, problem.row_lower, problem.row_upper, problem.integer)
        lower, upper = rows.tighten(*narrow) or narrow
        lower, upper = np.minimum(lower, start), np.maximum(upper, start)
        self._free, self.best, self.bound = np.flatnonzero(lower < upper), start.copy(), bound
        settled = np.where(lower < upper, 0.0, start)
        self._offset, taken = problem.objective(settled), problem.matrix @ settled
        narrowed = replace(
            problem,
            row_lower=problem.row_lower - taken,
            row_upper=problem.row_upper - taken,
            lower=lower,
            upper=upper,
        )
        rows_left = np.flatnonzero(abs(problem.matrix) @ (lower < upper))
        self._core = core = narrowed.restrict(rows_left, self._free)
        self._tree, self._neighbourhoods = TreePricer(core, HighsPricer(core)), Neighbourhoods(core)

    def search(self, gap: float, budget: float, clock: Clock) -> tuple[bool, float]:
        """Improve `best` and `bound`. Returns whether no more is to be had, and the work."""
        work = _SETUP
        if self._lacks(gap) and self._core.integer.any():
            share, enough = _NEIGHBOURHOOD_SHARE * budget, self.bound - self._offset + gap
            work += self._take(self._neighbourhoods.improve(self._request(), share, clock, enough))
        if not self._lacks(gap):
            return True, work
        spent = self._take(
            self._tree.price(replace(self._request(), gap=gap, effort=budget), clock)
        )
        return spent < budget or not self._lacks(gap), work + spent

    def _lacks(self, gap: float) -> bool:
        value = self._offset + self._core.objective(self.best[self._free])
        if not len(self._free):
            self.bound = value
        return value - self.bound > gap + 1e-7 * (1.0 + abs(value))

    def _request(self) -> Request:
        core = self._core
        return Request(core.cost, core.lower, core.upper, known=[self.best[self._free]])

    def _take(self, priced: Priced) -> float:
        self.best = self.best.copy()
        self.best[self._free] = min(
            [self.best[self._free], *priced.points], key=self._core.objective
        )
        value = self._core.objective(self.best[self._free])
        self.bound = max(self.bound, self._offset + min(priced.bound, value))
        return priced.work
