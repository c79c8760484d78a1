"""Kernels: taking up the LP's solution as a point of the block, and improving a point."""

from __future__ import annotations

import math

from pyomo_dw.pricing.pricers.general.mip.branching import support, weigh
from pyomo_dw.pricing.pricers.general.mip.compiling import inlined, routine
from pyomo_dw.pricing.pricers.general.mip.nodes import restore_root, restrict
from pyomo_dw.pricing.pricers.general.mip.propagation import meets_rows
from pyomo_dw.pricing.pricers.general.mip.simplex import solve
from pyomo_dw.pricing.pricers.general.mip.state import POINTS, Lp, Model, Sets, Tree

_CROSSINGS = 30  # of the borders between segments, in one local search


@routine
def offer(lp: Lp, model: Model, tree: Tree) -> bool:
    """Round and check `lp.x`, and keep it if it is the best. Says whether it was."""
    counts, point, cost = tree.counts, lp.ratios[: len(tree.incumbent)], 0.0
    for j in range(len(point)):
        x = min(max(lp.x[j], lp.lower[j]), lp.upper[j])
        point[j] = float(math.floor(x + 0.5)) if model.integer[j] else x
        cost += lp.cost[j] * point[j]
    if not (cost < counts.best - 1e-12 * abs(cost) and meets_rows(lp, model, point)):
        return False
    for j in range(len(point)):
        tree.incumbent[j] = tree.points[counts.found % POINTS, j] = point[j]
    counts.best, counts.found = cost, counts.found + 1
    return True


@inlined
def polish(lp: Lp, model: Model, sets: Sets, tree: Tree, least_gain: float) -> None:
    """Keep the incumbent's integers, optimise within its segments, and cross where that ends."""
    counts, n_sets, starts = tree.counts, len(sets.start) - 1, lp.lower[len(lp.x) :]
    was_found, previous, idle = counts.found, tree.segments, 0
    for _ in range(_CROSSINGS):
        restore_root(lp, tree)
        for j in range(len(tree.incumbent)):
            lp.x[j] = tree.incumbent[j]
            if model.integer[j]:
                lp.lower[j] = lp.upper[j] = tree.incumbent[j]
        weigh(lp, sets)
        for k in range(n_sets):
            j = tree.branchable[k]
            first, last, _ = support(lp, sets, j)
            if first == last and previous[k] == first:
                first -= 1
            previous[k] = max(min(first, lp.upper[j] - 1.0), starts[k])
            restrict(lp, sets, j, previous[k], min(previous[k] + 1.0, lp.upper[j]))
        before = counts.best
        if solve(lp, before)[1] and offer(lp, model, tree) and counts.found > was_found + 1:
            counts.found -= 1  # the way there is of no interest
            for j in range(len(tree.incumbent)):
                tree.points[was_found % POINTS, j] = tree.incumbent[j]
        idle = idle + 1 if counts.best > before - least_gain else 0
        if idle == 2 or n_sets == 0:
            break
