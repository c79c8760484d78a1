"""The dynamic program of the facility-location form: each lot serves an interval of the demands.

That is optimal while a share costs a price of its source plus one of its demand. The steps of the
program's values are then an optimal dual solution (Wagelmans, van Hoesel and Kolen 1992), and the
bound is taken from that, so that it holds at any costs.
"""

from __future__ import annotations

import numpy as np

from pyomo_dw.kernels.calls import bare_kernel
from pyomo_dw.kernels.routines import routine
from pyomo_dw.model.problem import Floats, Ints
from pyomo_dw.structure.rows import NOISE

_FAR = 1e300  # in place of infinity, which must not meet its negative

# The rows of `room`. Per source: its set-up's cost, what the duals leave of that, and the cost and
# first demand of its best interval so far. Per demand: the same start and the source, of the best.
_OPEN, _SLACK, _RUNNING, _SINCE, _START, _SOURCE = range(6)


@bare_kernel
def plan_intervals(
    shapes: Ints,
    setups: Ints,
    columns: Ints,
    amounts: Floats,
    room: Floats,
    jobs: Ints,
    cost: Floats,
    table: Floats,
    optima: Floats,
) -> None:
    """`Programs.run`, for all tasks at once."""
    for job in range(len(jobs)):
        group, at, prices = jobs[job, 0], jobs[job, 2], cost[jobs[job, 1] :]
        demands, sources, width = shapes[group, 0], shapes[group, 1], shapes[group, 2]
        own, lower, upper, x = setups[group], table[0, at:], table[1, at:], table[2, at:]
        base, tempting = 0.0, 0  # variables outside the program that would rather rise
        for j in range(width):
            x[j] = lower[j]
            tempting += (prices[j] < 0) & (lower[j] < upper[j])
            base += np.inf if lower[j] > upper[j] + NOISE else 0.0
        for t in range(sources):
            room[_OPEN, t], y = 0.0, own[t]
            if y >= 0 and lower[y] < upper[y] and prices[y] < 0:
                x[y], tempting = 1.0, tempting - 1
            elif y >= 0 and lower[y] == 0:
                room[_OPEN, t] = prices[y] if upper[y] else np.inf
            for k in range(demands):
                share = columns[group, k, t]
                if share >= 0:
                    x[share] = 0.0
                    tempting -= (prices[share] < 0) & (lower[share] < upper[share])
        for j in range(width):
            base += prices[j] * x[j]
        value = _forward(columns[group], amounts[group], demands, sources, prices, room)
        optima[job] = base + value
        if optima[job] == np.inf:
            continue
        _write(own, columns[group], amounts[group], demands, room, x)
        excess = -optima[job]
        for j in range(width):
            excess += prices[j] * x[j]
        if tempting or excess > 1e-9 * (1.0 + abs(base) + abs(value)):
            optima[job] = -np.inf
        for t in range(1, sources):
            table[3, at + own[t]] = optima[job]
            table[4, at + own[t]] = optima[job] + min(max(room[_SLACK, t], 0.0), _FAR)


@routine
def _forward(
    columns: Ints, amounts: Floats, demands: int, sources: int, prices: Floats, room: Floats
) -> float:
    """Returns the dual bound."""
    value = 0.0
    for t in range(sources):
        room[_RUNNING, t], room[_SLACK, t] = np.inf, room[_OPEN, t]
    for k in range(demands):
        best = np.inf
        for t in range(sources):
            if columns[k, t] >= 0:
                if value + room[_OPEN, t] < room[_RUNNING, t]:
                    room[_RUNNING, t], room[_SINCE, t] = value + room[_OPEN, t], k
                room[_RUNNING, t] += prices[columns[k, t]] * amounts[k, t]
                if room[_RUNNING, t] < best:
                    best, room[_START, k], room[_SOURCE, k] = room[_RUNNING, t], room[_SINCE, t], t
        if best == np.inf:
            return best
        for t in range(sources):
            if columns[k, t] >= 0:
                room[_SLACK, t] -= max(best - value - prices[columns[k, t]] * amounts[k, t], 0.0)
        value = best
    for t in range(sources):
        value += min(room[_SLACK, t], 0.0)
    return value


@routine
def _write(setups: Ints, columns: Ints, amounts: Floats, end: int, room: Floats, x: Floats) -> None:
    while end > 0:
        start, t = int(room[_START, end - 1]), int(room[_SOURCE, end - 1])
        for k in range(start, end):
            x[columns[k, t]] = amounts[k, t]
        if setups[t] >= 0:
            x[setups[t]] = 1.0
        end = start
