"""Kernels: bounds that follow from the rows' activities, and the check of a point."""

from __future__ import annotations

import math

from pyomo_dw.kernels.routines import int64, routine
from pyomo_dw.model.problem import Floats
from pyomo_dw.pricing.pricers.general.mip.state import Lp, Model

_VISITS = 8  # per row on average: bounds can creep for ever
_GAIN = 0.02  # of its range: what a continuous bound has to gain
_ROUNDING = 1e-13  # of an activity, relative to its absolute terms
_COMPUTED, _EXACT = 5e-12, 1e-15  # noise in the terms of continuous and of integer columns
_USEFUL = 1e9  # a larger bound is worse than none


@routine
def wake(lp: Lp, model: Model, j: int, waiting: int, everything: bool) -> int:
    """Queue the rows of variable j. Returns how many rows are then waiting."""
    start, index, _ = lp.columns
    for k in range(start[j], start[j + 1]):
        i = index[k]
        if not model.queued[i] and (everything or model.watched[i]):
            model.queue[waiting], model.queued[i] = i, True
            waiting += 1
    return waiting


@routine
def propagate(lp: Lp, model: Model, waiting: int, everything: bool) -> bool:
    """Tighten the integers, or everything, from the queued rows. False proves infeasibility."""
    (start, index, value), lower, upper = model.rows, lp.lower, lp.upper
    feasible, visits = True, _VISITS * len(model.queue)
    while waiting:
        waiting, visits = waiting - 1, visits - 1
        i = model.queue[waiting]
        for sign in (1.0, -1.0):
            if not feasible or visits < 0:
                break
            least, size, widest, endless = 0.0, 0.0, 0.0, 0
            for k in range(start[i], start[i + 1]):
                j, a = index[k], sign * value[k]
                term = a * (lower[j] if a > 0.0 else upper[j])
                if term == -math.inf:
                    endless += 1
                else:
                    least, size = least + term, size + abs(term)
                if everything or model.integer[j]:
                    widest = max(widest, abs(a) * (upper[j] - lower[j]))
            lp.counts.steps += 10 + 3 * (start[i + 1] - start[i])
            least -= _ROUNDING * size
            tolerance = lp.tolerance[len(lp.x) - len(model.queue) + i]
            feasible = endless > 0 or least <= tolerance
            if not feasible or endless > 1 or widest <= (-least if endless == 0 else 0.0):
                continue
            for k in range(start[i], start[i + 1]):
                j, a = index[k], sign * value[k]
                at = lower[j] if a > 0.0 else upper[j]
                if (everything or model.integer[j]) and (endless == 0 or math.isinf(at)):
                    limit = (0.0 if endless else at) - least / a
                    if _tighten(lp, model, j, a, limit, tolerance):
                        waiting = wake(lp, model, int64(j), waiting, everything)
        model.queued[i] = False
    return feasible


@routine
def _tighten(lp: Lp, model: Model, j: int, a: float, limit: float, tolerance: float) -> bool:
    """Make `limit` the upper bound if `a` is positive, else the lower. Says whether it gained."""
    lower, upper = (lp.lower[j], lp.upper[j]) if a > 0.0 else (-lp.upper[j], -lp.lower[j])
    limit = limit if a > 0.0 else -limit
    if abs(limit) > _USEFUL:
        return False
    if model.integer[j]:
        limit = float(math.floor(limit + tolerance / abs(a) + 1e-9))
    elif upper < math.inf and upper - limit <= _GAIN * min(upper - lower, 1.0 + abs(upper)) + 1e-6:
        return False
    limit = max(limit, lower)
    if limit >= upper:
        return False
    if a > 0.0:
        lp.upper[j] = limit
    else:
        lp.lower[j] = -limit
    return True


@routine
def meets_rows(lp: Lp, model: Model, point: Floats) -> bool:
    """Whether the point meets each of the block's rows, as `Problem.is_feasible` would find."""
    (start, index, value), slack, size = lp.columns, lp.column, lp.pivot_row
    for i in range(len(slack)):
        slack[i] = size[i] = 0.0
    for j in range(len(point)):
        if point[j] != 0.0:
            noise = abs(point[j]) * (_EXACT if model.integer[j] else _COMPUTED)
            for k in range(start[j], start[j + 1]):
                slack[index[k]] -= value[k] * point[j]
                size[index[k]] += abs(value[k]) * noise
    lp.counts.steps += 4 * len(point)
    for i in range(len(model.allowance)):
        lower, upper = model.limits[0, len(point) + i], model.limits[1, len(point) + i]
        if not max(lower - slack[i], slack[i] - upper) <= model.allowance[i] + size[i]:
            return False
    return True
