"""Kernels that carry a decision through the knapsacks and the linking rows."""

from __future__ import annotations

import numpy as np

from pyomo_dw.kernels.calls import bare_kernel
from pyomo_dw.model.problem import Ints
from pyomo_dw.search.lagrangian_tree.arrays import (
    FREE,
    LEAST,
    LOWER,
    MOST,
    ROOM,
    UPPER,
    Model,
    Node,
)


@bare_kernel
def propagate(model: Model, node: Node, queue: Ints, count: int, first_row: int, rows: int) -> bool:
    """Follow up the `count` variables in `queue`, just fixed, and `rows` rows with new sides.

    Says whether the node may still hold a solution. The rest of `queue` lists and marks rows.
    """
    value, state, n = node.value, node.state, len(node.value)
    n_items, marks = n - len(model.start) + 1, n + len(model.largest)
    for k in range(len(model.largest)):
        queue[marks + k] = 0
    for k in range(rows):
        queue[n + k], queue[marks + first_row + k] = first_row + k, 1
    done = 0
    while done < count or rows:
        if done == count:
            rows -= 1
            row = np.int64(queue[n + rows])
            queue[marks + row] = 0
            count = _scan_row(model, node, row, queue, count)
            if count < 0:
                return False
            continue
        v, done = queue[done], done + 1
        for e in range(model.column_start[v], model.column_start[v + 1]):
            at, change = model.column_row[e], model.column_entry[e] * (1.0 if value[v] else -1.0)
            state[LEAST if change > 0.0 else MOST, at] += change
            if not queue[marks + at]:
                queue[n + rows], queue[marks + at] = at, 1
                rows += 1
        if (v < n_items) != (value[v] == 1):
            continue  # an item left out, or a block opened, says nothing about the others
        block, room = model.block[v], -1.0
        if v < n_items:
            room = state[ROOM, block] = state[ROOM, block] - model.weight[v]
            if room < 0.0 or value[n_items + block] == 0:
                return False
            if value[n_items + block] == FREE:
                value[n_items + block], queue[count] = 1, n_items + block
                count += 1
        for item in range(model.start[block], model.start[block + 1]):
            if value[item] == FREE and model.weight[item] > room:
                value[item], queue[count] = 0, item
                count += 1
    return True


@bare_kernel
def _scan_row(model: Model, node: Node, row: int, queue: Ints, count: int) -> int:
    """Fix what the row's slack forces. Returns the queue's new length, or -1 if none is left."""
    state, value = node.state, node.value
    above = state[UPPER, row] - state[LEAST, row] if model.excess[row] == np.inf else np.inf
    below = state[MOST, row] - state[LOWER, row] if model.shortfall[row] == np.inf else np.inf
    if min(above, below) < 0.0:
        return -1
    if min(above, below) >= model.largest[row] or state[LEAST, row] == state[MOST, row]:
        return count
    first_whole = model.start[-1] if model.is_divisible else 0
    for e in range(model.row_start[row], model.row_start[row + 1]):
        v, entry = model.row_variable[e], model.row_entry[e]
        if v >= first_whole and value[v] == FREE and abs(entry) > min(above, below):
            value[v], queue[count] = (entry > 0.0) != (abs(entry) > above), v
            count += 1
    return count
