"""Kernels: mixed-integer rounding cuts, which hold for the whole block at any prices.

The row to round is a row of the tableau, which gives Gomory's cut, or a sum of rows along a path,
which gives flow covers and the (l, S) inequalities of lot sizing. See Marchand and Wolsey,
"Aggregation and mixed integer rounding to solve MIPs". Either is summed afresh from the rows
themselves, so an inaccurate inverse makes a cut weaker and never wrong.
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_dw.kernels.routines import entry, inlined, int64, routine
from pyomo_dw.model.problem import Floats
from pyomo_dw.pricing.pricers.general.mip.state import Lp, Model, Separation

_PATH = 6  # the most rows in a sum
_DIVISORS = 6  # coefficients to try as the divisor
_LEAST_FRACTION = 0.01  # of the right-hand side: nearer to whole, rounding errors are magnified
_LEAST_EFFICACY = 1e-3
_RANGE = 1e-6  # of a cut's coefficients
_NOISE = 1e-12  # relative to the largest coefficient
_INSIDE = 1e-6  # the distance from its bounds at which a variable counts as between them


@entry
def separate(lp: Lp, model: Model, work: Separation, steps: int) -> int:
    """Fill `work.cuts` with cuts that `lp.x` violates, and say how many."""
    m, base, end, found = len(lp.head), work.base, lp.counts.steps + steps, int64(0)
    for source in range(m + len(model.allowance)):
        i = source % m
        is_path, j = source >= m, lp.head[i]
        if is_path:
            slack = len(model.scale) + i
            if _is_variable_bound(model, i) or _distance(lp, model, slack) > _INSIDE:
                continue
        elif not model.integer[j] or abs(lp.x[j] - np.floor(lp.x[j] + 0.5)) < _LEAST_FRACTION:
            continue
        for k in range(len(base)):
            base[k] = 0.0
        for row in range(m):
            factor = 1.0 * (row == i) if is_path else lp.inverse[i, row]
            if abs(factor) > _NOISE:
                _add_row(model, row, factor, base)
        for _ in range(_PATH if is_path else 1):
            before, next_out = found, _substitute_bounds(lp, model, work, is_path)
            for sign in (1.0, -1.0):
                if found < len(work.cuts) and _round(lp, model, work, sign, work.cuts[found]):
                    found += 1
            lp.counts.steps += 12 * len(base)
            if found > before or next_out < 0 or not _extend(lp, model, base, next_out):
                break
        if lp.counts.steps > end:
            break
    return found


@routine
def _add_row(model: Model, i: int, factor: float, total: Floats) -> None:
    start, index, value = model.rows
    for k in range(start[i], start[i + 1]):
        total[index[k]] += factor * value[k]


@routine
def _distance(lp: Lp, model: Model, j: int) -> float:
    return min(lp.x[j] - model.limits[0, j], model.limits[1, j] - lp.x[j])


@routine
def _is_variable_bound(model: Model, i: int) -> bool:
    """Whether the row has just one continuous column and one integer, beside its slack."""
    start, index, _ = model.rows
    if start[i + 1] - start[i] != 3 or i >= len(model.allowance):
        return False
    return model.integer[index[start[i]]] != model.integer[index[start[i] + 1]]


@inlined
def _substitute_bounds(lp: Lp, model: Model, work: Separation, substitutes: bool) -> int:
    """Copy the sum to `work.row`, with variable bounds in place of columns that are near them.

    Returns the continuous column that is left furthest from all its bounds, or -1.
    """
    (start, index, value), row, chosen, furthest = lp.columns, work.row, int64(-1), _INSIDE
    for j in range(len(row)):
        row[j] = work.base[j]
    for j in range(len(model.scale) if substitutes else 0):
        if model.integer[j] or abs(row[j]) <= _NOISE:
            continue
        nearest, through, entry = _distance(lp, model, j) + 1e-9, int64(-1), 0.0
        for k in range(start[j], start[j + 1]):
            i = int64(index[k])
            if _is_variable_bound(model, i):
                distance = _distance(lp, model, len(model.scale) + i) / abs(value[k])
                if distance < nearest:
                    nearest, through, entry = distance, i, value[k]
        if through >= 0:
            _add_row(model, through, -row[j] / entry, row)
        if nearest > furthest:
            chosen, furthest = j, nearest
    return chosen


@inlined
def _extend(lp: Lp, model: Model, base: Floats, j: int) -> bool:
    """Cancel column j with the tightest row that is not in the sum yet, if there is one."""
    (start, index, value), chosen, least, entry = lp.columns, int64(-1), math.inf, 0.0
    for k in range(start[j], start[j + 1]):
        i = int64(index[k])
        slack = len(model.scale) + i
        if i < len(model.allowance) and base[slack] == 0.0 and not _is_variable_bound(model, i):
            distance = _distance(lp, model, slack) / abs(value[k])
            if distance < least:
                chosen, least, entry = i, distance, value[k]
    if chosen >= 0:
        _add_row(model, chosen, -base[j] / entry, base)
    return chosen >= 0


@inlined
def _round(lp: Lp, model: Model, work: Separation, sign: float, cut: Floats) -> bool:
    """Round `sign * work.row @ x <= 0`, with each variable measured from its nearer bound."""
    row, terms, count = work.row, work.terms, int64(0)
    side = outside = squares = 0.0  # the last two are of the continuous variables that stay
    for j in range(len(row)):
        a = sign * row[j]
        if a == 0.0:
            continue
        bound, direction = _nearer_bound(lp, model, j)
        if math.isinf(bound):
            side += 0.0 if abs(a) <= _NOISE else math.nan
            continue
        side, a, offset = side - a * bound, a * direction, abs(lp.x[j] - bound)
        if model.limits[0, j] == model.limits[1, j]:
            continue
        if model.integer[j]:
            terms[count, 0], terms[count, 1] = a, offset
            count += 1
        elif a < 0.0:
            outside, squares = outside + a * offset, squares + a * a
    divisor = _best_divisor(terms[:count], side, outside, squares)
    if divisor == 0.0:
        return False
    rounded, whole = work.rounded, np.floor(side / divisor)
    fraction, side, size = side / divisor - whole, whole, abs(whole)
    for j in range(len(row)):
        bound, direction = _nearer_bound(lp, model, j)
        a = sign * row[j] * direction / divisor
        a = _rounded(a, fraction) if model.integer[j] else min(a, 0.0) / (1.0 - fraction)
        if a == 0.0 or math.isinf(bound) or model.limits[0, j] == model.limits[1, j]:
            rounded[j] = 0.0
        else:
            rounded[j] = a * direction
            side, size = side + rounded[j] * bound, size + abs(a * bound)
    return _finish(lp, model, rounded, side + _NOISE * size, cut)


@routine
def _nearer_bound(lp: Lp, model: Model, j: int) -> tuple[float, float]:
    lower, upper = model.limits[0, j], model.limits[1, j]
    return (lower, 1.0) if lp.x[j] - lower <= upper - lp.x[j] else (upper, -1.0)


@routine
def _rounded(a: float, fraction: float) -> float:
    whole = np.floor(a)
    return whole + max(a - whole - fraction, 0.0) / (1.0 - fraction)


@routine
def _best_divisor(terms: Floats, side: float, outside: float, squares: float) -> float:
    """The divisor that makes the deepest cut, or zero. `terms` is as in `Separation`."""
    best, deepest, tried, plain = 0.0, _LEAST_EFFICACY, 0, 0.0
    for t in range(len(terms) + 3):
        if t >= len(terms):
            divisor = plain = 0.5 * (best if t == len(terms) else plain)
        elif terms[t, 1] > _INSIDE and tried < _DIVISORS and abs(terms[t, 0]) != best:
            divisor, tried = abs(terms[t, 0]), tried + 1
        else:
            continue
        if not divisor > 1e-6 * max(abs(side), 1.0):
            continue
        whole = np.floor(side / divisor)
        fraction = side / divisor - whole
        if not _LEAST_FRACTION < fraction < 1.0 - _LEAST_FRACTION:
            continue
        factor = 1.0 / (divisor * (1.0 - fraction))
        violation, norm = factor * outside - whole, factor * factor * squares + 1e-12
        for k in range(len(terms)):
            a = _rounded(terms[k, 0] / divisor, fraction)
            violation, norm = violation + a * terms[k, 1], norm + a * a
        if violation > deepest * math.sqrt(norm):
            best, deepest = divisor, violation / math.sqrt(norm)
    return best


@routine
def _finish(lp: Lp, model: Model, rounded: Floats, side: float, cut: Floats) -> bool:
    """Write the cut over the columns alone, with unit length, then its side and its efficacy."""
    n, largest, violation, norm = len(model.scale), 0.0, 0.0, 0.0
    for j in range(len(rounded)):
        largest = max(largest, abs(rounded[j]))
    noise, largest = _NOISE * largest, 0.0
    for i in range(len(lp.head)):
        if rounded[n + i] != 0.0:
            _add_row(model, i, -rounded[n + i], rounded)
    for j in range(n):
        largest = max(largest, abs(rounded[j]))
    for j in range(n):
        a = rounded[j]
        if a != 0.0 and abs(a) < _RANGE * largest:
            bound = model.limits[0, j] if a > 0.0 else model.limits[1, j]
            side -= 0.0 if math.isinf(bound) and abs(a) <= noise else a * bound
            a = 0.0
        cut[j], violation, norm = a, violation + a * lp.x[j], norm + a * a
    norm = math.sqrt(norm)
    if not (largest > 1e6 * noise and violation - side > _LEAST_EFFICACY * norm):
        return False
    for j in range(n):
        cut[j] /= norm
    cut[n], cut[n + 1] = side / norm, (violation - side) / norm
    return True
