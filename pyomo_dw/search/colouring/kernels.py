"""Compiled searches for a colouring with a given number of colours.

`graph` is the start of each vertex's neighbours, and the neighbours. `near` has a row per vertex
and a column per colour: its neighbours of that colour. Both searches go on where they stopped.
"""

from __future__ import annotations

from typing import Any

from pyomo_dw.kernels.calls import kernel
from pyomo_dw.model.problem import Ints

_TENURE, _PER_CLASH = 10, 0.6  # moves for which a colour is barred: a random part, and a share


@kernel
def tabu(graph: Any, colour: Ints, near: Ints, barred: Ints, state: Ints, most: int) -> int:
    """Recolour clashing vertices until none is left (Galinier and Hao, 1999). Returns the steps.

    Vertices of colour -1 get one first. `state` has the moves so far, a random number, and 1 once
    there is no clash.
    """
    (start, neighbours), (size, colours) = graph, near.shape
    steps = 0
    while steps < most:
        vertex, new, least, ties, clashing = -1, 0, size, 0, 0
        for v in range(size):
            old = colour[v]
            if old >= 0 and near[v, old] == 0:
                continue
            clashing += 1
            for c in range(colours):
                change = near[v, c] - (near[v, old] if old >= 0 else size)
                if change > least or c == old or barred[v, c] > state[0]:
                    continue
                ties = ties + 1 if change == least else 1
                state[1] = state[1] * 6364136223846793005 + 1442695040888963407
                if ties == 1 or (old >= 0 and (state[1] >> 33) % ties == 0):
                    vertex, new, least = v, c, change
            if old < 0:
                break
        state[0] += 1
        steps += size // 2 + clashing * colours
        if clashing == 0:
            state[2] = 1
            break
        if vertex >= 0:
            old, colour[vertex] = colour[vertex], new
            for e in range(start[vertex], start[vertex + 1]):
                near[neighbours[e], new] += 1
                near[neighbours[e], max(old, 0)] -= old >= 0
            if old >= 0:
                barred[vertex, old] = state[0] + (state[1] >> 40) % _TENURE + _PER_CLASH * clashing
            steps += start[vertex + 1] - start[vertex]
    return steps


@kernel
def backtrack(
    graph: Any, colour: Ints, near: Ints, key: Ints, path: Ints, state: Ints, most: int
) -> int:
    """Try all colourings, the most constrained vertex first (Brelaz, 1979). Returns the steps.

    A vertex's `key` grows with the colours next to it, and then with its uncoloured neighbours.
    Per depth, `path` has the vertex and the colours in use before it. `state` has the depth, which
    ends at -1, or at the number of vertices if they are all coloured.
    """
    (start, neighbours), (size, colours) = graph, near.shape
    steps, depth = 0, state[0]
    while steps < most and 0 <= depth < size:
        if path[depth, 0] < 0:
            highest = -1
            for v in range(size):
                highest = max(highest, key[v] * size + v if colour[v] < 0 else -1)
            path[depth, 0] = highest % size
        vertex, used = path[depth, 0], path[depth, 1]
        old, new = colour[vertex], colour[vertex] + 1
        while new < colours and near[vertex, new]:
            new += 1
        if new > used or new == colours:  # unused colours are alike, so one of them is enough
            new = -1
        colour[vertex] = new
        for e in range(start[vertex], start[vertex + 1] if old >= 0 else 0):
            near[neighbours[e], old] -= 1
            key[neighbours[e]] += 1 - size * (near[neighbours[e], old] == 0)
        for e in range(start[vertex], start[vertex + 1] if new >= 0 else 0):
            key[neighbours[e]] -= 1 - size * (near[neighbours[e], new] == 0)
            near[neighbours[e], new] += 1
        steps += 10 + size // 4 + start[vertex + 1] - start[vertex]
        depth += 1 if new >= 0 else -1
        if new >= 0:
            path[depth, 0], path[depth, 1] = -1, max(used, new + 1)
    state[0] = depth
    return steps
