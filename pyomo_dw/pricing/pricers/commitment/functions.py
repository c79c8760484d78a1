"""Convex piecewise linear functions of a unit's output, kept end to end in one array."""

from __future__ import annotations

import numpy as np

from pyomo_dw.kernels.routines import routine
from pyomo_dw.model.problem import Floats

# A function is a place in `heap`. After these fields come its kinks: place, and change of slope.
# `heap[TOP]` is the first free place. The function `FLAT` is zero everywhere.
END, LEFT, RIGHT, VALUE, SLOPE, LEAST, BEST, KINKS = range(8)
FLAT, TOP, START = 0, 7, 8
EMPTY = -1  # in place of a function that is defined nowhere
MARGIN = 20_000  # of the heap, kept free for one step
_NOISE = 1e-9


@routine
def begin(heap: Floats, value: float, slope: float) -> int:
    """Open a function that is `value + slope * x` left of all its kinks."""
    f = int(heap[TOP])
    heap[f + END], heap[f + VALUE], heap[f + SLOPE] = f + KINKS, value, slope
    return f


@routine
def add_kink(heap: Floats, f: int, x: float, change: float) -> None:
    at = int(heap[f + END])
    heap[f + END] = at + 2
    while at > f + KINKS and heap[at - 2] > x:
        heap[at], heap[at + 1], at = heap[at - 2], heap[at - 1], at - 2
    heap[at], heap[at + 1] = x, change


@routine
def close(heap: Floats, f: int, left: float, right: float) -> int:
    """Cut an open function to its range. Its value and slope become those at the left end."""
    if left > right + _NOISE * (1.0 + abs(right)):
        return EMPTY
    right, slope, end = max(left, right), heap[f + SLOPE], f + KINKS
    value = heap[f + VALUE] + slope * left
    for at in range(f + KINKS, int(heap[f + END]), 2):
        x, change = heap[at], heap[at + 1]
        if x <= left:
            value, slope = value + change * (left - x), slope + change
        elif x < right and end > f + KINKS and x == heap[end - 2]:
            heap[end - 1] += change
        elif x < right and change > 0:
            heap[end], heap[end + 1], end = x, change, end + 2
    heap[f + END], heap[TOP], heap[f + LEFT], heap[f + RIGHT] = end, end, left, right
    heap[f + VALUE], heap[f + SLOPE], at = value, slope, f + KINKS
    while slope < 0 and at < end:
        value, left, slope, at = (
            value + slope * (heap[at] - left),
            heap[at],
            slope + heap[at + 1],
            at + 2,
        )
    heap[f + LEAST] = value + min(slope, 0.0) * (right - left)
    heap[f + BEST] = right if slope < 0 else left
    return f


@routine
def _add_into(heap: Floats, f: int, g: int) -> None:
    """Add the closed function `g` to the open one."""
    heap[f + VALUE] += heap[g + VALUE] - heap[g + SLOPE] * heap[g + LEFT]
    heap[f + SLOPE] += heap[g + SLOPE]
    for at in range(g + KINKS, int(heap[g + END]), 2):
        add_kink(heap, f, heap[at], heap[at + 1])


@routine
def add(heap: Floats, f: int, g: int) -> int:
    if f == FLAT or g == FLAT:
        return f + g
    left, right = max(heap[f + LEFT], heap[g + LEFT]), min(heap[f + RIGHT], heap[g + RIGHT])
    total = begin(heap, 0.0, 0.0)
    _add_into(heap, total, f)
    _add_into(heap, total, g)
    return close(heap, total, left, right)


@routine
def ramp(heap: Floats, f: int, g: int, down: float, up: float) -> tuple[int, float]:
    """`g(y) + min f(x)` over `down <= y - x <= up`, as a function and an amount to add to it."""
    best = heap[f + BEST]
    if best + down <= heap[g + LEFT] and best + up >= heap[g + RIGHT]:
        return g, heap[f + LEAST]
    left, right = heap[f + LEFT], heap[f + RIGHT]
    down, up = max(down, heap[g + LEFT] - right), min(up, heap[g + RIGHT] - left)
    if down > up + _NOISE * (1.0 + abs(up)):
        return EMPTY, 0.0
    # What falls moves by `down`, what rises by `up`, and between them the function is flat.
    slope = heap[f + SLOPE]
    moved = begin(heap, heap[f + VALUE] - min(slope, 0.0) * (left + down), min(slope, 0.0))
    if slope > 0:
        add_kink(heap, moved, left + up, slope)
    for at in range(f + KINKS, int(heap[f + END]), 2):
        after = slope + heap[at + 1]
        if slope < 0:
            add_kink(heap, moved, heap[at] + down, min(after, 0.0) - slope)
        if after > 0:
            add_kink(heap, moved, heap[at] + up, after - max(slope, 0.0))
        slope = after
    if slope < 0:
        add_kink(heap, moved, right + down, -slope)
    _add_into(heap, moved, g)
    moved = close(heap, moved, max(left + down, heap[g + LEFT]), min(right + up, heap[g + RIGHT]))
    if moved >= 0 and heap[g + LEFT] == heap[g + RIGHT]:
        return g, heap[moved + LEAST] - heap[g + LEAST]  # all labels of an idle unit share `g`
    return moved, 0.0


@routine
def is_below(heap: Floats, f: int, g: int, lead: float) -> bool:
    """Whether `f <= g + lead` wherever `g` is defined."""
    x, right = heap[g + LEFT], heap[g + RIGHT]
    if heap[f + LEFT] > x or heap[f + RIGHT] < right:
        return False
    lead += heap[g + VALUE] - heap[f + VALUE] - heap[f + SLOPE] * (x - heap[f + LEFT])
    slope, i, j = heap[g + SLOPE] - heap[f + SLOPE], f + KINKS, g + KINKS
    f_end, g_end = int(heap[f + END]), int(heap[g + END])
    while i < f_end and heap[i] <= x:
        lead, slope, i = lead - heap[i + 1] * (x - heap[i]), slope - heap[i + 1], i + 2
    while lead >= 0 and x < right:
        of_f, of_g = heap[i] if i < f_end else np.inf, heap[j] if j < g_end else right
        lead, x = lead + slope * (min(of_f, of_g) - x), min(of_f, of_g)
        if of_f <= of_g:
            slope, i = slope - heap[i + 1], i + 2
        elif j < g_end:
            slope, j = slope + heap[j + 1], j + 2
    return lead >= 0
