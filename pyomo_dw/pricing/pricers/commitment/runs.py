"""The dynamic program of an on/off unit.

It is a shortest path through the unit's automaton in which a label carries a convex piecewise
linear function of the output (Frangioni and Gentile 2006), and labels that another lies below
are dropped (Wuijts, van den Akker and van den Broek 2021).
"""

from __future__ import annotations

import numpy as np

from pyomo_dw.kernels.routines import entry, routine
from pyomo_dw.model.problem import Floats, Ints
from pyomo_dw.pricing.pricers.commitment.automaton import (
    ARCS,
    COLUMNS,
    IS_TIED,
    MODES,
    MOVES,
    N_BINARIES,
    N_STATES,
    Fleet,
)
from pyomo_dw.pricing.pricers.commitment.costs import cost_modes, cost_moves, write_period
from pyomo_dw.pricing.pricers.commitment.dispatch import LEAST_RISE, MOST_RISE
from pyomo_dw.pricing.pricers.commitment.functions import (
    BEST,
    EMPTY,
    FLAT,
    LEAST,
    MARGIN,
    TOP,
    add,
    is_below,
    ramp,
)
from pyomo_dw.pricing.programs import CONDITIONAL

# A label is a row of `labels`: its function, the next of its state, the one before it, its move.
# `amounts` has what it adds to the function, and the best output of the label before.
_FUNCTION, _NEXT, _PARENT, _MOVE = range(4)
_GREEDY, _FORWARD, _BACKWARD = range(3)  # the sweeps


@entry
def plan_units(u: Fleet, task: int, jobs: Ints, cost: Floats, table: Floats, optima: Floats) -> int:
    """`Programs.run`; returns its steps."""
    steps = 0
    for k in range(len(jobs)):
        periods = u.periods[u.units[jobs[k, 0], 0] : u.units[jobs[k, 0], 1] + 1]
        prices, at, count = cost[jobs[k, 1] :], jobs[k, 2], len(periods) - 1
        cost_moves(u, periods, prices, table[0, at:], table[1, at:])
        used = 0 if cost_modes(u, periods, prices, table[0, at:], table[1, at:]) else -1
        used = _search(u, periods, task) if used == 0 else used
        steps += periods[count, ARCS] - periods[0, ARCS] + int(u.heap[TOP]) + 4 * max(used, 0)
        label = u.firsts[0, count, 0]
        if used < 0 or label < 0:
            optima[k] = -np.inf if used < 0 else np.inf
            continue
        optima[k] = u.amounts[label, 0] + u.heap[u.labels[label, _FUNCTION] + LEAST]
        if task == CONDITIONAL:
            _by_binary(u, periods, table[3, at:], table[4, at:])
        else:
            output = u.heap[u.labels[label, _FUNCTION] + BEST]
            for t in range(count - 1, -1, -1):
                move, last = u.labels[label, _MOVE], u.amounts[label, 1]
                output = write_period(u, periods, t, move, output, last, prices, table[2, at:])
                label = u.labels[label, _PARENT]
    return steps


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
            limit = u.amounts[label, 0] + u.heap[u.labels[label, _FUNCTION] + LEAST]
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
                u.through[move] += u.heap[last + LEAST] + u.heap[own + LEAST]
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
    labels[used, _FUNCTION], labels[used, _NEXT], amounts[used, 0] = FLAT, -1, 0.0
    firsts[way, count * way, 0], used = used, used + 1
    for move in range(periods[0, MOVES], periods[count, MOVES] if way else 0):
        through[move] = np.inf
    for step in range(count):
        t = count - 1 - step if way else step
        near, far = firsts[way, t + way], firsts[way, t + 1 - way]
        for state in range(periods[t + 1 - way, N_STATES]):
            far[state] = -1
        matters = periods[t + 1 - way, IS_TIED] != 0  # whether the next step looks at the output
        known_f, known_mode, f, gain, source, has_moved = EMPTY, -1, EMPTY, 0.0, 0.0, False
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
                least = amounts[parent, 0] + heap[labels[parent, _FUNCTION] + LEAST] + rest
                if is_passed or least > limit:
                    other = min(other, least)
                    continue
                if used + 2 >= len(labels) or heap[TOP] + MARGIN > len(heap):
                    return -1, other
                if labels[parent, _FUNCTION] != known_f or mode != known_mode:
                    known_f, known_mode, at = labels[parent, _FUNCTION], mode, u.modes[mode]
                    down, up = dispatches[at + LEAST_RISE], dispatches[at + MOST_RISE]
                    f = add(heap, known_f, functions[mode, way])
                    if f >= 0:
                        source, onto = heap[f + BEST], functions[mode, 1 - way]
                        f, gain = ramp(heap, f, onto, -up if way else down, -down if way else up)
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
        is_alike, excess = f == g or not matters, lead + heap[f + LEAST] - heap[g + LEAST]
        if excess >= 0 and (is_alike or is_below(heap, g, f, lead)):
            return False
        if not (excess <= 0 and (is_alike or is_below(heap, f, g, -lead))):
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
    top, found = heap[TOP], np.inf
    while label >= 0:
        g = labels[label, _FUNCTION]
        if amounts[label, 0] + heap[g + LEAST] + heap[f + LEAST] < min(best, found):
            total = add(heap, f, g)
            if total >= 0:
                found = min(found, amounts[label, 0] + heap[total + LEAST])
        heap[TOP], label = top, labels[label, _NEXT]
    return found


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
