"""Kernels that improve a node's prices by deflected subgradient steps."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_dw.kernels.calls import bare_kernel
from pyomo_dw.model.problem import Floats, Ints
from pyomo_dw.pricing.pricers.packing.knapsack_core import Items
from pyomo_dw.search.lagrangian_tree.arrays import PRICE, Model, Node, Subproblem
from pyomo_dw.search.lagrangian_tree.subproblem import (
    ACTIVITY,
    CHEAPEST,
    DEAREST,
    HIGH,
    LOW,
    TRIAL,
    evaluate,
    load,
)

_SLOPE, _DIRECTION = 7, 8  # more lines of `Subproblem.rows`
_SHRINK = 0.7  # of the step, after some have failed in a row
_MOMENTUM = 0.5  # the share of the last direction that is always kept
_DEFLECTION = 1.2  # more is kept against a zigzag (Camerini, Fratta and Maffioli 1975)
_SHORTEST = 0.1  # of the subgradient's square: a shorter direction would make the step explode
_LOOK = 10  # steps between looks at the pace of the ascent


class Plan(NamedTuple):
    steps: int  # at most
    patience: int  # failed steps before they shrink
    hope: float  # it ends if this many times its last gain would not be enough
    sight: float = np.inf  # see `load`


@bare_kernel
def ascend(
    model: Model,
    node: Node,
    sub: Subproblem,
    items: Items,
    plan: Plan,
    enough: float,
    target: float,
    best_cost: float,
    stop: Ints,
) -> tuple[float, float, int]:
    """Load the node and improve its prices, by Polyak's steps towards a bound of `target`.

    Returns the best bound, the cost of `sub.found` if that fell below `best_cost`, and the steps.
    """
    load(model, node, sub, items, plan.sight)
    if not sub.counts[2]:  # which must mean that nothing is free
        load(model, node, sub, items, np.float64(np.inf))
    for k in range(sub.counts[2]):
        sub.share[k] = 0.0
    for row in range(len(model.largest)):
        sub.rows[_DIRECTION, row] = 0.0
    best = earlier = -np.inf
    pace, failures, step = 1.0, 0, 0
    while True:
        bound, step, failures = evaluate(model, node, sub, items), step + 1, failures + 1
        if bound > best:
            best, failures = bound, 0
            for row in range(len(model.largest)):
                node.state[PRICE, row] = sub.rows[TRIAL, row]
        if failures == plan.patience:
            pace, failures = pace * _SHRINK, 0
        cost = _measure(model, sub, float(step))  # later solutions weigh more
        if cost < best_cost:
            best_cost = cost
            for v in range(len(node.value)):
                sub.found[v] = node.value[v] == 1
            for k in range(sub.counts[2]):
                sub.found[sub.variable[k]] = sub.x[k]
        if step % _LOOK == 0:
            if (best - earlier) * plan.hope < enough - best:
                break
            earlier = best
        if best >= enough or step >= plan.steps or stop[0]:
            break
        if not _move(sub.rows, model.metric, pace * (target - bound)):
            break
    for k in range(sub.counts[2]):
        sub.share[k] *= 2.0 / (step * (step + 1))
    return best, best_cost, step


@bare_kernel
def _move(rows: Floats, metric: Floats, gain: float) -> bool:
    """Step far enough to gain this much, were the bound linear. False at an optimum."""
    along = old = new = 0.0
    for row in range(len(metric)):
        slope, direction = rows[_SLOPE, row], rows[_DIRECTION, row]
        along += metric[row] * slope * direction
        old, new = old + metric[row] * direction * direction, new + metric[row] * slope * slope
    if new == 0.0:
        return False
    kept, norm = max(_MOMENTUM, -_DEFLECTION * along / old) if old > 0.0 else 0.0, 0.0
    for row in range(len(metric)):
        direction = rows[_SLOPE, row] + kept * rows[_DIRECTION, row]
        if rows[TRIAL, row] >= rows[DEAREST, row]:
            direction = min(direction, 0.0)
        if rows[TRIAL, row] <= rows[CHEAPEST, row]:
            direction = max(direction, 0.0)
        rows[_DIRECTION, row] = direction
        norm += metric[row] * direction * direction
    length = gain / max(norm, _SHORTEST * new)
    for row in range(len(metric)):
        price = rows[TRIAL, row] + length * metric[row] * rows[_DIRECTION, row]
        rows[TRIAL, row] = min(max(price, rows[CHEAPEST, row]), rows[DEAREST, row])
    return True


@bare_kernel
def _measure(model: Model, sub: Subproblem, weight: float) -> float:
    """Add `sub.x` to the mean, and find the subgradient. Returns its cost, if it is a solution."""
    rows, x, cost = sub.rows, sub.x, sub.cost[-1]
    for row in range(len(model.largest)):
        rows[ACTIVITY, row] = 0.0
    taken = 0
    for k in range(sub.counts[2]):
        sub.queue[np.uint64(taken)] = k
        taken += x[k] > 0.0
    for at in range(taken):
        one = sub.queue[at]
        rows[ACTIVITY, sub.job[one]] += x[one]
        sub.share[one] += weight * x[one]
        cost += sub.cost[one] * x[one]
    for e in range(sub.counts[3]):
        rows[ACTIVITY, sub.side_row[e]] += sub.side_entry[e] * x[sub.side_variable[e]]
    for row in range(len(model.largest)):
        price = rows[TRIAL, row]
        short, spare = rows[LOW, row] - rows[ACTIVITY, row], rows[HIGH, row] - rows[ACTIVITY, row]
        if short > 0.0:
            cost += short * model.shortfall[row]
        if spare < 0.0:
            cost -= spare * model.excess[row]
        slope = short if price > 0.0 else spare if price < 0.0 else max(short, min(spare, 0.0))
        if price >= rows[DEAREST, row]:
            slope = min(slope, 0.0)
        if price <= rows[CHEAPEST, row]:
            slope = max(slope, 0.0)
        rows[_SLOPE, row] = slope
    return cost
