"""The compiled search for the most profitable set of items. A set is a row of 64-bit words.

`items`, `stack` and `found` are the `Arrays`, `Stack` and `Found` of `search.py`.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numba.cpython.unsafe import numbers

from pyomo_dw.kernels.calls import kernel
from pyomo_dw.model.problem import Floats, Ints

leading_zeros: Any = numbers.leading_zeros
trailing_zeros: Any = numbers.trailing_zeros
_BETTER = 1e-10  # the least gain that counts


@kernel
def fill_table(profit: Floats, cells: Ints, clashes: Ints, table: Floats) -> None:
    """Entry [i, c]: a bound on what the items from i on earn within c cells of the lead row.

    It is the knapsack recursion, but taking an item skips the clashes that directly follow it.
    """
    size, width = len(profit), table.shape[1]
    for c in range(width):
        table[size, c] = 0.0
    for i in range(size - 1, -1, -1):
        after, gain, weight = i + 1, profit[i], min(cells[i], width)
        while after < size and clashes[i, after >> 6] >> (after & 63) & 1:
            after += 1
        for c in range(weight):
            table[i, c] = table[i + 1, c]
        row, without, rest = table[i, weight:], table[i + 1, weight:], table[after]
        for c in range(width - weight):
            row[c] = max(without[c], gain + rest[c])


@kernel
def _cover(
    profit: Floats, clashes: Ints, todo: Ints, budget: float, prefix: bool, rest: Floats, work: Ints
) -> int:
    """Drop from `todo` items that cliques worth `budget` in all can cover; returns the steps.

    A set that earns more than `budget` holds one of the others (Held, Cook and Sewell, 2012).
    With `prefix`, only a last stretch of the items is dropped.
    """
    words, steps = len(todo), 0
    unseen, uncovered, joinable = 0, 1, 2  # the rows of `work`
    for w in range(words):
        bits = work[unseen, w] = work[uncovered, w] = todo[w]
        while bits:
            i = 64 * w + trailing_zeros(bits)
            bits &= bits - 1
            rest[i] = max(profit[i], 0.0)
    for w in range(words - 1, -1, -1):
        while work[unseen, w]:
            # The last item opens a clique, and all its members give up that much.
            bit = 63 - leading_zeros(work[unseen, w])
            i, share = 64 * w + bit, max(rest[64 * w + bit], 0.0)
            work[unseen, w] ^= 1 << bit
            steps += 1
            if share > budget:
                if prefix:
                    return steps
                continue
            todo[w] ^= 1 << bit
            budget -= share
            if share == 0.0:
                continue
            for v in range(w + 1):
                work[joinable, v] = work[unseen, v] & work[uncovered, v] & clashes[i, v]
            for v in range(w, -1, -1):
                while work[joinable, v]:
                    bit = 63 - leading_zeros(work[joinable, v])
                    j = 64 * v + bit
                    rest[j] -= share
                    work[uncovered, v] ^= (rest[j] <= 0.0) << bit
                    steps += 1
                    for u in range(v + 1):
                        work[joinable, u] &= clashes[j, u]
    return steps


@kernel
def _dantzig(profit: Floats, weight: Floats, open_: Ints, room: float) -> float:
    """The LP bound of the lead row over the open items, which are in order of their ratio."""
    total = 0.0
    for w in range(len(open_)):
        bits = open_[w]
        while bits:
            i = 64 * w + trailing_zeros(bits)
            bits &= bits - 1
            if profit[i] <= 0.0:
                return total
            if weight[i, 0] > room:
                return total + profit[i] * room / weight[i, 0]
            total += profit[i]
            room -= weight[i, 0]
    return total


@kernel
def explore(
    items: Any, stack: Any, found: Any, seed: int, floor: float, gap: float, most: int, stop: Any
) -> tuple[int, int]:
    """Depth-first search of `stack.open[0]` for sets that earn more than `floor`.

    They hold `seed`, unless that is -1. Each raises the floor to its profit plus `gap`, and
    `found` keeps the latest in a ring. A negative `gap` lists all sets instead, until `found` is
    full. Returns the number of sets and of steps, which exceeds `most` if the search is not done.
    """
    profit, weight, clashes, has_clashes, light, odd, penalty, table, scale = items
    open_, todo, parity, room, value, path, rest, work = stack
    sets, earned = found
    words, rows, width = clashes.shape[1], weight.shape[1], table.shape[1]
    depth, count, steps, is_new = 0, 0, 0, True
    while depth >= 0:
        steps += 1
        if steps > most or stop[0]:
            return count, most + 1
        if is_new and (depth > 0 or seed < 0):
            if value[depth] > floor + _BETTER:
                slot = count % len(earned)
                count += 1
                if gap >= 0.0:
                    floor = value[depth] + gap
                elif count > len(earned):
                    return count, most + 1
                earned[slot] = value[depth]
                for w in range(words):
                    sets[slot, w] = 0
                for d in range(depth):
                    sets[slot, path[d] >> 6] |= 1 << (path[d] & 63)
            for r in range(rows):
                level = int(room[depth, r] * scale[r + 1])
                for w in range(words):
                    open_[depth, w] &= light[r, level, w]
            for w in range(words):
                todo[depth, w] = open_[depth, w]
            budget = floor + _BETTER - value[depth]
            steps += 2 + rows
            if rows and _dantzig(profit, weight, open_[depth], room[depth, 0]) <= budget:
                depth, is_new = depth - 1, False
                continue
            if has_clashes or not rows:
                steps += _cover(profit, clashes, todo[depth], budget, rows > 0, rest, work)
        elif is_new:
            for w in range(words):
                todo[0, w] = 0
            todo[0, seed >> 6] = 1 << (seed & 63)
        is_new = False

        w = 0
        while w < words and todo[depth, w] == 0:
            w += 1
        if w == words:
            depth -= 1
            continue
        i = 64 * w + trailing_zeros(todo[depth, w])
        todo[depth, w] &= todo[depth, w] - 1
        open_[depth, w] &= ~(1 << (i & 63))
        fits, gain = True, value[depth] + profit[i]
        for r in range(rows):
            room[depth + 1, r] = room[depth, r] - weight[i, r]
            fits &= room[depth + 1, r] >= 0.0
        if not fits:
            continue
        for w in range(parity.shape[1]):
            parity[depth + 1, w] = parity[depth, w] ^ odd[i, w]
            bits = parity[depth, w] & odd[i, w]
            while bits:
                gain -= penalty[64 * w + trailing_zeros(bits)]
                bits &= bits - 1
        if rows and (depth > 0 or seed < 0):  # then no open item comes before i
            cell = min(int(room[depth, 0] * scale[0] + 1e-6), width - 1)
            if value[depth] + table[i, cell] <= floor + _BETTER:
                depth -= 1
                continue
            cell = min(int(room[depth + 1, 0] * scale[0] + 1e-6), width - 1)
            if gain + table[i + 1, cell] <= floor + _BETTER:
                continue
        for w in range(words):
            open_[depth + 1, w] = open_[depth, w] & ~clashes[i, w]
        path[depth], value[depth + 1] = i, gain
        depth, is_new = depth + 1, True
    return count, min(steps, most)


@kernel
def saturate(sets: Ints, spare: Ints, weight: Floats, room: Floats, clashes: Ints) -> None:
    """Add to each set those of the spare items that still fit, starting from a different one."""
    left, words = np.empty(len(room)), sets.shape[1]
    for k in range(len(sets)):
        for r in range(len(room)):
            left[r] = room[r]
            for i in range(len(weight)):
                left[r] -= weight[i, r] * (sets[k, i >> 6] >> (i & 63) & 1)
        for turn in range(len(spare)):
            i, fits = spare[(turn + k * len(spare) // len(sets)) % len(spare)], True
            for r in range(len(room)):
                fits &= weight[i, r] <= left[r]
            for w in range(words):
                fits &= sets[k, w] & clashes[i, w] == 0
            if fits:
                sets[k, i >> 6] |= 1 << (i & 63)
                for r in range(len(room)):
                    left[r] -= weight[i, r]
