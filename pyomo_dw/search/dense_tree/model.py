"""The reformulation as the dense master sees it: its variables, and its table of rows.

A group that the program does not cover, such as a store of energy, is dissolved: the master takes
its variables and rows, summed over the members.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack

from pyomo_dw.master.reformulation import Reformulation
from pyomo_dw.model.problem import Bools, Floats, Ints
from pyomo_dw.presolve.implied_bounds import implied_bounds
from pyomo_dw.pricing.programs import Programs
from pyomo_dw.structure.rows import selection

_PROPAGATION = 1e6  # entries to visit
_MANY_INEQUALITIES = 150  # from which most are slack, as line limits are: they enter when broken


class Rows(NamedTuple):
    matrix: csr_array
    low: Floats
    high: Floats

    def only(self, rows: Bools) -> Rows:
        return Rows(self.matrix[np.flatnonzero(rows)], self.low[rows], self.high[rows])


def stacked(*parts: Rows) -> Rows:
    matrices, low, high = zip(*parts, strict=True)
    return Rows(vstack(matrices, "csr"), np.concatenate(low), np.concatenate(high))


def _bounds(form: Reformulation, chosen: Bools) -> Floats:
    """Lower and upper. A free variable, such as a voltage angle, gets what the rows imply.

    Without bounds, the rounding error in its reduced cost would leave nothing proved.
    """
    bounds = np.array([form.root.lower, form.root.upper])[:, chosen]
    if (is_free := np.isinf(bounds).all(axis=0)).any():
        implied = np.array(implied_bounds(form.problem, np.inf, _PROPAGATION))
        bounds[:, is_free] = implied[:, form.original[chosen][is_free]]
    return bounds


class Model:
    """Its variables are the compact ones, but the master's own that do the same job are merged."""

    def __init__(self, form: Reformulation, programs: Programs) -> None:
        self.form, self.programs, layout = form, programs, form.root.layout
        self.blocks = np.flatnonzero(programs.covers)  # the groups that are priced
        is_own = ~np.append(programs.covers, False)[layout.part]
        rows = stacked(Rows(form.linking, form.row_lower, form.row_upper), self._dissolved())
        self._own, priced = np.flatnonzero(is_own), np.flatnonzero(~is_own)
        self._own_bounds = _bounds(form, is_own) * layout.multiplicity[is_own]
        first, self._merged = self._alike(rows.matrix)
        self.first_block = n_own = len(first)
        self.compact = np.concatenate([self._own[first], priced])
        self.is_merged = np.zeros(len(form.cost), dtype=bool)  # per compact variable
        self.is_merged[is_own] = np.bincount(self._merged)[self._merged] > 1
        sizes = np.diff(layout.start)[self.blocks]
        self.start = np.concatenate([np.arange(n_own), np.cumsum([n_own, *sizes])])
        self.members = np.concatenate([np.ones(n_own), layout.count[self.blocks]])
        self.group = np.repeat(np.arange(len(self.members)), np.diff(self.start))
        self.cost, self.period = form.cost[self.compact], programs.period[self.compact]
        self.lower, self.upper = (
            np.concatenate([np.bincount(self._merged, own, n_own), side[priced]])
            for own, side in zip(self._own_bounds, (programs.lower, programs.upper), strict=True)
        )
        is_integer = form.integer[self.compact]
        is_binary = is_integer & (self.lower >= 0) & (self.upper <= 1) & (self.group >= n_own)
        self.binaries = np.flatnonzero(is_binary)  # whose bounds pricing heeds
        self.counts, self.is_deciding = self._counts(np.flatnonzero(is_integer & ~is_binary))
        self._scales = self._scales_of(rows)
        is_inequality = rows.low < rows.high
        self._is_lazy = is_inequality & (is_inequality.sum() >= _MANY_INEQUALITIES)
        self.first_left_out = int(self._is_lazy.sum())  # among the lazy rows
        self.core = self.scaled(rows.only(~self._is_lazy))
        self.lazy = self.scaled(stacked(rows.only(self._is_lazy), self._left_out()))

    def scaled(self, rows: Rows) -> Rows:
        """Rows over the compact variables as rows of the table."""
        scales = self._scales_of(rows)
        matrix = csr_array(diags_array(scales) @ rows.matrix[:, self.compact])
        return Rows(matrix, rows.low * scales, rows.high * scales)

    def linking_prices(self, core: Floats, lazy: Floats) -> Floats:
        """From the prices of the table's rows."""
        prices = np.zeros(len(self._scales))
        prices[~self._is_lazy], prices[self._is_lazy] = core, lazy[: self.first_left_out]
        return (prices * self._scales)[: len(self.form.row_lower)]

    def compact_totals(self, totals: Floats) -> Floats:
        """Values of the compact variables. Merged ones are filled one after another."""
        result = np.empty(len(self.form.cost))
        result[self.compact] = totals
        order = np.argsort(self._merged, kind="stable")
        order = order[self.is_merged[self._own[order]]]
        (lower, upper), merged = self._own_bounds[:, order], self._merged[order]
        before = np.cumsum(upper - lower) - (upper - lower)
        before -= before[np.searchsorted(merged, merged)]
        shares = np.clip(totals[merged] - self.lower[merged] - before, 0.0, upper - lower)
        result[self._own[order]] = lower + shares
        return result

    def _dissolved(self) -> Rows:
        form = self.form
        group = np.repeat(np.arange(len(form.blocks)), [len(block.rows) for block in form.blocks])
        is_left = ~self.programs.covers[group]
        own = form.problem.restrict(form.block_rows[is_left], form.original)
        members = form.root.layout.count[group[is_left]]
        return Rows(own.matrix, members * own.row_lower, members * own.row_upper)

    def _alike(self, matrix: csr_array) -> tuple[Ints, Ints]:
        """Sort the master's own variables into classes: a member of each, and each one's class.

        Bounded continuous variables with the same cost and the same single entry share a class.
        """
        columns, n = matrix[:, self._own].tocsc(), len(self._own)
        is_single = (np.diff(columns.indptr) == 1) & np.isfinite(self._own_bounds).all(axis=0)
        is_single &= ~self.form.integer[self._own]
        keys = np.column_stack([-1.0 - np.arange(n), np.zeros(n), self.form.cost[self._own]])
        entries = columns.indptr[:-1][is_single]
        keys[is_single, 0], keys[is_single, 1] = columns.indices[entries], columns.data[entries]
        _, first, classes = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        return first, classes.ravel()

    def _scales_of(self, rows: Rows) -> Floats:
        """Such that a column's entry is about one: a block's share of the side, or a binary's."""
        sides = np.abs(np.nan_to_num([rows.low, rows.high], posinf=0.0, neginf=0.0)).max(axis=0)
        largest = abs(rows.matrix).max(axis=1).toarray().ravel() if len(sides) else sides
        size = np.maximum(largest, sides / self.form.n_blocks)
        return np.exp2(-np.round(np.log2(np.where(size > 0, size, 1.0))), dtype=np.float64)

    def _counts(self, others: Ints) -> tuple[Rows, Bools]:
        """Each binary, each other integer, and per period the sum of the binaries that decide.

        Also says which to branch on first: the rest are mostly whole once those are.
        """
        singles, width = np.concatenate([self.binaries, others]), len(self.cost)
        deciding = np.flatnonzero(self.period >= 0)
        entries = np.ones(len(deciding)), (self.period[deciding], deciding)
        sums = csr_array(entries, shape=(self.period.max() + 1, width))
        sums = sums[np.flatnonzero(np.diff(sums.indptr) > 1)]
        matrix = vstack([selection(singles, width), sums], "csr")
        members, is_deciding = self.members[self.group], np.ones(matrix.shape[0], dtype=bool)
        is_deciding[: len(singles)] = (self.period[singles] >= 0) | (singles < self.first_block)
        low, high = matrix @ (members * self.lower), matrix @ (members * self.upper)
        return Rows(matrix, np.ceil(low), np.floor(high)), is_deciding

    def _left_out(self) -> Rows:
        """The block rows and bounds that a plan may break, summed over each group's members."""
        matrix, low, high, groups = self.programs.left_out
        programs, layout = self.programs, self.form.root.layout
        bounded = np.flatnonzero(programs.may_exceed & np.isfinite(programs.upper))
        limits = np.array([programs.lower, programs.upper]) * layout.multiplicity
        return stacked(
            Rows(matrix, low * layout.count[groups], high * layout.count[groups]),
            Rows(selection(bounded, len(programs.upper)), *limits[:, bounded]),
        )
