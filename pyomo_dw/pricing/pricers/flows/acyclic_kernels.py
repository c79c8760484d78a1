"""Shortest paths in acyclic networks whose arcs lead to higher nodes and are sorted by tail.

The variable of a turned arc is one unless the path uses the arc. `ends` has a row per group: its
source, its sink and its number of nodes. The open arcs of part k are `live[edges[k]:edges[k+1]]`.
"""

from __future__ import annotations

import numpy as np

from pyomo_dw.kernels import kernel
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
    live: Ints,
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
                live[end] = a if low < 1 - _NOISE else -1 - a
                end += 1
        passing = 0
        for v in range(1, len(demanded)):  # now per node: how many before it are passed
            passing += demanded[v]
            feasible &= passing <= 1
            demanded[v] = demanded[v - 1] + passing
        edges[k + 1] = edges[k]
        for i in range(edges[k], end if feasible else edges[k]):
            a = live[i]
            if a < 0 or demanded[head[a]] == demanded[tail[a]]:
                live[edges[k + 1]] = max(a, -1 - a)
                edges[k + 1] += 1


@kernel
def _sweep(
    tail: Ints,
    head: Ints,
    variable: Ints,
    turned: Bools,
    ends: Ints,
    live: Ints,
    cost: Floats,
    distance: Floats,
    step: Ints,
    through: Floats,
) -> None:
    """Per node the shortest way from the source (row 0) and to the sink; per arc, through it."""
    for v in range(ends[2]):
        distance[0, v] = distance[1, v] = np.inf
    distance[0, ends[0]] = distance[1, ends[1]] = 0.0
    for i in range(len(live)):
        a = live[i]
        through[i] = (
            0.0 if variable[a] < 0 else -cost[variable[a]] if turned[a] else cost[variable[a]]
        )
        if distance[0, tail[a]] + through[i] < distance[0, head[a]]:
            distance[0, head[a]], step[0, head[a]] = distance[0, tail[a]] + through[i], a
    for i in range(len(live) - 1, -1, -1):
        a = live[i]
        onward = through[i] + distance[1, head[a]]
        if onward < distance[1, tail[a]]:
            distance[1, tail[a]], step[1, tail[a]] = onward, a
        through[i] = distance[0, tail[a]] + onward


@kernel
def diverse_paths(
    first: Ints,
    tail: Ints,
    head: Ints,
    variable: Ints,
    turned: Bools,
    ends: Ints,
    edges: Ints,
    live: Ints,
    groups: Ints,
    cost: Floats,
    link: Ints,
    n_links: int,
    wanted: Ints,
    bounds: Floats,
    owners: Ints,
    indptr: Ints,
    indices: Ints,
) -> int:
    """The shortest path, then the shortest through a linking row that none so far has met.

    Returns the number of paths.
    """
    found, used = 0, np.zeros(len(tail), np.bool_)
    best, best_arc = np.empty(n_links), np.empty(n_links, np.int64)
    for k in range(len(groups)):
        group, mine = groups[k], live[edges[k] : edges[k + 1]]
        source, sink, n = ends[group, 0], ends[group, 1], ends[group, 2]
        distance, step, through = np.empty((2, n)), np.empty((2, n), np.int64), np.empty(len(mine))
        _sweep(tail, head, variable, turned, ends[group], mine, cost, distance, step, through)
        bounds[k], counters, n_counters = distance[0, sink], np.empty(n, np.int64), 0
        for a in range(first[group], first[group + 1]):
            if turned[a]:
                bounds[k] += cost[variable[a]]
                counters[n_counters] = a
                n_counters += 1
        for row in range(n_links if wanted[k] > 1 else 0):
            best[row] = np.inf
        for i in range(len(mine) if wanted[k] > 1 else 0):
            row = link[variable[mine[i]]] if variable[mine[i]] >= 0 else -1
            if row >= 0 and through[i] < best[row]:
                best[row], best_arc[row] = through[i], mine[i]
        middle = step[0, sink]
        for _ in range(wanted[k] if bounds[k] < np.inf else 0):
            a, end, backwards = middle, indptr[found], True
            while a >= 0:
                used[a] = turned[a]
                if variable[a] >= 0 and not turned[a]:
                    indices[end] = variable[a]
                    end += 1
                if variable[a] >= 0 and link[variable[a]] >= 0:
                    best[link[variable[a]]] = np.inf
                if backwards and tail[a] != source:
                    a = step[0, tail[a]]
                else:
                    node, backwards = head[middle] if backwards else head[a], False
                    a = step[1, node] if node != sink else -1
            for i in range(n_counters):
                if not used[counters[i]]:
                    indices[end] = variable[counters[i]]
                    end += 1
                used[counters[i]] = False
            owners[found], indptr[found + 1] = k, end
            found += 1
            shortest = np.inf
            for row in range(n_links if wanted[k] > 1 else 0):
                if best[row] < shortest:
                    shortest, middle = best[row], best_arc[row]
            if shortest == np.inf:
                break
    return found


@kernel
def through_arcs(
    first: Ints,
    tail: Ints,
    head: Ints,
    variable: Ints,
    turned: Bools,
    ends: Ints,
    edges: Ints,
    live: Ints,
    groups: Ints,
    cost: Floats,
    shifts: Ints,
    optima: Floats,
) -> None:
    """Per variable: the least cost with its arc in use, and for the other value the optimum."""
    for k in range(len(groups)):
        group, mine = groups[k], live[edges[k] : edges[k + 1]]
        n, base = ends[group, 2], 0.0
        distance, step, through = np.empty((2, n)), np.empty((2, n), np.int64), np.empty(len(mine))
        _sweep(tail, head, variable, turned, ends[group], mine, cost, distance, step, through)
        for a in range(first[group], first[group + 1]):
            base += cost[variable[a]] if turned[a] else 0.0
        i = 0
        for a in range(first[group], first[group + 1]):
            is_open = i < len(mine) and mine[i] == a
            if variable[a] >= 0:
                j, in_use = variable[a] + shifts[k], 0 if turned[a] else 1
                optima[in_use, j] = base + through[i] if is_open else np.inf
                optima[1 - in_use, j] = base + distance[0, ends[group, 1]]
            i += is_open
