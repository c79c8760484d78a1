"""The fractional counts in the order of their pseudocosts."""

from __future__ import annotations

import numpy as np

from pyomo_dw.kernels.routines import entry
from pyomo_dw.model.problem import Bools, Floats

WHOLE = 1e-6
_PRIOR = 0.1  # the mean of all counts weighs as much as this many observations of one


@entry
def rank(activity: Floats, is_deciding: Bools, history: Floats, ranked: Floats) -> int:
    """List the best: count, value, gains down and up, fewest observations of a side, and score.

    `history` has per count, and then for all, the summed gains and the observations of each side.
    Counts that decide no plan are listed only if the others are whole. Returns the list's length.
    """
    overall, found = history[len(activity)], 0
    mean = (overall[0] + overall[1]) / (overall[2] + overall[3])
    for turn in range(2):
        for count in range(len(activity) if found == 0 else 0):
            fraction, own = activity[count] - np.floor(activity[count]), history[count]
            if not (WHOLE < fraction < 1.0 - WHOLE and (turn or is_deciding[count])):
                continue
            down = fraction * (own[0] + _PRIOR * mean) / (own[2] + _PRIOR)
            up = (1.0 - fraction) * (own[1] + _PRIOR * mean) / (own[3] + _PRIOR)
            score, at = (down + 1e-3 * mean) * (up + 1e-3 * mean), found
            while at > 0 and ranked[at - 1, 5] < score:
                for field in range(6 if at < len(ranked) else 0):
                    ranked[at, field] = ranked[at - 1, field]
                at -= 1
            if at < len(ranked):
                new, found = ranked[at], min(found + 1, len(ranked))
                new[0], new[1], new[2], new[3] = count, activity[count], down, up
                new[4], new[5] = min(own[2], own[3]), score
    return found
