"""Kernels for the Lagrangian subproblem: a knapsack per block, then one over the set-ups."""

from __future__ import annotations

import numpy as np

from pyomo_dw.kernels.calls import bare_kernel
from pyomo_dw.model.problem import Floats
from pyomo_dw.pricing.pricers.packing.knapsack_core import Items, list_useful, relaxation, solve
from pyomo_dw.search.lagrangian_tree.arrays import (
    FREE,
    LEAST,
    LOWER,
    MOST,
    PRICE,
    ROOM,
    UPPER,
    Model,
    Node,
    Subproblem,
)

# Lines of `Subproblem.rows`: the sides that are left for the free variables, the limits of the
# prices, the prices being tried, the free variables' activity, and the dearest item to list.
LOW, HIGH, CHEAPEST, DEAREST, TRIAL, ACTIVITY, HORIZON = range(7)
_ROUNDING = 1e-12  # of the sizes of a bound's terms: more than their errors can add up to


@bare_kernel
def load(model: Model, node: Node, sub: Subproblem, items: Items, sight: float) -> None:
    """List the node's free variables. The cost of the fixed ones goes to the end of `sub.cost`.

    An item that costs `sight` spacings more than its job's price is left out. That price may then
    not pass the item's cost, so the item never pays and the bound is still that of the whole node.
    """
    value, state, rows = node.value, node.state, sub.rows
    n_blocks = len(model.start) - 1
    for row in range(len(model.largest)):
        has_low, has_high = (
            state[LEAST, row] < state[LOWER, row],
            state[MOST, row] > state[UPPER, row],
        )
        rows[LOW, row] = state[LOWER, row] if has_low else -np.inf
        rows[HIGH, row] = state[UPPER, row] if has_high else np.inf
        rows[DEAREST, row] = model.shortfall[row] if has_low else 0.0
        rows[CHEAPEST, row] = -model.excess[row] if has_high else 0.0
        rows[TRIAL, row] = min(max(state[PRICE, row], rows[CHEAPEST, row]), rows[DEAREST, row])
        rows[HORIZON, row] = rows[TRIAL, row] + sight * model.spacing[row]
    rows[HORIZON, len(model.largest)] = np.inf
    count = blocks = sides = 0
    fixed_cost, n_items = 0.0, len(value) - n_blocks
    for block in range(n_blocks + 1):  # the set-ups follow as if they were one more
        if block < n_blocks and value[n_items + block] == 0:
            continue
        sub.block[blocks], sub.first[blocks], sub.setup[blocks] = block, count, -1
        blocks += 1
        end = model.start[block + 1] if block < n_blocks else len(value)
        for v in range(np.uint64(model.start[block]), np.uint64(end)):
            if value[v] == 0:
                continue
            job, cost = model.job[v], model.cost[v]
            entries = range(model.column_start[v], model.column_start[v + np.uint64(1)])
            if cost > rows[HORIZON, job] and value[v] == FREE and len(entries) == 1 and v < n_items:
                rows[DEAREST, job] = min(rows[DEAREST, job], cost)
                continue
            for e in entries:
                at, entry = model.column_row[e], model.column_entry[e]
                if value[v] == 1:
                    rows[LOW, at], rows[HIGH, at] = rows[LOW, at] - entry, rows[HIGH, at] - entry
                elif at >= model.n_jobs and rows[CHEAPEST, at] < rows[DEAREST, at]:
                    sub.side_variable[sides], sub.side_row[sides] = count, at
                    sub.side_entry[sides] = entry
                    sides += 1
            if value[v] == 1:
                fixed_cost += cost
            else:
                sub.variable[count], sub.cost[count], sub.job[count] = v, cost, job
                items.weight[count], items.take[count] = model.weight[v], 0
                count += 1
    blocks -= 1
    setup = sub.first[blocks]
    for b in range(blocks):
        if value[n_items + sub.block[b]] == FREE:
            sub.setup[b], setup = setup, setup + 1
    sub.counts[0], sub.counts[1], sub.counts[2], sub.counts[3] = (
        blocks,
        sub.first[blocks],
        count,
        sides,
    )
    sub.cost[-1] = fixed_cost
    items.steps[0] += 2 * len(value) + 5 * count


@bare_kernel
def setup_room(model: Model, node: Node) -> float:
    """Of the knapsack whose items are the openings or, under a lower side, the closings."""
    state, row = node.state, model.kept
    if row < 0:
        return 0.0
    if model.sense > 0.0:
        return state[UPPER, row] - state[LEAST, row]
    return state[MOST, row] - state[LOWER, row]


@bare_kernel
def evaluate(model: Model, node: Node, sub: Subproblem, items: Items) -> float:
    """The bound at the trial prices. The solution is left in `sub.x`."""
    blocks, n_items, count, sides = sub.counts[0], sub.counts[1], sub.counts[2], sub.counts[3]
    rows, profit, take, x = sub.rows, items.profit, items.take, sub.x
    bound, size = sub.cost[-1], abs(sub.cost[-1])
    for row in range(len(model.largest)):
        price = rows[TRIAL, row]
        term = price * (rows[LOW, row] if price > 0.0 else rows[HIGH, row] if price < 0.0 else 0.0)
        bound, size = bound + term, size + abs(term) + abs(price) * model.largest[row]
    for k in range(count):
        profit[k] = rows[TRIAL, sub.job[k]] - sub.cost[k]
    for e in range(sides):
        profit[sub.side_variable[e]] += rows[TRIAL, sub.side_row[e]] * sub.side_entry[e]

    for b in range(blocks):
        first, last, room = sub.first[b], sub.first[b + 1], node.state[ROOM, sub.block[b]]
        if model.is_divisible:
            earned = _fill(items, first, last, room, x)
        else:
            earned = solve(items, first, last, room, model.whole[sub.block[b]])
        sub.profit[b], size = earned, size + earned
        if sub.setup[b] < 0:
            bound -= earned
        else:
            profit[sub.setup[b]] += earned

    # A bonus on every item makes a knapsack of unit weights take exactly as many as fit.
    room, bonus = setup_room(model, node), 0.0
    for k in range(n_items, count):
        bound, size = bound - profit[k] * (model.sense < 0.0), size + abs(profit[k])
        profit[k] *= model.sense
        bonus = max(bonus, 2.0 * abs(profit[k]) * model.is_count)
    for k in range(n_items, count):
        profit[k] += bonus * items.weight[k]
    sub.profit[-1] = bonus
    sub.profit[blocks] = solve(items, n_items, count, room, model.whole[-1])
    bound, size = bound - sub.profit[blocks] + bonus * room, size + bonus * room

    for k in range(0 if model.is_divisible else n_items):
        x[k] = take[k]
    for k in range(n_items, count):
        x[k] = take[k] ^ (model.sense < 0.0)
    for b in range(blocks):
        if sub.setup[b] >= 0 and not x[sub.setup[b]]:
            for at in range(np.uint64(sub.first[b]), np.uint64(sub.first[b + 1])):
                x[at] = 0
    items.steps[0] += 100 + 2 * count + 3 * sides + 8 * len(model.largest)
    return bound - _ROUNDING * size


@bare_kernel
def _fill(items: Items, first: int, last: int, room: float, x: Floats) -> float:
    """The greatest profit of divisible items, with the solution in `x`."""
    for k in range(np.uint64(first), np.uint64(last)):
        x[k] = 0.0
    count = list_useful(items, first, last, np.float64(np.inf))
    earned = load = 0.0
    for k in range(count):
        earned, load = earned + items.profit[items.order[k]], load + items.weight[items.order[k]]
    split = count
    if load > room:
        split, _, earned = relaxation(items, count, room)
    for k in range(split):
        x[items.order[k]], room = 1.0, room - items.weight[items.order[k]]
    if split < count and room > 0.0:
        x[items.order[split]] = min(room / items.weight[items.order[split]], 1.0)
    return earned
