"""Prices all continuous knapsacks behind set-ups with one sort."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_array

from pyomo_dw.clock import Clock
from pyomo_dw.model.problem import Floats, Ints, Problem
from pyomo_dw.pricing.batch import Answers
from pyomo_dw.pricing.pricers.setups.recognition import read_knapsacks
from pyomo_dw.pricing.protocol import Block
from pyomo_dw.structure.region import Layout, Region, ranges

_LEAST_FLOWS = 2
_PER_CALL, _PER_VARIABLE = 3e-4, 5e-8  # seconds


class SetupKnapsacks:
    name = "continuous knapsack"

    def __init__(self, blocks: list[Block], layout: Layout, clock: Clock, wanted: Ints) -> None:
        self.covers, self._setup = np.zeros(len(blocks), dtype=bool), np.zeros(len(blocks), int)
        self._size, self._weight = np.zeros((2, len(layout.compact)))
        groups = np.array([g for g in wanted.tolist() if _has_one_integer(blocks[g].problem)], int)
        if not len(groups):
            return
        problems, numbers = [blocks[g].problem for g in groups], np.arange(len(groups))
        row_block = np.repeat(numbers, [p.n_rows for p in problems])
        col_block = np.repeat(numbers, [p.n_cols for p in problems])
        fits, size, weight = read_knapsacks(_side_by_side(problems), row_block, col_block)
        self.covers[groups] = fits & (np.bincount(col_block, np.isinf(size)) == 0)
        variables = ranges(layout.start[groups], np.diff(layout.start)[groups])
        self._size[variables], self._weight[variables] = size, weight
        self._setup[groups] = [p.integer.argmax() for p in problems]

    def price(self, cost: Floats, region: Region, parts: Ints, clock: Clock) -> Answers:
        at_zero, at_one, points = self._solve(cost, region, parts)
        bounds = np.minimum(at_zero, at_one)
        chosen = csr_array(points.multiply((at_one < at_zero)[:, None]))
        chosen.eliminate_zeros()
        feasible, work = np.flatnonzero(bounds < np.inf), _PER_CALL + _PER_VARIABLE * len(cost)
        return Answers(bounds, np.ones(len(parts), bool), chosen[feasible], parts[feasible], work)

    def conditional_optima(
        self, cost: Floats, region: Region, clock: Clock
    ) -> Iterator[tuple[Ints, Floats, Floats]]:
        layout = region.layout
        parts = np.flatnonzero(self.covers[layout.group])
        setups = layout.start[parts] + self._setup[layout.group[parts]]
        free = region.lower[setups] < region.upper[setups]
        if free.any():
            yield setups[free], *self._solve(cost, region, parts[free])[:2]

    def _solve(self, cost: Floats, region: Region, parts: Ints) -> tuple[Floats, Floats, csr_array]:
        """Per part: the optimum when shut and when open, and the point for the latter."""
        layout, count = region.layout, len(parts)
        sizes = np.diff(layout.start)[parts]
        variables, owner = ranges(layout.start[parts], sizes), np.repeat(np.arange(count), sizes)
        compact, setups = layout.compact[variables], np.cumsum(sizes) - sizes
        setups += self._setup[layout.group[parts]]
        cost, weight, x = cost[compact], self._weight[compact], region.lower[variables]
        upper = np.minimum(region.upper[variables], self._size[compact])
        at_zero = np.where(np.bincount(owner, x > 0, count) > 0, np.inf, 0.0)
        x[setups] = 1.0
        room = 1.0 - np.bincount(owner, weight * x, count)
        can_open = (room > -1e-9) & (np.bincount(owner, x > upper + 1e-9, count) == 0)

        gaining = np.flatnonzero((cost < 0) & (upper > x))
        with np.errstate(divide="ignore"):
            gaining = gaining[np.lexsort((cost[gaining] / weight[gaining], owner[gaining]))]
        more, own = (upper - x)[gaining], owner[gaining]
        load = more * weight[gaining]
        before = np.cumsum(load) - load
        left = np.maximum(room[own] - (before - before[np.searchsorted(own, own)]), 0.0)
        x[gaining] += more * np.divide(left, load, out=np.ones(len(load)), where=load > left)

        at_one = np.where(can_open, np.bincount(owner, cost * x, count), np.inf)
        indptr = np.append(0, np.cumsum(sizes))
        return at_zero, at_one, csr_array((x, compact, indptr), (count, len(self._size)))


def _has_one_integer(problem: Problem) -> bool:
    return problem.n_cols > _LEAST_FLOWS and np.count_nonzero(problem.integer) == 1


def _side_by_side(problems: list[Problem]) -> Problem:
    def joined(name: str) -> np.ndarray:
        return np.concatenate([getattr(p, name) for p in problems])

    first = np.cumsum([0, *(p.n_cols for p in problems)])
    lengths = np.concatenate([[0], *(np.diff(p.matrix.indptr) for p in problems)])
    indices = np.concatenate([p.matrix.indices + first[k] for k, p in enumerate(problems)])
    data = np.concatenate([p.matrix.data for p in problems])
    matrix = csr_array((data, indices, np.cumsum(lengths)), (len(lengths) - 1, first[-1]))
    names = "row_lower", "row_upper", "lower", "upper", "integer"
    return Problem(joined("cost"), matrix, *map(joined, names))  # type: ignore[arg-type]
