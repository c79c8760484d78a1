"""The dynamic program of single-item lot sizing.

Its state is the *level*: the total produced so far. Without upper bounds, some best plan has
only levels that equal a cumulative demand (Wagner and Whitin 1958; Zangwill 1969 with backlog).
Where that plan breaks a bound and the data are whole, a second pass tries every whole level
(Florian, Lenstra and Rinnooy Kan 1980).
"""

from __future__ import annotations

import numpy as np

from pyomo_dw.kernels.routines import entry, routine
from pyomo_dw.model.problem import Floats, Ints
from pyomo_dw.pricing.pricers.lot_sizing.pricer import Items
from pyomo_dw.pricing.pricers.lot_sizing.recognition import BACKLOG, FREE, MAKE, SETUP, STOCK
from pyomo_dw.pricing.programs import CONDITIONAL, EXACT
from pyomo_dw.structure.rows import NOISE

# The rows of an item's `data` after the three of units.
DEMAND, MOST = 3, 4
# The rows of a `case`: per period, with lower bounds taken out. Three of cost and of room, by role.
_ROOM, _DUE, _OPEN, _SHUT, _LOT, _LEVEL, _FIRST = 3, 6, 7, 8, 9, 10, 11


@entry
def plan_items(
    items: Items, task: int, jobs: Ints, cost: Floats, table: Floats, optima: Floats
) -> int:
    """`Programs.run`; returns the cells that it filled."""
    shapes, columns, data, case = items.shapes, items.columns, items.data, items.case
    levels, reached, queue, cells = items.levels, items.reached, items.queue, 0
    for k in range(len(jobs)):
        group, at = jobs[k, 0], jobs[k, 2]
        periods, own, prices = shapes[group, 0], columns[group], cost[jobs[k, 1] :]
        base = _read(own, data[group], shapes[group], prices, table, at, case)
        if not np.isfinite(base):
            optima[k] = base
            continue
        size, slack = _demand_levels(case, periods, levels), np.inf
        if size == 0:
            optima[k] = -np.inf
            continue
        best = _forward(case, periods, levels[:size], slack, reached, queue)
        cells += periods * size
        if task == CONDITIONAL:
            _conditional(case, periods, levels[:size], reached, own, base, table[:, at:])
        elif best < np.inf:
            if not _trace(case, periods, levels[:size], slack, reached) and task == EXACT:
                best, more = _over_whole_levels(items, periods, best)
                cells += more
            _write(own, data[group], periods, case, table[2, at:])
        optima[k] = base + best
    return cells


@routine
def _read(
    columns: Ints, data: Floats, shape: Ints, cost: Floats, table: Floats, at: int, case: Floats
) -> float:
    """Fill the case, and the plan with lower bounds. Returns their cost, or an infinite optimum."""
    lower, upper, x = table[0, at:], table[1, at:], table[2, at:]
    for j in range(shape[1]):
        if lower[j] > upper[j] + NOISE:
            return np.inf
        x[j] = upper[j] if cost[j] < 0 else lower[j]  # the best for those in no row
    due, is_regular = 0.0, True
    for t in range(shape[0]):
        held = 0.0
        for role in range(3):
            j, unit = columns[role, t], data[role, t]
            case[role, t], case[_ROOM + role, t] = 0.0, np.inf if j == FREE else 0.0
            if j >= 0:
                x[j], least = lower[j], lower[j] * unit
                case[role, t] = cost[j] / unit
                case[_ROOM + role, t] = max(upper[j] * unit - least, 0.0)
                due -= least if role == MAKE else 0.0
                held += least if role == STOCK else -least if role == BACKLOG else 0.0
                is_regular &= not (shape[2] and cost[j] < 0)
        due += data[DEMAND, t]
        case[_DUE, t], case[_OPEN, t], case[_SHUT, t] = due + held, 0.0, 0.0
        is_regular &= not (shape[2] and due + held < (case[_DUE, t - 1] if t else 0.0))
        if min(case[_ROOM + STOCK, t], case[_ROOM + BACKLOG, t]) > 0:
            is_regular &= case[STOCK, t] + case[BACKLOG, t] >= 0
        y = columns[SETUP, t]
        if y >= 0:
            x[y], least = 0.0, lower[columns[MAKE, t]] * data[MAKE, t]
            room = data[MOST, t] - least
            case[_ROOM + MAKE, t] = max(min(case[_ROOM + MAKE, t], room), 0.0)
            case[_OPEN, t] = cost[y] if upper[y] > 0.5 and room > -NOISE else np.inf
            case[_SHUT, t] = 0.0 if lower[y] < 0.5 and least <= 0 else np.inf
    base = 0.0
    for j in range(shape[1]):
        base += cost[j] * x[j]
    return base if is_regular else -np.inf


@routine
def _demand_levels(case: Floats, periods: int, levels: Floats) -> int:
    """List the levels that a plan without upper bounds needs. Zero if its cost has no floor."""
    levels[0], size = 0.0, 1
    for t in range(periods):
        due, k = case[_DUE, t], size
        while k > 0 and levels[k - 1] > due:
            k -= 1
        if k > 0 and levels[k - 1] < due:
            for i in range(size, k, -1):
                levels[i] = levels[i - 1]
            levels[k], size = due, size + 1
    ceiling = _ceiling(case, periods)
    if ceiling > levels[size - 1]:
        levels[size] = ceiling
        return size + 1 if ceiling < np.inf else 0
    return size


@routine
def _ceiling(case: Floats, periods: int) -> float:
    """All that can be made, if it pays to make more than is due; otherwise zero."""
    holding, ceiling, surplus_earns = 0.0, 0.0, False
    for t in range(periods - 1, -1, -1):
        holding += case[STOCK, t] if case[_ROOM + STOCK, t] > 0 else np.inf
        if case[_ROOM + MAKE, t] > 0 and case[_OPEN, t] < np.inf:
            ceiling += case[_ROOM + MAKE, t]
            surplus_earns |= case[MAKE, t] + holding < 0
    return ceiling if surplus_earns else 0.0


@routine
def _add_holding(case: Floats, t: int, levels: Floats, slack: float, values: Floats) -> None:
    """Add the cost of each level's stock or backlog. Bounds above zero are widened by `slack`."""
    due, stock, backlog = case[_DUE, t], case[STOCK, t], -case[BACKLOG, t]
    most, least = case[_ROOM + STOCK, t], case[_ROOM + BACKLOG, t]
    noise = NOISE + 1e-13 * abs(due)
    most, least = most + (slack if most > 0 else 0.0), least + (slack if least > 0 else 0.0)
    for k in range(len(levels)):
        net = levels[k] - due
        value = values[k] + net * (stock if net > 0 else backlog)
        values[k] = np.inf if (net > most + noise) | (net < -least - noise) else value


@routine
def _forward(
    case: Floats, periods: int, levels: Floats, slack: float, reached: Floats, queue: Ints
) -> float:
    """`reached` gets the least cost of each level before each period. Returns the optimum."""
    width, first = len(levels), 0  # the levels below `first` have fallen behind the demand
    for k in range((periods + 1) * width):
        reached[k] = np.inf
    reached[0], every = 0.0, levels
    for t in range(periods):
        while first < width - 1 and reached[t * width + first] == np.inf:
            first += 1
        before, after = reached[t * width + first :], reached[(t + 1) * width + first :]
        levels, size, case[_FIRST, t] = every[first:], width - first, first
        unit, opened, shut = case[MAKE, t], case[_OPEN, t], case[_SHUT, t]
        room, least, head, tail = case[_ROOM + MAKE, t], np.inf, 0, 0
        if room == 0 or opened == np.inf:
            for k in range(size):
                after[k] = before[k] + min(opened, shut)
        elif room + slack >= levels[size - 1]:
            for k in range(size):
                least = min(least, before[k] - unit * levels[k])
                after[k] = min(before[k] + shut, least + unit * levels[k] + opened)
        else:
            for k in range(size):  # the queue holds the rising minima of the window
                least = before[k] - unit * levels[k]
                while (
                    tail > head
                    and before[queue[tail - 1]] - unit * levels[queue[tail - 1]] >= least
                ):
                    tail -= 1
                queue[tail], tail = k, tail + 1
                while levels[k] - levels[queue[head]] > room + NOISE:
                    head += 1
                lot = levels[k] - levels[queue[head]]
                after[k] = min(before[k] + shut, before[queue[head]] + unit * lot + opened)
        _add_holding(case, t, levels, slack, after)
    best = np.inf
    for k in range(width):
        best = min(best, reached[periods * width + k])
    return best


@routine
def _trace(case: Floats, periods: int, levels: Floats, slack: float, reached: Floats) -> bool:
    """Put the best plan's lots and levels into the case. Returns whether it keeps the bounds."""
    at, fits, size = 0, True, len(levels)
    for k in range(len(levels)):
        at = k if reached[periods * size + k] < reached[periods * size + at] else at
    for t in range(periods - 1, -1, -1):
        room, level = case[_ROOM + MAKE, t], levels[at]
        reach, best, source = room + slack + NOISE if room > 0 else 0.0, np.inf, at
        for k in range(at, -1, -1):
            if level - levels[k] > reach or case[_OPEN, t] == np.inf or k < case[_FIRST, t]:
                break
            value = reached[t * size + k] + case[MAKE, t] * (level - levels[k]) + case[_OPEN, t]
            if value < best:
                best, source = value, k
        is_open = best < reached[t * size + at] + case[_SHUT, t]
        at = source if is_open else at
        case[_LOT, t], case[_LEVEL, t] = level - levels[at] if is_open else -1.0, level
        net = level - case[_DUE, t]
        excess = max(net - case[_ROOM + STOCK, t], -net - case[_ROOM + BACKLOG, t])
        fits &= max(excess, case[_LOT, t] - room) <= NOISE
    return fits


@routine
def _over_whole_levels(items: Items, periods: int, relaxed: float) -> tuple[float, int]:
    """The optimum within all bounds, with the cells it took; `relaxed` if that is out of reach."""
    case, reached = items.case, items.reached
    top, bottom, step = max(_ceiling(case, periods), 1.0), 0.0, 0
    for t in range(periods):
        top, bottom = max(top, case[_DUE, t]), min(bottom, case[_DUE, t])
    if top > 1e15:
        return relaxed, 0
    for t in range(periods):
        for row in range(_ROOM, _DUE + 1):
            if row == _DUE or case[row, t] < top - bottom + 0.5:
                whole = int(abs(case[row, t]) + 0.5)
                if abs(abs(case[row, t]) - whole) > NOISE:
                    return relaxed, 0
                while whole:
                    step, whole = whole, step % whole
    step = max(step, 1)
    size = int(np.ceil(top / step)) + 1
    if size * (periods + 2) > len(reached):
        return relaxed, 0
    levels, slack = items.levels[:size], 0.0
    for k in range(size):
        levels[k] = k * step
    best = _forward(case, periods, levels, slack, reached, items.queue)
    if best < np.inf:
        _trace(case, periods, levels, slack, reached)
    return best, 4 * size * periods


@routine
def _write(columns: Ints, data: Floats, periods: int, case: Floats, x: Floats) -> None:
    for t in range(periods):
        net = case[_LEVEL, t] - case[_DUE, t]
        for role in range(3):
            amount = case[_LOT, t] if role == MAKE else net if role == STOCK else -net
            if columns[role, t] >= 0 and amount > NOISE:
                x[columns[role, t]] += amount / data[role, t]
        if columns[SETUP, t] >= 0 and case[_LOT, t] >= 0:
            x[columns[SETUP, t]] = 1.0


@routine
def _conditional(
    case: Floats,
    periods: int,
    levels: Floats,
    reached: Floats,
    columns: Ints,
    base: float,
    table: Floats,
) -> None:
    """A backward pass, which meets the forward one at each set-up."""
    size, onward, slack = len(levels), reached[(periods + 1) * len(levels) :], np.inf
    for k in range(size):
        onward[k] = 0.0
    for t in range(periods - 1, -1, -1):
        _add_holding(case, t, levels, slack, onward)
        unit, opened, shut = case[MAKE, t], case[_OPEN, t], case[_SHUT, t]
        can_make, least, at_zero, at_one = case[_ROOM + MAKE, t] > 0, np.inf, np.inf, np.inf
        for k in range(size - 1, -1, -1):
            least = min(least if can_make else np.inf, onward[k] + unit * levels[k])
            without, with_lot = onward[k] + shut, least - unit * levels[k] + opened
            at_zero = min(at_zero, reached[t * size + k] + without)
            at_one = min(at_one, reached[t * size + k] + with_lot)
            onward[k] = min(without, with_lot)
        if columns[SETUP, t] >= 0:
            table[3, columns[SETUP, t]], table[4, columns[SETUP, t]] = base + at_zero, base + at_one
