"""A block as a program over a few whole values per variable, with rows of whole numbers.

Continuous variables qualify where every vertex has them whole, as it has the slack of a soft rule
or an indicator that is only pushed up.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from pyomo_dw.model.problem import TOLERANCE, Bools, Floats, Ints, Problem
from pyomo_dw.pricing.pricers.packing.recognition import common_step

_MOST_VALUES = 32  # of one variable
_MOST_VARIABLES = 20_000
_EPSILON = 1e-7  # on a row, times its largest coefficient if that is below one
_FINEST = 2.0**-40  # of its largest coefficient: the step of a row that has no plain one


@dataclass(frozen=True, eq=False)
class Program:
    """`x = base` plus `0 <= z < sizes` on `free`, where `lower <= matrix @ z <= upper`.

    A side that cannot bind is the row's least or greatest value.
    """

    base: Floats
    free: Ints
    sizes: Ints
    matrix: csr_array
    lower: Ints
    upper: Ints
    is_capped: Bools  # per variable of the block: higher values exist, which no row needs

    def ranges(self) -> tuple[Ints, Ints]:
        """Per row: its least and greatest value."""
        total, spread = self.matrix @ (self.sizes - 1), abs(self.matrix) @ (self.sizes - 1)
        return (total - spread) // 2, (total + spread) // 2


def recognise(block: Problem) -> Program | None:
    """None also for a block that is a single point, or plainly has none."""
    if not block.integer.any() or block.n_cols > _MOST_VARIABLES:
        return None
    lower, upper = _bounds(block)
    base = np.where(block.integer, np.ceil(lower - TOLERANCE), lower)
    upper = np.where(block.integer, np.floor(upper + TOLERANCE), upper)
    if not np.isfinite(base).all() or (base > upper).any():
        return None
    is_capped = upper - base >= _MOST_VALUES
    if is_capped.any():
        upper = np.where(is_capped, np.minimum(upper, base + _needed(block, base, upper)), upper)
    sizes = upper - base + 1
    free = np.flatnonzero(sizes > 1)
    if not len(free) or sizes.max() > _MOST_VALUES or not _is_whole(sizes).all():
        return None
    used = block.matrix @ base
    sides = np.array([block.row_lower - used, block.row_upper - used])
    sizes = np.round(sizes[free]).astype(np.int64)
    rows = _whole_rows(block.matrix[:, free], sides, sizes, ~block.integer[free])
    return None if rows is None else Program(base, free, sizes, *rows, is_capped)


def _is_whole(values: Floats) -> Bools:
    finite = np.where(np.isfinite(values), values, 0.0)
    return np.abs(finite - np.round(finite)) <= 1e-13 * np.maximum(np.abs(finite), 1.0)


def _bounds(block: Problem) -> tuple[Floats, Floats]:
    """With those that are written as rows."""
    matrix, lower, upper = block.matrix, block.lower.copy(), block.upper.copy()
    rows = np.flatnonzero(np.diff(matrix.indptr) == 1)
    cols, a = matrix.indices[matrix.indptr[rows]], matrix.data[matrix.indptr[rows]]
    least, most = np.sort([block.row_lower[rows] / a, block.row_upper[rows] / a], axis=0)
    np.maximum.at(lower, cols, least)
    np.minimum.at(upper, cols, most)
    return lower, upper


def _needed(block: Problem, lower: Floats, upper: Floats) -> Floats:
    """Per variable: how far above its lower bound some row may need it.

    Two wide variables that cancel in a row, as a shortfall and a surplus do, are never both
    needed if neither is in another row.
    """
    entries = block.matrix.tocoo()
    row, col, a = entries.row, entries.col, entries.data
    is_wide, is_lone = upper - lower >= _MOST_VALUES, np.bincount(col, minlength=len(lower)) == 1
    # Integers cancel in whole steps only.
    kind, count = np.where(block.integer[col], -1.0, 1.0) * np.abs(a), block.n_rows
    kind_in_row = np.zeros(count)
    kind_in_row[row[is_wide[col]]] = kind[is_wide[col]]
    is_like = is_lone[col] & (kind == kind_in_row[row])
    cancels = np.bincount(row, is_wide[col] & ~is_like, count) == 0
    reach = a * np.where(is_wide[col] & cancels[row], 0.0, (upper - lower)[col])
    at_lower = block.matrix @ lower
    least = at_lower + np.bincount(row, np.minimum(reach, 0.0), count)
    most = at_lower + np.bincount(row, np.maximum(reach, 0.0), count)
    side = np.where(a > 0, block.row_lower[row], block.row_upper[row])
    worst = np.where(np.isfinite(side), np.where(a > 0, least[row], most[row]), 0.0)
    return np.ceil(_per_row(np.maximum, col, (side - worst) / a, len(lower)) - 1e-9)


def _per_row(reduce: np.ufunc, row: Ints, values: Floats, count: int, start: float = 0.0) -> Floats:
    result = np.full(count, start)
    reduce.at(result, row, values)
    return result


def _whole_rows(
    matrix: csr_array, sides: Floats, sizes: Ints, continuous: Bools
) -> tuple[csr_array, Ints, Ints] | None:
    """The rows that can bind, each in units of its own step."""
    count = matrix.shape[0]
    row, col, size = (
        np.repeat(np.arange(count), np.diff(matrix.indptr)),
        matrix.indices,
        abs(matrix),
    )
    largest = _per_row(np.maximum, row, size.data, count)
    step = _per_row(np.minimum, row, size.data, count, np.inf)
    step[largest == 0] = largest[largest == 0] = 1.0
    is_plain = np.bincount(row, ~_is_whole(size.data / step[row]), count) == 0
    is_plain &= step > _FINEST * largest
    if continuous.any():
        # Given the integers, each continuous variable must have whole limits of its own.
        held, is_lone = continuous[col], np.bincount(col, minlength=len(sizes))[col] == 1
        is_fine = is_plain & _is_whole(sides / step).all(axis=0)
        is_fine &= np.bincount(row, held & ~is_lone, count) <= 1
        if not (is_fine[row] & (size.data <= step[row] * (1 + 1e-13)))[held].all():
            return None
    for i in np.flatnonzero(~is_plain).tolist():
        values = size.data[matrix.indptr[i] : matrix.indptr[i + 1]]
        step[i] = common_step(values) or _FINEST * largest[i]
    a = np.round(matrix.data / step[row])
    reach = a * (sizes[col] - 1)
    least, most = (np.bincount(row, f(reach, 0), count) for f in (np.minimum, np.maximum))
    allowance = _EPSILON * np.minimum(largest, 1.0) + 1e-14 * step * (most - least)
    lower = np.maximum(np.ceil((sides[0] - allowance) / step), least)
    upper = np.minimum(np.floor((sides[1] + allowance) / step), most)
    if (lower > upper).any() or (most - least).max(initial=0.0) > 2.0**52:
        return None
    binds = np.flatnonzero((lower > least) | (upper < most))
    whole = csr_array((a.astype(np.int64), col, matrix.indptr), shape=matrix.shape)[binds]
    return whole, lower[binds].astype(np.int64), upper[binds].astype(np.int64)
