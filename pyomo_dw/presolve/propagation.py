"""Bound propagation: what the rows imply for the bounds of integer variables."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array, vstack

from pyomo_dw.model.problem import TOLERANCE, Bools, Floats, Ints, Problem

_PASSES = 12
_HUGE = 1e9  # a bound beyond this does more harm than good


def row_steps(problem: Problem, rows: Ints) -> Floats:
    """For each of these rows, the step in which its value moves; zero if there is none.

    Whole coefficients on integer variables sum to a multiple of their greatest common divisor.
    """
    matrix, steps = problem.matrix[rows], np.zeros(len(rows))
    filled = np.diff(matrix.indptr) > 0
    if filled.any():
        a, starts = matrix.data, matrix.indptr[:-1][filled]
        whole = problem.integer[matrix.indices] & (a == np.round(a)) & (np.abs(a) < _HUGE)
        divisors = np.gcd.reduceat(np.where(whole, np.abs(a), 1).astype(np.int64), starts)
        steps[filled] = divisors * np.logical_and.reduceat(whole, starts)
    return steps


def rounded_sides(problem: Problem, rows: Ints) -> tuple[Floats, Floats]:
    """The sides of all rows, with those of the given ones rounded inwards to their steps."""
    lower, upper = problem.row_lower.copy(), problem.row_upper.copy()
    steps = row_steps(problem, rows)
    rows, steps = rows[steps > 0], steps[steps > 0]
    for sides, sign in ((lower, -1.0), (upper, 1.0)):
        noise = np.clip(1e-12 * np.abs(sides[rows]), TOLERANCE, 0.1)
        sides[rows] = sign * steps * np.floor((sign * sides[rows] + noise) / steps) + 0.0
    return lower, upper


class Propagator:
    def __init__(self, matrix: csr_array, lower: Floats, upper: Floats, integer: Bools) -> None:
        above, below = np.isfinite(upper), np.isfinite(lower)
        rows = vstack([matrix[above], -matrix[below]]).tocoo()  # all of the form a @ x <= side
        self._side = np.concatenate([upper[above], -lower[below]])
        self._row, self._col, self._a = rows.row.astype(int), rows.col.astype(int), rows.data
        self._size, self._positive = np.abs(self._a), self._a > 0
        self._integer = integer[self._col]

    def tighten(
        self, lower: Floats, upper: Floats, multiplicity: Floats | None = None
    ) -> tuple[Floats, Floats] | None:
        """The tightened bounds, or None if no point meets them.

        A variable with a multiplicity occurs that many times in its rows, and its bounds hold
        for each occurrence.
        """
        times = 1.0 if multiplicity is None else multiplicity[self._col]
        for _ in range(_PASSES):
            if (lower > upper + TOLERANCE).any():
                return None
            slack = self._slack(lower, upper, times)
            if slack is None:
                return None
            hit = np.flatnonzero(self._integer & (slack < self._size * (upper - lower)[self._col]))
            col, positive = self._col[hit], self._positive[hit]
            least = np.where(positive, lower[col], -upper[col])
            limit = np.floor(
                np.where(np.isinf(least), 0.0, least) + slack[hit] / self._size[hit] + TOLERANCE
            )
            limit[np.abs(limit) > _HUGE] = np.inf
            new_lower, new_upper = lower.copy(), upper.copy()
            np.minimum.at(new_upper, col[positive], limit[positive])
            np.maximum.at(new_lower, col[~positive], -limit[~positive])
            if np.array_equal(new_lower, lower) and np.array_equal(new_upper, upper):
                break
            lower, upper = new_lower, new_upper
        return None if (lower > upper + TOLERANCE).any() else (lower, upper)

    def _slack(self, lower: Floats, upper: Floats, times: Floats | float) -> Floats | None:
        """Per entry: how far it can rise above its least value (or above zero, if it has none)."""
        rows = len(self._side)
        least = self._a * np.where(self._positive, lower[self._col], upper[self._col]) * times
        endless = np.isinf(least)
        least[endless] = 0.0
        slack = self._side - np.bincount(self._row, least, rows)
        slack += TOLERANCE + 1e-12 * np.bincount(self._row, np.abs(least), rows)
        unbounded = np.bincount(self._row, endless * times, rows)
        if (slack[unbounded == 0] < 0).any():
            return None
        return np.where(unbounded[self._row] > endless, np.inf, slack[self._row])
