"""The strong LP relaxation, on the flows that matter and the rows `flow <= set-up` that bind.

Both are generated as they are needed (Gendron and Larose 2014). The LP only supplies prices and
a point to branch on: the bound is the Lagrangian one at those prices.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from highspy import HighsModelStatus
from scipy.sparse import csc_array, csr_array, eye_array, hstack, vstack

from pyomo_dw.highs.solver import Outcome, Solver
from pyomo_dw.model.problem import Bools, Floats, Ints, Problem
from pyomo_dw.search.box_tree import Abandoned, Box
from pyomo_dw.search.context import Context
from pyomo_dw.search.volume.relaxation import Relaxation

_FIRST_MARGIN, _MARGIN = 0.15, 0.03  # flows that lose less, in typical costs, enter as well
_DUAL, _PRIMAL = 1, 4  # HiGHS's simplex strategies
_ENDLESS = 10_000_000  # pivots
_VIOLATED = 1e-7
_TAILING = 0.03  # of the way to the cutoff: a bound this near the LP's value is enough to branch
_IDLE = 40  # solves after which the rows that had no price in any are dropped
_PER_ITERATION = 2e-8  # seconds per row and column, beyond what `Solver` counts


class Point(NamedTuple):
    value: float
    opened: Floats  # per arc
    rest: Floats  # the slacks, and then the flows that the LP had
    prices: Floats


class CoreLp:
    """Columns: set-ups, slacks, flows. Rows: linking rows, capacities, and those of the flows."""

    def __init__(self, context: Context, relaxation: Relaxation, box: Box, prices: Floats) -> None:
        self._context, self._relaxation = context, relaxation
        self._design = design = relaxation.design
        self._solver = Solver(_without_flows(context.progress.problem, relaxation), presolve="off")
        self._lower, self._upper = design.lower.copy(), design.upper.copy()
        self._first_row = len(design.links.lower) + len(design.lower)
        self._first_flow = len(design.lower) + len(design.slack_cols)
        self.flows, self.holds = np.zeros(0, dtype=int), np.zeros(len(design.arc), dtype=bool)
        self._tied = np.zeros(0, dtype=int)  # per row of a flow: its place in `flows`
        self._is_idle, self._solves = np.zeros(0, dtype=bool), 0
        self._add_flows(relaxation.promising(prices, _FIRST_MARGIN) & (box.upper > 0)[design.arc])

    def expect(self, prices: Floats, is_doubtful: Bools) -> None:
        """Add the rows that are likely to bind, on arcs that will not be fully open."""
        gains = self._relaxation.promising(prices, 0.0) & is_doubtful[self._design.arc]
        self._tie(np.setdiff1d(np.flatnonzero(gains[self.flows]), self._tied))

    def solve(self, box: Box) -> Point | None:
        """Raise the box's bound. None if that loses the box."""
        context, relaxation = self._context, self._relaxation
        self._pose(box)
        self._solves += 1
        if self._solves % _IDLE == 0:
            self._retire()
        may_stop = True
        while True:
            self._solver.set(objective_bound=context.progress.cutoff() if may_stop else math.inf)
            outcome = self._run(_ENDLESS)
            if outcome is Outcome.LIMIT:
                raise Abandoned
            is_cut_off = self._solver.api.getModelStatus() == HighsModelStatus.kObjectiveBound
            if outcome is not Outcome.OPTIMAL and not is_cut_off:
                if self._refute(box):
                    box.bound = math.inf
                    break
                continue
            point, cutoff = self._point(), context.progress.cutoff()
            bound = relaxation.bound(box, point.prices)
            box.bound = max(box.bound, bound)
            if box.bound >= cutoff:
                break
            if is_cut_off:
                may_stop = self._price(point)
                continue
            if self._separate(point):
                continue
            is_whole = np.abs(point.opened - np.round(point.opened)).max() < 1e-6
            room = 0.0 if is_whole or cutoff == math.inf else _TAILING * (cutoff - point.value)
            if point.value - bound <= max(room, 1e-10 * abs(bound)) or not self._price(point):
                return point
            self._solver.set(simplex_strategy=_PRIMAL)  # the dual would flip the new flows first
        return None

    def probe(self, box: Box, iterations: int) -> float:
        """Roughly the value of a box, by a few pivots on the LP as it is."""
        self._pose(box)
        self._solver.set(objective_bound=self._context.progress.cutoff())
        is_feasible = self._run(iterations) in (Outcome.OPTIMAL, Outcome.LIMIT)
        return self._solver.objective() if is_feasible else math.inf

    def solution(self, point: Point, opened: Floats) -> Floats:
        """Values for the problem's columns."""
        design, x = self._design, np.zeros(self._context.progress.problem.n_cols)
        has_setup, n_slacks = design.setup_cols >= 0, len(design.slack_cols)
        x[design.setup_cols[has_setup]] = opened[has_setup]
        flows = self.flows[: len(point.rest) - n_slacks]
        x[design.slack_cols] = point.rest[:n_slacks]
        x[design.flow_cols[flows]] = point.rest[n_slacks:] * design.size[flows]
        return x

    def _iteration_work(self) -> float:
        return _PER_ITERATION * (len(self.flows) + self._first_row + len(self._tied))

    def _run(self, iterations: int) -> Outcome:
        context, solver = self._context, self._solver
        solver.set(simplex_iteration_limit=iterations)
        outcome = context.run(solver)
        solver.set(simplex_strategy=_DUAL)
        context.other_work += self._iteration_work() * (10 + solver.info("simplex_iteration_count"))
        context.generation.rounds += 1
        context.clock.check()
        return outcome

    def _point(self) -> Point:
        solution, arcs = self._solver.api.getSolution(), len(self._lower)
        x, duals = np.array(solution.col_value), np.array(solution.row_dual)
        self._is_idle &= duals[self._first_row :] == 0
        prices = self._relaxation.clip(duals[: self._first_row - arcs])
        opened = np.clip(x[:arcs], self._lower, self._upper)
        return Point(self._solver.objective(), opened, x[arcs:], prices)

    def _pose(self, box: Box) -> None:
        arcs = np.flatnonzero((box.lower != self._lower) | (box.upper != self._upper))
        flows = np.flatnonzero((box.upper != self._upper)[self._design.arc[self.flows]])
        lower = np.append(box.lower[arcs], np.zeros(len(flows)))
        upper = np.append(box.upper[arcs], box.upper[self._design.arc[self.flows[flows]]])
        self._solver.set_bounds(np.append(arcs, self._first_flow + flows), lower, upper)
        self._lower, self._upper = box.lower.copy(), box.upper.copy()

    def _refute(self, box: Box) -> bool:
        """Prove an infeasible LP so for all flows, or add those that could mend it."""
        relaxation, links = self._relaxation, self._design.links
        _, exists, ray = self._solver.api.getDualRay()
        if exists and (largest := np.abs(ray[: len(links.lower)]).max()) > 0:
            ray = np.where(np.abs(ray) > 1e-11 * largest, ray / largest, 0.0)[: len(links.lower)]
            ray[np.where(ray > 0, links.most < np.inf, links.least > -np.inf)] = 0.0
            if relaxation.refutes(box, ray):
                return True
            wanted = relaxation.wanted() & relaxation.promising(ray, 0.0, 0.0)
            if self._add_flows(wanted & ~self.holds):
                return False
        if self._add_flows(~self.holds & (box.upper > 0)[self._design.arc]):
            return False
        if self._solver.rerun(self._context.clock) is Outcome.INFEASIBLE:
            return True
        self._context.clock.check()
        raise Abandoned

    def _price(self, point: Point) -> bool:
        """After `Relaxation.bound`: add flows of the arcs that it opened, if any of them gains."""
        relaxation = self._relaxation
        wanted = relaxation.wanted() & ~self.holds
        if not (wanted & relaxation.promising(point.prices, 0.0)).any():
            return False
        return self._add_flows(wanted & relaxation.promising(point.prices, _MARGIN))

    def _separate(self, point: Point) -> bool:
        flows = point.rest[len(self._design.slack_cols) :]
        is_violated = flows > point.opened[self._design.arc[self.flows]] + _VIOLATED
        is_violated[self._tied] = False
        return self._tie(np.flatnonzero(is_violated))

    def _tie(self, places: Ints) -> bool:
        if count := len(places):
            cols = np.column_stack(
                [self._design.arc[self.flows[places]], self._first_flow + places]
            )
            entries = 2 * np.arange(count), cols.ravel(), np.tile([-1.0, 1.0], count)
            sides = np.full(count, -np.inf), np.zeros(count)
            self._solver.api.addRows(count, *sides, 2 * count, *entries)
            self._tied = np.append(self._tied, places)
            self._is_idle = np.append(self._is_idle, np.zeros(count, dtype=bool))
        return count > 0

    def _add_flows(self, chosen: Bools) -> bool:
        design, new = self._design, np.flatnonzero(chosen)
        if not len(new):
            return False
        flows, arcs = design.flows, design.arc[new]
        rows = np.column_stack([flows.rows[new], len(design.links.lower) + arcs])
        values = np.column_stack([flows.entries[new], flows.weight[new]])
        kept, sizes = values != 0, (values != 0).sum(axis=1)
        entries = sizes.sum(), np.cumsum(sizes) - sizes, rows[kept], values[kept]
        bounds = np.zeros(len(new)), self._upper[arcs]
        self._solver.api.addCols(len(new), flows.cost[new], *bounds, *entries)
        self.flows, self.holds[new] = np.append(self.flows, new), True
        if self._solver.api.getNumCol() != self._first_flow + len(self.flows):
            raise Abandoned  # HiGHS refuses huge entries
        return True

    def _retire(self) -> None:
        """Only rows whose slack is basic go, which keeps the basis."""
        basic = np.asarray(self._solver.api.getBasicVariables()[1])
        is_basic = np.isin(-1 - self._first_row - np.arange(len(self._tied)), basic)
        idle = np.flatnonzero(self._is_idle & is_basic)
        self._solver.api.deleteRows(len(idle), (self._first_row + idle).astype(np.int32))
        self._tied = np.delete(self._tied, idle)
        self._is_idle = np.ones(len(self._tied), dtype=bool)


def _without_flows(problem: Problem, relaxation: Relaxation) -> Problem:
    design, links = relaxation.design, relaxation.design.links
    (start, index, value), slacks = links.setups, design.slacks
    m, arcs, n_slacks = len(links.lower), len(links.fixed), slacks.shape[1]
    setups = csc_array((value, index.astype(int), start.astype(int)), (m, arcs))
    slacks = csc_array((slacks.data, slacks.indices, slacks.indptr), (m + arcs, n_slacks))
    return Problem(
        np.append(links.fixed, problem.cost[design.slack_cols]),
        csr_array(hstack([vstack([setups, -eye_array(arcs)]), slacks], "csr")),
        np.append(links.lower, np.full(arcs, -np.inf)),
        np.append(links.upper, np.zeros(arcs)),
        np.append(design.lower, np.zeros(n_slacks)),
        np.append(design.upper, np.full(n_slacks, np.inf)),
        np.zeros(arcs + n_slacks, dtype=bool),
        problem.offset,
    )
