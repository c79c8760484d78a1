"""Kernels: the dual simplex method with bounds, steepest edge and the long-step ratio test.

Any basis is dual feasible once each nonbasic variable stands at the bound that its reduced cost
asks for, so there is no first phase. Where that bound is infinite, a distant one stands in.

Nothing rests on the pivots being accurate. Bounds and infeasibility are worked out from the duals
and the rows themselves, as in Neumaier and Shcherbina, "Safe bounds in linear and mixed-integer
linear programming". For the method, see Koberstein, "The dual simplex method, techniques for a
fast and stable implementation".
"""

from __future__ import annotations

import math

from pyomo_dw.pricing.pricers.general.mip.basis import ZERO, exchange, express, reinvert
from pyomo_dw.pricing.pricers.general.mip.compiling import inlined, routine
from pyomo_dw.pricing.pricers.general.mip.state import Lp

_DISTANT = 1e7
_LEAST_PIVOT = 1e-9
_PIVOT_SHARE = 0.02  # of the largest pivot on offer: a long step backs off rather than take less
_ROUNDING = 1e-15  # of a sum, relative to its absolute terms
_NOISE = 1e-11  # an entry of a Farkas row that counts as zero beside an infinite bound
_DRIFT = 1e-7  # the relative error at which the inverse is computed afresh
_MOST_PIVOTS = 400  # between two inversions, beside four per row
_PASSES = 12  # of correcting and iterating, before the LP is left unfinished
_STALL = 40  # pivots without progress, after which the costs are perturbed
_PERTURBATION = 1e-7


@routine
def solve(lp: Lp, cutoff: float) -> tuple[float, bool]:
    """A proved bound, and whether `lp.x` is optimal. It stops once the bound reaches `cutoff`."""
    counts, proved = lp.counts, -math.inf
    for attempt in range(_PASSES):
        if counts.pivots > _MOST_PIVOTS + 4 * len(lp.head) or counts.error > _DRIFT:
            reinvert(lp)
        _correct_duals(lp)
        bound, value = _correct_primal(lp)
        if attempt == 0:
            counts.error = 0.0  # new costs are no fault of the inverse
        proved = max(proved, bound)
        if proved >= cutoff:
            return bound, False
        if _leaving(lp) < 0:
            if counts.error <= _DRIFT:
                return bound, True
        elif _iterate(lp, value, cutoff if value < cutoff else math.inf):
            return math.inf, False
    return -math.inf, False


@routine
def _correct_duals(lp: Lp) -> None:
    """Bring the reduced costs of the basis to zero, by iterative refinement."""
    (start, index, value), duals, counts = lp.columns, lp.duals, lp.counts
    least, worst, largest = 1e-13 * min(counts.cost_size, 1.0), 0.0, 0.0
    for r in range(len(duals)):
        j = lp.head[r]
        error, size = lp.cost[j], 0.0
        for k in range(start[j], start[j + 1]):
            term = duals[index[k]] * value[k]
            error -= term
            size += abs(term)
        if abs(error) > least + 1e-14 * size:
            worst, row = max(worst, abs(error) / (size + counts.cost_size)), lp.inverse[r]
            for i in range(len(duals)):
                duals[i] += error * row[i]
            counts.steps += 8 + len(duals) // 4
    for i in range(len(duals)):
        largest = max(largest, abs(duals[i]))
    counts.error, counts.dual_tolerance = worst, 1e3 * least + 1e-12 * largest
    counts.steps += 8 * len(duals)


@routine
def _resting_place(lower: float, upper: float, x: float, reduced: float, tolerance: float) -> float:
    """Where a nonbasic variable belongs."""
    if reduced > tolerance:
        return lower if lower > -math.inf else min(upper, 0.0) - _DISTANT
    if reduced < -tolerance:
        return upper if upper < math.inf else max(lower, 0.0) + _DISTANT
    if x >= upper or (lower == -math.inf and upper < math.inf):
        return upper
    return lower if lower > -math.inf else 0.0


@routine
def _correct_primal(lp: Lp) -> tuple[float, float]:
    """Work out reduced costs and values from the rows. Returns the safe bound and the cost of x."""
    (start, index, value), duals, x, residual = lp.columns, lp.duals, lp.x, lp.column
    counts, m = lp.counts, len(duals)
    tolerance, free, steps = counts.dual_tolerance, 0, 2 * len(x)
    bound = objective = size = 0.0
    for i in range(m):
        residual[i] = 0.0
    for j in range(len(x)):
        lower, upper = lp.lower[j], lp.upper[j]
        if lower == 0.0 and upper == 0.0 and lp.place[j] < 0:
            x[j] = 0.0
            continue
        reduced = lp.cost[j]
        for k in range(start[j], start[j + 1]):
            reduced -= duals[index[k]] * value[k]
        lp.reduced[j] = reduced
        steps += 6 + start[j + 1] - start[j]
        if lower < upper:
            lp.free[free] = j
            free += 1
        if lp.place[j] < 0:
            x[j] = _resting_place(lower, upper, x[j], reduced, tolerance)
        at = lower if reduced > 0.0 else upper
        if abs(reduced) <= tolerance and abs(at) > _DISTANT:
            at = min(max(x[j], lower), upper)  # the one tolerance that the bound relies on
        bound += reduced * at
        size += abs(reduced * at)
        if x[j] != 0.0:
            objective += reduced * x[j]
            for k in range(start[j], start[j + 1]):
                residual[index[k]] += value[k] * x[j]
    counts.free = free
    counts.steps += steps
    _absorb(lp)
    return bound - _ROUNDING * size, objective


@routine
def _absorb(lp: Lp) -> None:
    """Move the basic variables so as to cancel the rows' residuals, which are in `lp.column`."""
    residual, nonzeros, m, count = lp.column, lp.nonzeros, len(lp.head), 0
    for i in range(m):
        nonzeros[count] = i
        count += abs(residual[i]) > ZERO
    for r in range(m if count else 0):
        row, change = lp.inverse[r], 0.0
        if 6 * count > m:
            for i in range(m):
                change += row[i] * residual[i]
        else:
            for t in range(count):
                change += row[nonzeros[t]] * residual[nonzeros[t]]
        lp.x[lp.head[r]] -= change
    lp.counts.steps += m * (2 + min(count, m // 6))


@routine
def _leaving(lp: Lp) -> int:
    """The row whose violation is steepest, or -1."""
    chosen, steepest = -1, 0.0
    for r in range(len(lp.head)):
        j = lp.head[r]
        violation = max(lp.lower[j] - lp.x[j], lp.x[j] - lp.upper[j])
        violation *= violation > lp.tolerance[j] + ZERO * abs(lp.x[j])
        if violation * violation > steepest * lp.norms[r]:
            chosen, steepest = r, violation * violation / lp.norms[r]
    return chosen


@inlined
def _iterate(lp: Lp, objective: float, cutoff: float) -> bool:
    """Pivot until optimal, cut off or in doubt. Says whether the LP was proved infeasible."""
    x, counts, stalled = lp.x, lp.counts, 0
    for _ in range(_MOST_PIVOTS + 4 * len(lp.head)):
        r = _leaving(lp)
        if r < 0 or objective >= cutoff:
            break
        p = lp.head[r]
        target = lp.lower[p] if x[p] < lp.lower[p] else lp.upper[p]
        sign, violation = math.copysign(1.0, x[p] - target), abs(x[p] - target)
        count = _breakpoints(lp, r, sign)
        chosen = _entering(lp, count, violation - lp.tolerance[p])
        if chosen < 0:
            if _is_farkas_row(lp, r):
                return True
            counts.error = 1.0
            break
        q, pivot = lp.free[chosen], lp.pivot_row[chosen]
        step = lp.reduced[q] / pivot
        objective += step * violation + _move_duals(lp, step, q)
        lp.reduced[p] = -sign * step
        express(lp, q)
        if abs(lp.column[r] - sign * pivot) > _DRIFT * abs(pivot) and counts.pivots:
            counts.error = 1.0
            break
        move = (x[p] - target) / lp.column[r]
        for i in range(len(lp.head)):
            x[lp.head[i]] -= move * lp.column[i]
        x[q] += move
        x[p] = target
        exchange(lp, r, q, sign * step * lp.column[r])
        stalled = stalled + 1 if step <= counts.dual_tolerance else 0
        if stalled == _STALL:
            _perturb(lp)
    return False


@routine
def _breakpoints(lp: Lp, r: int, sign: float) -> int:
    """Work out the pivot row, and list the variables whose move would reduce the violation."""
    (start, index, value), row, count, steps = lp.columns, lp.inverse[r], 0, 8 * len(lp.head)
    for f in range(lp.counts.free):
        j, a = lp.free[f], 0.0
        if lp.place[j] < 0:
            for k in range(start[j], start[j + 1]):
                a += row[index[k]] * value[k]
            a *= sign
            steps += 5 + start[j + 1] - start[j]
            if abs(a) > _LEAST_PIVOT:
                lp.candidates[count], lp.ratios[f] = f, lp.reduced[j] / a
                count += lp.x[j] != (lp.upper[j] if a > 0.0 else lp.lower[j])
        lp.pivot_row[f] = a
    lp.counts.steps += steps + 6 * count
    return count


@routine
def _entering(lp: Lp, count: int, slope: float) -> int:
    """Pass breakpoints while the dual objective still rises; -1 if it does for ever.

    The last one is found as a weighted median is. Among those up to it, and within Harris's
    tolerance beyond, the latest with a sound pivot enters.
    """
    candidates, ratios, pivots = lp.candidates, lp.ratios, lp.pivot_row
    last, first = math.inf, 0
    for t in range(count):
        last = min(last, ratios[candidates[t]])
    end, trial, last = count, last, math.inf
    while first < end:
        passed, used = first, 0.0
        for t in range(first, end):
            f = candidates[t]
            if ratios[f] <= trial:
                j = lp.free[f]
                used += pivots[f] * ((lp.upper[j] if pivots[f] > 0.0 else lp.lower[j]) - lp.x[j])
                candidates[t], candidates[passed] = candidates[passed], f
                passed += 1
        if used < slope:
            first, slope = passed, slope - used
        else:
            last, end = trial, first
            for t in range(first, passed):
                f = candidates[t]
                if ratios[f] < trial:
                    candidates[t], candidates[end] = candidates[end], f
                    end += 1
        if first < end:
            trial = ratios[candidates[(first + end) // 2]]
    if last == math.inf:
        return -1
    tolerance, largest, reach = 0.5 * lp.counts.dual_tolerance, 0.0, math.inf
    for t in range(count):
        f = candidates[t]
        if ratios[f] <= last:
            largest = max(largest, abs(pivots[f]))
        if last <= ratios[f] < reach:
            reach = min(reach, ratios[f] + tolerance / abs(pivots[f]))
    chosen, latest, size = -1, -math.inf, 0.0
    for t in range(count):
        f = candidates[t]
        if ratios[f] <= reach and abs(pivots[f]) >= _PIVOT_SHARE * largest:
            ratio = min(ratios[f], last - tolerance)
            if ratio > latest or (ratio == latest and abs(pivots[f]) > size):
                chosen, latest, size = f, ratio, abs(pivots[f])
    return chosen


@routine
def _move_duals(lp: Lp, step: float, entering: int) -> float:
    """Update reduced costs and flip the variables that were passed. Returns what that costs."""
    (start, index, value), x, residual = lp.columns, lp.x, lp.column
    tolerance, change, flipped = lp.counts.dual_tolerance, 0.0, False
    for f in range(lp.counts.free if step != 0.0 else 0):
        if lp.pivot_row[f] == 0.0:
            continue
        j = lp.free[f]
        reduced = lp.reduced[j] - step * lp.pivot_row[f]
        lp.reduced[j] = reduced
        if abs(reduced) <= tolerance or j == entering:
            continue
        at = _resting_place(lp.lower[j], lp.upper[j], x[j], reduced, tolerance)
        if at != x[j]:
            for i in range(0 if flipped else len(residual)):
                residual[i] = 0.0
            for k in range(start[j], start[j + 1]):
                residual[index[k]] += value[k] * (at - x[j])
            change += reduced * (at - x[j])
            x[j], flipped = at, True
    if flipped:
        _absorb(lp)
    return change


@routine
def _perturb(lp: Lp) -> None:
    """Break ties among reduced costs. The next correction takes it back."""
    size = _PERTURBATION * lp.counts.cost_size
    for f in range(lp.counts.free):
        j = lp.free[f]
        if lp.place[j] < 0:
            shift = size * (1.0 + ((f * 7919 + lp.counts.pivots) % 1009) / 1009.0)
            lp.reduced[j] += shift * ((lp.x[j] == lp.lower[j]) - (lp.x[j] == lp.upper[j]))


@routine
def _is_farkas_row(lp: Lp, r: int) -> bool:
    """Whether the rows, weighted by a row of the inverse, cannot sum to zero within the bounds."""
    (start, index, value), row = lp.columns, lp.inverse[r]
    p = lp.head[r]
    sign, least, size = (1.0 if lp.x[p] < lp.lower[p] else -1.0), 0.0, 0.0
    for j in range(len(lp.x)):
        if lp.lower[j] == 0.0 and lp.upper[j] == 0.0:
            continue
        a = 0.0
        for k in range(start[j], start[j + 1]):
            a += sign * row[index[k]] * value[k]
        at = lp.lower[j] if a > 0.0 else lp.upper[j]
        if abs(a) > _NOISE or abs(at) <= _DISTANT:
            least += a * at
            size += abs(a * at)
    lp.counts.steps += 2 * len(lp.x) + 6 * lp.counts.free
    return least > 1e3 * _ROUNDING * size + 0.1 * lp.tolerance[p]
