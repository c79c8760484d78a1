"""Bring columns, rows and the objective to where absolute tolerances mean something.

What is well scaled stays as it is, since the special pricers read the coefficients.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from pyomo_dw.model.problem import TOLERANCE, Bools, Floats, Ints, Problem
from pyomo_dw.presolve.entries import NOISE, Entries, snapped, unified

_SOUND = (-2.0, 5.0)  # powers of ten between which the variables' sizes need no scaling
_AIM = (-1.0, 3.0)  # where all of them are brought once one is outside
_SMALL_ROW, _LARGE_ROW = 0.25, 1024.0  # coefficients throughout beyond these are scaled
_SMALL_WHOLE = 10_000  # the largest whole number that a row of fractions is multiplied up to
_LEAST_STEP = 2.0**-13  # about a hundred times the tolerance
_LARGEST_WHOLE = 1e13  # where all are multiples of the least; HiGHS refuses 1e15
_FAINT = 1e-7  # HiGHS drops coefficients of 1e-9, and hardly heeds those below this
_WIDE = 1e3  # over this range, a cost within the LP solver's tolerance starts to add up
_LARGEST_COST = 2.0**24


@dataclass(frozen=True, eq=False)
class Scaling:
    """Rows and the objective are multiplied by their factors. A variable counts in `cols`."""

    rows: Floats
    cols: Floats
    cost: float


def scale(
    problem: Problem, sizes: Floats | None, tolerance: float = TOLERANCE, rounds: bool = True
) -> tuple[Problem, Scaling]:
    """An equivalent problem, scaled and with whole bounds on its integer variables.

    Columns are scaled only if their typical `sizes` are given. Sides are rounded to what a row of
    integers can reach; unless `rounds`, only where scaling would hide the difference.
    """
    cols = np.ones(problem.n_cols) if sizes is None else _column_units(problem, sizes)
    problem = _in_units(problem, cols)
    problem, rows = _scale_rows(problem, tolerance, rounds)
    cost = _cost_factor(problem)
    lower, upper = whole_bounds(problem)
    scaled = replace(
        problem, cost=problem.cost * cost, offset=problem.offset * cost, lower=lower, upper=upper
    )
    return scaled, Scaling(rows, cols, cost)


def whole_bounds(problem: Problem) -> tuple[Floats, Floats]:
    return (
        np.where(problem.integer, np.ceil(problem.lower - TOLERANCE), problem.lower) + 0.0,
        np.where(problem.integer, np.floor(problem.upper + TOLERANCE), problem.upper) + 0.0,
    )


# Columns


def _column_units(problem: Problem, sizes: Floats) -> Floats:
    """Powers of ten, as units are: 50,000,000 grams become a whole number again."""
    logs = np.log10(sizes) + 1e-6  # so that noise does not part twins at a power of ten
    if not ((logs < _SOUND[0]) | (logs >= _SOUND[1])).any():
        return np.ones(problem.n_cols)
    family = _same_unit(problem)
    logs = (np.bincount(family, logs) / np.bincount(family))[family]
    if not ((logs < _SOUND[0]) | (logs >= _SOUND[1])).any():
        return np.ones(problem.n_cols)
    digits = np.floor(logs)
    return 10.0 ** np.where(logs < _AIM[0], digits, np.maximum(digits + 1 - _AIM[1], 0.0))


def _same_unit(problem: Problem) -> Ints:
    """A label per column. Variables added up with equal coefficients are scaled alike."""
    from scipy.sparse.csgraph import connected_components

    entries = Entries(problem.matrix)
    size = np.where(problem.integer[entries.col], 0.0, entries.size)
    least = entries.min(np.where(size > 0, size, np.inf))
    is_plain = entries.max(size) == least
    joins = np.flatnonzero((size > 0) & entries.spread(is_plain))
    joins = np.c_[joins[:-1], joins[1:]][np.diff(entries.row[joins]) == 0]
    graph = csr_array((np.ones(len(joins)), entries.col[joins].T), shape=(problem.n_cols,) * 2)
    return connected_components(graph, directed=False)[1]


def _in_units(problem: Problem, units: Floats) -> Problem:
    if (units == 1).all():
        return problem
    entries = Entries(problem.matrix)
    return replace(
        problem,
        cost=snapped(problem.cost * units),
        matrix=entries.with_values(snapped(entries.a * units[entries.col])),
        lower=snapped(problem.lower / units),
        upper=snapped(problem.upper / units),
    )


# Rows


def _scale_rows(problem: Problem, tolerance: float, rounds: bool) -> tuple[Problem, Floats]:
    entries = Entries(problem.matrix)
    is_continuous = ~problem.integer[entries.col]
    is_mixed = entries.any(is_continuous)
    # A mixed row is measured by its continuous terms, so that a big M plays no part.
    counted = is_continuous | ~entries.spread(is_mixed) if is_mixed.any() else True
    least = entries.min(np.where(counted, entries.size, np.inf))
    most = entries.max(entries.size * counted)
    least[most == 0], most[most == 0] = 1.0, 1.0

    step = _steps(entries, ~is_mixed, least, most)
    is_plain = is_mixed & (most <= least * (1 + NOISE))
    divisor = np.where(step > 0, step, np.where(is_plain, most, 1.0))
    factor = _power_of_two(least / divisor, most / divisor)
    # A row of whole numbers must not sink so far that a step beyond its side is within tolerance.
    factor[step > 0] = np.maximum(factor[step > 0], _LEAST_STEP)
    factor *= _audible(problem, entries, factor / divisor)

    lower, upper = (snapped(side / divisor) for side in (problem.row_lower, problem.row_upper))
    whole = np.flatnonzero((step > 0) & (rounds | (least > _LARGE_ROW)))
    for sides, sign in ((lower, -1.0), (upper, 1.0)):
        noise = tolerance / np.maximum(step[whole], 1.0) + NOISE * np.abs(sides[whole])
        sides[whole] = sign * np.floor(sign * sides[whole] + np.minimum(noise, 0.1)) + 0.0
    matrix = problem.matrix
    if ((divisor != 1) | (factor != 1) | (is_plain & (most > least))).any():
        values = snapped(entries.a / entries.spread(divisor))
        values = np.where(entries.spread(step > 0), np.round(values), values)
        unified(values, lower, upper)  # so that twins stay twins, however each row was scaled
        matrix = entries.with_values(values * entries.spread(factor))
    scaled = replace(problem, matrix=matrix, row_lower=lower * factor, row_upper=upper * factor)
    return scaled, factor / divisor


def _audible(problem: Problem, entries: Entries, factor: Floats) -> Floats | float:
    """Per row: a factor that keeps HiGHS from dropping a faint term that can add up."""
    if (entries.min(entries.size) * factor >= _FAINT).all():
        return 1.0
    size = entries.size * entries.spread(factor)
    reach = np.maximum(np.abs(problem.lower), np.abs(problem.upper))
    matters = size * np.where(np.isinf(reach), 1e6, reach)[entries.col] > TOLERANCE
    least = np.minimum(entries.min(np.where(matters, size, np.inf)), _FAINT)
    return 2.0 ** np.minimum(np.ceil(np.log2(_FAINT / least)), 20)


def row_divisors(matrix: csr_array, integer: Bools) -> Floats:
    """Per row of integers: its coefficients' greatest common divisor. Zero where there is none."""
    entries = Entries(matrix)
    chosen = (entries.lengths > 0) & ~entries.any(~integer[entries.col])
    return _steps(entries, chosen, entries.min(entries.size), entries.max(entries.size))


def _steps(entries: Entries, chosen: Bools, least: Floats, most: Floats) -> Floats:
    """Per chosen row: the greatest common divisor of its coefficients, or zero if it has none."""
    steps = np.where(chosen & (least == most), least, 0.0)
    rows = np.flatnonzero(chosen & (least < most))
    if not len(rows):
        return steps
    some, least, most = Entries(entries.matrix[rows]), least[rows], most[rows]
    is_whole = ~some.any(some.size != np.round(some.size)) & (most < 2.0**53)
    step = np.where(is_whole, 1.0, 0.0)
    if (is_whole & (least > 1)).any():
        whole = np.where(some.spread(is_whole), some.size, 0.0).astype(np.int64)
        step = some.reduce(np.gcd, whole, 0).astype(float)
    rest = np.flatnonzero(~is_whole)
    step[rest] = _fractional_steps(some.matrix[rest], least[rest], most[rest])
    # A coefficient that is mere noise divides everything.
    is_real = (most <= _SMALL_WHOLE * step) | ((step >= _FAINT) & (most <= _LARGEST_WHOLE * step))
    steps[rows] = step * is_real
    return steps


def _fractional_steps(matrix: csr_array, step: Floats, most: Floats) -> Floats:
    """Euclid's algorithm on all rows at once, for as long as the multiples stay small."""
    steps, rows = np.zeros(len(step)), np.arange(len(step))
    while len(rows):
        entries = Entries(matrix)
        unit = entries.spread(step)
        left = np.abs(entries.size - unit * np.round(entries.size / unit))
        left = entries.min(np.where(left > 0.05 * NOISE * entries.size, left, np.inf))
        steps[rows[np.isinf(left)]] = step[np.isinf(left)]
        going = np.flatnonzero(np.isfinite(left) & (left * _SMALL_WHOLE >= most))
        matrix, rows, most = matrix[going], rows[going], most[going]
        # A remainder carries noise, which dividing the largest coefficient evenly takes out.
        smaller = most / np.round(most / left[going])
        shrinks = np.flatnonzero(smaller < 0.75 * step[going])
        matrix, rows, most, step = matrix[shrinks], rows[shrinks], most[shrinks], smaller[shrinks]
    return steps


def _power_of_two(least: Floats, most: Floats) -> Floats:
    """Raise what is small throughout, and lower what is large throughout.

    Lowering a row with both small and large entries would hide the small inside the tolerance.
    """
    up, down = -np.floor(np.log2(most)), -np.floor(np.log2(least)) + 2
    return 2.0 ** np.where(most < _SMALL_ROW, up, np.where(least > _LARGE_ROW, down, 0.0))


# The objective


def _cost_factor(problem: Problem) -> float:
    sizes = np.abs(problem.cost)
    if not sizes.any():
        return 1.0
    factor = _power_of_two(sizes[sizes > 0].min(keepdims=True), sizes.max(keepdims=True))[0]
    least = sizes[(sizes > 0) & (problem.upper > problem.lower + _WIDE)].min(initial=np.inf)
    while least * factor < _LEAST_STEP and sizes.max() * factor < _LARGEST_COST:
        factor *= 2.0
    return float(factor)
