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

from pyomo_dw.kernels.routines import inlined, routine
from pyomo_dw.pricing.pricers.general.mip.basis import ZERO, exchange, express, reinvert
from pyomo_dw.pricing.pricers.general.mip.ratio_test import breakpoints, combine, entering
from pyomo_dw.pricing.pricers.general.mip.state import Lp

_DISTANT = 1e7
_ROUNDING = 1e-15  # of a sum, relative to its absolute terms
_NOISE = 1e-11  # an entry of a Farkas row that counts as zero beside an infinite bound
_RESIDUAL = 1e-11  # of a row: a smaller one is not worth correcting
_DRIFT = 1e-7  # the relative error at which the inverse is computed afresh
_MOST_PIVOTS = 400  # between two inversions, beside four per row
_PASSES = 12  # of correcting and iterating, before the LP is left unfinished
_MOST_STEPS = 400_000_000  # for one LP, since nothing interrupts it
_STALL = 40  # pivots without progress, after which the costs are perturbed
_PERTURBATION = 1e-7


@routine
def solve(lp: Lp, cutoff: float) -> tuple[float, bool]:
    """A proved bound, and whether `lp.x` is optimal. It stops once the bound reaches `cutoff`."""
    counts = lp.counts
    counts.last_step = counts.steps + _MOST_STEPS
    for attempt in range(_PASSES):
        if counts.pivots > _MOST_PIVOTS + 4 * len(lp.head) or counts.error > _DRIFT:
            reinvert(lp)
        _correct_duals(lp)
        bound, value = _correct_primal(lp)
        if attempt == 0:
            counts.error = 0.0  # new costs are no fault of the inverse
        if bound >= cutoff:
            return bound, False
        if _leaving(lp) < 0:
            if counts.error <= _DRIFT:
                return bound, True
        elif counts.steps > counts.last_step:
            break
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
    bottom = lower if lower > -math.inf else (upper if upper < 0.0 else 0.0) - _DISTANT
    top = upper if upper < math.inf else (lower if lower > 0.0 else 0.0) + _DISTANT
    idle = lower if lower > -math.inf else upper if upper < math.inf else 0.0
    idle = upper if x >= upper else idle
    return bottom if reduced > tolerance else top if reduced < -tolerance else idle


@routine
def _correct_primal(lp: Lp) -> tuple[float, float]:
    """Work out reduced costs and values from the rows. Returns the safe bound and the cost of x."""
    (start, index, value), x, residual, reduced = lp.columns, lp.x, lp.column, lp.reduced
    cost, lower, upper, place = lp.cost, lp.lower, lp.upper, lp.place
    tolerance, bound, objective, size = lp.counts.dual_tolerance, 0.0, 0.0, 0.0
    for j in range(len(x)):
        reduced[j] = cost[j]
    combine(lp, lp.duals, -1.0, reduced)
    for j in range(len(x)):
        d, low, high, was = reduced[j], lower[j], upper[j], x[j]
        resting = _resting_place(low, high, was, d, tolerance)
        x[j] = now = resting if place[j] < 0 else was
        at = low if d > 0.0 else high
        # The one tolerance that the bound relies on, as that of any LP solver does
        at = now if (abs(d) <= tolerance) & (abs(at) > _DISTANT) else at
        bound, objective, size = bound + d * at, objective + d * now, size + abs(d * at)
    for i in range(len(residual)):
        residual[i] = 0.0
    for j in range(len(x)):
        if x[j] != 0.0:
            for k in range(start[j], start[j + 1]):
                residual[index[k]] += value[k] * x[j]
    lp.counts.steps += 2 * len(x) + 12 * len(residual)
    _absorb(lp)
    return bound - _ROUNDING * size, objective


@routine
def _absorb(lp: Lp) -> None:
    """Move the basic variables so as to cancel the rows' residuals, which are in `lp.column`."""
    residual, nonzeros, m, count = lp.column, lp.nonzeros, len(lp.head), 0
    for i in range(m):
        nonzeros[count] = i
        count += abs(residual[i]) > _RESIDUAL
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
        if r < 0 or objective >= cutoff or counts.steps > counts.last_step:
            break
        p = lp.head[r]
        target = lp.lower[p] if x[p] < lp.lower[p] else lp.upper[p]
        sign, violation = math.copysign(1.0, x[p] - target), abs(x[p] - target)
        breakpoints(lp, r, sign)
        q, count = entering(lp, violation - lp.tolerance[p])
        if q < 0:
            if _is_farkas_row(lp, r, sign):
                return True
            counts.error = 1.0
            break
        pivot, step = lp.pivot_row[q], lp.ratios[q]
        if step > 0.0:
            objective += step * violation + _move_duals(lp, step, q, count)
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
def _move_duals(lp: Lp, step: float, q: int, count: int) -> float:
    """Update reduced costs and flip the candidates that were passed. Returns what that costs."""
    (start, index, value), x, residual = lp.columns, lp.x, lp.column
    reduced, pivots, change, flipped = lp.reduced, lp.pivot_row, 0.0, False
    for j in range(len(reduced)):
        reduced[j] -= step * pivots[j]
    tolerance, reduced[q] = lp.counts.dual_tolerance, 0.0
    for j in lp.candidates[:count]:
        if lp.ratios[j] >= step or abs(reduced[j]) <= tolerance:
            continue
        at = _resting_place(lp.lower[j], lp.upper[j], x[j], reduced[j], tolerance)
        for i in range(0 if flipped else len(residual)):
            residual[i] = 0.0
        for k in range(start[j], start[j + 1]):
            residual[index[k]] += value[k] * (at - x[j])
        change += reduced[j] * (at - x[j])
        x[j], flipped = at, True
    if flipped:
        _absorb(lp)
    return change


@routine
def _perturb(lp: Lp) -> None:
    """Break ties among reduced costs. The next correction takes it back."""
    size = _PERTURBATION * lp.counts.cost_size
    for j in range(len(lp.x)):
        if lp.place[j] < 0:
            shift = size * (1.0 + ((j * 7919 + lp.counts.pivots) % 1009) / 1009.0)
            lp.reduced[j] += shift * ((lp.x[j] == lp.lower[j]) - (lp.x[j] == lp.upper[j]))


@routine
def _is_farkas_row(lp: Lp, r: int, sign: float) -> bool:
    """Whether the rows, weighted by a row of the inverse, cannot sum to zero within the bounds."""
    total, lower, upper, least, size = lp.pivot_row, lp.lower, lp.upper, 0.0, 0.0
    for j in range(len(total)):
        total[j] = 0.0
    combine(lp, lp.inverse[r], -sign, total)
    for j in range(len(total)):
        a, low, high = total[j], lower[j], upper[j]
        at = low if a > 0.0 else high
        term = a * (at if (abs(a) > _NOISE) | (abs(at) <= _DISTANT) else 0.0)
        least, size = least + term, size + abs(term)
    lp.counts.steps += len(total)
    return least > 1e3 * _ROUNDING * size + 0.1 * lp.tolerance[lp.head[r]]
