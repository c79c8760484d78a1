"""HiGHS on a problem whose answer could hide in its tolerances.

An integer that is off by 1e-6 opens a row with M = 1e9 by a thousand. So HiGHS first gets the
problem with modest Ms, whose solutions are real ones. Their value shrinks the true Ms, and where
an integer still leaks, the search splits on it and solves both sides.
"""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from highspy import HighsModelStatus

from pyomo_dw.clock import Clock
from pyomo_dw.highs.solver import LEAN_MIP, Outcome, Solver
from pyomo_dw.model.problem import TOLERANCE, Floats, Problem
from pyomo_dw.presolve import big_m
from pyomo_dw.presolve.digits import in_digits
from pyomo_dw.presolve.presolved import Presolved
from pyomo_dw.search.heuristics.completion import Completion
from pyomo_dw.search.progress import ROUNDING, Progress

_MOST_SPLITS = 300
_FINEST = 1e-9  # below this, HiGHS's own arithmetic is the larger error
_FIRST_NODES = 100  # of the search for any solution at all


def some_solution(presolved: Presolved, tolerance: float, clock: Clock) -> Floats | None:
    """Values for the user's columns, found with little effort and modest Ms, and checked."""
    problem = presolved.problem
    modest = big_m.with_modest_ms(problem, presolved.sizes)
    solver = Solver(modest, mip_max_nodes=_FIRST_NODES, mip_max_improving_sols=1, **LEAN_MIP)
    solver.set(mip_heuristic_run_feasibility_jump=True)
    solver.run(clock)
    if (x := solver.values()) is None or (x := _completed(problem, x, clock)) is None:
        return None
    x = presolved.users_values(x)
    return x if presolved.original.is_feasible(x, tolerance) else None


def has_ray(problem: Problem, clock: Clock) -> bool:
    """Whether the cost can fall for ever. No M of a binary plays a part in that."""
    cols = np.flatnonzero(np.isinf(problem.lower) | np.isinf(problem.upper))
    if not problem.cost[cols].any():
        return False
    some = problem.restrict(np.arange(problem.n_rows), cols)
    floors, ceilings = (
        np.where(np.isinf(side), side, 0.0) for side in (some.row_lower, some.row_upper)
    )
    lower, upper = (np.sign(bound) * np.isinf(bound) for bound in (some.lower, some.upper))
    cost = some.cost / np.abs(some.cost[some.cost != 0]).min().clip(max=1.0)
    real = np.zeros_like(some.integer)
    solver = Solver(Problem(cost, some.matrix, floors, ceilings, lower, upper, real))
    # In doubt, the verdict that is being checked stands.
    return solver.run(clock) is not Outcome.OPTIMAL or solver.objective() < -1e-12


def with_margin(value: float) -> float:
    """A cutoff that a solution of this value meets, whatever the rounding."""
    return value + 1e-6 * abs(value)


class LeakSearch:
    """`start` makes a solver for a problem whose first columns are the presolved problem's.

    Its second argument says whether that solver's bounds hold for the whole problem as they come.
    """

    def __init__(
        self,
        progress: Progress,
        method: str,
        clock: Clock,
        start: Callable[[Problem, bool], Solver],
    ) -> None:
        self._progress, self._method, self._clock, self._start = progress, method, clock, start
        self._problem, self._sizes = progress.problem, progress.presolved.sizes
        self.last: Solver  # of the latest run

    def run(self) -> Outcome:
        """OPTIMAL if it ran its course. The bound then tells whether that proved anything."""
        progress, problem = self._progress, self._problem
        if len(big_m.leaky_rows(self._tightened(problem), self._sizes)):
            modest = self._solve(big_m.with_modest_ms(problem, self._sizes), False)
            if modest[0] is Outcome.UNBOUNDED:
                return Outcome.UNBOUNDED
        order, closed = itertools.count(), math.inf
        waiting = [(-math.inf, next(order), problem.lower, problem.upper)]
        for splits in range(_MOST_SPLITS):
            bound, _, lower, upper = heapq.heappop(waiting)
            node = self._tightened(replace(problem, lower=lower, upper=upper))
            outcome, proved, x = self._solve(node, splits == 0)
            if outcome is Outcome.UNBOUNDED:
                return outcome
            bound = max(bound, proved)
            sides = [] if x is None or self._is_beaten(bound) else big_m.leak_sides(node, x)
            for side in sides:
                heapq.heappush(waiting, (bound, next(order), *side))
            closed = closed if sides else min(closed, bound)
            progress.raise_bound(min(closed, waiting[0][0] if waiting else closed), self._method)
            if outcome is Outcome.LIMIT:
                return outcome
            if not waiting or progress.is_settled():
                break
        return Outcome.OPTIMAL

    def _tightened(self, problem: Problem) -> Problem:
        return big_m.tighten(problem, self._sizes, with_margin(self._progress.objective))

    def _is_beaten(self, bound: float) -> bool:
        progress = self._progress
        return progress.round_up(bound) + ROUNDING * (1.0 + abs(bound)) >= progress.cutoff()

    def _solve(self, problem: Problem, is_whole: bool) -> tuple[Outcome, float, Floats | None]:
        """How HiGHS ended, what it proved, and its solution, which may leak."""
        is_leaky = len(big_m.leaky_rows(problem, self._sizes)) > 0
        solver = self.last = self._start(in_digits(problem), is_whole and not is_leaky)
        if is_leaky:
            solver.set(mip_feasibility_tolerance=_FINEST)
        outcome, bound, x = self._verdict(problem, solver, solver.run(self._clock))
        is_unexplained = x is not None and not (
            self._is_beaten(bound) or big_m.leak_sides(problem, x)
        )
        # Each tolerance has its own ways to fail.
        for tolerance in (_FINEST, TOLERANCE):
            if outcome is Outcome.LIMIT or not (is_unexplained or self._is_refuted(problem, bound)):
                break
            solver.set(mip_feasibility_tolerance=tolerance, primal_feasibility_tolerance=_FINEST)
            outcome, bound, x = self._verdict(problem, solver, solver.rerun(self._clock))
            is_unexplained = False
        return outcome, -math.inf if self._is_refuted(problem, bound) else bound, x

    def _verdict(
        self, problem: Problem, solver: Solver, outcome: Outcome
    ) -> tuple[Outcome, float, Floats | None]:
        if outcome is Outcome.UNBOUNDED and not has_ray(problem, self._clock):
            if solver.api.getModelStatus() == HighsModelStatus.kUnbounded:
                return Outcome.OPTIMAL, -math.inf, self._take(solver)  # it erred, so proved nothing
            outcome = Outcome.INFEASIBLE
        return outcome, solver.bound(outcome), self._take(solver)

    def _take(self, solver: Solver) -> Floats | None:
        """Offer the solver's solution, and the best continuous values for its rounded integers."""
        if (x := solver.values()) is None:
            return None
        x = x[: self._problem.n_cols]
        is_taken = self._progress.offer(x, self._method)
        if not is_taken and (completed := _completed(self._problem, x, self._clock)) is not None:
            self._progress.offer(completed, self._method)
        return x

    def _is_refuted(self, problem: Problem, bound: float) -> bool:
        x = self._progress.x
        if x is None or not self._progress.contradicts(bound):
            return False
        return problem.is_feasible(x)


def _completed(problem: Problem, x: Floats, clock: Clock) -> Floats | None:
    rounded = np.where(problem.integer, np.round(x), x)
    return Completion(problem).complete(rounded, lambda solver: solver.run(clock))
