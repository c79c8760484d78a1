"""Depth-first search for the cheapest exact cover, pruned by reduced costs."""

from __future__ import annotations

import numpy as np

from pyomo_dw.kernels.calls import kernel
from pyomo_dw.model.problem import Floats, Ints


@kernel
def cheapest_cover(
    masks: Ints,
    indptr: Ints,
    items: Ints,
    part: Ints,
    excess: Floats,
    cost: Floats,
    idle_excess: Floats,
    idle_cost: Floats,
    members: Ints,
    n_items: int,
    room: float,
    cutoff: float,
    steps: int,
    best: Ints,
) -> tuple[int, int]:
    """Cover each item once, with at most `members` columns of each part and its others idle.

    `masks` has a column's items as bits. Columns come sorted by `excess`, whose sum must stay
    within `room`; room shrinks as the cutoff does. The best cover below `cutoff` goes to `best`.
    Returns its length (-1 without one), and the steps left (negative if they did not suffice).
    """
    n, depth, length = len(cost), 0, -1
    alive = np.empty(8 * n + 1024, dtype=np.int64)  # a stack of each level's compatible columns
    first, cursor = np.zeros(n_items + 3, dtype=np.int64), np.zeros(n_items + 3, dtype=np.int64)
    item, chosen = np.zeros(n_items + 3, dtype=np.int64), np.zeros(n_items + 3, dtype=np.int64)
    spent, paid = np.zeros(n_items + 3), np.zeros(n_items + 3)
    count, covered = np.zeros(n_items, dtype=np.int64), np.zeros(n_items, dtype=np.int64)
    share, dead_ends = np.zeros(n_items), np.zeros(n_items)
    for k in range(n):
        alive[k] = k
    first[1], item[0] = n, -1
    while depth >= 0 and steps >= 0:
        if (
            item[depth] < 0
        ):  # a new level: bound it, and pick an item with few columns that often fails
            for i in range(n_items):
                count[i], share[i] = 0, np.inf
            widest, fewest = 0, np.inf
            for slot in range(first[depth], first[depth + 1]):
                k = alive[slot]
                size = indptr[k + 1] - indptr[k]
                widest, each, steps = max(widest, size), excess[k] / size, steps - size
                for e in range(indptr[k], indptr[k + 1]):
                    count[items[e]] += 1
                    share[items[e]] = min(share[items[e]], each)
            least, left, free, steps = spent[depth], 0, 0, steps - n_items - len(members)
            for i in range(n_items):
                if not covered[i]:
                    least, left = least + share[i], left + 1
                    dead_ends[i] += count[i] == 0
                    choices = (count[i] - 1) / (1.0 + dead_ends[i])
                    if choices < fewest:
                        item[depth], fewest = i, choices
            total = paid[depth]
            for p in range(len(members)):
                free += members[p]
                if members[p] and not left:
                    least += members[p] * idle_excess[p]
                    total += members[p] * idle_cost[p]
            if not left and least <= room and total < cutoff:
                room, cutoff, length = room - (cutoff - total), total, depth
                for level in range(depth):
                    best[level] = chosen[level]
            is_open = left > 0 and least <= room and free * widest >= left
            cursor[depth] = first[depth] if is_open else first[depth + 1]
        else:  # back from a child
            k = chosen[depth]
            members[part[k]] += 1
            for e in range(indptr[k], indptr[k + 1]):
                covered[items[e]] = 0
        k, word, bit = -1, item[depth] // 62, 1 << (item[depth] % 62)
        while k < 0 and cursor[depth] < first[depth + 1]:
            if masks[alive[cursor[depth]], word] & bit:
                k = alive[cursor[depth]]
            cursor[depth] += 1
        if k < 0 or spent[depth] + excess[k] > room:
            depth -= 1
            continue
        chosen[depth], top = k, first[depth + 1]
        spent[depth + 1], paid[depth + 1] = spent[depth] + excess[k], paid[depth] + cost[k]
        members[part[k]] -= 1
        for e in range(indptr[k], indptr[k + 1]):
            covered[items[e]] = 1
        if 2 * top - first[depth] > len(alive):
            larger = np.empty(2 * len(alive), dtype=np.int64)
            for slot in range(top):
                larger[slot] = alive[slot]
            alive = larger
        for slot in range(first[depth], first[depth + 1]):
            other, shared = alive[slot], 0
            if spent[depth + 1] + excess[other] > room:
                break
            for w in range(masks.shape[1]):
                shared |= masks[k, w] & masks[other, w]
            if not shared and members[part[other]]:
                alive[top] = other
                top += 1
            steps -= 1
        depth += 1
        first[depth + 1], item[depth] = top, -1
    return length, steps
