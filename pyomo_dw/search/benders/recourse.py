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
from pyomo_dw.presolve.entries import Entries
from pyomo_dw.pricing.pricers.general.milp import HighsPricer
from pyomo_dw.pricing.pricers.general.mip.solver import BlockMip, solve_all
from pyomo_dw.pricing.protocol import Request
from pyomo_dw.search.benders.integer_recourse import Core
from pyomo_dw.search.benders.stages import Scenario
from pyomo_dw.search.box_tree import Abandoned
from pyomo_dw.search.context import Context

_DENSE_ROWS = 500  # up to here the compiled simplex, whose inverse is dense, beats HiGHS
_DENSE_BYTES = 5e8  # for the inverses of all scenarios
_CORE_BUDGET = 0.01  # work, from which a smaller MIP is worth setting up
_KEPT_CORES = 100
_MOST_BUDGET = 0.1  # work without a point, beyond which HiGHS takes over from the compiled tree
_CHUNKS, _CHUNK = 6, (4, 50)  # jobs in a round, and the fewest and most scenarios in each
_WORTH_THREADS = 5e-3  # work of a round
_PYTHON = 5e-5  # seconds around a call


class Planes(NamedTuple):
    """Per scenario, a linear function that is nowhere above its LP at a whole first stage."""

    values: Floats  # where they were taken; infinite if the LP is infeasible there
    slopes: Floats  # per scenario and first-stage variable
    points: Floats  # the LPs' solutions, end to end


class Recourse:
    def __init__(self, context: Context, scenarios: list[Scenario], first: Problem) -> None:
        self._context, self._scenarios = context, scenarios
        is_binary = first.integer & (first.lower >= 0) & (first.upper <= 1)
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
        self._gate = np.concatenate([s.gate for s in scenarios]).astype(np.int64)
        self._gated, self._size = np.flatnonzero(self._gate >= 0), self._upper.copy()
        self._opener = (np.repeat(self.starts[:-1], np.diff(self.starts)) + self._gate)[self._gated]
        self._mips: dict[int, BlockMip] = {}
        for k, problem in enumerate(problems):
            context.clock.check()
            if problem.n_rows <= min(_DENSE_ROWS, math.sqrt(_DENSE_BYTES / 8 / len(problems))):
                self._mips[k] = BlockMip(problem)
        self._widest, self._round_work = max(p.n_cols for p in problems), 0.0
        self._chunk = int(np.clip(len(problems) // _CHUNKS, *_CHUNK))
        self._lp, self._pricer = cache(self._new_lp), cache(lambda k: HighsPricer(problems[k]))
        self._elastic = cache(lambda k: Recourse(context, [_elastic(scenarios[k])], first))
        self._cores: dict[tuple[int, bytes], Core] = {}
        self.at_best = self.relax(first.lower, first.upper)  # each with a first stage of its own
        for k, mip in self._mips.items():  # the slopes need the very bounds that the LPs have
            self._size[self._span(k)] = mip.implied_upper()

    def relax(self, lower: Floats, upper: Floats) -> Planes:
        """The LPs with the first stage between these bounds; the slopes need it to be fixed."""
        at, count = lower[self.original], len(self._scenarios)
        self._lower[self.copies], self._upper[self.copies] = at, upper[self.original]
        self._upper[self._gated] = self._size[self._gated] * self._upper[self._opener]
        values, points = np.full(count, np.nan), np.zeros(len(self._cost))
        slopes, lifts, compiled = np.zeros(len(at)), np.zeros((len(at), 2)), list(self._mips)

        def by_kernels(first: int) -> float:
            chosen = compiled[first : first + self._chunk]
            return self._relax_compiled(chosen, values, points, slopes, lifts)

        def by_highs(k: int) -> float:
            copies = slice(self._first_copy[k], self._first_copy[k + 1])
            values[k], slopes[copies], points[self._span(k)] = self._relax_by_highs(k)
            lifts[copies] = 0.0
            return self._lp(k).work

        pricing, pays = self._context.pricing, self._round_work > _WORTH_THREADS
        works = [
            *pricing.in_threads(by_kernels, range(0, len(compiled), self._chunk), pays).values()
        ]
        works += pricing.in_threads(
            by_highs, np.flatnonzero(np.isnan(values)).tolist(), pays
        ).values()
        self._round_work = sum(works)
        self._context.other_work += self._round_work
        pricing.is_parallel |= pays and count > 1
        if lower is upper:
            values += np.bincount(self._owner, lifts[:, 0] * (1.0 - at) + lifts[:, 1] * at, count)
        dense = np.zeros((count, len(lower)))
        dense[self._owner, self.original] = slopes + lifts[:, 1] - lifts[:, 0]
        return Planes(values, dense, points)

    def violation(self, k: int, x: Floats) -> Planes:
        """The least by which a scenario must break its rows."""
        return self._elastic(k).relax(x, x)

    def solve(
        self, k: int, x: Floats, gap: float, budget: float, start: Floats | None
    ) -> tuple[float, Floats | None, bool]:
        """A bound on a scenario's MIP, its best point, and whether they are within the gap."""
        context, scenario = self._context, self._scenarios[k]
        context.clock.check()
        problem, own, gated = scenario.problem, scenario.linked, scenario.gate >= 0
        lower, upper = problem.lower.copy(), problem.upper.copy()
        lower[: len(own)] = upper[: len(own)] = x[own]
        upper[gated] *= upper[scenario.gate[gated]]
        if k in self._mips and start is not None and budget > _CORE_BUDGET:
            core = self._core(k, replace(problem, lower=lower, upper=upper), start)
            if core is not None:
                is_done, work = core.search(gap, budget, context.clock)
                context.other_work += work
                context.clock.check()
                return core.bound, core.best, is_done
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

    def _core(self, k: int, problem: Problem, start: Floats) -> Core | None:
        key, mip = (k, problem.upper.tobytes()), self._mips[k]
        if key not in self._cores:
            lp = mip.relax(problem.cost, problem.lower, problem.upper, self._context.clock)
            if not lp.points:
                return None
            if len(self._cores) >= _KEPT_CORES:
                del self._cores[next(iter(self._cores))]
            self._cores[key] = Core(problem, start, lp.bound, mip.dearness())
        return self._cores[key]

    def _span(self, k: int) -> slice:
        return slice(self.starts[k], self.starts[k + 1])

    def _relax_compiled(
        self, chosen: list[int], values: Floats, points: Floats, slopes: Floats, lifts: Floats
    ) -> float:
        """Fill in the entries of these scenarios. Returns the work."""
        from pyomo_dw.kernels.calls import call
        from pyomo_dw.search.benders.slope_kernels import read_slopes

        clock, mips = self._context.clock, [self._mips[k] for k in chosen]
        clock.check()
        starts, data = self.starts[chosen], (self._cost, self._lower, self._upper)
        bounds, is_done, work, x = solve_all(mips, starts[:, None], *data, 0.0, clock, relaxed=True)
        values[chosen] = np.where(is_done, bounds, np.nan)
        span = slice(starts[0], self.starts[chosen[-1] + 1])
        points[span] = x[span]
        copies = self._first_copy[chosen], np.diff(self._first_copy)[chosen]
        jobs = np.column_stack([[mip.search.address for mip in mips], starts, *copies])
        lifting = (
            self._own_row,
            self._gate,
            self._size,
            slopes,
            lifts,
            np.empty((self._widest + 1, 2)),
        )
        call(clock, read_slopes, mips[0].search, jobs[np.isfinite(values[chosen])], *lifting)
        return _PYTHON + float(work.sum())

    def _relax_by_highs(self, k: int) -> tuple[float, Floats | float, Floats | float]:
        context, lp, n = self._context, self._lp(k), len(self._scenarios[k].linked)
        span, gate = self._span(k), self._scenarios[k].gate
        gated = np.flatnonzero(gate >= 0)
        moved = np.append(np.arange(n), gated)
        lp.set_bounds(moved, self._lower[span][moved], self._upper[span][moved])
        context.clock.check()
        outcome = lp.run(context.clock)
        if outcome is Outcome.INFEASIBLE and not lp.is_certified():
            outcome = lp.rerun(context.clock)
        if outcome is Outcome.INFEASIBLE:
            return math.inf, 0.0, 0.0
        if outcome is not Outcome.OPTIMAL:
            context.clock.check()
            raise Abandoned
        solution = lp.api.getSolution()
        reduced = np.array(solution.col_dual)
        gains = np.minimum(reduced[gated], 0.0) * self._size[span][gated]
        return (
            lp.objective(),
            reduced[:n] + np.bincount(gate[gated], gains, n),
            np.array(solution.col_value),
        )

    def _new_lp(self, k: int) -> Solver:
        problem = self._scenarios[k].problem
        return Solver(replace(problem, integer=np.zeros_like(problem.integer)), presolve="off")


def _own_rows(scenario: Scenario, is_binary: Bools) -> Ints:
    """Per copy of a binary: its longest row, if that meets no other copy, gate or such row."""
    matrix, n = scenario.problem.matrix, len(scenario.linked)
    lengths, cols = np.diff(matrix.indptr), matrix.indices
    rows = np.repeat(np.arange(len(lengths)), lengths)
    is_single = np.bincount(rows, cols < n, len(lengths)) == 1
    rank = np.where(is_single, lengths * len(lengths) + np.arange(len(lengths)), -1)
    claim = np.full(matrix.shape[1], -1)
    np.maximum.at(claim, cols, rank[rows])
    gate, copy = scenario.gate[cols], np.bincount(rows, cols * (cols < n), len(lengths))[rows]
    is_foreign = (claim[cols] != rank[rows]) | ((gate >= 0) & (gate != copy))
    is_whole = np.bincount(rows, is_foreign, len(lengths)) == 0
    row = claim[:n] % len(lengths)
    return np.where((claim[:n] >= 0) & is_whole[row] & is_binary[scenario.linked], row, -1)


def _elastic(scenario: Scenario) -> Scenario:
    """With priced slack in the rows that doing nothing may break, at some first stage."""
    problem, entries = scenario.problem, Entries(scenario.problem.matrix)
    is_copy, idle = (
        np.arange(problem.n_cols) < len(scenario.linked),
        np.clip(0.0, problem.lower, problem.upper),
    )
    lower, upper = np.where(is_copy, (problem.lower, problem.upper), idle)
    short = np.flatnonzero(entries.sum(entries.highest(upper, lower)) < problem.row_lower)
    over = np.flatnonzero(entries.sum(entries.highest(lower, upper)) > problem.row_upper)
    size = entries.max(entries.size)
    count = len(short) + len(over)
    slacks = np.append(size[short], -size[over]), (np.append(short, over), np.arange(count))
    elastic = Problem(
        np.append(np.zeros(problem.n_cols), np.ones(count)),
        csr_array(hstack([problem.matrix, csr_array(slacks, (problem.n_rows, count))], "csr")),
        problem.row_lower,
        problem.row_upper,
        np.append(problem.lower, np.zeros(count)),
        np.append(problem.upper, np.full(count, np.inf)),
        np.zeros(problem.n_cols + count, dtype=bool),
    )
    return replace(scenario, problem=elastic, gate=np.append(scenario.gate, np.full(count, -1)))
