"""Pricing a block that meets the master only through a few binaries, as a scenario does.

Prices change nothing else, so the cost of the rest at each choice of those binaries, its
*recourse*, is worked out at most once. As in the integer L-shaped method, cuts from the LP bound
the recourse of all choices at once, and only the promising ones get a MIP.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from pyomo_dw.clock import Clock
from pyomo_dw.highs.solver import Outcome, Solver
from pyomo_dw.model.problem import Floats, Ints
from pyomo_dw.pricing.protocol import Block, Priced, Pricer, Request

_MOST_BINARIES = 15
_MOST_STEPS = 250  # LPs and MIPs in one call, before the whole block is solved as one MIP
_COLUMNS = 4


def first_stage(block: Block) -> Ints | None:
    """The block's linked variables, if they are a few binaries among many other variables."""
    problem, cols = block.problem, block.linked
    few = 0 < len(cols) <= min(_MOST_BINARIES, problem.n_cols // 5)
    binary = problem.integer[cols] & (problem.lower[cols] >= 0) & (problem.upper[cols] <= 1)
    return cols if few and binary.all() else None


@dataclass(eq=False)
class _Table:
    """What is known of the recourse under some bounds on the other variables."""

    bounds: Floats
    least: Floats  # per choice: a proved lower bound
    has_cut: set[int]
    points: dict[int, Floats]  # for the choices that are solved


class RecoursePricer:
    name = "table of recourse costs"

    def __init__(self, block: Block, cols: Ints, general: Pricer) -> None:
        self._block, self._cols, self._general = block.problem, cols, general
        self._is_first = np.isin(np.arange(block.problem.n_cols), cols)
        self._cost = np.where(self._is_first, 0.0, block.problem.cost)
        self._choices = (np.arange(2 ** len(cols))[:, None] >> np.arange(len(cols)) & 1).astype(
            float
        )
        relaxed = replace(block.problem, cost=self._cost, integer=np.zeros_like(self._is_first))
        self._lp = Solver(relaxed, presolve="off")
        bounds = np.array([relaxed.lower, relaxed.upper])[:, ~self._is_first]
        self._root = self._table = _Table(bounds, np.full(len(self._choices), -np.inf), set(), {})
        self._work = 0.0

    def price(self, request: Request, clock: Clock) -> Priced:
        cost, cols = request.cost, self._cols
        if request.together or request.apart or (cost != self._cost)[~self._is_first].any():
            return self._general.price(request, clock)  # phase one has other costs
        table, self._work = self._table_for(request), 1e-4 + 1e-9 * self._choices.size
        allowed = (
            (self._choices >= request.lower[cols]) & (self._choices <= request.upper[cols])
        ).all(axis=1)
        choices = np.flatnonzero(allowed)
        prices, bound = self._choices[choices] @ cost[cols], -math.inf
        for _ in range(_MOST_STEPS if request.exact else 0):
            totals = prices + table.least[choices]
            best = int(np.argmin(totals))
            bound = float(totals[best])
            if choices[best] in table.points or bound == math.inf or clock.expired():
                break
            if not self._learn(table, int(choices[best]), request, clock):
                return self._hand_over(request, bound, clock)
        else:
            if request.exact:
                return self._hand_over(request, bound, clock)
        points = sorted(
            (x for k, x in table.points.items() if k in choices), key=lambda x: float(cost @ x)
        )
        return Priced(bound, points[:_COLUMNS], work=self._work)

    def _hand_over(self, request: Request, bound: float, clock: Clock) -> Priced:
        priced = self._general.price(request, clock)
        return replace(priced, bound=max(priced.bound, bound), work=priced.work + self._work)

    def _table_for(self, request: Request) -> _Table:
        """Under narrower bounds the root's lower bounds hold, and so do its points that fit."""
        bounds, root = np.array([request.lower, request.upper])[:, ~self._is_first], self._root
        if np.array_equal(bounds, root.bounds):
            return root
        if not np.array_equal(bounds, self._table.bounds):
            rest = {k: x[~self._is_first] for k, x in root.points.items()}
            fits = [k for k, y in rest.items() if ((y >= bounds[0]) & (y <= bounds[1])).all()]
            self._table = _Table(
                bounds, root.least.copy(), set(), {k: root.points[k] for k in fits}
            )
        return self._table

    def _learn(self, table: _Table, choice: int, request: Request, clock: Clock) -> bool:
        """Cut at the choice or, if that is done, solve it. Says whether that worked."""
        lower, upper = request.lower.copy(), request.upper.copy()
        lower[self._cols] = upper[self._cols] = self._choices[choice]
        if choice not in table.has_cut:
            table.has_cut.add(choice)
            self._lp.set_bounds(np.arange(len(lower)), lower, upper)
            outcome = self._lp.run(clock)
            self._work += self._lp.work + 1e-9 * self._choices.size
            if outcome is Outcome.OPTIMAL:
                slopes = np.array(self._lp.api.getSolution().col_dual)[self._cols]
                rises = self._choices @ slopes
                np.maximum(
                    table.least, self._lp.objective() + rises - rises[choice], out=table.least
                )
                return True
        priced = self._general.price(Request(self._cost, lower, upper), clock)
        self._work += priced.work
        table.least[choice] = max(table.least[choice], priced.bound)
        if priced.points and not (priced.rays or clock.expired()):
            table.points[choice] = min(priced.points, key=lambda x: float(self._cost @ x))
        return choice in table.points or priced.bound == math.inf
