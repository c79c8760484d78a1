"""Kernels: where to branch, by pseudocosts that last from one search to the next.

A set is split at the mean of its weights, as in Beale and Tomlin, "Special facilities in a general
mathematical programming system for non-convex problems using ordered sets of variables".
"""

from __future__ import annotations

import math

from pyomo_dw.kernels.routines import routine
from pyomo_dw.pricing.pricers.general.mip.nodes import LARGEST_WHOLE
from pyomo_dw.pricing.pricers.general.mip.state import Lp, Sets, Tree

_WEIGHT = 1e-8  # the least that counts as positive
_PRIOR = 0.01  # observations that the mean of all pseudocosts counts for in each
_LEAST_DISTANCE = 1e-4


@routine
def weigh(lp: Lp, sets: Sets) -> None:
    """Work out the weight at each position of the sets."""
    (start, index, value), weights = sets.positions, sets.weights
    for position in range(len(weights)):
        weights[position] = 0.0
    for j in range(len(start) - 1 if len(weights) else 0):
        if lp.x[j] > 0.0:
            for k in range(start[j], start[j + 1]):
                weights[index[k]] += value[k] * lp.x[j]


@routine
def support(lp: Lp, sets: Sets, j: int) -> tuple[int, int, float]:
    """The first and last position of a set with weight (-1 if none), and their mean."""
    first, last, total, moment = -1, -1, 0.0, 0.0
    for position in range(int(lp.lower[j]), int(lp.upper[j]) + 1):
        weight = sets.weights[position]
        if weight > _WEIGHT:
            first, last = position if first < 0 else first, position
            total, moment = total + weight, moment + weight * position
    return first, last, moment / max(total, _WEIGHT)


@routine
def is_spread(sets: Sets, first: int, last: int) -> bool:
    return last - first > 1 or (last > first and not sets.joined[first])


@routine
def choose(lp: Lp, sets: Sets, tree: Tree, fraction: float) -> tuple[int, int]:
    """The column of the box to branch on (-1 if none) and its more promising side.

    An integer qualifies if it is more than `fraction` from whole. The rest is in `tree.choice`.
    """
    counts, chosen, near, highest = tree.counts, -1, 0, -1.0
    mean = (counts.gains + 1e-9) / (counts.observations + 1e-6)
    weigh(lp, sets)
    for k in range(len(tree.branchable)):
        j = tree.branchable[k]
        if j >= len(lp.x):
            first, last, centre = support(lp, sets, j)
            if not is_spread(sets, first, last):
                continue
            middle = min(max(math.floor(centre + 0.5), first + 1), last - 1)
            below = above = float(middle)
            if not sets.joined[middle]:
                above += 1.0
            elif not sets.joined[middle - 1]:
                below -= 1.0
            down = up = total = 0.0
            for position in range(first, last + 1):
                down += sets.weights[position] * max(position - below, 0.0)
                up += sets.weights[position] * max(above - position, 0.0)
                total += sets.weights[position]
            length = (sets.start[k + 1] - sets.start[k] - 1) * max(total, 1.0)
            down, up = down / length, up / length
        else:
            x = lp.x[j]
            if lp.place[j] < 0 or not lp.lower[j] < x < lp.upper[j] or abs(x) >= LARGEST_WHOLE:
                continue
            below = float(math.floor(x))
            above, down, up = below + 1.0, x - below, below + 1.0 - x
            if min(down, up) <= fraction:
                continue
        down, up = max(down, _LEAST_DISTANCE), max(up, _LEAST_DISTANCE)
        seen = tree.pseudocosts[k]
        falls = down * (seen[0, 0] + _PRIOR * mean) / (seen[0, 1] + _PRIOR) + 1e-5 * mean
        rises = up * (seen[1, 0] + _PRIOR * mean) / (seen[1, 1] + _PRIOR) + 1e-5 * mean
        if falls * rises > highest:
            chosen, near, highest = k, int(rises <= falls), falls * rises
            tree.choice[0, 0], tree.choice[0, 1] = below, down
            tree.choice[1, 0], tree.choice[1, 1] = above, up
    lp.counts.steps += 3 * len(tree.branchable) + 3 * len(sets.weights)
    return chosen, near


@routine
def observe(tree: Tree, k: int, side: int, distance: float, parent: float, bound: float) -> None:
    """Learn from a child's bound. An infeasible one counts as a large but finite gain."""
    counts = tree.counts
    reached = min(bound, counts.best)
    if reached == math.inf:
        reached = parent + 1.0 + 0.05 * abs(parent)
    gain = max(reached - parent, 0.0) / distance
    tree.pseudocosts[k, side, 0] += gain
    tree.pseudocosts[k, side, 1] += 1.0
    counts.gains += gain
    counts.observations += 1.0
