"""Shortest paths in acyclic networks whose arcs lead to higher nodes and are sorted by tail.

The variable of a turned arc is one unless the path uses the arc. `ends` has a row per group: its
source, its sink, its number of nodes, and whether it has barred pairs. Then arc b may not follow
arc a if `barred[pairs_at[a] + b]`. The open arcs of part k stand from `edges[k]` to `edges[k + 1]`
in `out`, sorted by tail, and in `into`, sorted by head.
"""

from __future__ import annotations

import numpy as np

from pyomo_dw.kernels.calls import kernel
from pyomo_dw.model.problem import Bools, Floats, Ints

_NOISE = 1e-9


@kernel
def open_arcs(
    first: Ints,
    tail: Ints,
    head: Ints,
    variable: Ints,
    least: Floats,
    most: Floats,
    turned: Bools,
    ends: Ints,
    groups: Ints,
    shifts: Ints,
    lower: Floats,
    upper: Floats,
    edges: Ints,
    into: Ints,
    out: Ints,
    exact: Bools,
) -> None:
    """A path has to use an arc if no other arc is left that passes over any of the same nodes."""
    for k in range(len(groups)):
        group, end = groups[k], edges[k]
        demanded = np.zeros(ends[group, 2] + 1, np.int64)  # per node: arcs that must pass it
        feasible = True
        for a in range(first[group], first[group + 1]):
            low, high, j = least[a], most[a], variable[a]
            if j >= 0:
                low, high = max(low, lower[j + shifts[k]]), min(high, upper[j + shifts[k]])
            if turned[a]:
                low, high = 1.0 - high, 1.0 - low
            feasible &= low <= min(high, 1.0) + _NOISE and high >= -_NOISE
            exact[k] &= not (_NOISE < low < 1 - _NOISE or _NOISE < high < 1 - _NOISE)
            if low >= 1 - _NOISE:
                feasible &= tail[a] >= ends[group, 0] and head[a] <= ends[group, 1]
                demanded[tail[a] + 1] += 1
                demanded[head[a] + 1] -= 1
            if high > _NOISE:
                out[end] = a if low < 1 - _NOISE else -1 - a
                end += 1
        passing = 0
        for v in range(1, len(demanded)):  # now per node: how many before it are passed
            passing += demanded[v]
            feasible &= passing <= 1
            demanded[v] = demanded[v - 1] + passing
        edges[k + 1] = edges[k]
        for i in range(edges[k], end if feasible else edges[k]):
            a = out[i]
            if a < 0 or demanded[head[a]] == demanded[tail[a]]:
                out[edges[k + 1]] = max(a, -1 - a)
                edges[k + 1] += 1
        place = np.zeros(len(demanded), np.int64)
        for i in range(edges[k], edges[k + 1]):
            place[head[out[i]] + 1] += 1
        for v in range(1, len(place)):
            place[v] += place[v - 1]
        for i in range(edges[k], edges[k + 1]):
            into[edges[k] + place[head[out[i]]]] = out[i]
            place[head[out[i]]] += 1


@kernel
def _sweep(
    tail: Ints,
    head: Ints,
    barred: Bools,
    pairs_at: Ints,
    ends: Ints,
    into: Ints,
    out: Ints,
    length: Floats,
    label: Floats,
    step: Ints,
) -> None:
    """Per arc: the shortest way from the source to its tail (row 0), and from its head to the sink.

    Each node's arcs are sorted by label, so that the first one that is not barred is the best.
    They stay in that order, which leaves little to sort at the next prices.
    """
    n, starts = ends[2], np.zeros((2, ends[2] + 1), np.int64)
    for a in out:
        starts[0, head[a] + 1] += 1
        starts[1, tail[a] + 1] += 1
    for v in range(n):
        starts[0, v + 1] += starts[0, v]
        starts[1, v + 1] += starts[1, v]
    values = np.empty(len(out))
    for way in range(2):
        behind, ahead = (out, into) if way else (into, out)
        for place in range(n):
            v = n - 1 - place if way else place
            first, last = starts[way, v], starts[way, v + 1]
            for i in range(first, last):
                a, at = behind[i], i
                value = label[way, a] + length[a]
                while at > first and values[at - 1] > value:
                    behind[at], values[at] = behind[at - 1], values[at - 1]
                    at -= 1
                behind[at], values[at] = a, value
            for k in range(starts[1 - way, v], starts[1 - way, v + 1]):
                b, i = ahead[k], first
                while ends[3] and i < last:
                    if not barred[pairs_at[b] + behind[i] if way else pairs_at[behind[i]] + b]:
                        break
                    i += 1
                if v == ends[way]:
                    label[way, b], step[way, b] = 0.0, -1
                elif i < last:
                    label[way, b], step[way, b] = values[i], behind[i]
                else:
                    label[way, b] = np.inf


@kernel
def diverse_paths(
    first: Ints,
    tail: Ints,
    head: Ints,
    variable: Ints,
    turned: Bools,
    barred: Bools,
    pairs_at: Ints,
    ends: Ints,
    edges: Ints,
    into: Ints,
    out: Ints,
    groups: Ints,
    cost: Floats,
    link: Ints,
    n_links: int,
    wanted: Ints,
    bounds: Floats,
    through: Floats,
    owners: Ints,
    indptr: Ints,
    indices: Ints,
) -> int:
    """The shortest path, then the shortest through a linking row that none so far has met.

    `through` gets the least cost with each arc of `out` in use. Returns the number of paths.
    """
    found, used, length = 0, np.zeros(len(tail), np.bool_), np.empty(len(tail))
    label, step = np.empty((2, len(tail))), np.empty((2, len(tail)), np.int64)
    best, best_arc = np.empty(n_links), np.empty(n_links, np.int64)
    for k in range(len(groups)):
        group, mine = groups[k], out[edges[k] : edges[k + 1]]
        base, counters, n_counters = 0.0, np.empty(ends[group, 2], np.int64), 0
        for a in range(first[group], first[group + 1]):
            if turned[a]:
                base, counters[n_counters] = base + cost[variable[a]], a
                n_counters += 1
        for a in mine:
            length[a] = 0.0 if variable[a] < 0 else cost[variable[a]] * (1 - 2 * turned[a])
        arriving = into[edges[k] : edges[k + 1]]
        _sweep(tail, head, barred, pairs_at, ends[group], arriving, mine, length, label, step)
        for row in range(n_links if wanted[k] > 1 else 0):
            best[row] = np.inf
        bounds[k], middle = np.inf, -1
        for i in range(edges[k], edges[k + 1]):
            a = out[i]
            through[i] = base + label[0, a] + length[a] + label[1, a]
            if through[i] < bounds[k]:
                bounds[k], middle = through[i], a
            if wanted[k] > 1 and link[a] >= 0 and through[i] < best[link[a]]:
                best[link[a]], best_arc[link[a]] = through[i], a
        for _ in range(wanted[k]):
            if middle < 0:
                break
            end = indptr[found]
            for way in range(2):
                a = step[1, middle] if way else middle
                while a >= 0:
                    used[a] = turned[a]
                    if variable[a] >= 0 and not turned[a]:
                        indices[end] = variable[a]
                        end += 1
                    if link[a] >= 0:
                        best[link[a]] = np.inf
                    a = step[way, a]
            for i in range(n_counters):
                if not used[counters[i]]:
                    indices[end] = variable[counters[i]]
                    end += 1
                used[counters[i]] = False
            owners[found], indptr[found + 1] = k, end
            found, shortest, middle = found + 1, np.inf, -1
            for row in range(n_links if wanted[k] > 1 else 0):
                if best[row] < shortest:
                    shortest, middle = best[row], best_arc[row]
    return found


@kernel
def bar_pairs(
    tail: Ints,
    head: Ints,
    kind: Ints,
    length: Floats,
    once: Bools,
    arc_of: Ints,
    pairs_at: Ints,
    first_out: Ints,
    barred: Bools,
) -> None:
    """For each arc a and each arc b after it: whether `interchange` rules the pair out."""
    for a in range(len(tail)):
        for b in range(first_out[head[a]], first_out[head[a] + 1]):
            if kind[a] == kind[b] or min(kind[a], kind[b]) < 0:
                barred[pairs_at[a] + b] = kind[a] == kind[b] and once[a]
                continue
            one = arc_of[tail[a], kind[b]]
            other = arc_of[head[one], kind[a]] if one >= 0 else -1
            if other >= 0 and head[other] == head[b]:
                saving = (length[a] + length[b]) - (length[one] + length[other])
                clear = _NOISE * (
                    abs(length[a]) + abs(length[b]) + abs(length[one]) + abs(length[other])
                )
                barred[pairs_at[a] + b] = saving > clear or (saving == 0 and kind[b] < kind[a])
