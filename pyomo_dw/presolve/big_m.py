"""Shrink big-M coefficients to what the variables' implied bounds need.

Savelsbergh, "Preprocessing and probing techniques for mixed integer programming problems", 1994.
A new row implies the old one at every integral point, so the implied bounds are not kept: they
would only hide the blocks' structure.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from pyomo_dw.model.problem import TOLERANCE, Bools, Floats, Ints, Problem
from pyomo_dw.presolve.entries import NOISE, Entries
from pyomo_dw.presolve.implied_bounds import implied_bounds

_SUSPECT = 100.0  # the leverage from which a row is worth a look
_GAIN = 10.0  # a smaller gain is not worth changing what the modeller wrote
_LEAKY = 5e5  # the leverage at which an integer's tolerance is worth half of the row's content
_MODEST = 2e3  # times its typical size: how far a variable is taken to go, for want of a bound
_WORK, _WORK_IF_LEAKY = 3e5, 5e6  # entries that propagation may visit
_DIGITS = 4  # of a new M; rounding up also keeps identical blocks identical


def _leverage(problem: Problem, sizes: Floats) -> Floats:
    """Per row: its largest integer coefficient over the typical size of what that switches.

    An integer that is off by 1e-6 moves the row by this many millionths of its real content.
    """
    entries = Entries(problem.matrix)
    is_integer = problem.integer[entries.col]
    if is_integer.all():
        return entries.max(entries.size) / entries.min(entries.size)
    content = entries.max(entries.size * np.where(problem.integer, 0.0, sizes)[entries.col])
    content = np.where(content > 0, content, entries.min(entries.size))
    return entries.max(entries.size * is_integer) / content


def leaky_rows(problem: Problem, sizes: Floats) -> Ints:
    """The rows whose M is so large that what HiGHS says of the problem proves nothing."""
    is_free = problem.lower < problem.upper
    is_switch, is_wide = problem.integer & is_free, problem.upper > problem.lower + 1
    is_switched = is_free & (is_wide | ~problem.integer)
    if not (is_switch.any() and is_switched.any()):
        return np.zeros(0, dtype=int)
    entries = Entries(problem.matrix)
    terms = entries.size * sizes[entries.col]
    content = entries.max(terms * (is_free & ~problem.integer)[entries.col])
    counts = entries.min(np.where(is_switched[entries.col], terms, np.inf))
    m = entries.max(entries.size * is_switch[entries.col])
    return np.flatnonzero(m >= _LEAKY * np.where(content > 0, content, counts))


def leak_sides(problem: Problem, x: Floats) -> list[tuple[Floats, Floats]]:
    """The bounds of two problems that part where rounding an integer moves a row the most."""
    error = np.abs(x - np.round(x)) * (problem.integer & (problem.lower < problem.upper))
    matrix = problem.matrix
    leak = np.abs(matrix.data) * error[matrix.indices]
    if leak.max(initial=0.0) <= 1e-3 * TOLERANCE:
        return []
    j = matrix.indices[leak.argmax()]
    below = np.clip(np.floor(x[j]), problem.lower[j], problem.upper[j] - 1)
    lower, upper = problem.lower.copy(), problem.upper.copy()
    upper[j], lower[j] = below, below + 1
    return [(problem.lower, upper), (lower, problem.upper)]


def with_modest_ms(problem: Problem, sizes: Floats) -> Problem:
    """A restriction, which cuts off only solutions with values far beyond the typical."""
    rows = leaky_rows(problem, sizes)
    rows = rows[np.isinf(problem.row_lower[rows]) != np.isinf(problem.row_upper[rows])]
    centre = np.clip(0.0, problem.lower, problem.upper)
    lower = np.maximum(problem.lower, centre - _MODEST * sizes)
    return _within(problem, rows, lower, np.minimum(problem.upper, centre + _MODEST * sizes))


def tighten(
    problem: Problem, sizes: Floats, cutoff: float = math.inf, propagates: bool = True
) -> Problem:
    """The problem with smaller Ms. It keeps an optimal solution, if one is within the cutoff."""
    one_sided = np.isinf(problem.row_lower) != np.isinf(problem.row_upper)
    leverage = _leverage(problem, sizes)
    rows = np.flatnonzero(one_sided & (leverage > _SUSPECT))
    if not len(rows):
        return problem
    lower, upper = problem.lower, problem.upper
    is_binary = problem.integer & (upper <= lower + 1)
    if propagates and not is_binary[problem.matrix[rows].indices].all():
        work = _WORK if leverage[rows].max() < _LEAKY else _WORK_IF_LEAKY
        implied = implied_bounds(problem, cutoff, work)
        lower, upper = np.where(is_binary, (lower, upper), implied)
    return _within(problem, rows, lower, upper)


def _within(problem: Problem, rows: Ints, lower: Floats, upper: Floats) -> Problem:
    """The problem with the Ms of these one-sided rows just large enough for these bounds."""
    sign = np.where(np.isinf(problem.row_upper[rows]), -1.0, 1.0)
    side = np.where(sign > 0, problem.row_upper[rows], -problem.row_lower[rows])
    entries = Entries(problem.matrix[rows])
    entries = Entries(entries.with_values(entries.a * entries.spread(sign)))
    highest = entries.highest(lower, upper)
    excess = entries.sum(highest) - side  # by how much the row can be broken at most
    at_own_bound = highest == entries.highest(problem.lower, problem.upper)
    needed = np.where(excess > NOISE * np.abs(side), excess, entries.min(entries.size))
    loose = problem.integer[entries.col] & at_own_bound
    loose &= entries.size >= _GAIN * entries.spread(needed)
    changed = entries.any(loose)
    if not changed.any():
        return problem

    # Apart from the Ms, so that their digits do not swamp the rest.
    switched = entries.sum(np.where(loose, highest, 0.0))
    room = _without_noise(side - switched, np.abs(switched))
    rest = np.where(loose | ~entries.spread(changed), 0.0, highest)
    excess = entries.sum(rest) - room
    is_real = changed & (excess > NOISE * entries.sum(np.abs(rest)))
    m = _rounded_up(np.where(is_real, excess, entries.min(entries.size)))
    m = np.where(entries.any(~problem.integer[entries.col]), m, np.ceil(m))  # whole rows stay so
    shrink = np.where(loose, np.minimum(entries.spread(m) / entries.size, 1.0), 1.0)
    values = np.where(shrink < 1, np.copysign(entries.spread(m), entries.a), entries.a)
    ends = np.where(entries.a > 0, upper[entries.col], lower[entries.col])
    side = np.where(changed, room + entries.sum(np.where(loose, ends, 0.0) * values), side)
    return _with_rows(problem, rows, values * entries.spread(sign), sign, side)


def _without_noise(room: Floats, big: Floats) -> Floats:
    """What is left of `M - 0.1` without M is 0.1 again, although M's last digit had blurred it."""
    scale = 10.0 ** (_DIGITS + 1 - np.ceil(np.log10(np.maximum(np.abs(room), 1e-30))))
    short = np.round(room * scale) / scale
    return np.where(np.abs(short - room) <= 8e-16 * big, short, room)


def _rounded_up(sizes: Floats) -> Floats:
    scale = 10.0 ** (_DIGITS - np.ceil(np.log10(sizes)))
    digits = np.ceil(sizes * scale * (1 - 10 * NOISE))
    return np.where(scale >= 1, digits / scale, digits * np.round(1 / scale))


def _with_rows(problem: Problem, rows: Ints, values: Floats, sign: Floats, side: Floats) -> Problem:
    entries = Entries(problem.matrix)
    chosen: Bools = np.zeros(problem.n_rows, dtype=bool)
    chosen[rows] = True
    data, lower, upper = entries.a.copy(), problem.row_lower.copy(), problem.row_upper.copy()
    data[entries.spread(chosen)] = values
    upper[rows[sign > 0]], lower[rows[sign < 0]] = side[sign > 0], 0.0 - side[sign < 0]
    return replace(problem, matrix=entries.with_values(data), row_lower=lower, row_upper=upper)
