"""Rows that say nothing new: bounds in disguise, rows that cannot bind, and repeats."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from pyomo_dw.model.problem import TOLERANCE, Bools, Floats, Ints, Problem
from pyomo_dw.presolve.entries import NOISE, Entries, snapped
from pyomo_dw.presolve.reduced import Reduced

_SAME = 4e-15  # relative: the most that multiplying a row and dividing it again changes


def is_binary(problem: Problem) -> Bools:
    return problem.integer & (problem.lower >= 0) & (problem.upper <= 1)


def activity_range(problem: Problem, entries: Entries) -> tuple[Floats, Floats]:
    """Per row: its least and greatest value.

    A fixed binary counts as free. Pricers read it as a decision already taken, and expect the
    same rows as in the blocks where it is open.
    """
    binary = is_binary(problem)
    lower, upper = np.where(binary, 0.0, problem.lower), np.where(binary, 1.0, problem.upper)
    rises = entries.with_values(np.maximum(entries.a, 0.0))
    falls = entries.with_values(np.minimum(entries.a, 0.0))
    if np.isinf(lower).any() or np.isinf(upper).any():  # a stored zero times infinity is NaN
        rises.eliminate_zeros()
        falls.eliminate_zeros()
    return rises @ lower + falls @ upper, rises @ upper + falls @ lower


def drop_redundant(reduced: Reduced) -> Reduced:
    problem = reduced.problem
    least, most = activity_range(problem, Entries(problem.matrix))
    idle = least >= problem.row_lower - _SAME * np.abs(problem.row_lower)
    idle &= most <= problem.row_upper + _SAME * np.abs(problem.row_upper)
    return reduced.without(rows=idle & reduced.kept_rows, closes=idle)


def force_zeros(reduced: Reduced, free: Bools) -> Reduced:
    """Fix the continuous variables in a sum of nonnegative terms that may not exceed zero."""
    problem = reduced.problem
    rows = np.flatnonzero(free & ((problem.row_upper == 0) | (problem.row_lower == 0)))
    entries = Entries(problem.matrix[rows])
    is_amount = ~problem.integer & (problem.lower == 0) & (problem.upper >= 0)
    holds = (problem.row_upper[rows] == 0) & ~entries.any(entries.a < 0)
    holds |= (problem.row_lower[rows] == 0) & ~entries.any(entries.a > 0)
    holds &= ~entries.any(~is_amount[entries.col])
    upper = problem.upper.copy()
    upper[entries.col[entries.spread(holds)]] = 0.0
    if np.array_equal(upper, problem.upper):
        return reduced
    return reduced.without(changed=replace(problem, upper=upper), closes=rows[holds])


@dataclass(frozen=True, eq=False)
class _Bounds:
    """Rows with one entry. Each gave its column's lower bound, its upper one, both or neither."""

    before: Problem
    rows: Ints
    cols: Ints
    a: Floats
    gives: Bools  # [lower or upper, row]

    def restore_values(self, x: Floats) -> None:
        pass

    def restore_prices(self, prices: Floats, linking: Bools) -> None:
        """A bound's price is the reduced cost, which is known for the master's own variables."""
        matrix = self.before.matrix
        reduced = (self.before.cost - prices @ matrix)[self.cols]
        is_known = ((~linking).astype(float) @ abs(matrix))[self.cols] == 0
        holds = np.flatnonzero(is_known & np.where(reduced > 0, *self.gives))
        holds = holds[np.unique(self.cols[holds], return_index=True)[1]]
        prices[self.rows[holds]] = reduced[holds] / self.a[holds]


def singletons_to_bounds(reduced: Reduced, free: Bools) -> Reduced:
    problem, matrix = reduced.problem, reduced.problem.matrix
    rows = np.flatnonzero(free & (np.diff(matrix.indptr) == 1))
    if not len(rows):
        return reduced
    cols, a = matrix.indices[matrix.indptr[rows]], matrix.data[matrix.indptr[rows]]
    sides = snapped(np.array([problem.row_lower[rows], problem.row_upper[rows]]) / a)
    sides = np.where(a > 0, sides, sides[::-1])
    noise = TOLERANCE / np.maximum(np.abs(a), 1.0)
    whole = np.array([np.ceil(sides[0] - noise), np.floor(sides[1] + noise)]) + 0.0
    sides = np.where(problem.integer[cols], whole, sides)
    lower, upper = problem.lower.copy(), problem.upper.copy()
    np.maximum.at(lower, cols, sides[0])
    np.minimum.at(upper, cols, sides[1])
    # Bounds that cross stay rows, for the search to judge with its tolerances.
    crossed = lower > upper
    lower[crossed], upper[crossed] = problem.lower[crossed], problem.upper[crossed]
    ok = ~crossed[cols]
    gives = (sides == np.array([lower[cols], upper[cols]])) & np.isfinite(sides)
    step = _Bounds(problem, rows[ok], cols[ok], a[ok], gives[:, ok])
    dropped = np.zeros(problem.n_rows, dtype=bool)
    dropped[step.rows] = True
    return reduced.without(dropped, None, replace(problem, lower=lower, upper=upper), step, rows)


def drop_duplicates(reduced: Reduced, free: Bools) -> Reduced:
    """Of rows that are multiples of one another, keep the tightest on each side.

    Two opposite inequalities become one row only if they make an equality, as pricers look for a
    least and a most in rows of their own.
    """
    problem = reduced.problem
    rows, family = _parallel_rows(problem, free)
    if not len(rows):
        return reduced
    first = problem.matrix.data[problem.matrix.indptr[rows]]
    sides = np.array([problem.row_lower[rows], problem.row_upper[rows]])
    sides = np.where(first > 0, sides, sides[::-1])  # as if each row began with a plus
    limits = sides / first
    is_equality = sides[0] == sides[1]
    starts = np.flatnonzero(np.diff(family, prepend=-1))
    floor, ceiling = (
        np.lexsort((rows, ~is_equality, limit, family))[starts] for limit in (-limits[0], limits[1])
    )
    kept = np.array([-np.inf * first, np.inf * first])
    kept[0, floor], kept[1, ceiling] = sides[0, floor], sides[1, ceiling]
    least, most = limits[0, floor], limits[1, ceiling]
    meet = np.isfinite(least) & (np.abs(most - least) <= _SAME * np.abs(least)) & (floor != ceiling)
    kept[1, ceiling[meet]] = np.inf * first[ceiling[meet]]
    kept[1, floor[meet]] = kept[0, floor[meet]]
    if np.array_equal(kept, sides):
        return reduced
    lower, upper = problem.row_lower.copy(), problem.row_upper.copy()
    lower[rows], upper[rows] = np.where(first > 0, kept, kept[::-1])
    dropped = np.isinf(lower) & np.isinf(upper) & reduced.kept_rows
    changed = replace(problem, row_lower=lower, row_upper=upper)
    return reduced.without(dropped, None, changed, closes=rows)


def _parallel_rows(problem: Problem, free: Bools) -> tuple[Ints, Ints]:
    """The rows that have a multiple among the others, sorted by a number for each such family."""
    matrix, lengths = problem.matrix, np.diff(problem.matrix.indptr)
    rows = np.flatnonzero(free & (lengths > 1))
    # Two random projections sort multiples next to one another; the entries then decide.
    probes = 1.0 + np.random.default_rng(0).random((2, problem.n_cols))
    pattern = Entries(matrix).sum(probes[0][matrix.indices])[rows]
    order = np.argsort(pattern)
    twin = np.diff(pattern[order]) == 0
    repeated = order[np.r_[twin, False] | np.r_[False, twin]] if twin.any() else order[:0]
    rows, pattern = rows[repeated], pattern[repeated]
    if not len(rows):
        return rows, rows
    first = matrix.data[matrix.indptr[:-1].clip(max=matrix.nnz - 1)]
    projection = matrix[rows] @ probes[1] / first[rows]
    order = np.lexsort((projection, pattern))
    rows, pattern, projection = rows[order], pattern[order], projection[order]
    near = (np.diff(pattern) == 0) & (np.diff(lengths[rows]) == 0)
    near &= np.abs(np.diff(projection)) <= 1e4 * NOISE * (1.0 + np.abs(projection[1:]))
    pairs = rows[:-1][near], rows[1:][near]
    one, other = (Entries(matrix[some]) for some in pairs)
    a, b = (e.a / e.spread(first[some]) for e, some in zip((one, other), pairs, strict=True))
    near[near] = ~one.any((one.col != other.col) | (np.abs(a - b) > _SAME * np.abs(a)))
    is_member = np.r_[near, False] | np.r_[False, near]
    return rows[is_member], np.cumsum(np.r_[True, ~near])[is_member]
