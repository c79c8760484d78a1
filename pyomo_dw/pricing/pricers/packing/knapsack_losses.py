"""Kernels for a knapsack's conditional optima: what it loses when one item is flipped."""

from __future__ import annotations

import numpy as np

from pyomo_dw.kernels.calls import bare_kernel
from pyomo_dw.model.problem import Floats
from pyomo_dw.pricing.pricers.packing.knapsack_core import (
    CELLS_PER_STEP,
    Items,
    add_item,
    fill_table,
    list_useful,
    relaxation,
    solve,
    suits_table,
)

_RESOLVING_STEPS = 2_000_000  # per knapsack that suits no table; then the LP's bounds have to do


@bare_kernel
def flip_losses(
    items: Items, first: int, last: int, room: float, whole: bool, best: float, limit: float
) -> None:
    """Set `loss`: with `take[i]` reversed, the profit is at most `best - loss[i]`.

    `best` and `take` come from `solve`. A loss above `limit` may be given as `limit`.
    """
    profit, weight, take, order = items.profit, items.weight, items.take, items.order
    _, rate, bound = relaxation(items, list_useful(items, first, last, room), room)
    # The items that the LP leaves in doubt are listed where `solve` does not write.
    begin = end = 2 * (last - first) + 1
    left, rest, gainful = room, best, 0
    for i in range(first, last):
        margin = (profit[i] - rate * weight[i]) * (1.0 if take[i] else -1.0)
        loss = max(best - bound + margin, 0.0) if weight[i] <= room else np.inf
        items.loss[i] = loss
        if loss < limit:
            order[end] = i
            end += 1
            gainful += profit[i] > 0.0
        elif take[i]:
            left, rest = left - weight[i], rest - profit[i]
    if suits_table(max(gainful, 4), left, whole):
        _from_tables(items, begin, end, int(left), rest, limit)
    else:
        _by_resolving(items, first, last, begin, end, room, whole, best)


@bare_kernel
def _from_tables(items: Items, begin: int, end: int, room: int, best: float, limit: float) -> None:
    """Join the table of the items before each one with that of the items after it."""
    profit, weight, order, table = items.profit, items.weight, items.order, items.table
    split, width = begin, room + 1
    for k in range(begin, end):
        if profit[order[k]] > 0.0:
            order[k], order[split] = order[split], order[k]
            split += 1
    fill_table(items, begin, split, width, 1.0)
    full = (split - begin) * width
    after, spare = full + width, full + 2 * width
    for c in range(width):
        table[after + c] = 0.0
    for k in range(end - 1, begin - 1, -1):
        i = order[k]
        size = int(min(weight[i], width))
        left, gain = (room, 0.0) if items.take[i] else (room - size, profit[i])
        if left < 0:
            flipped = -np.inf
        elif k >= split:
            flipped = gain + table[full + left]
        else:
            flipped = gain + _best_join(table, (k - begin) * width, after, left)
        items.loss[i] = max(items.loss[i], min(best - flipped, limit))
        if k < split:
            add_item(table, after, spare, width, size, profit[i])
            after, spare = spare, after
    items.steps[0] += (split - begin) * (30 + 3 * width // CELLS_PER_STEP) + 5 * (end - begin)


@bare_kernel
def _best_join(table: Floats, before: int, after: int, room: int) -> float:
    """The most that two rows earn when they share the room."""
    # Floats that are not negative are ordered as their bits are, and that loop is vectorised.
    best, low, high = np.int64(0), np.uint64(before), np.uint64(after + room)
    for c in range(np.uint64(room + 1)):
        best = max(best, np.float64(table[low + c] + table[high - c]).view(np.int64))
    return np.int64(best).view(np.float64)


@bare_kernel
def _by_resolving(
    items: Items, first: int, last: int, begin: int, end: int, room: float, whole: bool, best: float
) -> None:
    profit, take, order = items.profit, items.take, items.order
    budget = items.steps[0] + _RESOLVING_STEPS
    saved = end - first  # the solution is kept behind the list
    for i in range(first, last):
        order[saved + i] = take[i]
    for k in range(begin, end):
        if items.steps[0] > budget:
            break
        item = order[k]
        own, enters = profit[item], not take[item]
        profit[item] = 0.0
        flipped = own * enters + solve(
            items, first, last, room - items.weight[item] * enters, whole
        )
        profit[item] = own
        items.loss[item] = max(items.loss[item], best - flipped)
        for i in range(first, last):
            take[i] = order[saved + i]
