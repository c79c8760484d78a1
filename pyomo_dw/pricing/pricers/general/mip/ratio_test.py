"""Kernels: the pivot row and the long-step ratio test.

Tables of piecewise-linear functions make LPs with thousands of columns and few rows. So every loop
over all variables is written without branches, for the compiler to vectorise.
"""

from __future__ import annotations

import math

from pyomo_dw.kernels.routines import inlined, routine
from pyomo_dw.model.problem import Floats
from pyomo_dw.pricing.pricers.general.mip.basis import ZERO
from pyomo_dw.pricing.pricers.general.mip.state import Lp

_LEAST_PIVOT = 1e-9
_PIVOT_SHARE = 0.02  # of the largest pivot on offer: a long step backs off rather than take less
_WIDENING = 8.0  # of the range of ratios that is looked at, when it proves too short
_STRETCH = 64  # ratios that are passed over at once if none is small enough


@routine
def combine(lp: Lp, multipliers: Floats, sign: float, total: Floats) -> None:
    """Add the rows to `total`, each times its multiplier and `sign`."""
    (start, index, value), runs, steps = lp.scattered, lp.runs, 2 * len(multipliers)
    for i in range(len(multipliers)):
        factor = sign * multipliers[i]
        if factor == 0.0:
            continue
        for k in range(start[i], start[i + 1]):
            total[index[k]] += factor * value[k]
        for run in range(runs.start[i], runs.start[i + 1]):
            source, target = runs.value[runs.at[run] : runs.at[run + 1]], total[runs.first[run] :]
            for k in range(len(source)):
                target[k] += factor * source[k]
            steps += 8 + len(source) // 5
        steps += 8 + start[i + 1] - start[i]
    lp.counts.steps += steps


@routine
def breakpoints(lp: Lp, r: int, sign: float) -> None:
    """Work out the pivot row, and the ratio of each variable that could reduce the violation."""
    row, pivots, ratios = lp.inverse[r], lp.pivot_row, lp.ratios
    for i in range(len(row)):
        row[i] = row[i] if abs(row[i]) > ZERO else 0.0
    for j in range(len(pivots)):
        pivots[j] = 0.0
    combine(lp, row, sign, pivots)
    for basic in lp.head:
        pivots[basic] = 0.0
    x, lower, upper, reduced = lp.x, lp.lower, lp.upper, lp.reduced
    slack = 2.0 * lp.counts.dual_tolerance  # a variable that is further off is at a distant bound
    for j in range(len(pivots)):
        a, d = pivots[j], reduced[j]
        rises = (a > _LEAST_PIVOT) & (x[j] < upper[j]) & (d >= -slack)
        falls = (a < -_LEAST_PIVOT) & (x[j] > lower[j]) & (d <= slack)
        ratio = d / a
        ratios[j] = (ratio if ratio > 0.0 else 0.0) if rises | falls else math.inf
    lp.counts.steps += 8 * len(row) + 2 * len(pivots)


@routine
def entering(lp: Lp, slope: float) -> tuple[int, int]:
    """Pass breakpoints while the dual objective still rises; -1 if it does for ever.

    Among those up to the last, and within Harris's tolerance beyond, the latest with a sound pivot
    enters. Also returns how many `lp.candidates` there are, which include all that were passed.
    """
    candidates, ratios, pivots, counts = lp.candidates, lp.ratios, lp.pivot_row, lp.counts
    tolerance, limit, last, count = 0.5 * counts.dual_tolerance, counts.reach, math.inf, 0
    for widened in range(4):
        count = _gather(lp, limit)
        counts.steps += len(ratios) // 2 + 10 * count
        last = _last_breakpoint(lp, count, slope)
        if last < math.inf:
            break
        limit = limit * _WIDENING ** (widened + 1) if widened < 2 else 1e300
    if last == math.inf:
        return -1, 0
    counts.reach = max(0.7 * counts.reach + 0.9 * last, 1e3 * tolerance)
    largest, reach = 0.0, math.inf
    for j in candidates[:count]:
        if ratios[j] <= last:
            largest = max(largest, abs(pivots[j]))
        if last <= ratios[j] < reach:
            reach = min(reach, ratios[j] + tolerance / abs(pivots[j]))
    chosen, latest, size = -1, -math.inf, 0.0
    for t in range(count):
        j = candidates[t]
        if ratios[j] <= reach and abs(pivots[j]) >= _PIVOT_SHARE * largest:
            ratio = min(ratios[j], last - tolerance)
            if ratio > latest or (ratio == latest and abs(pivots[j]) > size):
                chosen, latest, size = j, ratio, abs(pivots[j])
    return chosen, count


@inlined
def _gather(lp: Lp, limit: float) -> int:
    """Make the variables with a ratio up to `limit` the candidates, and count them."""
    candidates, count = lp.candidates, 0
    for first in range(0, len(lp.ratios), _STRETCH):
        ratios, hits = lp.ratios[first : first + _STRETCH], 0
        for k in range(len(ratios)):
            hits += ratios[k] <= limit
        for k in range(len(ratios) if hits else 0):
            candidates[count] = first + k
            count += ratios[k] <= limit
    return count


@routine
def _last_breakpoint(lp: Lp, count: int, slope: float) -> float:
    """The ratio at which the candidates use up the slope, found as a weighted median is."""
    candidates, ratios, pivots = lp.candidates, lp.ratios, lp.pivot_row
    first, end, trial, last = 0, count, math.inf, math.inf
    for j in candidates[:count]:
        trial = min(trial, ratios[j])  # most steps end at the first breakpoint
    while first < end:
        passed, used = first, 0.0
        for t in range(first, end):
            j = candidates[t]
            if ratios[j] <= trial:
                used += pivots[j] * ((lp.upper[j] if pivots[j] > 0.0 else lp.lower[j]) - lp.x[j])
                candidates[t], candidates[passed] = candidates[passed], j
                passed += 1
        if used < slope:
            first, slope = passed, slope - used
        else:
            last, end = trial, first
            for t in range(first, passed):
                j = candidates[t]
                if ratios[j] < trial:
                    candidates[t], candidates[end] = candidates[end], j
                    end += 1
        if first < end:
            trial = ratios[candidates[(first + end) // 2]]
    return last
