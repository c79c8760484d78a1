"""Kernels: the slopes of Benders cuts, read from the LPs that the compiled simplex has solved.

A row with a single first-stage binary need not be priced: at either value of the binary it is a
continuous knapsack, which says more (Fischetti, Ljubic and Sinnl 2016, for capacitated location).
"""

from __future__ import annotations

import math

from pyomo_dw.model.problem import Floats, Ints
from pyomo_dw.pricing.pricers.general.mip.compiling import bundle_at, entry, routine
from pyomo_dw.pricing.pricers.general.mip.state import Search

_MOST_MOVES = 40  # in one knapsack; what is left then costs at least as much as the last move


@entry
def read_slopes(
    example: Search,
    jobs: Ints,
    spans: Ints,
    own_row: Ints,
    slopes: Floats,
    lifts: Floats,
    moves: Floats,
) -> None:
    """Per copy: its reduced cost, and what its own row, if it has one, adds at zero and at one.

    A row of `spans` has a job's first copy and its number of them. `moves` is workspace.
    """
    for job in range(len(jobs)):
        state = bundle_at(example, jobs[job, 0])
        lp, scale = state.lp, state.model.scale
        start, index, value = lp.columns
        for j in range(spans[job, 1]):
            copy, reduced, entry_in_row = spans[job, 0] + j, 0.0, 0.0
            for k in range(start[j], start[j + 1]):
                reduced -= lp.duals[index[k]] * value[k]
                if index[k] == own_row[copy]:
                    entry_in_row = value[k]
            slopes[copy] = reduced / scale[j]
            for side in range(2):
                excess = entry_in_row * (side / scale[j] - lp.x[j])
                lifts[copy, side] = _cost_to_cancel(state, own_row[copy], excess, moves)


@routine
def _cost_to_cancel(state: Search, row: int, excess: float, moves: Floats) -> float:
    """A bound on what it costs, in reduced costs, to move a row's variables against an excess."""
    if abs(excess) < 1e-9:
        return 0.0
    lp, (start, index, value), count = state.lp, state.model.rows, 0
    for k in range(start[row], start[row + 1]):
        j, rises = index[k], value[k] * excess < 0.0
        room = lp.upper[j] - lp.x[j] if rises else lp.x[j] - lp.lower[j]
        if room > 0.0 and lp.lower[j] < lp.upper[j]:
            reduced = lp.reduced[j] if rises else -lp.reduced[j]
            moves[count, 0] = max(reduced, 0.0) / abs(value[k])
            moves[count, 1] = room * abs(value[k])
            count += 1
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
