"""A block as a program over a few whole values per variable, with rows of whole numbers.

Continuous variables qualify where every vertex has them whole, as it has the slack of a soft rule
or an indicator that is only pushed up.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from pyomo_dw.model.problem import Bools, Floats, Ints, Problem
from pyomo_dw.pricing.pricers.packing.recognition import common_step
from pyomo_dw.structure.rows import entry_rows, implied_bounds

_MOST_VALUES = 32  # of one variable
# The slack of a soft limit on all shifts or hours may have more, in a block with many other rules.
_MOST_SLACK_VALUES, _RULES_PER_SLACK = 1024, 25
_MOST_VARIABLES = 20_000
_EPSILON = 1e-7  # on a row, times its largest coefficient if that is below one
_FINEST = 2.0**-40  # of its largest coefficient: the step of a row that has no plain one


@dataclass(frozen=True, eq=False)
class Program:
    """`x = base` plus `unit * z` on `free`, for `0 <= z < sizes`, `lower <= matrix @ z <= upper`.

    A side that cannot bind is the row's least or greatest value.
    """

    base: Floats
    unit: Floats  # per variable of the block; one, but for some slacks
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
    base, upper = implied_bounds(block)
    if not np.isfinite(base).all() or (base > upper).any():
        return None
    is_capped = upper - base >= _MOST_VALUES
    is_slack = is_capped & (np.bincount(block.matrix.indices, minlength=block.n_cols) == 1)
    used, unit, top = block.matrix @ base, np.ones(block.n_cols), upper - base
    sides = np.array([block.row_lower - used, block.row_upper - used])
    if is_capped.any():
        unit = _slack_units(block, sides, is_slack)
        block = replace(block, matrix=csr_array(block.matrix * unit))
        top = np.where(unit == 1, top, np.floor(top / unit + 1e-9))
        top = np.where(is_capped, np.minimum(top, _needed(block, sides, top, is_capped)), top)
    sizes = top + 1
    has_few = _RULES_PER_SLACK * np.count_nonzero(sizes > _MOST_VALUES) <= block.n_rows
    most = np.where(is_slack & has_few, _MOST_SLACK_VALUES, _MOST_VALUES)
    free = np.flatnonzero(sizes > 1)
    if not len(free) or (sizes > most).any() or not _is_whole(sizes).all():
        return None
    sizes = np.round(sizes[free]).astype(np.int64)
    rows = _whole_rows(block.matrix[:, free], sides, sizes, ~block.integer[free])
    return None if rows is None else Program(base, unit, free, sizes, *rows, is_capped)


def _is_whole(values: Floats) -> Bools:
    finite = np.where(np.isfinite(values), values, 0.0)
    return np.abs(finite - np.round(finite)) <= 1e-13 * np.maximum(np.abs(finite), 1.0)


def _slack_units(block: Problem, sides: Floats, is_slack: Bools) -> Floats:
    """Per variable: the step in which it is needed, as a slack on minutes is in whole shifts."""
    matrix, unit = block.matrix, np.ones(block.n_cols)
    row, held = entry_rows(matrix), is_slack[matrix.indices]
    others = _per_row(np.minimum, row[~held], np.abs(matrix.data[~held]), block.n_rows, np.inf)
    for i in np.unique(row[held & (np.abs(matrix.data) != others[row])]).tolist():
        entries = slice(*matrix.indptr[i : i + 2])
        a, slacks = matrix.data[entries][held[entries]], matrix.indices[entries][held[entries]]
        fixed = np.append(matrix.data[entries][~held[entries]], sides[np.isfinite(sides[:, i]), i])
        if len(set(np.sign(a))) < len(a):
            continue  # two slacks on one side could share a step between them
        step = common_step(fixed)
        if step is not None and _is_whole(step / a)[block.integer[slacks]].all():
            unit[slacks] = step / np.abs(a)
    return unit


def _needed(block: Problem, sides: Floats, top: Floats, is_wide: Bools) -> Floats:
    """Per variable between zero and `top`: how high some row, with these sides, may need it.

    Two wide variables that cancel in a row, as a shortfall and a surplus do, are never both
    needed if neither is in another row.
    """
    entries = block.matrix.tocoo()
    row, col, a = entries.row, entries.col, entries.data
    is_lone = np.bincount(col, minlength=len(top)) == 1
    # Integers cancel in whole steps only.
    kind, count = np.where(block.integer[col], -1.0, 1.0) * np.abs(a), block.n_rows
    kind_in_row = np.zeros(count)
    kind_in_row[row[is_wide[col]]] = kind[is_wide[col]]
    is_like = is_lone[col] & (kind == kind_in_row[row])
    cancels = np.bincount(row, is_wide[col] & ~is_like, count) == 0
    reach = a * np.where(is_wide[col] & cancels[row], 0.0, top[col])
    least = np.bincount(row, np.minimum(reach, 0.0), count)
    most = np.bincount(row, np.maximum(reach, 0.0), count)
    side = np.where(a > 0, sides[0, row], sides[1, row])
    worst = np.where(np.isfinite(side), np.where(a > 0, least[row], most[row]), 0.0)
    return np.ceil(_per_row(np.maximum, col, (side - worst) / a, len(top)) - 1e-9)


def _per_row(reduce: np.ufunc, row: Ints, values: Floats, count: int, start: float = 0.0) -> Floats:
    result = np.full(count, start)
    reduce.at(result, row, values)
    return result


def _whole_rows(
    matrix: csr_array, sides: Floats, sizes: Ints, continuous: Bools
) -> tuple[csr_array, Ints, Ints] | None:
    """The rows that can bind, each in units of its own step."""
    count = matrix.shape[0]
    row, col, size = entry_rows(matrix), matrix.indices, abs(matrix)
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
