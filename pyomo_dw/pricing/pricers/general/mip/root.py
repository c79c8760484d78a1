"""Kernels: the costs and bounds with which a search begins."""

from __future__ import annotations

import math

import numpy as np

from pyomo_dw.kernels.routines import boolean, inlined, int64, routine
from pyomo_dw.model.problem import Floats
from pyomo_dw.pricing.pricers.general.mip.nodes import push, restrict
from pyomo_dw.pricing.pricers.general.mip.propagation import propagate, wake
from pyomo_dw.pricing.pricers.general.mip.state import Lp, Model, Search, Sets

_WHOLE = 1e-6


@routine
def pose(state: Search, cost: Floats, lower: Floats, upper: Floats, relaxed: bool) -> None:
    """Open the root, unless the bounds alone are infeasible."""
    lp, model, tree = state.lp, state.model, state.tree
    counts, size, waiting, feasible = tree.counts, 0.0, int64(0), True
    if not counts.is_tightened:
        counts.is_tightened = True
        _tighten_block(lp, model)
    counts.open = counts.nodes = counts.found = counts.credit = 0
    for k in range(len(tree.tried)):
        tree.tried[k] = -1
    counts.best, counts.floor, counts.latest = counts.cutoff, math.inf, -1
    for j in range(len(lp.x)):
        low, high = model.limits[0, j], model.limits[1, j]
        if j < len(model.scale):
            scale = model.scale[j]
            lp.cost[j] = cost[j] * scale
            size = max(size, abs(lp.cost[j]))
            least, most = lower[j] / scale, upper[j] / scale
            if model.integer[j] and not relaxed:
                least, most = np.ceil(least - _WHOLE), np.floor(most + _WHOLE)
            feasible &= max(low, least) <= min(high, most) + lp.tolerance[j]
            low, high = min(max(low, least), most), max(min(high, most), least)
        lp.lower[j], lp.upper[j] = low, high
        if not relaxed and (low != model.limits[0, j] or high != model.limits[1, j]):
            waiting = wake(lp, model, j, waiting, boolean(False))
    feasible &= propagate(lp, model, waiting, boolean(False))
    feasible &= _open_sets(lp, state.sets, relaxed)
    for j in range(len(lp.lower)):
        tree.root[0, j], tree.root[1, j] = lp.lower[j], lp.upper[j]
    lp.counts.cost_size = size if size > 0.0 else 1.0
    lp.counts.reach = 1e-3 * lp.counts.cost_size
    lp.counts.steps += 6 * len(lp.x)
    if feasible:
        slot = push(lp, tree, state.nodes, -math.inf)
        for i in range(len(lp.head)):
            lp.duals[i], state.nodes.basis[slot, i] = 0.0, tree.root_basis[i]


@routine
def _tighten_block(lp: Lp, model: Model) -> None:
    """Replace the block's bounds by those that its rows imply, which leaves few infinite."""
    waiting = int64(0)
    for j in range(len(lp.x)):
        low, high = model.limits[0, j], model.limits[1, j]
        if model.integer[j]:
            low, high = np.ceil(low - _WHOLE), np.floor(high + _WHOLE)
        lp.lower[j], lp.upper[j] = low, high
        waiting = wake(lp, model, j, waiting, boolean(True))
    feasible = propagate(lp, model, waiting, boolean(True))
    for j in range(len(lp.x)):
        model.limits[0, j], model.limits[1, j] = lp.lower[j], lp.upper[j]
    if not feasible:
        model.limits[0, 0], model.limits[1, 0] = 1.0, 0.0


@inlined
def _open_sets(lp: Lp, sets: Sets, relaxed: bool) -> bool:
    """Give each set the positions next to the members that cannot be zero, if there are any."""
    start, index, _ = sets.members
    feasible = True
    for s in range(len(sets.start) - 1):
        j, first, last = len(lp.x) + s, sets.start[s], sets.start[s + 1] - 1
        lp.lower[j], lp.upper[j] = first, last
        for position in range(sets.start[s], sets.start[s] if relaxed else sets.start[s + 1]):
            for k in range(start[position], start[position + 1]):
                if lp.lower[index[k]] > lp.tolerance[index[k]]:
                    first, last = max(first, position - 1), min(last, position + 1)
        feasible &= first <= last
        if feasible:
            restrict(lp, sets, j, float(first), float(last))
    for member in index:
        feasible &= lp.lower[member] <= lp.upper[member] + lp.tolerance[member]
        if lp.lower[member] <= lp.tolerance[member]:
            lp.lower[member] = 0.0
    return feasible
