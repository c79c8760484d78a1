"""Lot sizing in the facility-location form (Krarup and Bilde 1977).

Each demand is an equation over its shares from earlier periods, and a share needs its period's
set-up. So each demand has the sources of the one before it, and more.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_dw.clock import Clock
from pyomo_dw.model.problem import Bools, Floats, Ints, Problem
from pyomo_dw.pricing.programs import Programs
from pyomo_dw.pricing.protocol import Block
from pyomo_dw.structure.region import Layout
from pyomo_dw.structure.rows import NOISE, entry_rows, implied_bounds, per_row, snapped

_CELL_WORK = 4e-9  # per demand and source
_FEWEST_DEMANDS = 2


class Shares(NamedTuple):
    setups: Ints  # per source; -1 for the first, which has the shares that need none
    columns: Ints  # [demand, source], or -1
    amounts: Floats  # [demand, source]: the value that meets the whole demand
    bounds: tuple[Floats, Floats]
    left_out: Ints  # the rows of variables that are in no demand, and not fixed


class Allocations(Programs):
    name, takes_cuts = "lot sizing by allocation", False

    def __init__(self, blocks: list[Block], layout: Layout, clock: Clock, wanted: Ints) -> None:
        super().__init__(blocks, layout)
        items: dict[int, Shares] = {}
        for group in wanted.tolist():
            clock.check()
            if (item := recognise(blocks[group].problem)) is not None:
                items[group] = item
        shape = np.max([(0, 0), *(item.columns.shape for item in items.values())], axis=0)
        self._shapes = np.zeros((len(blocks), 3), dtype=np.int64)  # demands, sources, variables
        self._setups = np.zeros((len(blocks), shape[1]), dtype=np.int64)
        self._columns = np.zeros((len(blocks), *shape), dtype=np.int64)
        self._amounts, self._room = np.zeros(self._columns.shape), np.zeros((6, shape.max() + 1))
        for group, (setups, columns, amounts, bounds, left_out) in items.items():
            problem, (demands, sources) = blocks[group].problem, columns.shape
            self._cover(group, bounds, left_out)
            self.period[layout.start[group] + setups[1:]] = np.arange(1 - sources, 0) + shape[1]
            self._shapes[group] = demands, sources, problem.n_cols
            self._setups[group, :sources] = setups
            self._columns[group, :demands, :sources] = columns
            self._amounts[group, :demands, :sources] = amounts

    def run(
        self, task: int, jobs: Ints, cost: Floats, table: Floats, optima: Floats, clock: Clock
    ) -> float:
        from pyomo_dw.kernels.calls import call
        from pyomo_dw.pricing.pricers.lot_sizing.intervals import plan_intervals

        items = self._shapes, self._setups, self._columns, self._amounts, self._room
        call(clock, plan_intervals, *items, jobs, cost, table, optima)
        return _CELL_WORK * len(jobs) * self._amounts[0].size


def recognise(problem: Problem) -> Shares | None:
    """A continuous variable in no demand, such as a fixed one, stays at its lower bound."""
    matrix, integer, is_joint = problem.matrix, problem.integer, np.diff(problem.matrix.indptr) != 1
    is_demand = (problem.row_lower == problem.row_upper) & is_joint
    if problem.nonlinear or min(integer.sum(), is_demand.sum()) < _FEWEST_DEMANDS:
        return None
    entries = np.flatnonzero(is_demand[entry_rows(matrix)])
    shares, rows = matrix.indices[entries], entry_rows(matrix)[entries]
    if np.bincount(shares).max(initial=0) != 1 or integer[shares].any():
        return None
    lower, upper = implied_bounds(problem)
    amount = lower.copy()
    amount[shares] = snapped(problem.row_lower[rows] / matrix.data[entries])
    if lower.min() < 0 or upper[integer].max() > 1 or (amount > upper + NOISE).any():
        return None
    if lower[shares].any() or amount[shares].min() <= 0:
        return None
    if (setup := _setups(problem, amount, is_joint & ~is_demand)) is None:
        return None
    lower[setup[(lower > 0) & (setup >= 0)]] = 1.0
    setups = np.append(-1, np.flatnonzero(integer))
    columns = np.full((is_demand.sum(), len(setups)), -1)
    columns[np.cumsum(is_demand)[rows] - 1, np.searchsorted(setups, setup[shares])] = shares
    is_used = columns >= 0
    count = is_used.sum(axis=1)
    order = np.append(0, 1 + np.argsort(-is_used[:, 1:].sum(axis=0), kind="stable"))
    columns = columns[np.argsort(count, kind="stable")][:, order]
    is_nested = (np.diff(1 * (columns >= 0), axis=0) >= 0).all() and 2 * len(set(count)) > len(
        count
    )
    if not is_nested or count.sum() < len(shares) or not count.all():
        return None
    is_idle = ~integer & (amount == lower) & (lower < upper)
    left_out = np.flatnonzero(is_joint & (abs(matrix) @ is_idle > 0))
    return Shares(setups[order], columns, amount[columns], (lower, upper), left_out)


def _setups(problem: Problem, amount: Floats, is_link: Bools) -> Ints | None:
    """Per variable: its set-up or -1, if the rows are `shares <= M y` and M never binds."""
    rows = np.flatnonzero(is_link)
    matrix, low, high = problem.matrix[rows], problem.row_lower[rows], problem.row_upper[rows]
    way = 1 * ((high == 0) & (low == -np.inf)) - ((low == 0) & (high == np.inf))
    row, col = entry_rows(matrix), matrix.indices
    a, is_setup = matrix.data * way[row], problem.integer[col]
    if (np.where(is_setup, -a, a) <= 0).any() or not np.array_equal(
        row[is_setup], range(len(rows))
    ):
        return None
    excess = per_row(np.add, a * np.where(is_setup, 1.0, amount[col]), matrix)
    if (excess > -1e-12 * a[is_setup]).any():
        return None
    setup, needed = np.full(problem.n_cols, -1), col[is_setup][row]
    setup[col[~is_setup]] = needed[~is_setup]
    return setup if (setup[col] == needed)[~is_setup].all() else None
