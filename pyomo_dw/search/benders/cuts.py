"""Cuts from the scenarios, and the solutions that turn up on the way.

Optimality and feasibility cuts are those of Van Slyke and Wets (1969). Integer recourse is solved
only where they cut nothing off (Angulo, Ahmed and Dey 2016), and only until the candidate is lost.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pyomo_dw.model.problem import Bools, Floats
from pyomo_dw.search.benders.master import Estimate, Master
from pyomo_dw.search.benders.recourse import Planes, Recourse
from pyomo_dw.search.benders.stages import Stages
from pyomo_dw.search.box_tree import Abandoned
from pyomo_dw.search.context import Context

_CLUSTERS = 20  # a cut for each of hundreds of scenarios would slow the master more than it helps
_VIOLATED = 1e-8  # relative to a cluster's cost
_INFEASIBLE = 1e-6
_FIRST_BUDGET, _BUDGET_GROWTH = 1e-3, 5.0  # work per scenario in each pass over a candidate
_GAP_SHARE = 0.5  # of the user's gap, for all scenarios together


@dataclass(eq=False)
class _Candidate:
    """What is known of the integer recourse to one choice of the linking variables."""

    relaxed: float  # the LP recourse there
    plane: Floats  # and its slopes
    bounds: Floats  # per scenario
    points: list[Floats | None]
    is_done: Bools
    budget: float


class Cuts:
    def __init__(self, context: Context, stages: Stages) -> None:
        self._context, self._stages, self._first = context, stages, stages.first
        count, first = len(stages.scenarios), stages.first
        self._recourse = recourse = Recourse(context, stages.scenarios, first)
        least, _, points = recourse.at_best
        self.ample = np.clip(0.0, first.lower, first.upper)  # as much as any scenario asks for
        np.maximum.at(self.ample, recourse.original, points[recourse.copies])
        if not np.isfinite(least).all():
            raise Abandoned  # the LP master's proof names the block
        self._cluster = np.arange(count) * min(count, _CLUSTERS) // count
        self.master = Master(context, first, np.bincount(self._cluster, least).astype(float))
        self._steps = np.array([scenario.step for scenario in stages.scenarios])
        self._candidates: dict[bytes, _Candidate] = {}
        self.evaluations = 0.0  # of integer recourse, in passes over all scenarios

    def separate(self, at: Floats, estimate: Estimate | None) -> bool:
        """Add the LP's cuts at a point, if they cut the estimate off. Says whether any did."""
        return self._cut(at, estimate, *self._relax(at)[:2])

    def check(self, x: Floats, estimate: Estimate | None) -> bool:
        """Learn more about a whole first stage. False if there is nothing more to learn."""
        key = (x[self._stages.linked] + 0.0).tobytes()
        if key in self._candidates:
            return self._evaluate(x, self._candidates[key])
        values, slopes, points = self._relax(x)
        is_cut, is_feasible = self._cut(x, estimate, values, slopes), values.max() < math.inf
        if not self._stages.has_integer_recourse:
            if is_feasible:
                self._offer(x, np.split(points, self._recourse.starts[1:-1]))
            return is_cut
        if not is_feasible:
            return is_cut or self._exclude(x)
        bounds, count = self._rounded(values, self._steps), len(values)
        plane = values.sum(), slopes.sum(axis=0)
        unsolved = np.zeros(count, dtype=bool)
        candidate = _Candidate(*plane, bounds, [None] * count, unsolved, _FIRST_BUDGET)
        self._candidates[key] = candidate
        self._lift(x, candidate)
        return True

    def _relax(self, x: Floats) -> Planes:
        self._context.generation.rounds += 1
        return self._recourse.relax(x, x)

    def _cut(self, at: Floats, estimate: Estimate | None, values: Floats, slopes: Floats) -> bool:
        starts = np.flatnonzero(np.diff(self._cluster, prepend=-1))
        totals, planes = np.add.reduceat(values, starts), np.add.reduceat(slopes, starts)
        cuts, tolerances = np.hstack([-planes, np.eye(len(totals))]), _VIOLATED * np.abs(totals)
        for cluster in np.flatnonzero(np.isinf(totals)):
            k = int(np.argmax(np.isinf(values) & (self._cluster == cluster)))
            (totals[cluster],), (plane,), _ = self._recourse.violation(k, at)
            if math.isinf(totals[cluster]):
                raise Abandoned
            cuts[cluster], tolerances[cluster] = 0.0, _INFEASIBLE
            cuts[cluster, : len(at)] = -plane
        sides = totals + cuts[:, : len(at)] @ at
        wanted = np.ones(len(sides), dtype=bool)
        if estimate is not None:
            wanted = sides - cuts @ np.append(estimate.x, estimate.costs) > tolerances + 2e-7
        if wanted.any():
            self.master.add(cuts[wanted], sides[wanted])
        return bool(wanted.any())

    def _evaluate(self, x: Floats, candidate: _Candidate) -> bool:
        """One more pass over the scenarios' MIPs, with a larger budget for each."""
        progress, bounds, points = self._context.progress, candidate.bounds, candidate.points
        own, before = self._first.objective(x), bounds.sum()
        gap = _GAP_SHARE * progress.tolerance(own + before) / len(bounds)
        pending = np.flatnonzero(~candidate.is_done).tolist()
        for k in pending:
            step = self._steps[k]
            bound, points[k], candidate.is_done[k] = self._recourse.solve(
                k, x, max(gap, 0.99 * step), candidate.budget, points[k]
            )
            bounds[k] = max(bounds[k], self._rounded(np.array(bound), step))
            self.evaluations += 1.0 / len(bounds)
            if own + bounds.sum() >= progress.cutoff():
                break
        else:
            candidate.budget *= _BUDGET_GROWTH
        if bounds.max() == math.inf:
            return self._exclude(x)
        found = [point for point in points if point is not None]
        if len(found) == len(points):
            self._offer(x, found)
        self._lift(x, candidate)
        is_lost = own + bounds.sum() >= progress.cutoff()
        if is_lost:  # its points are not worth their memory
            points[:], candidate.is_done[:] = [None] * len(points), False
        return not is_lost and len(pending) > 0

    def _lift(self, x: Floats, candidate: _Candidate) -> None:
        """The LP's cut, raised to the integer recourse at `x` and at no other whole point.

        It is the cut of Laporte and Louveaux (1993), with that plane in place of a constant.
        """
        total = candidate.bounds.sum()
        row = (total - candidate.relaxed) * self._distance(x) - candidate.plane
        cut = np.append(row, np.ones(self._cluster[-1] + 1))
        self.master.add(cut[None], np.array([total + row @ x]))

    def _distance(self, x: Floats) -> Floats:
        """The row whose product with `y - x` counts the linking binaries that differ."""
        first, linked, row = self._first, self._stages.linked, np.zeros(len(x))
        row[linked] = np.where(x > 0.5, -1.0, 1.0)[linked] * (first.lower < first.upper)[linked]
        return row

    def _exclude(self, x: Floats) -> bool:
        row = self._distance(x)
        cut = np.append(row, np.zeros(self._cluster[-1] + 1))
        self.master.add(cut[None], np.array([1.0 + row @ x]))
        return True

    def _offer(self, x: Floats, points: list[Floats]) -> None:
        progress = self._context.progress
        pairs = zip(self._stages.scenarios, points, strict=True)
        costs = (scenario.problem.objective(y) for scenario, y in pairs)
        if self._first.objective(x) + sum(costs) < progress.objective:
            progress.offer(self._stages.solution(x, points), self._context.method)

    @staticmethod
    def _rounded(bounds: Floats, steps: Floats) -> Floats:
        unit = np.where(steps > 0, steps, 1.0)
        multiples = np.ceil(bounds / unit - 1e-4 - 1e-9 * np.minimum(np.abs(bounds / unit), 1e18))
        return np.where(steps > 0, np.maximum(multiples * unit, bounds), bounds)
