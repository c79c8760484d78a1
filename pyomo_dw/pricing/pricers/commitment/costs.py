"""What each period of a unit costs at given prices, and the values that reach that cost."""

from __future__ import annotations

import numpy as np

from pyomo_dw.kernels.routines import inlined, routine
from pyomo_dw.model.problem import Floats, Ints
from pyomo_dw.pricing.pricers.commitment.automaton import (
    COLUMNS,
    IS_TIED,
    MODES,
    MOVES,
    N_BINARIES,
    N_PIECES,
    ORIGIN,
    Fleet,
)
from pyomo_dw.pricing.pricers.commitment.dispatch import (
    BASE,
    HIGH,
    INDEPENDENT,
    LAST_HIGH,
    LAST_LOW,
    LEAST_RISE,
    LOW,
    MOST_RISE,
    PIECES,
)
from pyomo_dw.pricing.pricers.commitment.functions import (
    EMPTY,
    FLAT,
    KINKS,
    LEFT,
    MARGIN,
    RIGHT,
    SLOPE,
    START,
    TOP,
    VALUE,
    add_kink,
    begin,
    close,
)

_UNKNOWN = -2  # in place of a function that is yet to be made


@routine
def cost_moves(u: Fleet, periods: Ints, cost: Floats, lower: Floats, upper: Floats) -> None:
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


@inlined
def _merit_order(u: Fleet, period: Ints, t: int, cost: Floats) -> None:
    """The steps in which the period's output rises, cheapest first: piece, slope and weight.

    Shares of breakpoints move from one corner of their lower hull to the next (Andrew 1979).
    """
    first, origin, count = period[COLUMNS] + period[N_BINARIES] + 1, period[ORIGIN], 0
    order, slopes, rises = u.order[t], u.slopes[t], u.rises[t]
    for k in range(max(origin + 1, 0), period[N_PIECES]):
        at, rise = count, u.weights[first + k]
        slope = cost[u.columns[first + k]] / rise
        while origin == INDEPENDENT and at > 0 and slopes[at - 1] > slope:
            order[at], slopes[at], rises[at] = order[at - 1], slopes[at - 1], rises[at - 1]
            at -= 1
        while origin != INDEPENDENT:
            before = order[at - 1] if at else origin
            rise, slope = u.weights[first + k], cost[u.columns[first + k]]
            if before >= 0:
                rise -= u.weights[first + before]
                slope -= cost[u.columns[first + before]]
            slope /= rise
            if at == 0 or slopes[at - 1] < slope:
                break
            at = count = at - 1
        order[at], slopes[at], rises[at], count = k, slope, rise, count + 1
    order[count] = -1


@inlined
def _add_pieces(
    u: Fleet, f: int, t: int, at: int, pieces: Ints, cost: Floats, right: float
) -> None:
    """Add their cost to the open function."""
    dispatches, heap, order, slopes = u.dispatches, u.heap, u.order[t], u.slopes[t]
    for k in range(len(pieces)):
        heap[f + VALUE] += cost[pieces[k]] * dispatches[at + PIECES + 2 * k]
    x, step = dispatches[at + BASE], 0
    while order[step] >= 0 and x < right:
        if step:
            add_kink(heap, f, x, slopes[step] - slopes[step - 1])
        else:
            heap[f + VALUE] -= slopes[0] * x
            heap[f + SLOPE] += slopes[0]
        x += u.rises[t, step] * dispatches[at + PIECES + 2 * order[step] + 1]
        step += 1


@routine
def cost_modes(u: Fleet, periods: Ints, cost: Floats, lower: Floats, upper: Floats) -> bool:
    """Per mode in use: its cost in the last output and in its own.

    Returns False if a cost has no floor, or the heap is full.
    """
    columns, moves, dispatches, heap = u.columns, u.moves, u.dispatches, u.heap
    for field in range(KINKS):
        heap[FLAT + field] = 0.0
    heap[FLAT + LEFT], heap[FLAT + RIGHT], heap[TOP] = -np.inf, np.inf, START
    for t in range(len(periods) - 1):
        first = periods[t, COLUMNS] + periods[t, N_BINARIES]
        output, pieces = columns[first], columns[first + 1 : first + 1 + periods[t, N_PIECES]]
        own = u.functions[periods[t, MODES] :]
        _merit_order(u, periods[t], t, cost)
        for mode in range(periods[t + 1, MODES] - periods[t, MODES]):
            own[mode, 0], own[mode, 1] = EMPTY, EMPTY
        for move in range(periods[t, MOVES], periods[t + 1, MOVES]):
            if u.move_costs[move] < np.inf:
                own[moves[move, 1], 1] = _UNKNOWN
        for mode in range(periods[t + 1, MODES] - periods[t, MODES]):
            at = u.modes[periods[t, MODES] + mode]
            left = max(dispatches[at + LOW], lower[output])
            right = min(dispatches[at + HIGH], upper[output])
            if own[mode, 1] == EMPTY or left == np.inf:
                own[mode, 1] = EMPTY
                continue
            for is_own in range(2):
                if not (is_own or periods[t, IS_TIED]):
                    own[mode, 0] = FLAT
                    continue
                f = begin(heap, 0.0, cost[output] * is_own)
                if is_own:
                    _add_pieces(u, f, t, at, pieces, cost, right)
                following = at + PIECES + 2 * len(pieces)
                for k in range(first + 1 + len(pieces), periods[t + 1, COLUMNS]):
                    price = cost[columns[k]]
                    line, following = _envelope(dispatches, following, price)
                    if price != 0:
                        heap[f + VALUE] += price * dispatches[line] if is_own else 0.0
                        heap[f + SLOPE] += price * dispatches[line + 2 - is_own]
                        for kink in range(line + 4, line + 4 + 3 * int(dispatches[line + 3]), 3):
                            if dispatches[kink] != is_own:
                                add_kink(
                                    heap, f, dispatches[kink + 1], price * dispatches[kink + 2]
                                )
                if heap[f + VALUE] == -np.inf or heap[TOP] + MARGIN > len(heap):
                    return False
                low = left if is_own else dispatches[at + LAST_LOW]
                own[mode, is_own] = close(
                    heap, f, low, right if is_own else dispatches[at + LAST_HIGH]
                )
    return True


@routine
def write_period(
    u: Fleet, periods: Ints, t: int, move: int, output: float, last: float, cost: Floats, x: Floats
) -> float:
    """Write the period's values. Returns the nearest to `last` that the last output can be."""
    period, columns, dispatches = periods[t], u.columns, u.dispatches
    first, at = period[COLUMNS] + period[N_BINARIES], u.modes[period[MODES] + u.moves[move, 1]]
    for k in range(period[N_BINARIES]):
        x[columns[period[COLUMNS] + k]] = u.moves[move, 0] >> k & 1
    last = min(max(last, output - dispatches[at + MOST_RISE]), output - dispatches[at + LEAST_RISE])
    x[columns[first]], pieces = output, columns[first + 1 : first + 1 + period[N_PIECES]]
    for k in range(len(pieces)):
        x[pieces[k]] = dispatches[at + PIECES + 2 * k]
    rest, step, before = output - dispatches[at + BASE], 0, period[ORIGIN]
    while rest > 0 and u.order[t, step] >= 0:
        k, rise = u.order[t, step], u.rises[t, step]
        share = min(rest, rise * dispatches[at + PIECES + 2 * k + 1])
        x[pieces[k]] += share / rise
        if before >= 0:
            x[pieces[before]] -= share / rise
        rest, step, before = rest - share, step + 1, before if before == INDEPENDENT else k
    following = at + PIECES + 2 * len(pieces)
    for k in range(first + 1 + len(pieces), periods[t + 1, COLUMNS]):
        line, following = _envelope(dispatches, following, cost[columns[k]])
        value = dispatches[line] + dispatches[line + 1] * output + dispatches[line + 2] * last
        for kink in range(line + 4, line + 4 + 3 * int(dispatches[line + 3]), 3):
            beyond = (last if dispatches[kink] else output) - dispatches[kink + 1]
            value += dispatches[kink + 2] * max(beyond, 0.0)
        x[columns[k]] = value if abs(value) < np.inf else 0.0
    return last
