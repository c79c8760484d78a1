"""Shortest paths from one source, in networks that may have cycles and negative lengths."""

from __future__ import annotations

import numpy as np

from pyomo_dw.kernels.calls import kernel
from pyomo_dw.model.problem import Bools, Floats, Ints

_NOISE = 1e-9  # what adding up demands may do to a flow


@kernel
def route_supplies(
    first: Ints,
    tail: Ints,
    head: Ints,
    variable: Ints,
    least: Floats,
    most: Floats,
    first_node: Ints,
    supply: Floats,
    integer: Bools,
    groups: Ints,
    shifts: Ints,
    cost: Floats,
    lower: Floats,
    upper: Floats,
    bounds: Floats,
    solved: Bools,
    indptr: Ints,
    indices: Ints,
    values: Floats,
) -> int:
    """Per part: send each demand along a shortest path. Returns the arcs looked at."""
    steps = 0
    for k in range(len(groups)):
        a0, n0 = first[groups[k]], first_node[groups[k]]
        m, n = first[groups[k] + 1] - a0, first_node[groups[k] + 1] - n0
        length, flow, out = np.empty(m), np.zeros(m), np.zeros(n + 1, np.int64)
        for a in range(m):
            j = variable[a0 + a]
            closed = most[a0 + a] <= 0 or (j >= 0 and upper[j + shifts[k]] <= 0)
            length[a] = np.inf if closed else cost[j] if j >= 0 else 0.0
            out[tail[a0 + a] + 1] += 1
        source = 0
        for v in range(n):
            out[v + 1] += out[v]
            source = v if supply[n0 + v] > 0 else source
        distance, into = np.empty(n), np.empty(n, np.int64)
        scanned = _shortest_paths(out, head[a0 : a0 + m], length, source, distance, into)
        steps += 2 * m + abs(scanned)
        bounds[k] = -np.inf if scanned < 0 else 0.0
        for v in range(n if scanned >= 0 else 0):
            if supply[n0 + v] < 0:
                bounds[k] -= supply[n0 + v] * distance[v]
                node = v
                while into[node] >= 0:
                    flow[into[node]] -= supply[n0 + v]
                    node = tail[a0 + into[node]]
        fits, end = np.isfinite(bounds[k]), indptr[k]
        for a in range(m if fits else 0):
            j, amount = variable[a0 + a], flow[a]
            fits &= least[a0 + a] - _NOISE <= amount <= most[a0 + a] + _NOISE
            if j >= 0:
                fits &= lower[j + shifts[k]] - _NOISE <= amount <= upper[j + shifts[k]] + _NOISE
                fits &= not integer[j] or amount == np.floor(amount)
                if amount != 0:
                    indices[end], values[end] = j, amount
                    end += 1
        solved[k], indptr[k + 1] = fits, end if fits else indptr[k]
    return steps


@kernel
def _shortest_paths(
    out: Ints, head: Ints, length: Floats, source: int, distance: Floats, into: Ints
) -> int:
    """Label correcting with small labels first (Bertsekas, 1993). Returns the arcs looked at.

    The count is negated if there may be a negative cycle. Such a cycle matters even out of the
    source's reach, so with negative lengths a first search starts from every node.
    """
    n, steps = len(distance), 1
    queue, waiting, arcs_to = np.empty(n, np.int64), np.zeros(n, np.bool_), np.empty(n, np.int64)
    searches = 1
    for a in range(len(length)):
        searches = 2 if length[a] < 0 else searches
    for search in range(searches):
        front = size = 0
        for v in range(n):
            waiting[v] = v == source or search + 1 < searches
            distance[v], into[v], arcs_to[v] = 0.0 if waiting[v] else np.inf, -1, 0
            if waiting[v]:
                queue[size] = v
                size += 1
        while size:
            u = queue[front]
            front, size, waiting[u] = (front + 1) % n, size - 1, False
            steps += out[u + 1] - out[u]
            for a in range(out[u], out[u + 1]):
                v, reach = head[a], distance[u] + length[a]
                if reach < distance[v]:
                    distance[v], into[v], arcs_to[v] = reach, a, arcs_to[u] + 1
                    if arcs_to[v] >= n or steps > n * (len(length) + 1) * 2:
                        return -steps
                    if not waiting[v]:
                        if size and reach < distance[queue[front]]:
                            front = (front + n - 1) % n
                            queue[front] = v
                        else:
                            queue[(front + size) % n] = v
                        size, waiting[v] = size + 1, True
    return steps
