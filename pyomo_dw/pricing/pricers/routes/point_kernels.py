"""The inner loop that turns routes into checked points of their block."""

import numpy as np

from pyomo_dw.kernels.calls import kernel
from pyomo_dw.model.problem import TOLERANCE
from pyomo_dw.pricing.pricers.routes.network import Bundle

FIXED, FREE = -2, -1  # a column's carrier, unless it is the flow on an arc
_SETTLED = 1e-9  # a smaller violation raises no level


@kernel
def complete_points(
    routes: Bundle,
    by_arc: Bundle,
    by_row: Bundle,
    by_col: Bundle,
    sides: Bundle,
    start: Bundle,
    out: Bundle,
) -> int:
    """Set each route's binaries, then raise levels from `rest` until no row is violated.

    Fills a sparse row of `out` per route, and says in `passed` whether it is feasible. Only the
    rows of changed columns are looked at, beside those in `broken`, which `rest` violates.
    """
    route_starts, route_arcs = routes
    arc_starts, arc_cols = by_arc
    row_starts, row_cols, row_values = by_row
    col_starts, col_rows, col_values = by_col
    row_lower, row_upper, upper, integer, carrier = sides
    rest, rest_activity, nonzero, broken = start
    starts, cols, values, passed = out
    x, activity, size = rest.copy(), rest_activity.copy(), len(row_lower) + 1
    queue, changed = np.empty(size, np.int64), np.empty(len(x), np.int64)
    # Each holds the last route for which the row was waiting, the column changed, the arc taken.
    waiting, touched = np.zeros(size, np.int64), np.zeros(len(x), np.int64)
    taken, filled, steps = np.zeros(len(arc_starts), np.int64), 0, 0
    for route in range(1, len(route_starts)):
        front, back, n_changed, feasible = 0, 0, 0, True
        for k in range(len(broken)):
            queue[back], waiting[broken[k]], back = broken[k], route, back + 1
        position, entry, entries_end = route_starts[route - 1], 0, 0
        raises_left = 8 * (route_starts[route] - position + len(nonzero) + len(broken) + 8) ** 2
        while feasible:
            col, rise = -1, 1.0
            if entry < entries_end:
                col, entry = arc_cols[entry], entry + 1
            elif position < route_starts[route]:
                arc, position = route_arcs[position], position + 1
                entry, entries_end, taken[arc] = arc_starts[arc], arc_starts[arc + 1], route
            elif front == back:
                break
            else:
                row, front = queue[front], (front + 1) % size
                waiting[row], raises_left = 0, raises_left - 1
                missing = min(max(activity[row], row_lower[row]), row_upper[row]) - activity[row]
                if abs(missing) <= _SETTLED:
                    continue
                for k in range(row_starts[row], row_starts[row + 1]):
                    j = row_cols[k]
                    is_live = carrier[j] == FREE or (carrier[j] >= 0 and taken[carrier[j]] == route)
                    if is_live and row_values[k] * missing > 0 and x[j] < upper[j]:
                        col, rise = j, min(missing / row_values[k], upper[j] - x[j])
                        if integer[j]:
                            rise = np.ceil(rise - TOLERANCE)
                        break
                if col < 0 or x[col] + rise <= x[col] or raises_left < 0:
                    col, feasible = -1, abs(missing) <= TOLERANCE
            if col < 0:
                continue
            if touched[col] != route:
                touched[col], changed[n_changed], n_changed = route, col, n_changed + 1
            x[col] += rise
            feasible = x[col] <= upper[col] + TOLERANCE
            steps += col_starts[col + 1] - col_starts[col]
            for k in range(col_starts[col], col_starts[col + 1]):
                row = col_rows[k]
                activity[row] += rise * col_values[k]
                excess = max(activity[row] - row_upper[row], row_lower[row] - activity[row])
                if excess > _SETTLED and waiting[row] != route:
                    queue[back], waiting[row], back = row, route, (back + 1) % size

        for k in range(len(nonzero)):
            if touched[nonzero[k]] != route:
                cols[filled], values[filled], filled = nonzero[k], rest[nonzero[k]], filled + 1
        for n in range(n_changed):
            col = changed[n]
            cols[filled], values[filled], filled = col, x[col], filled + 1
            x[col] = rest[col]
            for k in range(col_starts[col], col_starts[col + 1]):
                activity[col_rows[k]] = rest_activity[col_rows[k]]
        starts[route], passed[route - 1] = filled, feasible
    return steps
