"""Bound propagation at a node: what the rows imply for the bounds of integer variables."""

from __future__ import annotations

import numpy as np

from pyomo_dw.kernels.calls import kernel
from pyomo_dw.model.problem import Bools, Floats, Ints

_PASSES = 12
_HUGE = 1e9  # a bound beyond this does more harm than good


@kernel
def tighten(
    starts: Ints,
    rows: Ints,
    values: Floats,
    side: Floats,
    integer: Bools,
    column: Ints,
    times: Floats,
    tolerance: float,
    lower: Floats,
    upper: Floats,
) -> bool:
    """Tighten the bounds in place under `matrix @ x <= side`; False if no point meets them.

    `starts`, `rows` and `values` hold the matrix by columns. Variable v occurs `times[v]` times
    as its `column[v]`, and its bounds hold for each occurrence.
    """
    slack, endless = np.empty(len(side)), np.empty(len(side))
    for _ in range(_PASSES):
        for i in range(len(side)):
            slack[i], endless[i] = side[i] + tolerance, 0.0
        for v in range(len(column)):
            if lower[v] > upper[v] + tolerance:
                return False
            for e in range(starts[column[v]], starts[column[v] + 1]):
                least = values[e] * (lower[v] if values[e] > 0 else upper[v]) * times[v]
                if least == -np.inf:
                    endless[rows[e]] += times[v]
                else:
                    slack[rows[e]] -= least - 1e-12 * abs(least)
        for i in range(len(side)):
            if endless[i] == 0 and slack[i] < 0:
                return False
        changed = False
        for v in range(len(column)):
            low, high = lower[v], upper[v]
            if low == high or not integer[column[v]]:
                continue
            for e in range(starts[column[v]], starts[column[v] + 1]):
                least = low if values[e] > 0 else -high
                if endless[rows[e]] > (least == -np.inf):
                    continue
                reach = slack[rows[e]] / abs(values[e]) + (0.0 if least == -np.inf else least)
                limit = np.floor(reach + tolerance)
                if abs(limit) <= _HUGE and values[e] > 0:
                    upper[v] = min(upper[v], limit)
                elif abs(limit) <= _HUGE:
                    lower[v] = max(lower[v], -limit)
            if lower[v] > upper[v] + tolerance:
                return False
            changed = changed or lower[v] > low or upper[v] < high
        if not changed:
            break
    return True
