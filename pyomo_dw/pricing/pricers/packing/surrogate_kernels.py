"""One row that stands for several knapsack rows: their surrogate (Glover, 1965)."""

from __future__ import annotations

import numpy as np

from pyomo_dw.kernels.calls import kernel
from pyomo_dw.model.problem import Floats, Ints

_STEPS = 30


@kernel
def surrogate(shares: Floats, gain: Floats, order: Ints, lead: Floats) -> None:
    """Put into `lead` a mean of the rows, which have capacity one, with a low LP bound.

    `order` starts as a guess at that of the items' ratios.
    """
    rows, size = shares.shape
    mix, used, weight, ratio = np.empty(rows), np.empty(rows), np.empty(size), np.empty(size)
    for r in range(rows):
        mix[r] = 1.0 / rows
    least = np.inf
    for step in range(_STEPS):
        for k in range(size):  # an insertion sort, as the order changes little
            i, place = order[k], k
            weight[i] = 1e-30
            for r in range(rows):
                weight[i] += mix[r] * shares[r, i]
            ratio[i] = gain[i] / weight[i]
            while place and ratio[order[place - 1]] < ratio[i]:
                order[place], place = order[place - 1], place - 1
            order[place] = i
        room, bound, total = 1.0, 0.0, 0.0
        for r in range(rows):
            used[r] = 0.0
        for i in order:
            if room <= 0.0 or gain[i] <= 0.0:
                break
            x = min(room / weight[i], 1.0)
            room, bound = room - weight[i], bound + x * gain[i]
            for r in range(rows):
                used[r] += x * shares[r, i]
        if bound < least:
            least = bound
            for i in range(size):
                lead[i] = weight[i]
        for r in range(rows):  # rows that the LP solution overfills get more say
            mix[r] *= np.exp(min(used[r] - 1.0, 1.0) * 12.0 / (step + 4.0))
            total += mix[r]
        for r in range(rows):
            mix[r] /= total
