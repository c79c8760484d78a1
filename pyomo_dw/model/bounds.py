"""Bounds that a problem's rows imply, for encodings that need a big M."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from scipy.sparse import csc_array, csr_array, vstack

from pyomo_dw.clock import Clock
from pyomo_dw.model.problem import TOLERANCE, Floats, Ints, Problem
from pyomo_dw.runtime import in_worker

_ROUNDS = 30  # of propagation; a longer chain of rows is left to the LP


class ImpliedBounds:
    """`lower` and `upper` are the problem's, with gaps in `wanted` filled in where rows allow.

    A bound that is given is never tightened, so that an M depends on as few rows as possible.
    """

    def __init__(self, problem: Problem, wanted: Ints, clock: Clock) -> None:
        self._problem, self._clock = problem, clock
        self.lower, self.upper = problem.lower.copy(), problem.upper.copy()
        self.asked = np.zeros(problem.n_cols, dtype=bool)  # the answers rest on these columns' rows
        # Every finite side of a row, as `rows @ x <= sides`.
        sides = np.r_[problem.row_upper, -problem.row_lower]
        finite = np.flatnonzero(np.isfinite(sides))
        self._rows = csr_array(vstack([problem.matrix, -problem.matrix], format="csr"))[finite]
        self._sides = sides[finite]
        self._row_of = np.repeat(np.arange(len(finite)), np.diff(self._rows.indptr))
        for _ in range(_ROUNDS):
            clock.check()
            if np.isfinite(self.upper[wanted] - self.lower[wanted]).all() or not self._propagate():
                break

    def _least_terms(self) -> Floats:
        a, j = self._rows.data, self._rows.indices
        return a * np.where(a > 0, self.lower[j], self.upper[j])

    def _row_sums(self, terms: Floats) -> Floats:
        return np.bincount(self._row_of, terms, len(self._sides)).astype(float)

    def _propagate(self) -> bool:
        """One pass over all rows; whether it filled a gap."""
        self.asked[:] = True
        a, j, i = self._rows.data, self._rows.indices, self._row_of
        least = self._least_terms()
        unbounded = np.isinf(least)
        least[unbounded] = 0.0
        rounding = 1e-14 * self._row_sums(np.abs(least))
        room = self._sides - self._row_sums(least) + np.where(rounding > 1e-9, rounding, 0.0)
        limit = (room[i] + least) / a
        usable = self._row_sums(unbounded.astype(float))[i] == unbounded
        above = usable & (a > 0) & np.isinf(self.upper[j])
        below = usable & (a < 0) & np.isinf(self.lower[j])
        np.minimum.at(self.upper, j[above], limit[above])
        np.maximum.at(self.lower, j[below], limit[below])
        return bool(above.any() or below.any())

    def prove(self, col: int, side: int) -> float:
        """The upper (`side` 1) or lower (-1) bound of a column, by LP if need be, or infinity."""
        bounds = self.upper if side > 0 else self.lower
        if math.isinf(bounds[col]):
            self.asked[:] = True
            bounds[col] = side * in_worker(lambda: self._maximum(col, side))
            self._clock.check()
        return float(bounds[col])

    def _maximum(self, col: int, side: int) -> float:
        from scipy.optimize import linprog  # slow to import, and rarely needed

        def solve(cost: Floats) -> tuple[int, float]:
            box = np.c_[self._problem.lower, self._problem.upper]
            options = {"time_limit": self._clock.remaining()}
            result = linprog(cost, self._rows, self._sides, bounds=box, options=options)
            return result.status, result.fun

        cost = np.zeros(self._problem.n_cols)
        cost[col] = -side
        status, least = solve(cost)
        if status == 0:
            return -least + TOLERANCE * max(1.0, abs(least))
        # Without a feasible point, any number is a bound.
        return 0.0 if solve(0.0 * cost)[0] == 2 else math.inf

    @cached_property
    def _by_column(self) -> csc_array:
        return self._rows.tocsc()

    @cached_property
    def _room(self) -> Floats:
        return self._sides - self._row_sums(self._least_terms())

    def _rows_limiting(self, col: int) -> Ints:
        entries, self.asked[col] = self._by_column, True
        span = slice(entries.indptr[col], entries.indptr[col + 1])
        return entries.indices[span][entries.data[span] > 0]

    def _row(self, row: int) -> tuple[Ints, Floats]:
        span = slice(self._rows.indptr[row], self._rows.indptr[row + 1])
        return self._rows.indices[span], self._rows.data[span]

    def convex_total(self, cols: Ints) -> float:
        """A bound on the sum of these columns, if they are nonnegative weights in a convexity row.

        They may also be sums of such weights, as the margins of a multidimensional table are.
        """
        if (self.lower[cols] < 0).any():
            return math.inf
        total = self._shared_limit(cols)
        if math.isfinite(total):
            return total
        parts = [self._summands(col) for col in cols]
        if not all(map(len, parts)):
            return math.inf
        return self._shared_limit(np.concatenate(parts))

    def _shared_limit(self, cols: Ints) -> float:
        """The least bound on their sum from a row that has one coefficient for all of them."""
        best = math.inf
        if len(np.unique(cols)) < len(cols) or np.isinf(self.lower[cols]).any():
            return best
        for row in self._rows_limiting(cols[0]):
            indices, data = self._row(row)
            at = np.minimum(np.searchsorted(indices, cols), len(indices) - 1)
            if (indices[at] == cols).all() and (data[at] == data[at[0]]).all():
                best = min(best, self._room[row] / data[at[0]] + self.lower[cols].sum())
        return best

    def _summands(self, col: int) -> Ints:
        """Columns whose plain sum `col` cannot exceed; empty if no row says so."""
        for row in self._rows_limiting(col):
            indices, data = self._row(row)
            others = indices != col
            if self._sides[row] == 0 and (data[others] == -data[~others]).all():
                return indices[others]
        return np.empty(0, dtype=int)
