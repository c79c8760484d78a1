"""The linking rows as the Lagrangian tree wants them: without slacks, whole, and jobs first."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from pyomo_dw.model.problem import Bools, Floats, Ints, Problem
from pyomo_dw.pricing.pricers.packing.recognition import common_step

_SAME = 1e-14  # relative: numbers that differ by less were equal before some division
_ROUNDING = 1e-12  # of the sum of a row's entries: what its sides allow for errors in that sum


class Rows(NamedTuple):
    """A side may be missed at a cost per unit, which is infinite if it is a true constraint."""

    matrix: csr_array
    lower: Floats
    upper: Floats
    shortfall: Floats
    excess: Floats

    @classmethod
    def hard(cls, matrix: csr_array, lower: float = -np.inf) -> Rows:
        never = np.full(matrix.shape[0], np.inf)
        return cls(matrix, np.full(len(never), lower), never, never, never)

    @property
    def is_exact(self) -> Bools:
        return (self.lower == self.upper) & np.isinf(self.shortfall) & np.isinf(self.excess)

    def take(self, order: Ints) -> Rows:
        return Rows(*(part[order] for part in self))

    def followed_by(self, more: Rows) -> Rows:
        sides = (np.append(a, b) for a, b in zip(self[1:], more[1:], strict=True))
        return Rows(vstack([self.matrix, more.matrix], format="csr"), *sides)


class Slacks:
    """Master-only variables that only let one row miss a side, for free or at a cost."""

    def __init__(
        self, problem: Problem, rows: Ints, sides: tuple[Floats, Floats], candidates: Ints
    ) -> None:
        self._problem, self._matrix, self._sides = problem, problem.matrix[rows], sides
        self._by_side: dict[tuple[int, bool], tuple[int, float]] = {}  # its column and entry
        entries, sizes = self._matrix[:, candidates].tocsc(), abs(self._matrix)
        is_whole = sizes @ ~problem.integer == 0
        is_whole &= abs(self._matrix - self._matrix.rint()).sum(axis=1) == 0
        for side in sides:
            is_whole &= side == np.round(side)
        for k in np.flatnonzero(np.diff(entries.indptr) == 1):
            col, at = int(candidates[k]), entries.indptr[k]
            row, entry = int(entries.indices[at]), float(entries.data[at])
            is_divisible = not problem.integer[col] or (is_whole[row] and abs(entry) == 1)
            if not is_divisible or problem.cost[col] < 0 or np.isinf(problem.lower[col]):
                continue
            if problem.cost[col] == 0 or self._never_runs_out(col, row, entry):
                self._by_side.setdefault((row, entry > 0), (col, entry))
        self.cols = np.array([col for col, _ in self._by_side.values()], dtype=int)

    def _never_runs_out(self, col: int, row: int, entry: float) -> bool:
        """Whether it alone can meet the side, whatever the others do."""
        problem, span = self._problem, slice(*self._matrix.indptr[row : row + 2])
        if problem.upper[col] == np.inf:
            return True
        cols, a = self._matrix.indices[span], self._matrix.data[span] * np.sign(entry)
        worst = np.where((a < 0) | (cols == col), problem.upper[cols], problem.lower[cols])
        return bool(a @ worst >= (self._sides[0][row] if entry > 0 else -self._sides[1][row]))

    def rows(self, base: Floats, steps: csr_array) -> Rows:
        """The rows over variables z, where the columns are `base + steps @ z`."""
        problem, activity = self._problem, self._matrix @ base
        lower, upper = (side - activity for side in self._sides)
        shortfall, excess = np.full((2, len(lower)), np.inf)
        for (row, raises), (col, entry) in self._by_side.items():
            if problem.cost[col] > 0:
                (shortfall if raises else excess)[row] = problem.cost[col] / abs(entry)
            else:
                (lower if raises else upper)[row] -= entry * (problem.upper[col] - base[col])
        return Rows(csr_array(self._matrix @ steps), lower, upper, shortfall, excess)

    def complete(self, x: Floats) -> Floats:
        """Raise the slacks from their lower bounds as far as their rows need."""
        activity = self._matrix @ x
        for (row, raises), (col, entry) in self._by_side.items():
            x[col] += max((self._sides[not raises][row] - activity[row]) / entry, 0.0)
        return x


def demand_sides(
    problem: Problem, rows: Ints, sides: tuple[Floats, Floats]
) -> tuple[tuple[Floats, Floats], Floats]:
    """Sides that let no demand row take a needless surplus; and per column, what fills its row.

    The blocks must allow any of their flows to be lowered. Columns of other rows get infinity.
    """
    matrix = problem.matrix[rows]
    row, cols = np.repeat(np.arange(len(rows)), np.diff(matrix.indptr)), matrix.indices
    sign = np.sign(np.append(matrix.data, 1.0)[matrix.indptr[:-1]])
    entries = matrix.data * sign[row]
    least, most = np.where(sign > 0, sides, np.negative(sides[::-1]))
    is_plain = np.bincount(row, (entries < 0) | (problem.lower[cols] != 0), len(rows)) == 0
    is_held = (
        problem.integer | (problem.cost < 0) | (np.bincount(cols, minlength=problem.n_cols) > 1)
    )
    is_trimmed = is_plain & (least > 0) & (np.bincount(row, is_held[cols], len(rows)) == 0)
    most = np.where(is_trimmed, np.minimum(least, most), most)
    limit = np.full(problem.n_cols, np.inf)
    np.minimum.at(limit, cols, np.where((is_plain & (most > 0))[row], most[row] / entries, np.inf))
    lower, upper = np.where(sign > 0, [least, most], [-most, -least])
    return (lower, upper), limit


def in_whole_numbers(rows: Rows, n_divisible: int) -> tuple[Rows, Floats]:
    """Rows scaled to whole numbers where they can be, and positive if all of one sign.

    The others get an allowance for rounding. The first variables may be divisible, and then the
    sides of their rows are not rounded. Also returns the factors.
    """
    matrix, n_rows = rows.matrix.copy(), len(rows.lower)
    matrix.sort_indices()
    scale, is_whole = np.ones(n_rows), np.ones(n_rows, dtype=bool)
    for row in np.flatnonzero(np.diff(matrix.indptr)):
        entries = matrix.data[matrix.indptr[row] : matrix.indptr[row + 1]]
        step = (
            abs(entries[0]) if np.ptp(entries) <= _SAME * abs(entries[0]) else common_step(entries)
        )
        is_whole[row] = step is not None
        scale[row] = (-1.0 if entries.max() < 0 else 1.0) / (step or np.abs(entries).max())
        entries[:] = np.round(entries * scale[row]) if is_whole[row] else entries * scale[row]
    kept_sign = scale > 0
    lower, upper = np.where(kept_sign, rows[1:3], rows[2:0:-1]) * scale
    shortfall, excess = np.where(kept_sign, rows[3:5], rows[4:2:-1]) / np.abs(scale)
    noise = 1e-9 + _ROUNDING * abs(matrix).sum(axis=1)
    is_divisible = abs(matrix[:, :n_divisible]).sum(axis=1) > 0
    for side in (lower, upper):
        is_near = is_divisible & np.isclose(side, side.round(), rtol=_SAME, atol=0.0)
        side[is_near] = side[is_near].round()
    noise[is_whole & is_divisible], is_whole = 0.0, is_whole & ~is_divisible
    lower, upper = lower - noise * np.isinf(shortfall), upper + noise * np.isinf(excess)
    lower = np.where(is_whole & np.isinf(shortfall), np.ceil(lower), lower)
    upper = np.where(is_whole & np.isinf(excess), np.floor(upper), upper)
    return Rows(matrix, lower, upper, shortfall, excess), scale


def find_jobs(rows: Rows, block: Ints) -> tuple[Ints, int]:
    """An order of the rows that puts the jobs (see `Model`) first, and how many they are."""
    matrix, is_job = rows.matrix, np.zeros(len(rows.lower), dtype=bool)
    is_taken = np.zeros(len(block), dtype=bool)
    candidates = np.flatnonzero((rows.upper == 1) & np.isinf(rows.excess))
    for row in candidates[np.argsort(rows.lower[candidates] < 1, kind="stable")]:
        span = slice(matrix.indptr[row], matrix.indptr[row + 1])
        variables = matrix.indices[span]
        if len(variables) and (matrix.data[span] == 1).all() and not is_taken[variables].any():
            is_job[row] = np.bincount(block[variables]).max() == 1
            is_taken[variables] = is_job[row]
    return np.argsort(~is_job, kind="stable"), int(is_job.sum())
