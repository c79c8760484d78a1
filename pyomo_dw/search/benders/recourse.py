"""The scenarios at a given first stage: their LPs for cuts, and their MIPs for the true cost."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, hstack

from pyomo_dw.highs.solver import Outcome, Solver
from pyomo_dw.model.problem import Bools, Floats, Ints, Problem
from pyomo_dw.pricing.pricers.general.milp import HighsPricer
from pyomo_dw.pricing.pricers.general.mip.solver import STEP, BlockMip
from pyomo_dw.pricing.pricers.general.mip.state import RELAX, Search
from pyomo_dw.pricing.protocol import Request
from pyomo_dw.search.benders.stages import Scenario
from pyomo_dw.search.box_tree import Abandoned
from pyomo_dw.search.context import Context

_DENSE_ROWS = 250  # up to here the compiled simplex, whose inverse is dense, beats HiGHS
_DENSE_BYTES = 5e8  # for the inverses of all scenarios
_MOST_BUDGET = 0.1  # work, beyond which HiGHS and its cuts take over from the compiled tree
_CHUNK = 50  # scenarios between two looks at the clock
_PYTHON = 5e-5  # seconds around a call


class Planes(NamedTuple):
    """Per scenario, a linear function that is nowhere above its LP at a whole first stage."""

    values: Floats  # where they were taken; infinite if the LP is infeasible there
    slopes: Floats  # per scenario and first-stage variable
    points: Floats  # the LPs' solutions, end to end


class _Mip(BlockMip):
    @property
    def state(self) -> Search:
        return self._state


class Recourse:
    def __init__(self, context: Context, scenarios: list[Scenario], is_binary: Bools) -> None:
        self._context, self._scenarios, self._is_binary = context, scenarios, is_binary
        problems, counts = [s.problem for s in scenarios], [len(s.linked) for s in scenarios]
        self._cost = np.concatenate([p.cost for p in problems])
        self._lower = np.concatenate([p.lower for p in problems])
        self._upper = np.concatenate([p.upper for p in problems])
        self.starts = np.cumsum([0, *(p.n_cols for p in problems)])
        # Per copy of a first-stage variable: its scenario, its original, and its place in a point.
        self._first_copy = np.cumsum([0, *counts])
        self._owner = np.repeat(np.arange(len(counts)), counts)
        self.original = np.concatenate([s.linked for s in scenarios])
        self.copies = np.arange(sum(counts)) + (self.starts - self._first_copy)[self._owner]
        self._own_row = np.concatenate([_own_rows(s, is_binary) for s in scenarios])
        self._mips: dict[int, _Mip] = {}
        for k, problem in enumerate(problems):
            context.clock.check()
            if problem.n_rows <= min(_DENSE_ROWS, math.sqrt(_DENSE_BYTES / 8 / len(problems))):
                self._mips[k] = _Mip(problem)
        self._moves = np.zeros((max(p.n_cols for p in problems) + 1, 2))
        self._lp, self._pricer = cache(self._new_lp), cache(lambda k: HighsPricer(problems[k]))
        self._elastic = cache(lambda k: Recourse(context, [_elastic(scenarios[k])], is_binary))

    def relax(self, lower: Floats, upper: Floats) -> Planes:
        """The LPs with the first stage between these bounds; the slopes need it to be fixed."""
        at, count = lower[self.original], len(self._scenarios)
        self._lower[self.copies], self._upper[self.copies] = at, upper[self.original]
        values, points = np.full(count, np.nan), np.zeros(len(self._cost))
        slopes, lifts, compiled = np.zeros(len(at)), np.zeros((len(at), 2)), list(self._mips)
        for first in range(0, len(compiled), _CHUNK):
            self._relax_compiled(compiled[first : first + _CHUNK], values, points, slopes, lifts)
        for k in np.flatnonzero(np.isnan(values)).tolist():
            copies = slice(self._first_copy[k], self._first_copy[k + 1])
            values[k], slopes[copies], points[self._span(k)] = self._relax_by_highs(k)
            lifts[copies] = 0.0
        if lower is upper:
            values += np.bincount(self._owner, lifts[:, 0] * (1.0 - at) + lifts[:, 1] * at, count)
        dense = np.zeros((count, len(lower)))
        dense[self._owner, self.original] = slopes + lifts[:, 1] - lifts[:, 0]
        return Planes(values, dense, points)

    def violation(self, k: int, x: Floats) -> Planes:
        """The least by which a scenario must break the rows that see the first stage."""
        return self._elastic(k).relax(x, x)

    def solve(
        self, k: int, x: Floats, gap: float, budget: float, start: Floats | None
    ) -> tuple[float, Floats | None, bool]:
        """A bound on a scenario's MIP, its best point, and whether they are within the gap."""
        context, problem, own = self._context, self._scenarios[k].problem, self._scenarios[k].linked
        context.clock.check()
        lower, upper = problem.lower.copy(), problem.upper.copy()
        lower[: len(own)] = upper[: len(own)] = x[own]
        if k in self._mips and budget <= _MOST_BUDGET:
            solved = self._mips[k].solve(
                problem.cost, lower, upper, context.clock, gap=gap, budget=budget, start=start
            )
            context.other_work += solved.work + _PYTHON
            return solved.bound, solved.points[0] if solved.points else start, solved.is_done
        known = [] if start is None else [start]
        request = Request(problem.cost, lower, upper, gap=gap, known=known)
        priced = self._pricer(k).price(request, context.clock)
        context.other_work += priced.work
        context.clock.check()
        return priced.bound, min(priced.points + known, key=problem.objective, default=None), True

    def _span(self, k: int) -> slice:
        return slice(self.starts[k], self.starts[k + 1])

    def _relax_compiled(
        self, chosen: list[int], values: Floats, points: Floats, slopes: Floats, lifts: Floats
    ) -> None:
        from pyomo_dw.kernels import call
        from pyomo_dw.pricing.pricers.general.mip.tree import run
        from pyomo_dw.search.benders.slope_kernels import read_slopes

        clock, states = self._context.clock, [self._mips[k].state for k in chosen]
        clock.check()
        for state in states:
            state.tree.counts["cutoff"] = math.inf
        starts, results = self.starts[chosen], np.empty((len(chosen), 4))
        jobs = np.column_stack([[state.address for state in states], starts, starts])
        data = self._cost, self._lower, self._upper
        call(clock, run, states[0], jobs, *data, RELAX, 0.0, 0, results, points)
        values[chosen] = np.where(results[:, 1] > 0, results[:, 0], np.nan)
        spans = np.column_stack([self._first_copy[chosen], np.diff(self._first_copy)[chosen]])
        solved = np.isfinite(values[chosen])
        lifting = self._own_row, slopes, lifts, self._moves
        call(clock, read_slopes, states[0], jobs[solved], spans[solved], *lifting)
        self._context.other_work += _PYTHON + STEP * results[:, 3].sum()

    def _relax_by_highs(self, k: int) -> tuple[float, Floats | float, Floats | float]:
        context, lp, n = self._context, self._lp(k), len(self._scenarios[k].linked)
        span = self._span(k)
        lp.set_bounds(np.arange(n), self._lower[span][:n], self._upper[span][:n])
        outcome = context.run(lp)
        if outcome is Outcome.INFEASIBLE and not lp.is_certified():
            outcome = lp.rerun(context.clock)
        if outcome is Outcome.INFEASIBLE:
            return math.inf, 0.0, 0.0
        if outcome is not Outcome.OPTIMAL:
            context.clock.check()
            raise Abandoned
        solution = lp.api.getSolution()
        return lp.objective(), np.array(solution.col_dual[:n]), np.array(solution.col_value)

    def _new_lp(self, k: int) -> Solver:
        problem = self._scenarios[k].problem
        return Solver(replace(problem, integer=np.zeros_like(problem.integer)), presolve="off")


def _own_rows(scenario: Scenario, is_binary: Bools) -> Ints:
    """Per copy of a binary: its longest row, if that meets no other copy and no other such row."""
    matrix, n = scenario.problem.matrix, len(scenario.linked)
    lengths, cols = np.diff(matrix.indptr), matrix.indices
    rows = np.repeat(np.arange(len(lengths)), lengths)
    is_single = np.bincount(rows, cols < n, len(lengths)) == 1
    rank = np.where(is_single, lengths * len(lengths) + np.arange(len(lengths)), -1)
    claim = np.full(matrix.shape[1], -1)
    np.maximum.at(claim, cols, rank[rows])
    is_whole = np.bincount(rows, claim[cols] != rank[rows], len(lengths)) == 0
    row = claim[:n] % len(lengths)
    return np.where((claim[:n] >= 0) & is_whole[row] & is_binary[scenario.linked], row, -1)


def _elastic(scenario: Scenario) -> Scenario:
    problem = scenario.problem
    size = abs(problem.matrix[:, : len(scenario.linked)]).max(axis=1).toarray().ravel()
    short, over = (
        np.flatnonzero((size > 0) & np.isfinite(side))
        for side in (problem.row_lower, problem.row_upper)
    )
    count = len(short) + len(over)
    entries = np.append(size[short], -size[over]), (np.append(short, over), np.arange(count))
    elastic = Problem(
        np.append(np.zeros(problem.n_cols), np.ones(count)),
        csr_array(hstack([problem.matrix, csr_array(entries, (problem.n_rows, count))], "csr")),
        problem.row_lower,
        problem.row_upper,
        np.append(problem.lower, np.zeros(count)),
        np.append(problem.upper, np.full(count, np.inf)),
        np.zeros(problem.n_cols + count, dtype=bool),
    )
    return replace(scenario, problem=elastic)
