"""Where jobs are optional and weigh the same everywhere: choose them first, then pack them.

The choice is the best for all capacities together. Packing fills one block after the other as
tightly as it can (Pisinger 1999), and if all fits, that is an optimum.
"""

from __future__ import annotations

import math

import numpy as np

from pyomo_dw.model.problem import Bools
from pyomo_dw.search.lagrangian_tree.arrays import FREE, PRICE, ROOM, Node
from pyomo_dw.search.lagrangian_tree.relaxation import ONCE, Relaxation
from pyomo_dw.search.lagrangian_tree.root import cheapest_costs

_TRIES = 8
_HEAVY_FIRST = 0.5  # the most, in units of weight, that a block gives up to keep light items free


def fill(relaxation: Relaxation, start: Node, rng: np.random.Generator) -> None:
    """Offer a few packings of the jobs that are best for this node."""
    model, sub, node = relaxation.model, relaxation.sub, start.copy()
    node.state[PRICE, : model.n_jobs] = cheapest_costs(model)
    bound = relaxation.bound(node, ONCE, math.inf, 0.0)
    n_items, count = sub.counts[1:3]
    is_wanted = np.ones(len(model.largest) + 1, dtype=bool)
    is_wanted[sub.job[n_items:count]] = sub.x[n_items:count] == 0
    for _ in range(_TRIES):
        if bound < relaxation.cutoff():
            _pack(relaxation, node, is_wanted[model.job], rng)


def _pack(relaxation: Relaxation, node: Node, is_wanted: Bools, rng: np.random.Generator) -> None:
    model = relaxation.model
    blocks = np.flatnonzero(np.diff(model.start))
    blocks = blocks[np.argsort(node.state[ROOM, blocks] * rng.uniform(0.5, 1.0, len(blocks)))]
    # The second turn gives what room is left to the other jobs, by their profits.
    for is_first in (True, False):
        for block in blocks.tolist():
            items = np.arange(*model.start[block : block + 2])
            items = items[(node.value[items] == FREE) & (is_wanted[items] | (not is_first))]
            if not len(items):
                continue
            weight, profit = model.weight[items], -model.cost[items]
            if is_first:
                bonus = weight * weight * rng.uniform(0.5, 1.0, len(items))
                profit = weight + _HEAVY_FIRST * bonus / (
                    weight.max() * node.state[ROOM, block] or 1.0
                )
            taken = items[relaxation.pack(node, block, weight, profit)]
            node = relaxation.with_values(node, taken, 1) or node
    rest = relaxation.with_values(node, np.arange(model.start[-1]), 0)
    if rest is not None:
        relaxation.bound(rest, ONCE, math.inf, 0.0)
