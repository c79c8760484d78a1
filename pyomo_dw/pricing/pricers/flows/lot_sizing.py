"""All the single-item lot-sizing blocks of a round in one dynamic program.

Its state is the *level*: the total produced so far. Without upper bounds, some best plan has
only levels that equal a cumulative demand (Wagner and Whitin; Zangwill with backlog). Where that
plan breaks a bound and the data are whole, a second pass tries every whole level.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyomo_dw.clock import Clock
from pyomo_dw.model.problem import Bools, Floats, Ints, Problem
from pyomo_dw.pricing.batch import Answers
from pyomo_dw.pricing.pricers.flows.rows import (
    NOISE,
    Domains,
    Stack,
    implied_bounds,
    snapped,
    unit_rows,
)
from pyomo_dw.pricing.protocol import Block
from pyomo_dw.structure.region import Layout, Region

_MAX_CELLS = 300_000  # periods times levels, of one block
_TABLE_CELLS = 2_000_000  # of the blocks that share a table
MAKE, STOCK, BACKLOG, SETUP = range(4)


class Item(NamedTuple):
    columns: Ints  # [role, period]; -1 where there is none
    demand: Floats
    most: Floats  # per period: what a set-up allows


def recognise(problem: Problem) -> Item | None:
    """The block as a chain of balance rows, each with one production that needs a set-up."""
    sizes, equal = np.diff(problem.matrix.indptr), problem.row_lower == problem.row_upper
    balances, links = equal & (sizes > 1), ~equal & (sizes > 1)
    periods = int(balances.sum())
    if not 0 < periods == links.sum() or (sizes[links] != 2).any() or not sizes.all():
        return None
    lower, upper = implied_bounds(problem)
    if problem.nonlinear or periods * (periods + 1) > _MAX_CELLS or not np.isfinite(lower).all():
        return None
    if (entries := unit_rows(problem, balances)) is None:
        return None
    row, column, sign, side = entries
    uses = np.bincount(column, minlength=problem.n_cols)
    if (found := _setups(problem, links, uses)) is None:
        return None
    make, setup, most = found
    if lower[make].min() < 0 or lower[setup].min() < 0 or upper[setup].max() > 1:
        return None
    link = np.full(problem.n_cols, -1)
    link[make] = np.arange(periods)
    made = link[column] >= 0
    if not np.array_equal(row[made], np.arange(periods)):
        return None
    side, sign, link = side * sign[made], sign * sign[made][row], link[column[made]]
    constant = ~made & (uses[column] == 1) & (lower == upper)[column]
    demand = side - np.bincount(row, constant * sign * lower[column], periods)
    carried = ~made & ~constant
    if (chain := _chain(row[carried], column[carried], sign[carried], periods)) is None:
        return None
    order, carriers = chain
    link = link[order]
    return Item(np.vstack([make[link], carriers, setup[link]]), demand[order], most[link])


def _setups(problem: Problem, links: Bools, uses: Ints) -> tuple[Ints, Ints, Floats] | None:
    """`x`, `y` and `M` of the rows `x <= M y`, if the balance rows have all but the `y`."""
    matrix = problem.matrix
    first = matrix.indptr[:-1][links]
    swap = uses[matrix.indices[first]] == 0
    make, setup = matrix.indices[first + swap], matrix.indices[first + ~swap]
    scale = matrix.data[first + swap]
    most = snapped(-matrix.data[first + ~swap] / scale)
    sides = np.sort(np.array([problem.row_lower[links], problem.row_upper[links]]) / scale, axis=0)
    sound = (sides[0] == -np.inf) & (sides[1] == 0) & (most > 0) & (uses[make] == 1)
    if not (sound & problem.integer[setup]).all() or uses.max() > 2:
        return None
    return (
        (make, setup, most) if np.array_equal(np.sort(setup), np.flatnonzero(uses == 0)) else None
    )


def _chain(row: Ints, column: Ints, sign: Floats, periods: int) -> tuple[Ints, Ints] | None:
    """The rows in order of time, and each period's closing stock and backlog."""
    left: list[dict[int, float]] = [{} for _ in range(periods)]
    rows_of: dict[int, list[int]] = {}
    for r, j, s in zip(row.tolist(), column.tolist(), sign.tolist(), strict=True):
        left[r][j] = s
        rows_of.setdefault(j, []).append(r)

    def successors(r: int) -> set[int]:  # -1 is the end of the horizon
        return {sum(rows_of[j]) - r if len(rows_of[j]) == 2 else -1 for j in left[r]}

    # Stock and backlog mirror each other, so a chain with two closed ends may be read either way.
    now = next((r for r in range(periods) if len(successors(r)) <= 1), -1)
    order, carriers = list[int](), np.full((2, periods), -1)
    while now >= 0 and len(order) < periods:
        following = successors(now) or {-1}
        if len(following) > 1 or len(set(left[now].values())) < len(left[now]):
            return None
        after = following.pop()
        for j, s in left[now].items():
            carriers[int(s > 0), len(order)] = j
            if after >= 0 and left[after].pop(j) == s:
                return None
        order.append(now)
        now = after
    return (np.array(order), carriers) if len(order) == periods else None


class _Case(NamedTuple):
    """Parts with their lower bounds taken out. Arrays end in [period, part]."""

    due: Floats  # the cumulative demand
    cost: Floats  # per role
    room: Floats  # per role: the upper bound

    def only(self, some: Ints) -> _Case:
        return _Case(*(array[..., some] for array in self))

    def is_regular(self) -> Bools:
        """Per part: whether neither surplus nor stock held against backlog can earn anything."""
        make, stock, backlog, _ = np.where(self.room > 0, self.cost, np.inf)
        surplus = make + np.cumsum(stock[::-1], axis=0)[::-1]
        return ((surplus >= 0) & (stock + backlog >= 0)).all(axis=0)

    def units(self) -> tuple[Floats, Floats]:
        """Per part: the step between the levels that bounds can lead to, and their number."""
        top = np.maximum(self.due.max(axis=0), 1)
        enough = top - np.minimum(self.due.min(axis=0), 0)
        data = np.vstack([self.due, *np.where(self.room[:SETUP] < enough, self.room[:SETUP], 0)])
        unit = np.maximum(np.gcd.reduce(data.astype(np.int64), axis=0), 1).astype(float)
        return unit, np.where((data == np.round(data)).all(axis=0), top // unit + 1, np.inf)


def _window_minima(values: Floats, width: Ints) -> Floats:
    """Entry [b, k]: the least of the `width[b]` values of row b that end at k."""
    least = np.minimum.accumulate(values, axis=1)
    narrow = np.flatnonzero((width > 1) & (width < values.shape[1]))
    if len(narrow):
        some, width, covered = values[narrow], width[narrow, None], 1
        position = np.arange(some.size).reshape(some.shape)
        while covered < width.max():
            step = np.clip(width - covered, 0, covered)
            some = np.minimum(some, some.take(np.maximum(position - step, position[:, :1])))
            covered *= 2
        least[narrow] = some
    return least


def _best_plans(case: _Case, levels: Floats, width: Ints) -> tuple[Floats, Floats]:
    """Each part's least cost, and its plan as [role, period, part].

    `levels` has a rising row per part. A lot climbs fewer than `width[period, part]` of them.
    """
    cost, room, every = case.cost[..., None], case.room[..., None], np.arange(len(levels))
    net = levels - case.due[..., None]
    holding = np.where(net > 0, cost[STOCK], -cost[BACKLOG]) * net
    holding[(net > room[STOCK] + NOISE) | (net < -room[BACKLOG] - NOISE)] = np.inf
    making, setup = cost[MAKE] * levels, np.where(width[..., None] > 1, cost[SETUP], np.inf)
    table = [np.where(levels == 0, 0.0, np.inf)]
    for t in range(len(net)):
        with_lot = _window_minima(table[t] - making[t], width[t]) + making[t] + setup[t]
        table.append(np.minimum(table[t], with_lot) + holding[t])

    at, plan = table[-1].argmin(axis=1), np.zeros(case.cost.shape)
    for t in range(len(net) - 1, -1, -1):
        climb = at[:, None] - np.arange(levels.shape[1])
        lot = levels[every, at, None] - levels
        value = table[t] + cost[MAKE, t] * lot + cost[SETUP, t] * (lot > 0)
        value[(climb < 0) | (climb >= width[t, :, None])] = np.inf
        plan[STOCK, t], at = net[t, every, at], value.argmin(axis=1)
        plan[MAKE, t] = lot[every, at]
    plan[BACKLOG], plan[SETUP] = -plan[STOCK], plan[MAKE] > 0
    return table[-1].min(axis=1), snapped(np.maximum(plan, 0))


class LotSizing:
    """Prices the parts of those groups that plan one item, with or without backlog."""

    def __init__(self, blocks: list[Block], layout: Layout, clock: Clock, wanted: Ints) -> None:
        self._domains, items = Domains(layout), dict[int, Item]()
        for group in wanted.tolist():
            clock.check()
            block = blocks[group]
            if (item := recognise(block.problem)) is not None:
                items[group] = item
                self._domains.record(layout.span(group), block.problem)
        self.covers = np.isin(np.arange(len(blocks)), list(items))
        # Shorter horizons begin with periods in which nothing can happen.
        shape = max((len(item.demand) for item in items.values()), default=0), len(blocks)
        self._columns, (self._demand, self._most) = np.full((4, *shape), -1), np.zeros((2, *shape))
        for group, item in items.items():
            own = slice(-len(item.demand), None), group
            self._columns[:, own[0], group], self._demand[own], self._most[own] = item
        self._work = 0.0

    def price(self, cost: Floats, region: Region, parts: Ints, clock: Clock) -> Answers:
        stack, group = Stack(self._domains, region, parts), region.layout.group[parts]
        columns = self._columns[..., group]
        where = np.where(columns >= 0, columns + stack.first, -1)  # -1 finds an appended zero
        own_cost, base, upper = (
            np.append(array, 0.0) for array in (cost[stack.compact], stack.lower, stack.upper)
        )
        setup = where[SETUP]
        is_open = (base[where[MAKE]] > 0) | ((own_cost[setup] < 0) & (upper[setup] > 0))
        base[setup[is_open]] = 1.0
        lower, top, costs = base[where], upper[where], own_cost[where]
        top[MAKE] = np.minimum(top[MAKE], self._most[:, group] * top[SETUP])
        costs[SETUP] *= lower[SETUP] == 0
        due = (
            np.cumsum(self._demand[:, group] - lower[MAKE], axis=0) + lower[STOCK] - lower[BACKLOG]
        )
        case = _Case(snapped(due), costs, snapped(top - lower))

        self._work = 3e-4
        usable = case.is_regular() & ~stack.anywhere(base[:-1] > stack.upper)
        bounds, plan = self._solve(
            case, np.flatnonzero(usable & (case.room >= 0).all((0, 1))), clock
        )
        bounds += np.add.reduceat((own_cost * base)[:-1], stack.first)
        plan[SETUP] *= lower[SETUP] == 0
        base[where] += plan
        # A lot above `M` breaks a row, which no check of bounds would see.
        base[setup[plan[MAKE] > case.room[MAKE] + NOISE]] = np.inf
        return stack.answers(bounds, base[:-1], len(cost), self._work)

    def _solve(self, case: _Case, usable: Ints, clock: Clock) -> tuple[Floats, Floats]:
        periods, parts = case.due.shape
        bounds, plan = np.full(parts, -np.inf), np.zeros(case.cost.shape)
        for some in self._lots(usable, periods, periods + 1, clock):
            free = case.only(some)
            free = free._replace(room=np.where(free.room > 0, np.inf, 0.0))
            levels = np.sort(np.vstack([np.zeros(len(some)), np.maximum(free.due, 0)]).T, axis=1)
            width = np.where(free.room[MAKE] > 0, periods + 1, 1)
            bounds[some], plan[..., some] = _best_plans(free, levels, width)

        broken = np.isfinite(bounds) & (plan > case.room + NOISE)[:SETUP].any(axis=(0, 1))
        if broken.any():
            unit, count = case.units()
            again = np.flatnonzero(broken & (count * periods <= _MAX_CELLS))
            size = int(count[again].max(initial=1))
            for some in self._lots(again, periods, size, clock):
                width = np.minimum(case.room[MAKE][:, some] / unit[some] + 1, size).astype(int)
                levels = unit[some, None] * np.arange(size)
                bounds[some], plan[..., some] = _best_plans(case.only(some), levels, width)
        return bounds, plan

    def _lots(self, parts: Ints, periods: int, levels: int, clock: Clock) -> Iterator[Ints]:
        """The parts, as many at a time as one table holds."""
        size = max(1, _TABLE_CELLS // (periods * levels))
        for some in (parts[first : first + size] for first in range(0, len(parts), size)):
            clock.check()
            self._work += periods * (5e-5 + 5e-8 * levels * len(some))
            yield some
