"""One step of a neighbourhood search: fix most integers, and solve the rest as a small MIP."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyomo_dw.highs.solver import LEAN_MIP, Outcome, Solver
from pyomo_dw.model.problem import Bools, Floats
from pyomo_dw.search.progress import Progress

_FIRST_SIZE = 200.0  # free integers; it grows while the MIPs are easy and fruitless
_GROWTH = 1.3
_MOST_FREE = 0.6  # of the integers; with more, the neighbourhood is as hard as the problem
_NODES, _EASY_NODES = 150, 15


class FixAndOptimise:
    """For one kind of neighbourhood, whose size it adapts."""

    def __init__(self, progress: Progress, method: str, run: Callable[[Solver], Outcome]) -> None:
        self._progress, self._method, self._run = progress, method, run
        self._size = math.nan

    def size(self, integers: int) -> int:
        """How many of so many integers the next neighbourhood should free."""
        most = max(_MOST_FREE * integers, 1.0)
        self._size = min(_FIRST_SIZE, most / 2.0) if math.isnan(self._size) else self._size
        self._size = min(self._size, most)
        return math.ceil(self._size)

    def improve(self, x: Floats, free: Bools) -> None:
        """Search around the incumbent `x`, and learn from how hard that was."""
        before, nodes = self._progress.objective, self.solve(x, free)
        if nodes >= _NODES:
            self._size /= _GROWTH
        elif nodes <= _EASY_NODES and self._progress.objective >= before:
            self._size *= _GROWTH

    def solve(self, x: Floats, free: Bools) -> float:
        """Offer the neighbourhood's best solution; returns the nodes that it took."""
        progress, problem = self._progress, self._progress.problem
        cols = np.flatnonzero(free | ~problem.integer)
        if problem.nonlinear is not None or not 0 < len(cols) < len(x):
            return math.inf
        values = x.copy()
        values[cols] = 0.0
        rest, activity = problem.restrict(np.arange(problem.n_rows), cols), problem.matrix @ values
        lower, upper = rest.row_lower - activity, rest.row_upper - activity
        rest = replace(rest, row_lower=lower, row_upper=upper, offset=problem.objective(values))
        solver = Solver(rest, mip_max_nodes=_NODES, mip_rel_gap=0.2 * progress.rel_gap, **LEAN_MIP)
        solver.set(objective_bound=progress.cutoff(strict=True))
        outcome = self._run(solver)
        if (solution := solver.values()) is not None:
            values[cols] = solution
            progress.offer(values, self._method)
        return math.inf if outcome is Outcome.LIMIT else solver.info("mip_node_count")
