"""Kernels: the Lagrangian relaxation of the linking rows, and the volume algorithm on it.

The algorithm is that of Barahona and Anbil (2000). The weight of each new subgradient comes from
a bundle of two cuts, as in Frangioni, Gendron and Gorgone (2017).
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_dw.kernels.routines import entry, inlined, routine
from pyomo_dw.model.problem import Floats
from pyomo_dw.search.volume.design import Flows, Links, Workspace

_LEAST_WEIGHT, _MOST_WEIGHT = 0.01, 0.5
_PATIENCE = 20  # failures in a row before the step shrinks
_GROWTH, _SHRINKING = 1.1, 0.66  # of the step: after a clear success, and after some failures


@entry
def evaluate(
    flows: Flows,
    links: Links,
    space: Workspace,
    lower: Floats,
    upper: Floats,
    prices: Floats,
    cost_share: float,
    is_exact: bool,
) -> float:
    """The bound at these prices. Unless `is_exact`, an arc that stays shut gets a weaker value."""
    activity, (start, index, value), total = space.activity, links.setups, 0.0
    for i in range(len(prices)):
        activity[i] = 0.0
        if prices[i] != 0.0:
            total += prices[i] * (links.lower[i] if prices[i] > 0.0 else links.upper[i])
    for a in range(len(lower)):
        space.opened[a], space.values[a] = 0.0, math.inf
        if upper[a] == 0.0:
            continue
        fixed = cost_share * links.fixed[a]
        for k in range(start[a], start[a + 1]):
            fixed -= prices[index[k]] * value[k]
        count, gain, load = _gaining(flows, space, a, prices, cost_share)
        critical, share = -1.0, 0.0
        if load > 1.0 and (is_exact or gain > fixed or lower[a] > 0.0):
            critical, share, gain = _fill(flows, space, count)
        space.values[a] = fixed - gain
        if gain <= fixed and lower[a] == 0.0:
            continue
        space.opened[a], total = 1.0, total + fixed - gain
        for k in range(start[a], start[a + 1]):
            activity[index[k]] += value[k]
        for t in range(count):
            if space.ratio[t] >= critical:
                j, amount = space.index[t], 1.0 if space.ratio[t] > critical else share
                activity[flows.rows[j, 0]] += amount * flows.entries[j, 0]
                activity[flows.rows[j, 1]] += amount * flows.entries[j, 1]
    return total


@inlined
def _gaining(
    flows: Flows, space: Workspace, a: int, prices: Floats, cost_share: float
) -> tuple[int, float, float]:
    """List the arc's flows that gain. Returns their number, gain and weight."""
    rows, entries, cost, index, gains = (
        flows.rows,
        flows.entries,
        flows.cost,
        space.index,
        space.gain,
    )
    count, total, load = 0, 0.0, 0.0
    for j in range(flows.start[a], flows.start[a + 1]):
        gain = prices[rows[j, 0]] * entries[j, 0] + prices[rows[j, 1]] * entries[j, 1]
        gain -= cost_share * cost[j]
        index[np.uint64(count)], gains[np.uint64(count)] = j, gain
        count += gain > 0.0
    for t in range(count):
        total, load, space.ratio[t] = total + gains[t], load + flows.weight[index[t]], 0.0
    return count, total, load


@inlined
def _fill(flows: Flows, space: Workspace, count: int) -> tuple[float, float, float]:
    """The critical ratio of gain to weight, the share taken of flows that have it, and the gain."""
    ratios, weights = space.undecided[0], space.undecided[1]
    for t in range(count):
        weights[t] = flows.weight[space.index[t]]
        ratios[t] = space.ratio[t] = space.gain[t] / weights[t]
    left, room, critical, share = count, 1.0, 0.0, 0.0
    while left > 0:
        pivot, above, level, kept = ratios[left // 2], 0.0, 0.0, 0
        for t in range(left):
            above += weights[t] * (ratios[t] > pivot)
            level += weights[t] * (ratios[t] == pivot)
        if above <= room < above + level:
            critical, share = pivot, (room - above) / level
            break
        is_higher = above > room
        if not is_higher:
            room = max(room - above - level, 0.0)
        for t in range(left):
            ratio = ratios[t]
            ratios[np.uint64(kept)], weights[np.uint64(kept)] = ratio, weights[t]
            kept += ratio > pivot if is_higher else ratio < pivot
        left = kept
    gain = critical  # the dual value, which holds whatever rounding did to the choice
    for t in range(count):
        gain += max(space.gain[t] - critical * flows.weight[space.index[t]], 0.0)
    return critical, share, gain


@entry
def ascend(
    flows: Flows,
    links: Links,
    space: Workspace,
    lower: Floats,
    upper: Floats,
    centre: Floats,
    activity: Floats,
    opened: Floats,
    is_cold: bool,
    step: float,
    iterations: int,
    cutoff: float,
) -> tuple[float, float, int]:
    """Improve the prices `centre`, and average what the arcs do into `activity` and `opened`.

    Returns the bound, the next step and the iterations made.
    """
    trial, metric, best, error, failures = space.trial, links.metric, -math.inf, 0.0, 0
    for i in range(len(trial)):
        trial[i] = centre[i]
    for done in range(1, iterations + 1):
        bound = evaluate(flows, links, space, lower, upper, trial, 1.0, np.bool_(False))
        if done == 1 and is_cold:
            _average(space, activity, opened, np.float64(1.0))
        new = both = old = new_rise = old_rise = 0.0
        for i in range(len(trial)):
            fresh = _violation(links, i, trial[i], space.activity[i])
            mean, move = _violation(links, i, centre[i], activity[i]), trial[i] - centre[i]
            new, both = new + metric[i] * fresh * fresh, both + metric[i] * fresh * mean
            old += metric[i] * mean * mean
            new_rise, old_rise = new_rise + fresh * move, old_rise + mean * move
        new_error = bound - new_rise - best  # of the new cut, at the centre
        if bound > best:
            error, new_error = max(error + old_rise - (bound - best), 0.0), 0.0
            best, failures, step = bound, 0, step * (_GROWTH if both >= 0.0 else 1.0)
            for i in range(len(trial)):
                centre[i] = trial[i]
        else:
            failures += 1
            step *= _SHRINKING if failures % _PATIENCE == 0 else 1.0
        if best >= cutoff:
            return best, step, done
        weight = (old - both + (error - new_error) / step) / max(new - 2.0 * both + old, 1e-300)
        weight = min(max(weight, _LEAST_WEIGHT), _MOST_WEIGHT)
        error += weight * (new_error - error)
        _average(space, activity, opened, weight)
        for i in range(len(trial)):
            price = centre[i] + step * metric[i] * _violation(links, i, centre[i], activity[i])
            trial[i] = min(max(price, links.least[i]), links.most[i])
    return best, step, iterations


@routine
def _violation(links: Links, i: int, price: float, activity: float) -> float:
    """As the price sees it: zero where it cannot move that way."""
    side = min(max(activity, links.lower[i]), links.upper[i])
    side = links.lower[i] if price > 0.0 else links.upper[i] if price < 0.0 else side
    is_stuck = price >= links.most[i] if side > activity else price <= links.least[i]
    return 0.0 if is_stuck else side - activity


@routine
def _average(space: Workspace, activity: Floats, opened: Floats, weight: float) -> None:
    for i in range(len(activity)):
        activity[i] = weight * space.activity[i] + (1.0 - weight) * activity[i]
    for a in range(len(opened)):
        opened[a] = weight * space.opened[a] + (1.0 - weight) * opened[a]
