"""Kernels: taking up the LP's solution as a point of the block, and improving a point."""

from __future__ import annotations

import math

import numpy as np

from pyomo_dw.kernels.routines import inlined, routine
from pyomo_dw.model.problem import Floats
from pyomo_dw.pricing.pricers.general.mip.branching import is_spread, support, weigh
from pyomo_dw.pricing.pricers.general.mip.nodes import restore_root, restrict
from pyomo_dw.pricing.pricers.general.mip.propagation import meets_rows
from pyomo_dw.pricing.pricers.general.mip.simplex import solve
from pyomo_dw.pricing.pricers.general.mip.state import POINTS, Lp, Model, Sets, Tree

_MOST_LPS = 40  # in one local search
_DETOUR = 0.01  # how much worse than the incumbent a point may be and still be worth improving


@routine
def offer(lp: Lp, model: Model, tree: Tree, number: int) -> bool:
    """Round and check `lp.x`, and say whether it is the best. If so it gets this number."""
    counts, point, cost = tree.counts, lp.ratios[: len(tree.incumbent)], 0.0
    for j in range(len(point)):
        x = min(max(lp.x[j], lp.lower[j]), lp.upper[j])
        point[j] = float(math.floor(x + 0.5)) if model.integer[j] else x
        cost += lp.cost[j] * point[j]
    if not (cost < counts.best - 1e-12 * abs(cost) and meets_rows(lp, model, point)):
        return False
    for j in range(len(point)):
        tree.incumbent[j] = tree.points[number % POINTS, j] = point[j]
    counts.best, counts.found = cost, number + 1
    return True


@inlined
def improve(lp: Lp, model: Model, sets: Sets, tree: Tree, least_gain: float) -> None:
    """Look for a good point near `lp.x`, with its integers rounded.

    Each spread-out set is halved around its mean until none is left. Then the point is optimised
    within its segments, and crosses the borders that it ends on, for as long as that gains.
    """
    counts, value, idle, found = tree.counts, math.inf, 0, tree.counts.found
    cutoff = counts.best + (_DETOUR * abs(counts.best) if len(sets.weights) else 0.0)
    for attempt in range(_MOST_LPS):
        weigh(lp, sets)
        if not _halve_sets(lp, sets):
            if attempt:
                offer(lp, model, tree, found)  # in place of those on the way there
            if idle == 2 or (attempt and len(sets.weights) == 0):
                break
            restore_root(lp, tree)
            _confine_sets(lp, sets, tree.segments)
        for j in tree.branchable[len(sets.start) - 1 :]:
            whole = min(max(np.floor(lp.x[j] + model.lean[j]), lp.lower[j]), lp.upper[j])
            lp.lower[j] = lp.upper[j] = whole
        bound, is_optimal = solve(lp, cutoff)
        if not is_optimal or bound == -math.inf:  # the latter at a distant bound
            break
        idle, value = idle + 1 if abs(value - bound) < least_gain else 0, bound


@routine
def _halve_sets(lp: Lp, sets: Sets) -> bool:
    """Says whether any set was spread out."""
    halved = False
    for j in range(len(lp.x), len(lp.lower)):
        first, last, mean = support(lp, sets, j)
        if is_spread(sets, first, last):
            reach, cell = (last - first) / 4, min(np.floor(mean), last - 1.0)
            low = min(max(np.floor(mean - reach + 0.5), float(first)), cell)
            high = max(min(np.floor(mean + reach + 0.5), float(last)), cell + 1.0)
            if low == first and high == last:
                low, high = cell, cell + 1.0
            if high - low == 1.0 and not sets.joined[int(low)]:
                low = high = low if mean < low + 0.5 else high
                if low > lp.lower[j] and sets.joined[int(low) - 1]:
                    low -= 1.0
                elif high < lp.upper[j] and sets.joined[int(high)]:
                    high += 1.0
            restrict(lp, sets, j, low, high)
            halved = True
    return halved


@routine
def _confine_sets(lp: Lp, sets: Sets, segments: Floats) -> None:
    """Keep each set to one segment: at a border, the one that it was not kept to last."""
    for s in range(len(segments)):
        j = len(lp.x) + s
        first, last, _ = support(lp, sets, j)
        low, high = int(lp.lower[j]), int(lp.upper[j])
        chosen = first = max(first, low)
        if last <= first:
            # Where two segments have an end each, the one beyond is a position further off.
            left = first - 1 if first == low or sets.joined[first - 1] else first - 2
            right = first if sets.joined[first] else first + 1
            has_left, has_right = (
                left >= low and sets.joined[left],
                right < high and sets.joined[right],
            )
            if has_left and (segments[s] == right or not has_right):
                chosen = left
            elif has_right:
                chosen = right
        segments[s] = chosen
        end = chosen + 1 if chosen < high and sets.joined[chosen] else chosen
        restrict(lp, sets, j, float(chosen), float(end))


@routine
def is_new_assignment(lp: Lp, model: Model, tree: Tree) -> bool:
    """Whether the integers of `lp.x` round to values that were not tried of late.

    Sets are dear to narrow, and wait until the integers are whole.
    """
    key = 17
    for j in tree.branchable[len(tree.segments) :]:
        whole = np.floor(lp.x[j] + model.lean[j])
        if len(tree.segments) and abs(lp.x[j] - whole) > 1e-6:
            return False
        key = (31 * key + int(whole)) % 1_000_000_007
    is_new = tree.tried[key % len(tree.tried)] != key
    tree.tried[key % len(tree.tried)] = key
    return is_new
