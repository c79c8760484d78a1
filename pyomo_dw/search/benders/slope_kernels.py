"""Kernels: the slopes of Benders cuts, read from the LPs that the compiled simplex has solved.

A row with a single first-stage binary need not be priced: at either value of the binary it is a
continuous knapsack, which says more (Fischetti, Ljubic and Sinnl 2016, for capacitated location).
"""

from __future__ import annotations

import math

from pyomo_dw.kernels.bundle_type import bundle_at
from pyomo_dw.kernels.routines import entry, int64, routine
from pyomo_dw.model.problem import Floats, Ints
from pyomo_dw.pricing.pricers.general.mip.state import Search

_MOST_MOVES = 40  # in one knapsack; what is left then costs at least as much as the last move


@entry
def read_slopes(
    example: Search,
    jobs: Ints,
    own_row: Ints,
    gate: Ints,
    size: Floats,
    slopes: Floats,
    lifts: Floats,
    moves: Floats,
) -> None:
    """Per copy: its slope, and what its own row, if it has one, adds at zero and at one.

    A job is a row with the address of a `Search`, its first column, its first copy and its number
    of copies. `gate` and `size` are per column, and `moves` is workspace.
    """
    for job in range(len(jobs)):
        state, at, first = bundle_at(example, jobs[job, 0]), jobs[job, 1], jobs[job, 2]
        lp, scale = state.lp, state.model.scale
        for j in range(jobs[job, 3]):
            slopes[first + j] = lp.reduced[j] / scale[j]
            for side in range(2 if own_row[first + j] >= 0 else 0):
                excess, count = _moves(
                    state, own_row[first + j], j, side, gate[at:], size[at:], moves
                )
                lifts[first + j, side] = _cost_to_cancel(excess, moves, count)
        for j in range(len(scale)):
            if gate[at + j] >= 0 and lp.reduced[j] < 0.0:
                slopes[first + gate[at + j]] += lp.reduced[j] / scale[j] * size[at + j]


@routine
def _moves(
    state: Search, row: int, copy: int, side: int, gate: Ints, size: Floats, moves: Floats
) -> tuple[float, int]:
    """With the copy at `side` and its gated variables following: the excess of the row.

    Also lists the moves that work against it, each with its cost per unit and its units.
    """
    lp, scale, (start, index, value) = state.lp, state.model.scale, state.model.rows
    excess, count = 0.0, 0
    for is_listing in range(2):
        for k in range(start[row], start[row + 1]):
            j = int64(index[k])
            x, lower, upper = lp.x[j], lp.lower[j], lp.upper[j]
            if j == copy:
                x = lower = upper = side / scale[j]
            elif j < len(scale) and gate[j] >= 0:
                upper = side * size[j] / scale[j]
                x = upper if lp.reduced[j] < -lp.counts.dual_tolerance else min(x, upper)
            if not is_listing:
                excess += value[k] * (x - lp.x[j])
                continue
            rises = value[k] * excess < 0.0
            room = upper - x if rises else x - lower
            if room > 0.0 and lower < upper:
                moves[count, 0] = max(lp.reduced[j] if rises else -lp.reduced[j], 0.0) / abs(
                    value[k]
                )
                moves[count, 1] = room * abs(value[k])
                count += 1
    return excess, count


@routine
def _cost_to_cancel(excess: float, moves: Floats, count: int) -> float:
    """A bound on what it costs, in reduced costs, to cancel the excess with these moves."""
    left, total, rate = max(abs(excess) - 1e-9, 0.0), 0.0, 0.0
    for _ in range(min(count, _MOST_MOVES)):
        cheapest = 0
        for t in range(count):
            if moves[t, 0] < moves[cheapest, 0]:
                cheapest = t
        rate, moves[cheapest, 0] = moves[cheapest, 0], math.inf
        if moves[cheapest, 1] >= left:
            break
        total, left = total + rate * moves[cheapest, 1], left - moves[cheapest, 1]
    return total + rate * left
