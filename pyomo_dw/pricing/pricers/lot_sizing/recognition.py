"""Read a block as single-item lot sizing, from its coefficients alone.

Demand may be written as a chain of balances (`=` or `>=`) or as cumulative rows, with or without
backlog and opening stock. A period may have several sources, such as machines or lost sales. Rows
and columns may have any order and scale.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pyomo_dw.model.problem import Floats, Ints, Problem
from pyomo_dw.structure.rows import implied_bounds, snapped

MAKE, STOCK, BACKLOG, SETUP = range(4)
ABSENT, FREE = -1, -2  # in place of a column: the quantity is zero, or is unlimited at no cost
_COLUMNS_PER_ROW = 8  # a period has a few; wider blocks are refused before they are read
_MOST_PERIODS = 1_000  # the program's table has their square


class Item(NamedTuple):
    columns: Ints  # [role, period]
    units: Floats  # [role, period]: the quantity that one of the variable stands for
    demand: Floats
    most: Floats  # per period: what a set-up allows
    may_discard: bool  # the balances are inequalities
    left_out: Ints  # the rows that hold a set-up, and those with two sides
    bounds: tuple[Floats, Floats]


class _Row(NamedTuple):
    terms: dict[int, float]
    lower: float
    upper: float

    def times(self, factor: float) -> _Row:
        sides = sorted((self.lower * factor, self.upper * factor))
        return _Row({j: a * factor for j, a in self.terms.items()}, *sides)


@dataclass
class _Period:
    demand: float = 0.0
    roles: dict[int, tuple[int, float]] = field(default_factory=dict)  # column and unit
    may_discard: bool = False

    def takes(self, role: int, column: int, unit: float) -> bool:
        """Give the role to the column, unless another has it."""
        return self.roles.setdefault(role, (column, abs(unit)))[0] == column


def _source(column: int, unit: float) -> _Period:
    """One that only makes something: no row looks at the level after it."""
    return _Period(0.0, {MAKE: (column, unit), STOCK: (FREE, 1.0), BACKLOG: (FREE, 1.0)})


_Links = dict[int, tuple[int, float, int]]  # per production: its set-up, M and row


def recognise(problem: Problem) -> Item | None:
    sizes = np.diff(problem.matrix.indptr)
    if problem.nonlinear or not sizes.all() or problem.integer.all() and sizes.min(initial=3) > 2:
        return None
    fewest, most = max(problem.n_cols / _COLUMNS_PER_ROW, 2), min(2 * _MOST_PERIODS, problem.n_cols)
    if not problem.integer.any() or not fewest <= (sizes > 1).sum() <= most:
        return None
    lower, upper = implied_bounds(problem)
    if not np.isfinite(lower).all():
        return None
    links, rows, others = _split_rows(problem, lower, upper)
    if not links or not rows or len(others) > len(links):
        return None
    rows_of: dict[int, list[int]] = {}
    for r, row in enumerate(rows):
        for j in row.terms:
            rows_of.setdefault(j, []).append(r)
    known = {*rows_of, *links, *(y for y, _, _ in links.values())}
    if others and not known.issuperset(problem.matrix[others].indices.tolist()):
        return None  # a plan would break nearly all of those rows
    idle = {j: links.pop(j) for j in list(links) if j not in rows_of}
    if not links:
        return None
    is_cumulative = any(len(rows_of[j]) > 1 for j in links)
    periods = (_cumulative if is_cumulative else _chain)(rows, rows_of, links)
    if periods is None or len(periods) > _MOST_PERIODS:
        return None
    may_discard = any(period.may_discard for period in periods)
    # Presolve drops a last balance without demand. What is made after the horizon serves nobody.
    periods += [_source(j, 1.0) for j in idle]
    is_left_out = np.isfinite(problem.row_upper - problem.row_lower) & (sizes > 1)
    is_left_out &= problem.row_lower < problem.row_upper  # only their lower side is heeded
    is_left_out[others] = True
    return _item(periods, links | idle, may_discard, (lower, upper), np.flatnonzero(is_left_out))


def _split_rows(
    problem: Problem, lower: Floats, upper: Floats
) -> tuple[_Links, list[_Row], list[int]]:
    """The rows `x <= M y`, those without such a `y` with constants taken out, and the others.

    The others, such as minimum lots, are left to the master.
    """
    matrix = problem.matrix
    sizes = np.diff(matrix.indptr)
    uses = np.bincount(matrix.indices[np.repeat(sizes > 1, sizes)], minlength=problem.n_cols)
    is_switch = (problem.integer & (lower >= 0) & (upper <= 1)).tolist()
    if not any(is_switch):
        return {}, [], []
    starts, columns, values = matrix.indptr.tolist(), matrix.indices.tolist(), matrix.data.tolist()
    links: _Links = {}
    setups, rest = set[int](), dict[int, _Row]()
    for r in np.flatnonzero(sizes > 1).tolist():
        span = slice(starts[r], starts[r + 1])
        terms = dict(zip(columns[span], values[span], strict=True))
        row = _Row(terms, float(problem.row_lower[r]), float(problem.row_upper[r]))
        for x, y in (columns[span], columns[span][::-1]) if len(terms) == 2 else ():
            link = row.times(1.0 / terms[x])
            is_link = link.lower == -math.inf and link.upper == 0 and link.terms[y] < 0
            is_new = not {x, y} & setups and x not in links and y not in links
            if (
                is_link
                and is_switch[y]
                and is_new
                and lower[x] >= 0
                and (uses[y] == 1 or not is_switch[x])
            ):
                links[x] = y, -link.terms[y], r
                setups.add(y)
                break
        else:
            rest[r] = row
    others = [r for r, row in rest.items() if not setups.isdisjoint(row.terms)]
    rows = [row for row in rest.values() if setups.isdisjoint(row.terms)]
    # A fixed stock between two periods stays, as it holds the chain together.
    fixed = set(np.flatnonzero((lower == upper) & (uses != 2)).tolist()) - set(links)
    for r, row in enumerate(rows):
        constant = sum(row.terms.pop(j) * lower[j] for j in fixed.intersection(row.terms))
        rows[r] = _Row(row.terms, row.lower - constant, row.upper - constant)
    return links, rows, others


def _chain(rows: list[_Row], rows_of: dict[int, list[int]], links: _Links) -> list[_Period] | None:
    """Periods from balances, each of which hands stock and backlog to the next."""
    if any(len(held) > 2 for held in rows_of.values()):
        return None
    near = [{k for j in row.terms for k in rows_of[j]} - {r} for r, row in enumerate(rows)]
    ends = [r for r, others in enumerate(near) if len(others) <= 1]
    # Stock and backlog mirror each other, so either end may do as the first.
    for first in ends[:2]:
        order = [first]
        while len(order) < len(rows) and len(after := near[order[-1]] - set(order[-2:])) == 1:
            order.append(after.pop())
        if len(set(order)) < len(rows) or max(map(len, near)) > 2:
            return None
        scaled = _in_one_unit([rows[r] for r in order], links)
        if scaled is not None and (periods := _balances(scaled, links)) is not None:
            return periods
    return None


def _in_one_unit(rows: list[_Row], links: _Links) -> list[_Row] | None:
    """The balances, scaled so that what leaves one enters the next, and production counts up."""
    scaled = rows[:1]
    for row in rows[1:]:
        before = scaled[-1].terms
        shared = [j for j in row.terms if j in before]
        scaled.append(row.times(-before[shared[0]] / row.terms[shared[0]]))
        if not all(_same(scaled[-1].terms[j], -before[j]) for j in shared):
            return None
    unit = next(a for row in scaled for j, a in row.terms.items() if j in links)
    return [row.times(1.0 / unit) for row in scaled]


def _balances(rows: list[_Row], links: _Links) -> list[_Period] | None:
    periods = list[_Period]()
    for t, row in enumerate(rows):
        before = rows[t - 1].terms if t else {}
        after = rows[t + 1].terms if t + 1 < len(rows) else None
        period = _Period(row.lower)
        for j in sorted(row.terms.keys() - before.keys(), key=lambda j: (j not in links, j)):
            a = row.terms[j]
            closes = j not in links and (after is None or j in after)
            if closes and period.takes(BACKLOG if a > 0 else STOCK, j, a):
                continue
            is_source = a > 0 and (after is None or j not in after)
            if not is_source:
                return None
            if not period.takes(MAKE, j, a):
                periods.append(_source(j, a))
        periods.append(period)
        if row.lower == -math.inf:
            return None
        # The slack of the last balance is a closing stock that costs nothing.
        if row.lower < row.upper and not (after is None and period.takes(STOCK, FREE, 1.0)):
            period.may_discard = True
    # With few balances and many sources it is a fixed-charge knapsack, whose bounds are the point.
    return periods if len(periods) <= len(rows) ** 2 + 1 else None


def _cumulative(
    rows: list[_Row], rows_of: dict[int, list[int]], links: _Links
) -> list[_Period] | None:
    """Periods from rows that each hold all production so far."""
    made = [[j for j in row.terms if j in links or len(rows_of[j]) > 1] for row in rows]
    order = sorted(range(len(rows)), key=lambda r: len(made[r]))
    last = rows[order[-1]]
    if not all(made) or not links.keys() <= last.terms.keys():
        return None
    units = last.times(1.0 / last.terms[next(iter(links))]).terms
    periods, seen, due = list[_Period](), set[int](), 0.0
    for r in order:
        if not seen <= set(made[r]) <= units.keys():
            return None
        row = rows[r].times(units[made[r][0]] / rows[r].terms[made[r][0]])
        if row.lower == -math.inf or not all(
            units[j] > 0 and _same(row.terms[j], units[j]) for j in made[r]
        ):
            return None
        periods += [_source(j, units[j]) for j in sorted(set(made[r]) - seen)]
        if len(made[r]) == len(seen):
            periods.append(_Period())
        period, seen = periods[-1], set(made[r])
        period.demand, due = row.lower - due, row.lower
        period.roles = {MAKE: period.roles[MAKE]} if MAKE in period.roles else {}
        if row.lower < row.upper:
            period.takes(STOCK, FREE, 1.0)
        for j in row.terms.keys() - seen:
            if not period.takes(BACKLOG if row.terms[j] > 0 else STOCK, j, row.terms[j]):
                return None
    return periods


def _same(a: float, b: float) -> bool:
    return abs(a - b) <= 1e-12 * abs(b)


def _item(
    periods: list[_Period],
    links: _Links,
    may_discard: bool,
    bounds: tuple[Floats, Floats],
    left_out: Ints,
) -> Item | None:
    columns, units = np.full((4, len(periods)), ABSENT), np.ones((4, len(periods)))
    most = np.full(len(periods), np.inf)
    for t, period in enumerate(periods):
        for role, (column, unit) in period.roles.items():
            columns[role, t], units[role, t] = column, unit
        if columns[MAKE, t] in links:
            columns[SETUP, t], limit, _ = links[columns[MAKE, t]]
            most[t] = limit * units[MAKE, t]
    demand = snapped(np.array([period.demand for period in periods]))
    if may_discard and demand.min() < 0:
        return None  # throwing opening stock away may pay, and the program never does
    rows = np.append([row for _, _, row in links.values()], left_out)
    return Item(columns, snapped(units), demand, snapped(most), may_discard, rows, bounds)
