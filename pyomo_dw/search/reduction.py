"""The original model without what the root's reduced costs rule out, for HiGHS to finish."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pyomo_dw.highs.solver import Outcome, Solver
from pyomo_dw.model.problem import Floats, Problem
from pyomo_dw.search.progress import Progress

_FREE_SHARE = 0.2  # of the integers: with more left, the reduced model is much like the whole
_FEWER = 0.6  # of the integers of an attempt that failed, before the next
_MOST_FREE, _NODES = 4_000, 300


@dataclass(frozen=True, eq=False)
class RootFixing:
    """Per column: a bound on the improving solutions that have it at zero, and above zero."""

    bound: float
    at_zero: Floats
    at_one: Floats

    def reduced(self, progress: Progress) -> Problem:
        """Bounds that keep every better solution, and the incumbent as a start."""
        problem, x, cutoff = progress.problem, progress.x, progress.cutoff(strict=True)
        if x is None:
            return problem
        counts = problem.integer & (problem.lower == 0)
        cutoff += 1e-7 * (1.0 + abs(cutoff))
        lower = np.where(counts & (self.at_zero > cutoff), np.minimum(x, 1.0), problem.lower)
        upper = np.where(counts & (self.at_one > cutoff), x, problem.upper)
        return replace(problem, lower=lower, upper=upper)


class ReducedModel:
    """Short attempts within branch-and-price. In a race, HiGHS's own process makes them.

    They are not for identical blocks, whose symmetry HiGHS would meet again.
    """

    def __init__(self, method: str) -> None:
        self._method = method
        self._most_free = float(_MOST_FREE)
        self._cutoff = math.inf

    def try_on(
        self, fixing: RootFixing, progress: Progress, run: Callable[[Solver], Outcome]
    ) -> None:
        if progress.cutoff() >= self._cutoff or progress.problem.nonlinear is not None:
            return
        if len(progress.doubtful_rows):  # HiGHS's bound would prove nothing
            return
        self._cutoff, problem = progress.cutoff(), fixing.reduced(progress)
        free = (problem.lower < problem.upper)[problem.integer].sum()
        if free > min(self._most_free, _FREE_SHARE * problem.integer.sum()) or progress.x is None:
            return
        self._most_free = _FEWER * free
        gaps = {"mip_rel_gap": 0.9 * progress.rel_gap, "mip_abs_gap": 0.9 * progress.abs_gap}
        solver = Solver(problem, mip_max_nodes=_NODES, **gaps)
        solver.set_start(progress.x)
        outcome = run(solver)
        # A verdict counts only with a solution that passes our own check.
        if (x := solver.values()) is not None and progress.offer(x, self._method):
            progress.raise_bound(solver.bound(outcome), self._method)
