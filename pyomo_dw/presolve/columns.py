"""Variables that decide nothing: constants, explicit slacks and defined totals."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from pyomo_dw.model.problem import Bools, Floats, Ints, Problem
from pyomo_dw.presolve.entries import NOISE, Entries, snapped
from pyomo_dw.presolve.reduced import Reduced
from pyomo_dw.presolve.rows import activity_range, is_binary

_LONG = 10.0  # times the mean number of rows: a fixed binary in that many is likely to link blocks
_HUGE = 1e7
_FEW_USES, _SMALL_FILL = 3, 200  # a total is written out in few rows, or if that adds few entries


@dataclass(frozen=True, eq=False)
class _Constants:
    cols: Ints
    values: Floats

    def restore_values(self, x: Floats) -> None:
        x[self.cols] = self.values

    def restore_prices(self, prices: Floats, linking: Bools) -> None:
        pass


def remove_fixed(reduced: Reduced) -> Reduced:
    """Fixed binaries, and what they switch, stay: pricers expect each period to have its own."""
    problem = reduced.problem
    fixed = reduced.kept_cols & (problem.lower == problem.upper) & np.isfinite(problem.lower)
    if not fixed.any():
        return reduced
    entries, binary = Entries(problem.matrix), is_binary(problem)
    uses = np.bincount(entries.col, minlength=problem.n_cols)
    is_switch = (entries.lengths == 2) & entries.any(binary[entries.col])
    switched = np.bincount(entries.col[entries.spread(is_switch)], minlength=problem.n_cols)
    is_long = uses > _LONG * uses[reduced.kept_cols].mean()
    fixed &= is_long | ~(binary | ((switched > 0) & (uses > switched)))
    if not fixed.any():
        return reduced
    values = np.where(fixed, problem.lower, 0.0)
    step = _Constants(np.flatnonzero(fixed), values[fixed])
    changed, moved = _shifted(problem, values)
    return reduced.without(None, fixed, changed, step, moved)


def _shifted(problem: Problem, values: Floats) -> tuple[Problem, Ints]:
    """The problem with these values' terms moved to the sides and the offset, and those rows."""
    activity, noise = problem.matrix @ values, 0.01 * NOISE * (abs(problem.matrix) @ np.abs(values))
    lower, upper = (side - activity for side in (problem.row_lower, problem.row_upper))
    for side in (lower, upper):
        side[np.abs(side) <= noise] = 0.0
    shifted = replace(problem, row_lower=lower, row_upper=upper, offset=problem.objective(values))
    return shifted, np.flatnonzero(noise)


@dataclass(frozen=True, eq=False)
class _Definitions:
    """`x[cols] = constants + terms @ x`, each by one row."""

    before: Problem
    rows: Ints
    cols: Ints
    pivots: Floats
    constants: Floats
    terms: csr_array

    def restore_values(self, x: Floats) -> None:
        values = self.constants + self.terms @ x
        x[self.cols] = values.clip(self.before.lower[self.cols], self.before.upper[self.cols])

    def restore_prices(self, prices: Floats, linking: Bools) -> None:
        others = prices.copy()
        others[self.rows] = 0.0
        reduced = self.before.cost - others @ self.before.matrix
        prices[self.rows] += reduced[self.cols] / self.pivots


def substitute(reduced: Reduced) -> Reduced:
    """Write slacks and totals out. The defining row then holds only the variable's bounds."""
    problem = reduced.problem
    rows, cols, pivots, sides = _Candidates(problem).chosen()
    if not len(rows):
        return reduced
    removed = np.zeros(problem.n_cols, dtype=bool)
    removed[cols] = True
    own = Entries(problem.matrix[rows])
    terms = own.with_values(snapped(-own.a / own.spread(pivots)) * ~removed[own.col])
    terms.eliminate_zeros()
    step = _Definitions(problem, rows, cols, pivots, snapped(sides / pivots), terms)
    values = np.zeros(problem.n_cols)
    values[cols] = step.constants
    changed, moved = _shifted(problem, values)
    changed = _written_out(changed, step)

    ends = snapped(sides - pivots * np.array([problem.lower[cols], problem.upper[cols]]))
    lower, upper = ends.min(axis=0), ends.max(axis=0)
    least, most = activity_range(problem, Entries(own.with_values(own.a * ~removed[own.col])))
    changed.row_lower[rows] = np.where((least >= lower) & (lower < upper), -np.inf, lower)
    changed.row_upper[rows] = np.where((most <= upper) & (lower < upper), np.inf, upper)
    return reduced.without(None, removed, changed, step, np.append(rows, moved))


def _written_out(problem: Problem, step: _Definitions) -> Problem:
    """The problem with the terms added wherever a defined variable is used."""
    cost = _without_residue(problem.cost, problem.cost[step.cols] @ step.terms)
    uses = Entries(problem.matrix[:, step.cols])
    is_use = uses.row != step.rows[uses.col]
    matrix = problem.matrix
    if is_use.any():
        added = uses.with_values(uses.a * is_use) @ step.terms
        summed = csr_array(matrix + added)
        matrix = csr_array(summed * (abs(summed) > NOISE * abs(added)))
        matrix.sort_indices()
    return replace(problem, cost=cost, matrix=matrix)


def _without_residue(values: Floats, added: Floats) -> Floats:
    total = snapped(values + added)
    return np.where(np.abs(total) <= NOISE * np.abs(added), 0.0, total)


def _locks(problem: Problem, entries: Entries) -> tuple[Floats, Floats, Floats]:
    """Per column: its equalities, the rows that hold it up, and those that hold it down."""
    signs = entries.with_values(np.sign(entries.a))
    pattern = entries.with_values(np.ones(len(entries.a)))
    floors, ceilings = np.isfinite([problem.row_lower, problem.row_upper]).astype(float)
    both, balance = (floors + ceilings) @ pattern, (floors - ceilings) @ signs
    equalities = (problem.row_lower == problem.row_upper).astype(float) @ pattern
    return equalities, (both + balance) / 2, (both - balance) / 2


class _Candidates:
    """The entries whose row may define their column. Attributes have a value per such entry."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._entries = entries = Entries(problem.matrix)
        self._is_equality = problem.row_lower == problem.row_upper
        self._uses = np.bincount(entries.col, minlength=problem.n_cols)
        self._binary = is_binary(problem)
        equalities, lifts, presses = _locks(problem, entries)
        is_bare = (self._uses == 1) & (problem.cost == 0)
        # The one row that resists a variable's cost is tight: `>=` has been written for `=`.
        may_define = (problem.lower < problem.upper) & (is_bare | ~self._binary)
        is_defined = may_define & (equalities == 1)
        may_define &= (equalities == 0) & ~self._binary
        sinks = may_define & (lifts == 1) & (problem.cost >= 0)
        floats = may_define & (presses == 1) & (problem.cost < 0)

        at = np.flatnonzero((is_defined | sinks | floats)[entries.col])
        row = np.searchsorted(problem.matrix.indptr, at, side="right") - 1
        col, a = entries.col[at], entries.a[at]
        floor = np.where(a > 0, problem.row_lower[row], problem.row_upper[row])
        ceiling = np.where(a > 0, problem.row_upper[row], problem.row_lower[row])
        is_tight = np.where(np.isfinite(floor), sinks[col] & np.isinf(ceiling), floats[col])
        side = np.where(np.isfinite(floor), floor, ceiling)
        kept = (self._is_equality[row] | is_tight) & np.isfinite(side) & (entries.lengths[row] > 1)
        self.row, self.col, self.a, self.side = row[kept], col[kept], a[kept], side[kept]
        self.is_slack = (is_bare & is_defined)[self.col]
        self._sinks = (sinks | (problem.cost > 0))[self.col]
        self._floats = problem.cost[self.col] < 0
        rows, self._place = np.unique(self.row, return_inverse=True)
        self._own = Entries(problem.matrix[rows])  # `_place` is each candidate's row in here

    def _per_column(self, col: Ints, holds: Bools) -> Ints:
        return np.bincount(col[holds], minlength=self._problem.n_cols)

    def _per_row(self, holds: Bools) -> Ints:
        """Per candidate: for how many candidates in its row this holds."""
        return np.bincount(self._place[holds], minlength=len(self._own.lengths))[self._place]

    def chosen(self) -> tuple[Ints, Ints, Floats, Floats]:
        """Rows, their columns, pivots and sides. No such row holds another's column."""
        is_slack = self.is_slack & (self._per_row(self.is_slack) == 1)
        is_slack &= ~self._ends_a_chain(self.is_slack)
        ok = self._keeps_integrality(is_slack | self._is_total())
        # An explicit slack comes first. Any other choice between two would be arbitrary.
        ok &= self.is_slack | (self._per_row(ok & self.is_slack) == 0)
        ok &= self._per_row(ok) == 1
        leaving = self._per_column(self.col, ok) > 0
        ok &= self._own.sum(leaving[self._own.col])[self._place] == 1
        return self.row[ok], self.col[ok], self.a[ok], self.side[ok]

    def _is_total(self) -> Bools:
        """Whether the variable only stands for the others, and pricers are better off without."""
        problem, own, col, uses = self._problem, self._own, self.col, self._uses[self.col] - 1
        continuous = own.sum(~problem.integer[own.col])[self._place] - ~problem.integer[col]
        is_cheap = (uses <= _FEW_USES) | (uses * own.lengths[self._place] <= _SMALL_FILL)
        # Branching on a whole total can be worth more than its absence.
        of_integers = (continuous == 0) & np.where(problem.integer[col], uses <= 1, is_cheap)
        wanted = (uses == 0) | of_integers
        if (~wanted & (uses == 1)).any():
            wanted |= (uses == 1) & self._has_capacity()[col]
        wanted &= ~self.is_slack
        if not wanted.any():
            return wanted
        # A variable that rests on a bound of its own, as a stock or a shortfall does, is no total.
        ends = snapped((self.side - np.array([self._rest(1.0), self._rest(-1.0)])) / self.a)
        has_floor = ends.min(axis=0) >= problem.lower[col]
        has_ceiling = ends.max(axis=0) <= problem.upper[col]
        is_free = (has_floor | ~self._sinks) & (has_ceiling | ~self._floats)
        wanted &= is_free & (has_floor | (uses == 0))
        return wanted & ~self._ends_a_chain(wanted & (uses == 0))

    def _rest(self, sign: float) -> Floats:
        """The most that the row's other terms can be, or with `sign` -1 the least."""
        problem = self._problem
        lower, upper = (problem.lower, problem.upper)[:: int(sign)]
        terms = self._own.highest(lower, upper)
        own = self.a * np.where(self.a > 0, upper[self.col], lower[self.col])
        # A huge term counts as endless, since taking it out of a sum would leave only noise.
        is_endless, is_own_endless = np.abs(terms) > _HUGE, np.abs(own) > _HUGE
        rest = self._own.sum(np.where(is_endless, 0.0, terms))[self._place]
        rest -= np.where(is_own_endless, 0.0, own)
        return np.where(
            self._own.sum(is_endless)[self._place] > is_own_endless, sign * np.inf, rest
        )

    def _has_capacity(self) -> Bools:
        """Per column: whether it is in a row `t <= capacity * y`, as an arc's total flow is."""
        pairs = Entries(self._problem.matrix[(self._entries.lengths == 2) & ~self._is_equality])
        is_link = pairs.sum(self._problem.integer[pairs.col]) == 1
        is_link &= pairs.max(pairs.size) > pairs.min(pairs.size)  # not an SOS weight's
        return self._per_column(pairs.col, pairs.spread(is_link)) > 0

    def _ends_a_chain(self, single: Bools) -> Bools:
        """Of these variables in a single row: whether it closes a chain of stock balances."""
        if not single.any():
            return single
        entries, own = self._entries, self._own
        is_balance = self._is_equality & (entries.max(entries.size) == entries.min(entries.size))
        is_inner = is_balance.copy()
        is_inner[self.row[single]] = False
        inner = self._per_column(entries.col, entries.spread(is_inner))
        is_stock = (self._uses == 2) & (inner == 1) & ~self._binary
        return single & is_balance[self.row] & (own.sum(is_stock[own.col])[self._place] == 1)

    def _keeps_integrality(self, wanted: Bools) -> Bools:
        """Of the wanted ones: whether it is continuous, or whole wherever the others are."""
        problem, ok = self._problem, wanted & ~self._problem.integer[self.col]
        whole = np.flatnonzero(wanted & ~ok & (self._per_row(wanted) <= _FEW_USES))
        own = Entries(problem.matrix[self.row[whole]])
        ratios = snapped(own.a / own.spread(self.a[whole]))
        side = snapped(self.side[whole] / self.a[whole])
        breaks = own.any(~problem.integer[own.col] | (ratios != np.round(ratios)))
        ok[whole] = ~breaks & (side == np.round(side))
        return ok
