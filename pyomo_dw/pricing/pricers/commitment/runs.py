"""The dynamic program of an on/off unit.

It is a shortest path through the unit's automaton in which a label carries a convex piecewise
linear function of the output (Frangioni and Gentile 2006), and labels that another lies below
are dropped (Wuijts, van den Akker and van den Broek 2021). Its kernels share one file, as
the cache on disk misses a change in another.
"""

from __future__ import annotations

import numpy as np

from pyomo_dw.model.problem import Floats, Ints
from pyomo_dw.pricing.pricers.commitment.automaton import (
    ARCS,
    COLUMNS,
    IS_TIED,
    MODES,
    MOVES,
    N_BINARIES,
    N_PIECES,
    N_STATES,
    Fleet,
)
from pyomo_dw.pricing.pricers.commitment.dispatch import (
    BASE,
    HIGH,
    LAST_HIGH,
    LAST_LOW,
    LEAST_RISE,
    LOW,
    MOST_RISE,
    PIECES,
)
from pyomo_dw.pricing.pricers.general.mip.compiling import entry, routine
from pyomo_dw.pricing.programs import CONDITIONAL

# A function is a place in `heap`. After these fields come its kinks: place, and change of slope.
# `heap[_TOP]` is the first free place. The function `_FLAT` is zero everywhere.
_END, _LEFT, _RIGHT, _VALUE, _SLOPE, _LEAST, _BEST, _KINKS = range(8)
_FLAT, _TOP, _START = 0, 7, 8
_EMPTY, _UNKNOWN = -1, -2  # in place of a function
_MARGIN = 20_000  # of the heap, kept free for one step
# A label is a row of `labels`: its function, the next of its state, the one before it, its move.
# `amounts` has what it adds to the function, and the best output of the label before.
_FUNCTION, _NEXT, _PARENT, _MOVE = range(4)
_GREEDY, _FORWARD, _BACKWARD = range(3)  # the sweeps
_NOISE = 1e-9


@entry
def plan_units(u: Fleet, task: int, jobs: Ints, cost: Floats, table: Floats, optima: Floats) -> int:
    """`Programs.run`; returns its steps."""
    steps = 0
    for k in range(len(jobs)):
        periods = u.periods[u.units[jobs[k, 0], 0] : u.units[jobs[k, 0], 1] + 1]
        prices, at, count = cost[jobs[k, 1] :], jobs[k, 2], len(periods) - 1
        _cost_moves(u, periods, prices, table[0, at:], table[1, at:])
        used = 0 if _prepare(u, periods, prices, table[0, at:], table[1, at:]) else -1
        used = _search(u, periods, task) if used == 0 else used
        steps += periods[count, ARCS] - periods[0, ARCS] + int(u.heap[_TOP]) + 4 * max(used, 0)
        label = u.firsts[0, count, 0]
        if used < 0 or label < 0:
            optima[k] = -np.inf if used < 0 else np.inf
            continue
        optima[k] = u.amounts[label, 0] + u.heap[u.labels[label, _FUNCTION] + _LEAST]
        if task == CONDITIONAL:
            _by_binary(u, periods, table[3, at:], table[4, at:])
        else:
            _trace(u, periods, prices, label, table[2, at:])
    return steps


# Convex piecewise linear functions


@routine
def _begin(heap: Floats, value: float, slope: float) -> int:
    """Open a function that is `value + slope * x` left of all its kinks."""
    f = int(heap[_TOP])
    heap[f + _END], heap[f + _VALUE], heap[f + _SLOPE] = f + _KINKS, value, slope
    return f


@routine
def _kink(heap: Floats, f: int, x: float, change: float) -> None:
    at = int(heap[f + _END])
    heap[f + _END] = at + 2
    while at > f + _KINKS and heap[at - 2] > x:
        heap[at], heap[at + 1], at = heap[at - 2], heap[at - 1], at - 2
    heap[at], heap[at + 1] = x, change


@routine
def _close(heap: Floats, f: int, left: float, right: float) -> int:
    """Cut an open function to its range. Its value and slope become those at the left end."""
    if left > right + _NOISE * (1.0 + abs(right)):
        return _EMPTY
    right, slope, end = max(left, right), heap[f + _SLOPE], f + _KINKS
    value = heap[f + _VALUE] + slope * left
    for at in range(f + _KINKS, int(heap[f + _END]), 2):
        x, change = heap[at], heap[at + 1]
        if x <= left:
            value, slope = value + change * (left - x), slope + change
        elif x < right and end > f + _KINKS and x == heap[end - 2]:
            heap[end - 1] += change
        elif x < right and change > 0:
            heap[end], heap[end + 1], end = x, change, end + 2
    heap[f + _END], heap[_TOP], heap[f + _LEFT], heap[f + _RIGHT] = end, end, left, right
    heap[f + _VALUE], heap[f + _SLOPE], at = value, slope, f + _KINKS
    while slope < 0 and at < end:
        value, left, slope, at = (
            value + slope * (heap[at] - left),
            heap[at],
            slope + heap[at + 1],
            at + 2,
        )
    heap[f + _LEAST] = value + min(slope, 0.0) * (right - left)
    heap[f + _BEST] = right if slope < 0 else left
    return f


@routine
def _add_into(heap: Floats, f: int, g: int) -> None:
    """Add the closed function `g` to the open one."""
    heap[f + _VALUE] += heap[g + _VALUE] - heap[g + _SLOPE] * heap[g + _LEFT]
    heap[f + _SLOPE] += heap[g + _SLOPE]
    for at in range(g + _KINKS, int(heap[g + _END]), 2):
        _kink(heap, f, heap[at], heap[at + 1])


@routine
def _sum(heap: Floats, f: int, g: int) -> int:
    if f == _FLAT or g == _FLAT:
        return f + g
    left, right = max(heap[f + _LEFT], heap[g + _LEFT]), min(heap[f + _RIGHT], heap[g + _RIGHT])
    total = _begin(heap, 0.0, 0.0)
    _add_into(heap, total, f)
    _add_into(heap, total, g)
    return _close(heap, total, left, right)


@routine
def _ramp(heap: Floats, f: int, g: int, down: float, up: float) -> tuple[int, float]:
    """`g(y) + min f(x)` over `down <= y - x <= up`, as a function and an amount to add to it."""
    best = heap[f + _BEST]
    if best + down <= heap[g + _LEFT] and best + up >= heap[g + _RIGHT]:
        return g, heap[f + _LEAST]
    left, right = heap[f + _LEFT], heap[f + _RIGHT]
    down, up = max(down, heap[g + _LEFT] - right), min(up, heap[g + _RIGHT] - left)
    if down > up + _NOISE * (1.0 + abs(up)):
        return _EMPTY, 0.0
    # What falls moves by `down`, what rises by `up`, and between them the function is flat.
    slope = heap[f + _SLOPE]
    moved = _begin(heap, heap[f + _VALUE] - min(slope, 0.0) * (left + down), min(slope, 0.0))
    if slope > 0:
        _kink(heap, moved, left + up, slope)
    for at in range(f + _KINKS, int(heap[f + _END]), 2):
        after = slope + heap[at + 1]
        if slope < 0:
            _kink(heap, moved, heap[at] + down, min(after, 0.0) - slope)
        if after > 0:
            _kink(heap, moved, heap[at] + up, after - max(slope, 0.0))
        slope = after
    if slope < 0:
        _kink(heap, moved, right + down, -slope)
    _add_into(heap, moved, g)
    moved = _close(
        heap, moved, max(left + down, heap[g + _LEFT]), min(right + up, heap[g + _RIGHT])
    )
    if moved >= 0 and heap[g + _LEFT] == heap[g + _RIGHT]:
        return g, heap[moved + _LEAST] - heap[g + _LEAST]  # all labels of an idle unit share `g`
    return moved, 0.0


@routine
def _is_below(heap: Floats, f: int, g: int, lead: float) -> bool:
    """Whether `f <= g + lead` wherever `g` is defined."""
    x, right = heap[g + _LEFT], heap[g + _RIGHT]
    if heap[f + _LEFT] > x or heap[f + _RIGHT] < right:
        return False
    lead += heap[g + _VALUE] - heap[f + _VALUE] - heap[f + _SLOPE] * (x - heap[f + _LEFT])
    slope, i, j = heap[g + _SLOPE] - heap[f + _SLOPE], f + _KINKS, g + _KINKS
    f_end, g_end = int(heap[f + _END]), int(heap[g + _END])
    while i < f_end and heap[i] <= x:
        lead, slope, i = lead - heap[i + 1] * (x - heap[i]), slope - heap[i + 1], i + 2
    while lead >= 0 and x < right:
        of_f, of_g = heap[i] if i < f_end else np.inf, heap[j] if j < g_end else right
        lead, x = lead + slope * (min(of_f, of_g) - x), min(of_f, of_g)
        if of_f <= of_g:
            slope, i = slope - heap[i + 1], i + 2
        elif j < g_end:
            slope, j = slope + heap[j + 1], j + 2
    return lead >= 0


# What the periods cost at these prices


@routine
def _cost_moves(u: Fleet, periods: Ints, cost: Floats, lower: Floats, upper: Floats) -> None:
    for t in range(len(periods) - 1):
        binaries = u.columns[periods[t, COLUMNS] : periods[t, COLUMNS] + periods[t, N_BINARIES]]
        ones, zeros = 0, 0
        for k in range(len(binaries)):
            ones |= (lower[binaries[k]] > 0.5) << k
            zeros |= (upper[binaries[k]] < 0.5) << k
        for move in range(periods[t, MOVES], periods[t + 1, MOVES]):
            bits, total = np.int64(u.moves[move, 0]), 0.0
            for k in range(len(binaries)):
                total += cost[binaries[k]] * (bits >> k & 1)
            u.move_costs[move] = np.inf if bits & zeros or ones & ~bits else total


@routine
def _envelope(dispatches: Floats, at: int, cost: float) -> tuple[int, int]:
    """Of the satellite that begins here: its cheaper envelope, and where the next one begins."""
    greatest = at + 4 + 3 * int(dispatches[at + 3])
    takes_greatest = cost < 0 or (cost == 0 and dispatches[at] == -np.inf)
    return greatest if takes_greatest else at, greatest + 4 + 3 * int(dispatches[greatest + 3])


@routine
def _next_piece(
    dispatches: Floats, at: int, pieces: Ints, cost: Floats, taken: int
) -> tuple[int, float]:
    """The cheapest piece whose bit is not in `taken`, and its slope."""
    best, least = 0, np.inf
    for k in range(len(pieces)):
        slope = cost[pieces[k]] / dispatches[at + PIECES + 3 * k + 1]
        if slope < least and not taken >> k & 1:
            best, least = k, slope
    return best, least


@routine
def _prepare(u: Fleet, periods: Ints, cost: Floats, lower: Floats, upper: Floats) -> bool:
    """Per mode in use: its cost in the last output and in its own.

    Returns False if a cost has no floor, or the heap is full.
    """
    columns, moves, dispatches, heap = u.columns, u.moves, u.dispatches, u.heap
    for field in range(_KINKS):
        heap[_FLAT + field] = 0.0
    heap[_FLAT + _LEFT], heap[_FLAT + _RIGHT], heap[_TOP] = -np.inf, np.inf, _START
    for t in range(len(periods) - 1):
        first = periods[t, COLUMNS] + periods[t, N_BINARIES]
        output, pieces = columns[first], columns[first + 1 : first + 1 + periods[t, N_PIECES]]
        own = u.functions[periods[t, MODES] :]
        for mode in range(periods[t + 1, MODES] - periods[t, MODES]):
            own[mode, 0], own[mode, 1] = _EMPTY, _EMPTY
        for move in range(periods[t, MOVES], periods[t + 1, MOVES]):
            if u.move_costs[move] < np.inf:
                own[moves[move, 1], 1] = _UNKNOWN
        for mode in range(periods[t + 1, MODES] - periods[t, MODES]):
            at = u.modes[periods[t, MODES] + mode]
            left = max(dispatches[at + LOW], lower[output])
            right = min(dispatches[at + HIGH], upper[output])
            if own[mode, 1] == _EMPTY or left == np.inf:
                own[mode, 1] = _EMPTY
                continue
            for is_own in range(2):
                if not (is_own or periods[t, IS_TIED]):
                    own[mode, 0] = _FLAT
                    continue
                f = _begin(heap, 0.0, cost[output] * is_own)
                x, taken, before = dispatches[at + BASE], 0, 0.0
                for k in range(len(pieces) * is_own):
                    heap[f + _VALUE] += cost[pieces[k]] * dispatches[at + PIECES + 3 * k]
                while is_own and x < right and taken + 1 < 1 << len(pieces):
                    k, slope = _next_piece(dispatches, at, pieces, cost, taken)
                    if taken:
                        _kink(heap, f, x, slope - before)
                    else:
                        heap[f + _VALUE] -= slope * x
                        heap[f + _SLOPE] += slope
                    x, taken, before = (
                        x + dispatches[at + PIECES + 3 * k + 2],
                        taken | 1 << k,
                        slope,
                    )
                following = at + PIECES + 3 * len(pieces)
                for k in range(first + 1 + len(pieces), periods[t + 1, COLUMNS]):
                    price = cost[columns[k]]
                    line, following = _envelope(dispatches, following, price)
                    if price != 0:
                        heap[f + _VALUE] += price * dispatches[line] if is_own else 0.0
                        heap[f + _SLOPE] += price * dispatches[line + 2 - is_own]
                        for kink in range(line + 4, line + 4 + 3 * int(dispatches[line + 3]), 3):
                            if dispatches[kink] != is_own:
                                _kink(heap, f, dispatches[kink + 1], price * dispatches[kink + 2])
                if heap[f + _VALUE] == -np.inf or heap[_TOP] + _MARGIN > len(heap):
                    return False
                low = left if is_own else dispatches[at + LAST_LOW]
                own[mode, is_own] = _close(
                    heap, f, low, right if is_own else dispatches[at + LAST_HIGH]
                )
    return True


# The labels


@routine
def _search(u: Fleet, periods: Ints, task: int) -> int:
    """Label the states. Returns the labels used, or -1 if there was no room.

    The plan that is best without ramps comes first. Often it rules out all others.
    """
    _relax(u, periods)
    limit, used = np.inf, 0
    for sweep in range(_FORWARD if task == CONDITIONAL else _GREEDY, _BACKWARD + 1):
        used, other = _sweep(u, periods, sweep, limit, used)
        label = u.firsts[0, len(periods) - 1, 0]
        if used < 0 or (sweep == _FORWARD and task != CONDITIONAL):
            break
        if sweep == _GREEDY and label >= 0:
            limit = u.amounts[label, 0] + u.heap[u.labels[label, _FUNCTION] + _LEAST]
            if other >= limit:
                break
            limit += 1e-6 * (1.0 + abs(limit))  # so that rounding does not drop this very plan
    return used


@routine
def _relax(u: Fleet, periods: Ints) -> None:
    """Without ramps: the least cost of each move, and from each state to the end."""
    u.onward[len(periods) - 1, 0] = 0.0
    for t in range(len(periods) - 2, -1, -1):
        least, here, after = u.through[periods[t, MOVES] :], u.onward[t], u.onward[t + 1]
        for move in range(periods[t, MOVES], periods[t + 1, MOVES]):
            mode = periods[t, MODES] + u.moves[move, 1]
            last, own = u.functions[mode, 0], u.functions[mode, 1]
            if min(last, own) < 0:
                u.move_costs[move] = np.inf
            u.through[move] = u.move_costs[move]
            if u.move_costs[move] < np.inf:
                u.through[move] += u.heap[last + _LEAST] + u.heap[own + _LEAST]
        for state in range(periods[t, N_STATES]):
            here[state] = np.inf
        for arc in range(periods[t, ARCS], periods[t + 1, ARCS]):
            tail = u.arcs[arc, 0]
            here[tail] = min(here[tail], least[u.arcs[arc, 2]] + after[u.arcs[arc, 1]])


@routine
def _sweep(u: Fleet, periods: Ints, sweep: int, limit: float, used: int) -> tuple[int, float]:
    """Returns the labels used or -1, and a bound on the plans that a greedy sweep passed over.

    Forwards it drops what must cost more than `limit`. Backwards it fills `through`.
    """
    arcs, heap, labels, amounts, firsts = u.arcs, u.heap, u.labels, u.amounts, u.firsts
    functions, through, dispatches = u.functions, u.through, u.dispatches
    count, way, other = len(periods) - 1, int(sweep == _BACKWARD), np.inf
    labels[used, _FUNCTION], labels[used, _NEXT], amounts[used, 0] = _FLAT, -1, 0.0
    firsts[way, count * way, 0], used = used, used + 1
    for move in range(periods[0, MOVES], periods[count, MOVES] if way else 0):
        through[move] = np.inf
    for step in range(count):
        t = count - 1 - step if way else step
        near, far = firsts[way, t + way], firsts[way, t + 1 - way]
        for state in range(periods[t + 1 - way, N_STATES]):
            far[state] = -1
        matters = periods[t + 1 - way, IS_TIED] != 0  # whether the next step looks at the output
        known_f, known_mode, f, gain, source, has_moved = _EMPTY, -1, _EMPTY, 0.0, 0.0, False
        for arc in range(periods[t, ARCS], periods[t + 1, ARCS]):
            label, move = near[arcs[arc, way]], periods[t, MOVES] + arcs[arc, 2]
            if label < 0 or u.move_costs[move] == np.inf:
                continue
            mode = periods[t, MODES] + u.moves[move, 1]
            rest = 0.0 if way else through[move] + u.onward[t + 1, arcs[arc, 1]]
            is_passed = sweep == _GREEDY and (has_moved or rest > u.onward[t, arcs[arc, 0]])
            has_moved |= not is_passed
            while label >= 0 and rest < np.inf:
                parent, label = label, labels[label, _NEXT]
                least = amounts[parent, 0] + heap[labels[parent, _FUNCTION] + _LEAST] + rest
                if is_passed or least > limit:
                    other = min(other, least)
                    continue
                if used + 2 >= len(labels) or heap[_TOP] + _MARGIN > len(heap):
                    return -1, other
                if labels[parent, _FUNCTION] != known_f or mode != known_mode:
                    known_f, known_mode, at = labels[parent, _FUNCTION], mode, u.modes[mode]
                    down, up = dispatches[at + LEAST_RISE], dispatches[at + MOST_RISE]
                    f = _sum(heap, known_f, functions[mode, way])
                    if f >= 0:
                        source, onto = heap[f + _BEST], functions[mode, 1 - way]
                        f, gain = _ramp(heap, f, onto, -up if way else down, -down if way else up)
                if f < 0:
                    continue
                amount = amounts[parent, 0] + u.move_costs[move] + gain
                if way:
                    best = _meet(u, firsts[0, t, arcs[arc, 0]], f, through[move] - amount)
                    through[move] = min(through[move], amount + best)
                labels[used, _FUNCTION], labels[used, _PARENT], labels[used, _MOVE] = (
                    f,
                    parent,
                    move,
                )
                amounts[used, 0], amounts[used, 1] = amount, source
                used += _enter(u, far, arcs[arc, 1 - way], used, matters)
    return used, other


@routine
def _enter(u: Fleet, firsts: Ints, state: int, new: int, matters: bool) -> bool:
    """Add a label to its state unless one there lies below it, and drop those above it."""
    heap, labels, amounts = u.heap, u.labels, u.amounts
    f, label, last = labels[new, _FUNCTION], firsts[state], -1
    while label >= 0:
        g, lead = labels[label, _FUNCTION], amounts[new, 0] - amounts[label, 0]
        is_alike, excess = f == g or not matters, lead + heap[f + _LEAST] - heap[g + _LEAST]
        if excess >= 0 and (is_alike or _is_below(heap, g, f, lead)):
            return False
        if not (excess <= 0 and (is_alike or _is_below(heap, f, g, -lead))):
            last = label
        elif last < 0:
            firsts[state] = labels[label, _NEXT]
        else:
            labels[last, _NEXT] = labels[label, _NEXT]
        label = labels[label, _NEXT]
    labels[new, _NEXT], firsts[state] = firsts[state], new
    return True


@routine
def _meet(u: Fleet, label: int, f: int, best: float) -> float:
    """The least sum of `f` and a label of this list, where that is below `best`."""
    heap, labels, amounts = u.heap, u.labels, u.amounts
    top, found = heap[_TOP], np.inf
    while label >= 0:
        g = labels[label, _FUNCTION]
        if amounts[label, 0] + heap[g + _LEAST] + heap[f + _LEAST] < min(best, found):
            total = _sum(heap, f, g)
            if total >= 0:
                found = min(found, amounts[label, 0] + heap[total + _LEAST])
        heap[_TOP], label = top, labels[label, _NEXT]
    return found


# The answers


@routine
def _by_binary(u: Fleet, periods: Ints, at_zero: Floats, at_one: Floats) -> None:
    columns, moves, through = u.columns, u.moves, u.through
    for t in range(len(periods) - 1):
        for k in range(periods[t, N_BINARIES]):
            zero, one = np.inf, np.inf
            for move in range(periods[t, MOVES], periods[t + 1, MOVES]):
                if moves[move, 0] >> k & 1:
                    one = min(one, through[move])
                else:
                    zero = min(zero, through[move])
            j = columns[periods[t, COLUMNS] + k]
            at_zero[j], at_one[j] = zero, one


@routine
def _trace(u: Fleet, periods: Ints, cost: Floats, label: int, x: Floats) -> None:
    columns, moves, dispatches = u.columns, u.moves, u.dispatches
    heap, labels, amounts = u.heap, u.labels, u.amounts
    output = heap[labels[label, _FUNCTION] + _BEST]
    for t in range(len(periods) - 2, -1, -1):
        move, first = labels[label, _MOVE], periods[t, COLUMNS] + periods[t, N_BINARIES]
        for k in range(periods[t, N_BINARIES]):
            x[columns[periods[t, COLUMNS] + k]] = moves[move, 0] >> k & 1
        at = u.modes[periods[t, MODES] + moves[move, 1]]
        last = max(amounts[label, 1], output - dispatches[at + MOST_RISE])
        last = min(last, output - dispatches[at + LEAST_RISE])
        x[columns[first]], pieces = output, columns[first + 1 : first + 1 + periods[t, N_PIECES]]
        rest, taken = output - dispatches[at + BASE], 0
        for _ in range(len(pieces)):
            k, _slope = _next_piece(dispatches, at, pieces, cost, taken)
            piece = at + PIECES + 3 * k
            share = min(max(rest, 0.0), dispatches[piece + 2])
            x[pieces[k]] = dispatches[piece] + share / dispatches[piece + 1]
            rest, taken = rest - share, taken | 1 << k
        following = at + PIECES + 3 * len(pieces)
        for k in range(first + 1 + len(pieces), periods[t + 1, COLUMNS]):
            line, following = _envelope(dispatches, following, cost[columns[k]])
            value = dispatches[line] + dispatches[line + 1] * output + dispatches[line + 2] * last
            for kink in range(line + 4, line + 4 + 3 * int(dispatches[line + 3]), 3):
                beyond = (last if dispatches[kink] else output) - dispatches[kink + 1]
                value += dispatches[kink + 2] * max(beyond, 0.0)
            x[columns[k]] = value if abs(value) < np.inf else 0.0
        output, label = last, labels[label, _PARENT]
