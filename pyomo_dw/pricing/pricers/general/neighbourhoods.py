"""Good columns for a hard block at a small part of the cost of the best one.

Most integers stay as in the best known point, and a small tree chooses the rest. Those on which
the known points differ are the likeliest to be freed, as in the crossover of Rothberg, "An
evolutionary algorithm for polishing mixed integer programming solutions".
"""

from __future__ import annotations

import numpy as np

from pyomo_dw.clock import Clock
from pyomo_dw.model.problem import Problem
from pyomo_dw.pricing.pricers.general.mip.solver import BlockMip
from pyomo_dw.pricing.protocol import Priced, Request

_TRIES = 10  # neighbourhoods that a call's budget is meant for
_FIRST_SHARE, _STEP = 0.4, 1.1  # of the integers that are freed, and the factor it adjusts by
_FAVOUR = 3.0  # how much likelier an integer is freed if it is not the same in all known points
_PYTHON = 5e-5  # seconds per neighbourhood
_COLUMNS = 4


class Neighbourhoods:
    def __init__(self, block: Problem) -> None:
        self._mip, self._integer = BlockMip(block), block.integer  # without cuts, for speed
        self._share, self._random = _FIRST_SHARE, np.random.default_rng(0)

    def improve(
        self, request: Request, budget: float, clock: Clock, enough: float = -np.inf
    ) -> Priced:
        """Search for `budget` work, or until a point costs no more than `enough`."""
        best, found = request.known[0], Priced()
        free = np.flatnonzero(self._integer & (request.lower < request.upper))
        odds = np.where(np.ptp([x[free] for x in request.known], axis=0) > 0, _FAVOUR, 1.0)
        while found.work < budget and not clock.expired():
            order = free[np.argsort(self._random.exponential(size=len(free)) / odds)]
            fixed = order[1 + int(self._share * len(free)) :]
            lower, upper = request.lower.copy(), request.upper.copy()
            lower[fixed] = upper[fixed] = best[fixed]
            solved = self._mip.solve(
                request.cost, lower, upper, clock, budget=2 * budget / _TRIES, start=best
            )
            found.work += solved.work + _PYTHON
            found.points = (solved.points[:1] + found.points)[:_COLUMNS]
            best = found.points[0] if found.points else best
            is_quick = solved.is_done and solved.work < budget / _TRIES
            self._share = min(self._share * (_STEP if is_quick else 1 / _STEP), 1.0)
            if (solved.is_done and not len(fixed)) or request.cost @ best <= enough:
                break
        return found
