"""Kernels: the open nodes of a search, in a binary heap. The node in hand is the LP's bounds."""

from __future__ import annotations

import math

from pyomo_dw.kernels.routines import routine
from pyomo_dw.pricing.pricers.general.mip.state import Lp, Nodes, Sets, Tree

LARGEST_WHOLE = 1e7  # a box has single precision, and does not hold larger bounds


@routine
def push(lp: Lp, tree: Tree, nodes: Nodes, bound: float) -> int:
    """Store the node in hand, and return its slot."""
    heap, at = nodes.heap, tree.counts.open
    slot = heap[at]
    tree.counts.open += 1
    while at > 0 and nodes.bound[heap[(at - 1) // 2]] >= bound:
        heap[at] = heap[(at - 1) // 2]
        at = (at - 1) // 2
    heap[at], nodes.bound[slot], nodes.origin[slot, 0] = slot, bound, -1.0
    nodes.previous[slot], tree.counts.latest = tree.counts.latest, slot
    for k in range(len(tree.branchable)):
        lower, upper = lp.lower[tree.branchable[k]], lp.upper[tree.branchable[k]]
        nodes.box[slot, k, 0] = lower if abs(lower) <= LARGEST_WHOLE else -math.inf
        nodes.box[slot, k, 1] = upper if abs(upper) <= LARGEST_WHOLE else math.inf
    for i in range(len(lp.head)):
        nodes.basis[slot, i] = lp.head[i]
    lp.counts.steps += 100 + 2 * len(tree.branchable)
    return slot


@routine
def pop(lp: Lp, sets: Sets, tree: Tree, nodes: Nodes, limit: float) -> int:
    """Give the LP the bounds of the next node, whose slot is valid until the next push.

    That is the latest of the present descent with a bound below `limit`, since its basis is only a
    few pivots away; or else the best of all.
    """
    heap, size, slot = nodes.heap, tree.counts.open - 1, tree.counts.latest
    while slot >= 0 and nodes.bound[slot] >= limit:
        slot = nodes.previous[slot]
    tree.counts.latest, at = (nodes.previous[slot], size) if slot >= 0 else (-1, 0)
    while at > 0 and heap[at] != slot:
        at -= 1
    slot = heap[at]
    while at > 0:
        heap[at] = heap[(at - 1) // 2]
        at = (at - 1) // 2
    moved = heap[size]
    while 2 * at + 1 < size:
        child = 2 * at + 1
        if child + 1 < size and nodes.bound[heap[child + 1]] < nodes.bound[heap[child]]:
            child += 1
        if nodes.bound[heap[child]] >= nodes.bound[moved]:
            break
        heap[at], at = heap[child], child
    heap[at], heap[size], tree.counts.open = moved, slot, size
    restore_root(lp, tree)
    for k in range(len(tree.branchable)):
        j = tree.branchable[k]
        lower, upper = nodes.box[slot, k, 0], nodes.box[slot, k, 1]
        restrict(lp, sets, j, max(lp.lower[j], lower), min(lp.upper[j], upper))
    return slot


@routine
def restore_root(lp: Lp, tree: Tree) -> None:
    for bounds, root in ((lp.lower, tree.root[0]), (lp.upper, tree.root[1])):
        for j in range(len(bounds)):
            bounds[j] = root[j]
    lp.counts.steps += 100 + len(lp.lower) // 2 + 3 * len(tree.branchable)


@routine
def restrict(lp: Lp, sets: Sets, j: int, lower: float, upper: float) -> None:
    """Narrow the bounds of an integer, or the positions of a set, which shuts its other members."""
    if j >= len(lp.x):
        start, index, _ = sets.members
        for first, end in ((lp.lower[j], lower), (upper + 1.0, lp.upper[j] + 1.0)):
            for k in range(start[int(first)], start[int(end)]):
                lp.upper[index[k]] = 0.0
            lp.counts.steps += (start[int(end)] - start[int(first)]) // 2
    lp.lower[j], lp.upper[j] = lower, upper
