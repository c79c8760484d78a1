"""The first stage's LP, with a variable for the cost of each cluster of scenarios."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pyomo_dw.highs.solver import Outcome, Solver
from pyomo_dw.model.problem import Floats, Ints, Problem
from pyomo_dw.search.box_tree import Abandoned
from pyomo_dw.search.context import Context

_TINY = 2e-9  # HiGHS drops smaller entries
_IDLE = 30  # solves for which a cut may be slack before it leaves the LP for the pool
_POOL_ENTRIES = 2_000_000
_RETURNING = 20  # cuts from the pool per solve
_VIOLATED = 1e-7  # relative to a cut's side
_PYTHON = 1.5e-4  # seconds around a solve


class Estimate(NamedTuple):
    value: float
    x: Floats
    costs: Floats  # per cluster
    reduced: Floats  # per first-stage variable


class Master:
    """A cut is a dense row over both kinds of variable, with a lower side."""

    def __init__(self, context: Context, first: Problem, least: Floats) -> None:
        self._context, self._first = context, first
        matrix, width = first.matrix, first.n_cols + len(least)
        self._lp = lp = Problem(
            np.append(first.cost, np.ones(len(least))),
            csr_array((matrix.data, matrix.indices, matrix.indptr), (first.n_rows, width)),
            first.row_lower,
            first.row_upper,
            np.append(first.lower, least),
            np.append(first.upper, np.full(len(least), np.inf)),
            np.zeros(width, dtype=bool),
            first.offset,
        )
        self._solver = Solver(lp, presolve="off")
        self._cuts, self._sides = np.zeros((0, width)), np.zeros(0)  # the pool
        self._active = np.zeros(0, dtype=int)  # per row of the LP beyond the first stage's
        self._used = np.zeros(0, dtype=int)  # per cut: the solve at which it last had a price
        self._solves = 0
        self.prices = np.zeros(first.n_rows)
        self.work = 0.0

    def add(self, cuts: Floats, sides: Floats) -> None:
        lp, tiny = self._lp, (np.abs(cuts) < _TINY) & (cuts != 0)
        reach = np.maximum(np.abs(lp.lower), np.abs(lp.upper))
        sides = sides - (np.abs(cuts) * tiny) @ np.where(np.isfinite(reach), reach, 0.0)
        new = len(self._sides) + np.arange(len(sides))
        self._cuts = np.vstack([self._cuts, np.where(tiny, 0.0, cuts)])
        self._sides, self._used = np.append(self._sides, sides), np.append(self._used, new)
        self._activate(new)

    def solve(self, lower: Floats, upper: Floats, cutoff: float) -> Estimate | None:
        """None if the box is infeasible. From the cutoff on, the pool is not searched."""
        solver, n, m = self._solver, self._first.n_cols, self._first.n_rows
        solver.set_bounds(np.arange(n), lower, upper)
        self._solves += 1
        if self._solves % _IDLE == 0:
            self._retire()
        while self._run():
            solution = solver.api.getSolution()
            point, duals = np.array(solution.col_value), np.array(solution.row_dual)
            self._used[self._active[duals[m:] != 0]], self.prices = self._solves, duals[:m]
            excess = self._sides - np.einsum("ij,j", self._cuts, point)
            excess[self._active] = 0.0
            violated = np.flatnonzero(excess > _VIOLATED * (1.0 + np.abs(self._sides)))
            if not len(violated) or solver.objective() >= cutoff:
                x, reduced = np.clip(point[:n], lower, upper), np.array(solution.col_dual[:n])
                return Estimate(solver.objective(), x, point[n:], reduced)
            self._activate(violated[np.argsort(-excess[violated])[:_RETURNING]])
        return None

    def _run(self) -> bool:
        context, solver = self._context, self._solver
        outcome = context.run(solver)
        if outcome is not Outcome.OPTIMAL and not (
            outcome is Outcome.INFEASIBLE and solver.is_certified()
        ):
            outcome = solver.rerun(context.clock)
        extra = _PYTHON + 5e-10 * self._cuts.size
        context.other_work, self.work = context.other_work + extra, self.work + solver.work + extra
        if outcome not in (Outcome.OPTIMAL, Outcome.INFEASIBLE):
            context.clock.check()
            raise Abandoned
        return outcome is Outcome.OPTIMAL

    def _activate(self, cuts: Ints) -> None:
        rows = self._cuts[cuts]
        row, col = np.nonzero(rows)
        starts = np.searchsorted(row, np.arange(len(cuts)))
        sides = self._sides[cuts], np.full(len(cuts), np.inf)
        self._solver.api.addRows(len(cuts), *sides, len(col), starts, col, rows[row, col])
        if self._solver.api.getNumRow() != self._first.n_rows + len(self._active) + len(cuts):
            raise Abandoned  # HiGHS refuses huge entries
        self._active, self._used[cuts] = np.append(self._active, cuts), self._solves

    def _retire(self) -> None:
        idle = np.flatnonzero(self._used[self._active] < self._solves - _IDLE)
        self._solver.api.deleteRows(len(idle), (self._first.n_rows + idle).astype(np.int32))
        self._active = np.delete(self._active, idle)
        if self._cuts.size > _POOL_ENTRIES:
            kept = self._used >= np.median(self._used)
            kept[self._active] = True
            self._active = (np.cumsum(kept) - 1)[self._active]
            self._cuts, self._sides = self._cuts[kept], self._sides[kept]
            self._used = self._used[kept]
