"""Models that minimise the greatest load, such as a makespan on unrelated machines.

Below a cutoff, every load is a knapsack with that capacity. The cost is a weighted mean of the
loads, which the greatest is never below (van de Velde 1993).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array, diags_array

from pyomo_dw.clock import Clock
from pyomo_dw.highs.solver import Outcome, Solver
from pyomo_dw.model.problem import Floats, Ints, Problem
from pyomo_dw.pricing.pricers.packing.recognition import common_step
from pyomo_dw.search.lagrangian_tree.blocks import Knapsack

_ROUNDING = 1e-11  # relative, of a load


@dataclass(frozen=True, eq=False)
class Makespan:
    """The objective is one column, which each of `rows` holds above a load: `loads @ x + idle`."""

    problem: Problem
    col: int
    rows: Ints
    loads: csr_array
    idle: Floats
    step: float | None  # of which all weights are multiples

    @property
    def most(self) -> float:
        """An objective value that no solution needs to exceed."""
        problem, col = self.problem, self.col
        span = max((self.loads @ problem.upper + self.idle).max() + 1.0, problem.lower[col])
        return float(problem.offset + problem.cost[col] * min(span, problem.upper[col]))

    def capacities(self, objective: float) -> Floats:
        """Of the knapsacks, in the solutions that cost at most this."""
        problem = self.problem
        span = (min(objective, self.most) - problem.offset) / problem.cost[self.col]
        span += _ROUNDING * (1.0 + abs(span))
        rooms = span - self.idle - self.loads @ problem.lower
        if span < problem.lower[self.col]:
            rooms[:] = -np.inf
        return np.floor(rooms / self.step) if self.step else rooms

    def knapsacks(self) -> list[Knapsack]:
        knapsacks, is_free = [], self.problem.lower < self.problem.upper
        for k, room in enumerate(self.capacities(np.inf)):
            own = slice(*self.loads.indptr[k : k + 2])
            cols, weight = self.loads.indices[own], self.loads.data[own]
            cols, weight = cols[is_free[cols]], weight[is_free[cols]]
            weight = np.round(weight / self.step) if self.step else weight
            knapsacks.append(Knapsack(cols, np.ones(len(cols)), weight, room, bool(self.step)))
        return knapsacks

    def with_mean_load(self, clock: Clock) -> Problem:
        """The problem with that as its cost. The weights are the LP relaxation's duals."""
        problem = self.problem
        lp = Solver(replace(problem, integer=np.zeros_like(problem.integer)))
        shares = np.full(len(self.rows), 1e-9)
        if lp.run(clock) is Outcome.OPTIMAL:
            shares += np.abs(lp.duals()[self.rows] * problem.matrix[self.rows][:, [self.col]].data)
        shares *= problem.cost[self.col] / shares.sum()
        return replace(
            problem, cost=shares @ self.loads, offset=problem.offset + shares @ self.idle
        )

    def complete(self, x: Floats) -> Floats:
        span = max((self.loads @ x + self.idle).max(), self.problem.lower[self.col])
        x[self.col] = np.ceil(span - 1e-9) if self.problem.integer[self.col] else span
        return x


def read_makespan(problem: Problem) -> Makespan | None:
    """The loads must be over 0-1 variables, of positive weight, and have none in common."""
    priced = np.flatnonzero(problem.cost)
    if len(priced) != 1 or problem.cost[col := int(priced[0])] < 0:
        return None
    column = problem.matrix[:, [col]].tocoo()
    rows, entries = column.row, column.data
    sides = problem.row_lower[rows], problem.row_upper[rows]
    side, other = np.where(entries > 0, sides, sides[::-1])
    if len(rows) < 2 or np.isfinite(other).any() or np.isinf(side).any():
        return None
    loads = csr_array(diags_array(-1.0 / entries) @ problem.matrix[rows])
    loads.data[loads.indices == col] = 0.0
    loads.eliminate_zeros()
    cols = loads.indices
    is_binary = problem.integer[cols] & (problem.upper[cols] - problem.lower[cols] <= 1)
    if not (is_binary & (loads.data > 0)).all() or np.bincount(cols, minlength=1).max() != 1:
        return None
    return Makespan(problem, col, rows, loads, side / entries, common_step(loads.data))
