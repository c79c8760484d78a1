"""Kernels that solve one 0-1 knapsack.

Bounds from the LP relaxation settle most items (Dembo and Hammer 1980). The rest, the core, goes
to Bellman's table if the room is a small whole number, and to lists of undominated states
(Nemhauser and Ullmann 1969) otherwise.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_dw.kernels.calls import bare_kernel
from pyomo_dw.model.problem import Floats, Ints

SECONDS_PER_STEP = 1e-9
_WIDEST_TABLE = 8192  # beyond this width, lists tend to be shorter than the table's rows
_CELLS = 1 << 21  # of the table. Only memory that is touched counts
_STATES = 300_000  # in a list. Two lists of weight, profit and link follow the table
_SHORT_LIST = 400  # a longer one is worth a table of bounds
_BOUNDS_WIDTH = 4096
_AIMS = (0.99, 0.9, 0.0)  # guesses at the optimum, between the best known and that table's bound
CELLS_PER_STEP = 4  # the table's loop is vectorised
_VECTOR = 16  # cells that one turn of that loop handles
_NOISE = 1e-13  # relative: a gain this small is rounding


class Items(NamedTuple):
    """The items of any number of knapsacks, each a range of them, and memory to work in."""

    profit: Floats  # of any sign
    weight: Floats  # not negative
    take: Ints  # 0 or 1: the solution. What it held before serves as a first guess
    loss: Floats  # see `knapsack_losses`
    order: Ints
    ratio: Floats
    table: Floats
    links: Ints
    steps: Ints  # the work so far, and how many knapsacks were cut short


def allocate(size: int) -> Items:
    # Unsigned indices spare the compiled code its test for negative ones.
    return Items(
        profit=np.zeros(size),
        weight=np.zeros(size),
        take=np.zeros(size, dtype=np.uint8),
        loss=np.zeros(size),
        order=np.zeros(4 * size + 4, dtype=np.uint32),
        ratio=np.zeros(3 * size + 3),
        table=np.empty(_CELLS + 6 * _STATES),
        links=np.empty(2 * _CELLS, dtype=np.int32),
        steps=np.zeros(2, dtype=np.int64),
    )


@bare_kernel
def solve(items: Items, first: int, last: int, room: float, whole: bool) -> float:
    """The greatest profit of these items, with the solution in `take`.

    If the lists outgrow their memory, it is the LP bound and a good solution.
    """
    profit, weight, take, order = items.profit, items.weight, items.take, items.order
    count = list_useful(items, first, last, room)
    total = load = guess = guess_load = 0.0
    for k in range(count):
        i = order[k]
        total, load = total + profit[i], load + weight[i]
        guess, guess_load = guess + profit[i] * take[i], guess_load + weight[i] * take[i]
    if load <= room:
        for k in range(count):
            take[order[k]] = 1
        return total

    split, rate, bound = relaxation(items, count, room)
    best, left = 0.0, room
    for k in range(count):
        fits = weight[order[k]] <= left
        best, left = best + profit[order[k]] * fits, left - weight[order[k]] * fits
    if guess_load <= room and guess >= best:
        best = guess
    else:
        left = room
        for k in range(count):
            take[order[k]] = weight[order[k]] <= left
            left -= weight[order[k]] * take[order[k]]
    gap = bound - best
    if gap <= _NOISE * bound:
        return best

    # The core is listed behind the useful items.
    end, settled, load, heaviest = count, 0.0, 0.0, 0.0
    for k in range(count):
        i = order[k]
        in_core = abs(profit[i] - rate * weight[i]) < gap
        order[end] = i
        end += in_core
        load, heaviest = load + weight[i] * in_core, max(heaviest, weight[i] * in_core)
        stays = (k < split) & (not in_core)
        settled, room = settled + profit[i] * stays, room - weight[i] * stays
    floor, room = best - settled + _NOISE * bound, max(room, 1e-300)
    band = min(room, max(load - room, 0.0) + heaviest) + 3 * _VECTOR
    if suits_table(end - count, band, whole):
        found = _by_table(items, count, end, int(room), int(load), floor)
    else:
        _sort_by_ratio(items, count, end)
        found = _by_lists(items, count, end, room, floor, np.int64(1))
        width = min(_BOUNDS_WIDTH, _CELLS // (end - count + 1))
        if found == np.inf and width > 1:
            fill_table(items, count, end, width, (width - 1) / room)
            top = items.table[(end - count + 1) * width - 1]
            for share in _AIMS:
                aim = floor + share * max(top - floor, 0.0)
                found = _by_lists(items, count, end, room, aim, width)
                if found > aim:
                    break
    if found == np.inf:
        items.steps[1] += 1
        return bound
    if found <= floor:
        return best
    for k in range(count):
        i = order[k]
        if not abs(profit[i] - rate * weight[i]) < gap:
            take[i] = k < split
    return settled + found


@bare_kernel
def list_useful(items: Items, first: int, last: int, room: float) -> int:
    """Put the items that fit and earn something at the head of `order`, and count them."""
    count = 0
    for i in range(np.uint64(first), np.uint64(last)):
        useful = (items.profit[i] > 0.0) & (items.weight[i] <= room)
        items.order[np.uint64(count)] = i
        items.take[i] &= useful
        count += useful
    items.steps[0] += 20 + last - first + 2 * count
    return count


@bare_kernel
def relaxation(items: Items, count: int, room: float) -> tuple[int, float, float]:
    """Dantzig's bound, without a full sort (Balas and Zemel 1980).

    Returns how many items at the head of `order` it takes whole, the room's price and the bound.
    """
    profit, weight, order, ratio = items.profit, items.weight, items.order, items.ratio
    for k in range(count):
        ratio[k] = profit[order[k]] / weight[order[k]]
    low, high, left, rate = 0, count, room, 0.0
    while low < high:
        middle = (low + high) // 2
        pivot, item = ratio[middle], order[middle]
        ratio[middle], order[middle] = ratio[high - 1], order[high - 1]
        split, load = low, 0.0
        for at in range(np.uint64(low), np.uint64(high - 1)):
            r, i, to = ratio[at], order[at], np.uint64(split)
            ratio[at], order[at] = ratio[to], order[to]
            ratio[to], order[to] = r, i
            ahead = (r > pivot) | ((r == pivot) & (i & 1 == 1))  # ties go to both sides
            split += ahead
            load += weight[i] * ahead
        ratio[high - 1], order[high - 1] = ratio[split], order[split]
        ratio[split], order[split] = pivot, item
        if load + weight[item] <= left:
            low, left = split + 1, left - load - weight[item]
        else:
            high, rate = split, pivot
            low = split if load <= left else low
    bound = rate * room
    for k in range(low):
        bound += profit[order[k]] - rate * weight[order[k]]
    items.steps[0] += 50 + 16 * count
    return low, rate, bound


@bare_kernel
def suits_table(count: int, room: float, whole: bool) -> bool:
    widest = min(_WIDEST_TABLE, 64 << min(count, 10))  # few items make few states
    return whole and room <= widest and (count + 3) * (room + 1) <= _CELLS


@bare_kernel
def add_item(table: Floats, source: int, target: int, width: int, size: int, gain: float) -> None:
    """One step of Bellman's recursion, from the row that begins at `source` to that at `target`."""
    size = min(size, width)
    old, new, shift = np.uint64(source), np.uint64(target), np.uint64(size)
    for c in range(shift):
        table[new + c] = table[old + c]
    for c in range(np.uint64(width - size)):
        without, within = table[old + shift + c], table[old + c] + gain
        table[new + shift + c] = within if within > without else without


@bare_kernel
def fill_table(items: Items, first: int, last: int, width: int, scale: float) -> None:
    """Row k: the most that k items from `order[first]` on earn, weights scaled and rounded down."""
    for c in range(width):
        items.table[c] = 0.0
    for k in range(last - first):
        i = items.order[first + k]
        size = int(min(items.weight[i] * scale, width))
        add_item(items.table, k * width, (k + 1) * width, width, size, items.profit[i])
    items.steps[0] += (last - first) * (15 + width // CELLS_PER_STEP)


@bare_kernel
def _by_table(items: Items, first: int, last: int, room: int, total: int, floor: float) -> float:
    """The optimum of `order[first:last]`, of this total weight. Above `floor`, it goes to `take`.

    A row has only the cells that the items so far can fill and the later ones can bring up to the
    room (Toth 1980). `links` holds where its cell 0 would be, and its last cell.
    """
    table, links, room = items.table, items.links, min(room, total)
    table[0], old, reach = 0.0, 0, 0
    for k in range(last - first):
        i = items.order[first + k]
        size, gain, top = int(items.weight[i]), items.profit[i], table[old + reach]
        links[2 * k], links[2 * k + 1], total = old, reach, total - size
        low, high = max(room - total, 0), min(reach + size, room)
        new, fits = old + high - low + 2 * _VECTOR, min(max(size, low), high + 1)
        start = np.uint64(old + reach)
        for c in range(_padded(high + 1 - reach) if high > reach else np.uint64(0)):
            table[start + c] = top
        source, target = np.uint64(old + low), np.uint64(new + low)
        for c in range(_padded(fits - low)):
            table[target + c] = table[source + c]
        source, target = np.uint64(old + fits), np.uint64(new + fits)
        lighter = np.uint64(old + fits - size)
        for c in range(_padded(high + 1 - fits)):
            without, within = table[source + c], table[lighter + c] + gain
            table[target + c] = within if within > without else without
        old, reach = new, high
    items.steps[0] += old // CELLS_PER_STEP + 15 * (last - first)
    best, cell = table[old + room], room
    for k in range(last - first - 1 if best > floor else -1, -1, -1):
        i, new, old = items.order[first + k], old, links[2 * k]
        items.take[i] = table[new + cell] > table[old + cell]
        cell = min(cell - int(items.weight[i]) * items.take[i], links[2 * k + 1])
    return best


@bare_kernel
def _padded(cells: int) -> np.uint64:
    """Whole vectors: a few needless cells cost less than a scalar loop over the last ones."""
    return np.uint64((cells + _VECTOR - 1) & -_VECTOR)


@bare_kernel
def _sort_by_ratio(items: Items, first: int, last: int) -> None:
    """The best item goes last in `order`, and first in `ratio`. Both are nearly sorted already."""
    order, ratio = items.order, items.ratio
    for k in range(first, last):
        i, at = order[k], k
        r = items.profit[i] / items.weight[i]
        while at > first and ratio[at - first - 1] < r:
            order[at], ratio[at - first] = order[at - 1], ratio[at - first - 1]
            at -= 1
        order[at], ratio[at - first] = i, r
    for k in range((last - first) // 2):
        order[first + k], order[last - 1 - k] = order[last - 1 - k], order[first + k]


@bare_kernel
def _by_lists(items: Items, first: int, last: int, room: float, floor: float, width: int) -> float:
    """As `_by_table`, for sorted items of any weight; infinite if a list grows too long.

    A state is a weight, a profit and a link to its last item. Each is completed greedily, which
    gives a solution and, with a share of the break item, a bound. If `width` is above one, the
    table holds bounds too.
    """
    order, ratio, states, links = items.order, items.ratio, items.table, items.links
    count, scale, longest = last - first, (width - 1) / room, _STATES if width > 1 else _SHORT_LIST
    loads, gains = count, 2 * count + 1  # where the running sums begin in `ratio`
    ratio[loads] = ratio[gains] = 0.0
    for k in range(count):
        ratio[loads + k + 1] = ratio[loads + k] + items.weight[order[last - 1 - k]]
        ratio[gains + k + 1] = ratio[gains + k] + items.profit[order[last - 1 - k]]
    begin, end, used = _CELLS, _CELLS + 3, 0
    states[begin], states[begin + 1], states[begin + 2] = 0.0, 0.0, -1.0
    best, best_link, best_from, best_to = max(floor, 0.0), -1, 0, 0
    for k in range(count):
        size, gain = items.weight[order[last - 1 - k]], items.profit[order[last - 1 - k]]
        out = start = 2 * _CELLS + 3 * _STATES - begin
        old, new, highest, stop = begin, begin, -1.0, count
        items.steps[0] += 30 + 3 * (end - begin)
        while True:
            load = states[new] + size if new < end else np.inf
            is_new = old == end or load < states[old]
            at = new if is_new else old
            if is_new and load > room:
                break
            load, value = states[at] + size * is_new, states[at + 1] + gain * is_new
            old, new = old + 3 * (not is_new), new + 3 * is_new
            if value <= highest:
                continue
            highest, reach = value, ratio[loads + k + 1] + (room - load)
            if width > 1:
                cell = (count - 1 - k) * width + int((room - load) * scale + 1e-6)
                if value + items.table[cell] <= best:
                    continue
            while ratio[loads + stop] > reach:
                stop -= 1
            greedy = value + (ratio[gains + stop] - ratio[gains + k + 1])
            share = (reach - ratio[loads + stop]) * ratio[stop] if stop < count else 0.0
            if greedy + share <= best * (1.0 + _NOISE):
                continue
            if out == start + 3 * longest or used == len(links):
                return np.inf
            link = int(states[at + 2])
            if is_new:
                links[used], links[used + 1] = link, k
                link, used = used, used + 2
            if greedy > best:
                best, best_link, best_from, best_to = greedy, link, k + 1, stop
            states[out], states[out + 1], states[out + 2] = load, value, link
            out += 3
        begin, end = start, out
    if best > floor:
        for k in range(count):
            items.take[order[last - 1 - k]] = best_from <= k < best_to
        while best_link >= 0:
            items.take[order[last - 1 - links[best_link + 1]]] = 1
            best_link = links[best_link]
    return best
