"""Compiled construction of decision diagrams, whose arrays `diagram.py` describes."""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_dw.kernels.calls import kernel
from pyomo_dw.model.problem import Floats, Ints

_MIX = -7046029254386353131  # 2**64 over the golden ratio, which spreads a hash over all bits


@kernel
def greedy_order(by_row: Any, by_column: Any, restarts: Ints, order: Ints) -> None:
    """Always the variable that does most to finish the open rows and least to open others.

    Where none does any good, the first of `restarts` that is still to place comes next.
    """
    (row_start, cols), (col_start, rows) = by_row, by_column
    score, left = np.empty(len(order)), np.empty(len(row_start) - 1)
    for j in range(len(order)):
        score[j] = 0.0
    for i in range(len(left)):
        left[i] = row_start[i + 1] - row_start[i]
        for e in range(row_start[i], row_start[i + 1]):
            score[cols[e]] -= 0.25 / left[i]
    restart = 0
    for k in range(len(order)):
        best = 0
        for j in range(len(order)):
            if score[j] > score[best]:
                best = j
        if score[best] <= 0.0 and len(restarts):
            while score[restarts[restart]] == -np.inf:
                restart += 1
            best = restarts[restart]
        order[k], score[best] = best, -np.inf
        for f in range(col_start[best], col_start[best + 1]):
            i = rows[f]
            is_open = left[i] < row_start[i + 1] - row_start[i]
            change = 1.0 / max(left[i] - 1.0, 1.0) - (1.0 if is_open else -0.25) / left[i]
            left[i] -= 1.0
            for e in range(row_start[i], row_start[i + 1]):
                score[cols[e]] += change


@kernel
def _distinct(keys: Ints, count: int, length: int, table: Ints, mask: int) -> int:
    """The number of the first key that equals key `count`. The table remembers a new one."""
    digest = 0
    for s in range(length):
        digest += keys[count, s] * ((s * _MIX >> 7) * (s + 3) | 1)
    place = (digest * _MIX >> 32) & mask
    while table[place]:
        differ = 0
        for s in range(length):
            differ |= keys[table[place], s] ^ keys[count, s]
        if not differ:
            return table[place]
        place = (place + 1) & mask
    table[place] = count
    return count


@kernel
def _clear(table: Ints, count: int) -> int:
    """Make room for so many keys. Returns the mask of a place in the table."""
    size = 4
    while size < 2 * count:
        size *= 2
    for place in range(size):
        table[place] = 0
    return size - 1


@kernel
def intersect(old: Any, first: Ints, entries: Ints, states: Ints, table: Ints, new: Any) -> bool:
    """Top down: the paths of `old` that meet some rows. False if `new` or `states` is too small.

    A state is a node of `old` and the activities of the open rows, each in its slot. Layer k has
    the entries from `first[k]` on: see `diagram._entries`.
    """
    sizes, old_widths, old_children = old
    _, widths, children = new
    above, below, length = states[0], states[1], states.shape[2]
    for s in range(length):
        above[1, s] = s == 0
    widths[0], arc, old_arc = 2, 0, 0
    for k in range(len(sizes)):
        if arc + widths[k] * sizes[k] > len(children):
            return False
        count, mask = 1, _clear(table, min(widths[k] * sizes[k], len(below)))
        for node in range(widths[k]):
            for value in range(sizes[k]):
                child = 0
                if node:
                    child = old_children[old_arc + above[node, 0] * sizes[k] + value]
                if child:
                    for s in range(length):
                        below[count, s] = above[node, s]
                    below[count, 0] = child
                    for e in range(first[k], first[k + 1]):
                        activity = below[count, entries[e, 0]] + entries[e, 1] * value
                        if activity < entries[e, 2] or activity > entries[e, 3]:
                            child = 0
                            break
                        is_safe = entries[e, 4] <= activity <= entries[e, 5]
                        below[count, entries[e, 0]] = entries[e, 6] if is_safe else activity
                if child:
                    child = _distinct(below, count, length, table, mask)
                    count += child == count
                    if count == len(below):
                        return False
                children[arc] = child
                arc += 1
        old_arc += old_widths[k] * sizes[k]
        widths[k + 1], above, below = count, below, above
    return True


@kernel
def intersect_sum(
    old: Any, a: Ints, lower: int, upper: int, rest: Floats, states: Ints, table: Ints, new: Any
) -> bool:
    """As `intersect`, for one row. Per node of `old`, `rest` has the least and most still to come.

    That makes far fewer states than the variables' bounds would, which matters for a long row.
    """
    sizes, old_widths, old_children = old
    _, widths, children = new
    above, below = states[0], states[1]
    above[1, 0], above[1, 1] = 1, 0
    widths[0], arc, old_arc, old_start = 2, 0, 0, 0
    for k in range(len(sizes)):
        if arc + widths[k] * sizes[k] > len(children):
            return False
        count, mask = 1, _clear(table, min(widths[k] * sizes[k], len(below)))
        old_start += old_widths[k]
        for node in range(widths[k]):
            for value in range(sizes[k]):
                children[arc], arc = 0, arc + 1
                child = old_children[old_arc + above[node, 0] * sizes[k] + value] if node else 0
                if not child:
                    continue
                least, most = int(rest[0, old_start + child]), int(rest[1, old_start + child])
                activity = above[node, 1] + a[k] * value
                if activity + least > upper or activity + most < lower:
                    continue
                is_safe = activity + least >= lower and activity + most <= upper
                below[count, 0], below[count, 1] = child, lower - least if is_safe else activity
                children[arc - 1] = _distinct(below, count, states.shape[2], table, mask)
                count += children[arc - 1] == count
                if count == len(below):
                    return False
        old_arc += old_widths[k] * sizes[k]
        widths[k + 1], above, below = count, below, above
    return True


@kernel
def reduce(diagram: Any, keys: Ints, table: Ints, renamed: Ints) -> int:
    """Bottom up: merge the nodes that have the same completions, and those that have none.

    The children move to the end of their array. Returns where they now begin.
    """
    sizes, widths, children = diagram
    arc = out = len(children)
    renamed[len(sizes) & 1, 0], renamed[len(sizes) & 1, 1] = 0, 1
    for k in range(len(sizes) - 1, -1, -1):
        size, count, mask = sizes[k], 1, _clear(table, widths[k])
        arc -= widths[k] * size
        for node in range(widths[k]):
            alive = 0
            for value in range(size):
                keys[count, value] = renamed[1 - (k & 1), children[arc + node * size + value]]
                alive |= keys[count, value]
            renamed[k & 1, node] = _distinct(keys, count, size, table, mask) if alive else 0
            count += renamed[k & 1, node] == count
        widths[k] = count
        out -= count * size
        for node in range(count):
            for value in range(size):
                children[out + node * size + value] = keys[node, value] if node else 0
    return out
