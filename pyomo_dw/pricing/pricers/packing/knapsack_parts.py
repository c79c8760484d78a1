"""Kernels that take knapsack parts from a region to 0-1 items, and their answers back."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_dw.kernels.calls import bare_kernel
from pyomo_dw.model.problem import Bools, Floats, Ints
from pyomo_dw.pricing.pricers.packing.knapsack_core import Items, add_item, solve
from pyomo_dw.pricing.pricers.packing.knapsack_losses import flip_losses

_EXTRA_STEPS = 5_000_000  # per part, for columns beyond its best: about a master LP
_GRID = 4096  # cells per row of a table for rounded weights


class Parts(NamedTuple):
    """Some parts of a region at given costs, and the open one as 0-1 items."""

    # Per part:
    first: Ints  # its first variable in the region
    compact: Ints  # its first compact variable
    size: Ints
    setup: Ints  # the position of its set-up variable, or -1
    capacity: Floats
    whole: Bools
    # Per variable of the region:
    lower: Floats
    upper: Floats
    # Per compact variable:
    cost: Floats
    weight: Floats
    # Per position in the open part:
    base: Floats  # its lightest point
    point: Floats
    # Per item:
    position: Ints
    step: Floats  # what taking it adds to its variable


class Columns(NamedTuple):
    """A sparse matrix that is being written, row by row."""

    indptr: Ints
    indices: Ints
    data: Floats
    owners: Ints
    written: Ints  # one number: the rows so far


@bare_kernel
def _open(parts: Parts, p: int, items: Items, lots: bool) -> tuple[int, float, float, bool]:
    """Write part p, with its set-up at one, as items that step away from its lightest point.

    Returns their number, that point's cost, the room left (negative if the part cannot open) and
    whether it can close. With `lots`, a variable's range is split into items of 1, 2, 4, ...
    """
    first, compact, setup = parts.first[p], parts.compact[p], parts.setup[p]
    count, cost, room, can_close = 0, 0.0, parts.capacity[p], setup >= 0
    for j in range(parts.size[p]):
        lower, upper = parts.lower[first + j], parts.upper[first + j]
        c, w = parts.cost[compact + j], parts.weight[compact + j]
        parts.base[j] = upper if w < 0.0 or j == setup else lower
        cost, room = cost + c * parts.base[j], room - w * parts.base[j]
        can_close &= lower <= 0.0
        left, lot, sign = (upper - lower) * (j != setup), 1.0, -1.0 if w < 0.0 else 1.0
        while left > 0.0:
            step = sign * (min(lot, left) if lots else 1.0)
            items.profit[count], items.weight[count], items.take[count] = -c * step, w * step, 0
            parts.position[count], parts.step[count] = j, step
            count, left, lot = count + 1, (left - lot) * lots, 2.0 * lot
    if setup >= 0 and parts.upper[first + setup] < 1.0:
        room = -1.0
    items.steps[0] += 10 * parts.size[p]
    return count, cost, room, can_close


@bare_kernel
def _write(parts: Parts, p: int, size: int, out: Columns) -> bool:
    """Append the first `size` entries of `point` as a column of part p, if there is space."""
    row = out.written[0]
    end = out.indptr[row]
    if row == len(out.owners) or end + size > len(out.data):
        return False
    for j in range(size):
        if parts.point[j] != 0.0:
            out.indices[end], out.data[end] = parts.compact[p] + j, parts.point[j]
            end += 1
    out.indptr[row + 1], out.owners[row], out.written[0] = end, p, row + 1
    return True


@bare_kernel
def _write_solution(parts: Parts, p: int, items: Items, count: int, out: Columns) -> None:
    """Append `take` as a column, and withdraw its items."""
    for j in range(parts.size[p]):
        parts.point[j] = parts.base[j]
    for i in range(count):
        if items.take[i]:
            parts.point[parts.position[i]] += parts.step[i]
            items.profit[i] = 0.0
    _write(parts, p, parts.size[p], out)


@bare_kernel
def price(
    parts: Parts, items: Items, most: int, bounds: Floats, settled: Bools, out: Columns, stop: Ints
) -> None:
    """Each part's optimum, and up to `most` columns that have no item in common.

    Such columns complement each other, so the master needs far fewer rounds.
    """
    for p in range(len(bounds)):
        if stop[0]:
            return
        count, cost, room, can_close = _open(parts, p, items, np.bool_(True))
        bounds[p], settled[p], whole = np.inf, True, parts.whole[p]
        began, cut_short = items.steps[0], items.steps[1]
        for column in range(most if room >= 0.0 else 0):
            profit = solve(items, np.int64(0), count, room, whole)
            if column == 0:
                bounds[p], settled[p] = cost - profit, items.steps[1] == cut_short
            elif profit == 0.0:
                break
            _write_solution(parts, p, items, count, out)
            if items.steps[0] > began + _EXTRA_STEPS:
                break
        if can_close and bounds[p] > 0.0:
            bounds[p] = 0.0
            _write(parts, p, np.int64(0), out)


@bare_kernel
def conditional_optima(
    parts: Parts, items: Items, at_zero: Floats, at_one: Floats, stop: Ints
) -> None:
    """Per variable of the region that lies between 0 and 1: its part's optimum at each value."""
    for p in range(len(parts.first)):
        if stop[0]:
            return
        count, cost, room, can_close = _open(parts, p, items, np.bool_(True))
        optimum, closed = np.inf, 0.0 if can_close else np.inf
        if room >= 0.0:
            profit = solve(items, np.int64(0), count, room, parts.whole[p])
            flip_losses(items, np.int64(0), count, room, parts.whole[p], profit, np.inf)
            optimum = cost - profit
        for i in range(count):
            j, flipped = parts.position[i], optimum + items.loss[i]
            is_one = parts.base[j] + parts.step[i] * items.take[i] > 0.0
            at_zero[parts.first[p] + j] = min(flipped if is_one else optimum, closed)
            at_one[parts.first[p] + j] = optimum if is_one else flipped
        if parts.setup[p] >= 0:
            setup = parts.first[p] + parts.setup[p]
            at_zero[setup], at_one[setup] = closed, optimum


@bare_kernel
def points_within(
    parts: Parts, items: Items, limits: Floats, budget: int, out: Columns, stop: Ints
) -> bool:
    """Write all points that cost at most their part's limit; False if space or steps run out."""
    for p in range(len(limits)):
        count, cost, room, can_close = _open(parts, p, items, np.bool_(False))
        if can_close and limits[p] >= 0.0 and not _write(parts, p, np.int64(0), out):
            return False
        if room >= 0.0 and not _list(parts, p, items, count, room, cost - limits[p], budget, out):
            return False
        if stop[0]:
            return False
    return True


@bare_kernel
def _completions(parts: Parts, p: int, items: Items, count: int, width: int, scale: float) -> None:
    """Row k of the table: a bound on what the items from k on earn, with weights rounded down."""
    table, spare = items.table, (count + 1) * width
    for c in range(width):
        table[count * width + c] = 0.0
    for k in range(count - 1, -1, -1):
        variable, row = parts.first[p] + parts.position[k], k * width
        left, lot, source = parts.upper[variable] - parts.lower[variable], 1.0, row + width
        while left > 0.0:
            copies = min(lot, left)
            size = int(min(copies * items.weight[k] * scale, width))
            add_item(table, source, spare, width, size, copies * items.profit[k])
            for c in range(width):
                table[row + c] = table[spare + c]
            left, lot, source = left - lot, 2.0 * lot, row
    items.steps[0] += count * width


@bare_kernel
def _list(
    parts: Parts, p: int, items: Items, count: int, room: float, need: float, budget: int,
    out: Columns,
) -> bool:  # fmt: skip
    """Depth-first search for all ways to earn `need`. Here an item may be taken repeatedly."""
    width = min(_GRID, len(items.table) // (count + 2))
    if width < 2:
        return False
    scale = 1.0 if parts.whole[p] and room < width else (width - 1) / max(room, 1e-9)
    width = min(width, int(room * scale) + 2)
    _completions(parts, p, items, count, width, scale)
    for j in range(parts.size[p]):
        parts.point[j] = parts.base[j]
    copies, rooms, needs = items.loss, items.ratio, count + 1  # the last two per level
    rooms[0], rooms[needs], level, entering = room, need, 0, True
    while level >= 0:
        items.steps[0] += 10
        if items.steps[0] > budget:
            return False
        if entering:
            cell = level * width + min(int(rooms[level] * scale + 1e-6), width - 1)
            hopeful = items.table[cell] >= rooms[needs + level]
            if hopeful and level == count and not _write(parts, p, parts.size[p], out):
                return False
            if not hopeful or level == count:
                level, entering = level - 1, False
                continue
            copies[level] = -1.0
        copies[level] += 1.0
        j, left = parts.position[level], rooms[level] - copies[level] * items.weight[level]
        variable = parts.first[p] + j
        entering = left >= 0.0 and copies[level] <= parts.upper[variable] - parts.lower[variable]
        if entering:
            parts.point[j] = parts.base[j] + copies[level] * parts.step[level]
            rooms[level + 1] = left
            rooms[needs + level + 1] = rooms[needs + level] - copies[level] * items.profit[level]
        level += 1 if entering else -1
    return True
