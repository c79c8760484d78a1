"""A unit's binaries as an exact decision diagram with a layer per period.

A state is the room left in each row that is still open, capped at what the row can still use
(Bergman, Cire, van Hoeve and Hooker 2016).
"""

from __future__ import annotations

import numpy as np

from pyomo_dw.kernels.calls import kernel
from pyomo_dw.kernels.routines import routine
from pyomo_dw.model.problem import Floats, Ints

LAYER, TAIL, HEAD, BITS, SIDES = range(5)  # of an arc; the last is a place in `sides`
ROOM, LEAST, MOST = range(3)  # of a row: at the start, and the range of its continuous part
_NOISE = 1e-9


@kernel
def unroll(
    layers: Ints,
    binaries: Ints,
    entry_rows: Ints,
    entries: Floats,
    rows: Floats,
    spans: Ints,
    widest: int,
    arcs: Ints,
    sides: Floats,
) -> int:
    """Write the arcs, and return their number; -1 if they or a layer's states are too many.

    `layers` has each layer's first binary and first row with a continuous part. `binaries` has the
    first entry and the bounds. Rows are `<=`, and `spans` has their first and last layer.
    """
    room, unused = np.empty(len(rows)), np.zeros(len(rows))
    for r in range(len(rows)):
        room[r] = rows[r, ROOM]
    for e in range(len(entries)):
        unused[entry_rows[e]] += abs(entries[e])
    saved, value = np.empty(len(entries)), np.empty(len(binaries), np.int64)
    states, carried, n_states = np.empty((1, 0)), np.empty(0, np.int64), 1
    n_arcs, n_sides, steps = 0, 0, 0
    for t in range(len(layers) - 1):
        first, end, first_sides = layers[t, 0], layers[t + 1, 0], n_sides
        for e in range(binaries[first, 0], binaries[end, 0]):
            unused[entry_rows[e]] -= abs(entries[e])
        still_open = _open_rows(spans, t)
        following, n_following = np.empty((widest + 1, len(still_open))), 0
        width = layers[t + 1, 1] - layers[t, 1]
        for state in range(n_states):
            for k in range(len(carried)):
                room[carried[k]] = states[state, k]
            at, value[first] = first, -1
            while at >= first:  # depth first over the layer's binaries
                steps += 1
                if at < end:
                    at += _next_value(binaries, entry_rows, entries, rows, at, value, room, saved)
                    continue
                if n_arcs == len(arcs) or n_sides + width >= len(sides) or steps > 50 * len(arcs):
                    return -1
                for k in range(len(still_open)):
                    r = still_open[k]
                    following[n_following, k] = min(room[r], max(unused[r], 0.0) + rows[r, MOST])
                for k in range(width):
                    sides[n_sides + k] = min(room[layers[t, 1] + k], rows[layers[t, 1] + k, MOST])
                head = _first_like(following.ravel(), len(still_open), n_following)
                mode = _first_like(
                    sides[first_sides:], width, (n_sides - first_sides) // max(width, 1)
                )
                bits = 0
                for j in range(first, end):
                    bits |= value[j] << (j - first)
                arc = arcs[n_arcs]
                arc[LAYER], arc[TAIL], arc[HEAD], arc[BITS] = t, state, head, bits
                arc[SIDES] = first_sides + mode * width
                n_sides = max(n_sides, arc[SIDES] + width)
                n_following, n_arcs, at = max(n_following, head + 1), n_arcs + 1, at - 1
                if n_following > widest:
                    return -1
        states, carried, n_states = following, still_open, n_following
    return _reduce(arcs[:n_arcs], widest)


@kernel
def _open_rows(spans: Ints, t: int) -> Ints:
    found, count = np.empty(len(spans), np.int64), 0
    for r in range(len(spans)):
        if spans[r, 0] <= t < spans[r, 1]:
            found[count], count = r, count + 1
    return found[:count]


@routine
def _next_value(
    binaries: Ints,
    entry_rows: Ints,
    entries: Floats,
    rows: Floats,
    at: int,
    value: Ints,
    room: Floats,
    saved: Floats,
) -> int:
    """Try a binary's next value. Returns 1 if it fits, 0 if not, and -1 if there was none."""
    is_new, fits = value[at] < 0, 1
    value[at] = binaries[at, 1] if is_new else value[at] + 1
    is_spent = value[at] > binaries[at, 2]
    for e in range(binaries[at, 0], binaries[at + 1, 0]):
        r = entry_rows[e]
        if is_new:
            saved[e] = room[r]
        uses = not is_spent and (entries[e] > 0) == (value[at] > 0)
        room[r] = saved[e] - abs(entries[e]) if uses else saved[e]
        fits &= room[r] >= rows[r, LEAST] - _NOISE
    value[at + 1] = -1
    return -1 if is_spent else fits


@routine
def _first_like(records: Floats, width: int, last: int) -> int:
    """The first of the records, which lie end to end, that equals the last."""
    for record in range(last):
        k = 0
        while k < width and records[record * width + k] == records[last * width + k]:
            k += 1
        if k == width:
            return record
    return last


@kernel
def _reduce(arcs: Ints, widest: int) -> int:
    """Drop dead ends, and merge states with the same future. The arcs left move to the front."""
    merged, begins = np.zeros((2, widest + 1), np.int64), np.empty(widest + 2, np.int64)
    end = kept = len(arcs)  # arcs are read from the back, and gather there
    while end > 0:
        t, count = arcs[end - 1, LAYER], 0
        heads, tails, begins[0] = merged[(t + 1) % 2], merged[t % 2], kept
        is_last = end == len(arcs)
        for state in range(widest + 1):
            tails[state] = -1
        while end > 0 and arcs[end - 1, LAYER] == t:
            state, own = arcs[end - 1, TAIL], kept
            while end > 0 and arcs[end - 1, LAYER] == t and arcs[end - 1, TAIL] == state:
                end -= 1
                head = 0 if is_last else heads[arcs[end, HEAD]]
                if head >= 0:
                    own -= 1
                    for field in range(5):
                        arcs[own, field] = arcs[end, field]
                    arcs[own, TAIL], arcs[own, HEAD] = count, head
            for other in range(count):
                is_same = begins[other] - begins[other + 1] == kept - own
                for k in range(kept - own if is_same else 0):
                    for field in range(HEAD, 5):
                        is_same &= arcs[begins[other + 1] + k, field] == arcs[own + k, field]
                if is_same:
                    tails[state] = other
            if own < kept and tails[state] < 0:
                tails[state], begins[count + 1] = count, own
                count, kept = count + 1, own
    for k in range(kept, len(arcs)):
        for field in range(5):
            arcs[k - kept, field] = arcs[k, field]
    return len(arcs) - kept
