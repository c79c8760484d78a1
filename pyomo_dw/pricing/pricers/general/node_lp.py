"""The LP of a block's own branch-and-bound, and how far its solution is from feasible.

A node is a *box*: a row of lower and a row of upper limits, with a column per ordered set (the
positions it may use) and then one per integer variable.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csc_array

from pyomo_dw.clock import Clock
from pyomo_dw.highs.solver import Outcome, Solver
from pyomo_dw.model.problem import TOLERANCE, Bools, Floats, Ints, Problem
from pyomo_dw.pricing.pricers.general.ordered_sets import OrderedSets
from pyomo_dw.pricing.protocol import Request

_WEIGHT = 1e-8  # the least that counts as positive
_WIDE, _NARROWER = 1_000, 10  # a cold start beats a warm one on a tenth of that many columns
_OPTIONS: dict[str, Any] = {"presolve": "off", "dual_simplex_cost_perturbation_multiplier": 0.0}


class GiveUp(Exception):
    """The request is better left to the general pricer."""


class Support(NamedTuple):
    """Per set: the first and last position with weight (last is -1 if none), and their mean."""

    first: Ints
    last: Ints
    mean: Floats
    weights: Floats  # per position


class Violations(NamedTuple):
    """Per column of a box: whether to branch, the two new limits, and how far each moves y."""

    violated: Bools
    limits: Floats  # rows: the upper limit of the down branch, the lower limit of the up branch
    distances: Floats


class NodeLp:
    def __init__(self, sets: OrderedSets) -> None:
        self.sets, problem = sets, sets.problem
        self.n_sets, self.integers = len(sets.start) - 1, np.flatnonzero(problem.integer)
        self._set = np.repeat(np.arange(self.n_sets), np.diff(sets.start))
        self._position = np.arange(sets.start[-1])
        self._positions_of = sets.members.T.tocsr()
        self._loaded = np.array([problem.lower, problem.upper])
        self.solver = Solver(replace(problem, integer=np.zeros_like(problem.integer)), **_OPTIONS)
        self.work = 0.0

    def pose(self, request: Request) -> Floats:
        """Take the request's costs and bounds, and return the box of the root."""
        sets = self.sets
        if request.together or request.apart or request.cost[sets.bits].any():
            raise GiveUp
        self._cost = request.cost @ sets.expand if self.n_sets else request.cost
        self.solver.set_costs(self._cost)
        self._bounds = np.array([request.lower[sets.kept], request.upper[sets.kept]])
        if self.n_sets:
            shut = (request.upper[sets.bits] < 1) @ sets.needs_one
            shut += (request.lower[sets.bits] > 0) @ sets.needs_zero
            shut += (request.upper == 0) & (request.lower == 0)
            self._bounds[1, shut @ sets.expand > 0] = 0.0
        return np.c_[[sets.start[:-1], sets.start[1:] - 1], self._bounds[:, self.integers]]

    def solve(self, box: Floats, cutoff: float, clock: Clock) -> tuple[float, Floats | None]:
        """A bound on the box, and the LP's solution unless that bound reaches the cutoff."""
        bounds = self._bounds.copy()
        if self.n_sets:
            outside = (self._position < box[0, self._set]) | (self._position > box[1, self._set])
            bounds[1, self._positions_of @ outside > 0] = 0.0
        bounds[:, self.integers] = box[:, self.n_sets :]
        solver, cols = self._load(bounds)
        solver.set(objective_bound=cutoff)
        outcome = solver.run(clock)
        if outcome is Outcome.INFEASIBLE and not solver.is_certified():
            outcome = solver.rerun(clock)
        self.work += solver.work + 1.5e-4
        if outcome is Outcome.INFEASIBLE:
            return cutoff, None
        if outcome is not Outcome.OPTIMAL:
            raise GiveUp
        value, y = solver.objective(), np.zeros(len(self._cost))
        if value >= cutoff:
            return value, None
        y[cols] = solver.api.getSolution().col_value
        return value, y

    def _load(self, bounds: Floats) -> tuple[Solver, Ints | slice]:
        """The warm LP or, if nearly all columns are at zero, a small one of the others."""
        problem = self.sets.problem
        if problem.n_cols > _WIDE:
            cols = np.flatnonzero(bounds.any(axis=0))
            if 0 < _NARROWER * len(cols) < problem.n_cols:
                matrix, continuous = self._by_columns[:, cols], np.zeros(len(cols), dtype=bool)
                sides, (lower, upper) = (problem.row_lower, problem.row_upper), bounds[:, cols]
                self._small.load(
                    Problem(self._cost[cols], matrix, *sides, lower, upper, continuous)
                )
                return self._small, cols
        changed = np.flatnonzero((bounds != self._loaded).any(axis=0))
        self.solver.set_bounds(changed, bounds[0, changed], bounds[1, changed])
        self._loaded = bounds
        return self.solver, slice(None)

    @cached_property
    def _small(self) -> Solver:
        return Solver(**_OPTIONS)

    @cached_property
    def _by_columns(self) -> csc_array:
        return self.sets.problem.matrix.tocsc()

    def support(self, y: Floats) -> Support:
        weights, starts = self.sets.members @ y, self.sets.start[:-1]
        used = weights > _WEIGHT
        first = np.minimum.reduceat(np.where(used, self._position, len(used)), starts)
        last = np.maximum.reduceat(np.where(used, self._position, -1), starts)
        total = np.maximum(np.add.reduceat(weights, starts), _WEIGHT)
        return Support(
            first, last, np.add.reduceat(weights * self._position, starts) / total, weights
        )

    def violations(self, y: Floats) -> Violations:
        values = y[self.integers]
        floor = np.floor(values)
        distances = np.array([values - floor, floor + 1 - values])
        integers = Violations(
            distances.min(axis=0) > TOLERANCE, np.array([floor, floor + 1]), distances
        )
        if not self.n_sets:
            return integers
        first, last, mean, weights = self.support(y)
        middle = np.clip(np.round(mean), first + 1, last - 1)
        moments = (self._position - middle[self._set]) * weights
        moved = np.add.reduceat(np.maximum([moments, -moments], 0.0), self.sets.start[:-1], axis=1)
        return Violations(
            np.append(last - first > 1, integers.violated),
            np.hstack([[middle, middle], integers.limits]),
            np.hstack([moved / (np.diff(self.sets.start) - 1), distances]),
        )

    # Heuristics for a y whose integers are whole

    def narrow(self, box: Floats, y: Floats, cutoff: float, clock: Clock) -> Floats | None:
        """Halve each spread-out set around its mean, again and again, until none is left."""
        box = self.with_integers(box, y)
        while True:
            first, last, mean, _ = self.support(y)
            wide = np.flatnonzero(last - first > 1)
            if not len(wide):
                return y
            first, last, mean = first[wide], last[wide], mean[wide]
            reach, cell = (last - first) / 4, np.minimum(np.floor(mean), last - 1)
            low = np.clip(np.round(mean - reach), first, cell)
            high = np.clip(np.round(mean + reach), cell + 1, last)
            box[:, wide] = np.where((low == first) & (high == last), [cell, cell + 1], [low, high])
            _, solution = self.solve(box, cutoff, clock)
            if solution is None:
                return None
            y = solution

    def walk(self, root: Floats, y: Floats, least_gain: float, clock: Clock) -> list[Floats]:
        """From a feasible y, optimise within its segments, and cross the borders it ends on."""
        box, value, found = self.with_integers(root, y), math.inf, list[Floats]()
        while True:
            first, last, _, _ = self.support(y)
            # A set that is not in use has no segment to keep to, and has to stay that way.
            first, last = (np.where(last < 0, root[0, : self.n_sets], end) for end in (first, last))
            leftwards = (first == last) & (box[0, : self.n_sets] == first)
            box[:, : self.n_sets] = first - leftwards, first - leftwards + 1
            box[:, : self.n_sets] = np.clip(box[:, : self.n_sets], *root[:, : self.n_sets])
            better, solution = self.solve(box, math.inf, clock)
            if solution is None:
                return found
            found.append(y := solution)
            if better > value - least_gain or not self.n_sets:
                return found
            value = better

    def with_integers(self, box: Floats, y: Floats) -> Floats:
        box = box.copy()
        box[:, self.n_sets :] = np.round(y[self.integers])
        return box
