"""Compiled passes over a decision diagram's `Layers`.

`limits` has a row per layer with its variable's least and greatest value. `to_go` has an entry per
node, layer by layer. `rows` and `labels` are the `Resources` and `Labels` of `paths.py`.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from pyomo_dw.kernels.calls import kernel
from pyomo_dw.model.problem import Floats, Ints


@kernel
def shortest_path(layers: Any, cost: Floats, limits: Ints, to_go: Floats, path: Ints) -> float:
    """Fill in each node's distance to the terminal. Returns the root's, which `path` attains."""
    sizes, widths, children = layers
    start, arc = len(to_go) - 2, len(children)
    to_go[start], to_go[start + 1] = np.inf, 0.0
    for k in range(len(sizes) - 1, -1, -1):
        size, width, step = sizes[k], widths[k], cost[k]
        below, arcs = to_go[start:], children[arc - width * size : arc]
        start, arc = start - width, arc - width * size
        here = to_go[start:]
        if size == 2 and limits[k, 0] < limits[k, 1]:  # the usual case, in one sweep
            for node in range(width):
                here[node] = min(below[arcs[2 * node]], step + below[arcs[2 * node + 1]])
            continue
        for node in range(width):
            least = np.inf
            for value in range(limits[k, 0], limits[k, 1] + 1):
                least = min(least, step * value + below[arcs[node * size + value]])
            here[node] = least
    node = 1
    for k in range(len(sizes) if to_go[1] < np.inf else 0):
        start, least = start + widths[k], np.inf
        for value in range(limits[k, 0], limits[k, 1] + 1):
            length = cost[k] * value + to_go[start + children[arc + node * sizes[k] + value]]
            if length < least:
                least, path[k] = length, value
        node, arc = children[arc + node * sizes[k] + path[k]], arc + widths[k] * sizes[k]
    return to_go[1]


@kernel
def detours(layers: Any, rows: Any, cost: Floats, limits: Ints, to_go: Floats, paths: Ints) -> int:
    """Fill `paths` with cheap ones that leave the first somewhere. Returns how many there are.

    None leaves it in a layer where an earlier one differs from it already.
    """
    sizes, _, children = layers
    use, capacity, _, _, _, _, node_start, arc_start = rows
    depth, node = len(sizes), 1
    loss, turn = np.empty(depth), np.empty(depth, dtype=np.int64)
    for k in range(depth):
        loss[k], arc = np.inf, arc_start[k] + node * sizes[k]
        for value in range(limits[k, 0], limits[k, 1] + 1):
            length = cost[k] * value + to_go[node_start[k + 1] + children[arc + value]]
            if value != paths[0, k] and length - to_go[node_start[k] + node] < loss[k]:
                loss[k], turn[k] = length - to_go[node_start[k] + node], value
        node = children[arc + paths[0, k]]
    count = 1
    for _ in range(4 * len(paths)):
        fork, node = 0, 1
        for k in range(depth):
            fork = k if loss[k] < loss[fork] else fork
        if loss[fork] == np.inf or count == len(paths):
            break
        for k in range(depth):
            paths[count, k], arc = (
                turn[k] if k == fork else paths[0, k],
                arc_start[k] + node * sizes[k],
            )
            least = np.inf
            for value in range(limits[k, 0], limits[k, 1] + 1 if k > fork else 0):
                length = cost[k] * value + to_go[node_start[k + 1] + children[arc + value]]
                if length < least:
                    least, paths[count, k] = length, value
            node = children[arc + paths[count, k]]
            loss[k] = loss[k] if paths[count, k] == paths[0, k] else np.inf
        fits = True
        for r in range(len(capacity)):
            used = 0
            for k in range(depth):
                used += use[k, r] * paths[count, k]
            fits &= used <= capacity[r]
        count += fits
    return count


@kernel
def through(
    layers: Any, cost: Floats, limits: Ints, to_go: Floats, so_far: Floats, optima: Floats
) -> None:
    """Per layer: the shortest path with its variable at its first value, and above that."""
    sizes, widths, children = layers
    for node in range(len(to_go)):
        so_far[node] = np.inf
    so_far[1], start, arc = 0.0, 0, 0
    for k in range(len(sizes)):
        below = start + widths[k]
        optima[0, k] = optima[1, k] = np.inf
        for value in range(limits[k, 0], limits[k, 1] + 1):
            least = np.inf
            for node in range(widths[k]):
                child = below + children[arc + node * sizes[k] + value]
                length = so_far[start + node] + cost[k] * value
                so_far[child] = min(so_far[child], length)
                least = min(least, length + to_go[child])
            optima[min(value, 1), k] = min(optima[min(value, 1), k], least)
        start, arc = below, arc + widths[k] * sizes[k]


@kernel
def _push(keys: Floats, heap: Ints, size: int, key: float, label: int) -> None:
    while size and keys[(size - 1) >> 1] >= key:  # among equals the latest comes first
        keys[size], heap[size] = keys[(size - 1) >> 1], heap[(size - 1) >> 1]
        size = (size - 1) >> 1
    keys[size], heap[size] = key, label


@kernel
def _pop(keys: Floats, heap: Ints, last: int) -> None:
    place, child = 0, 1
    while child < last:
        child += child + 1 < last and keys[child + 1] < keys[child]
        if keys[child] >= keys[last]:
            break
        keys[place], heap[place] = keys[child], heap[child]
        place, child = child, 2 * child + 1
    keys[place], heap[place] = keys[last], heap[last]


@kernel
def best_first(
    layers: Any,
    rows: Any,
    labels: Any,
    cost: Floats,
    limits: Ints,
    to_go: Floats,
    best: float,
    most: int,
    path: Ints,
) -> tuple[float, float, int]:
    """A* search for a path within the resources that costs less than `best`.

    Until it has one, it follows each label to its end. `to_go` is for the costs plus the
    multipliers times the use. Returns a proved bound, the cost of the best path, which is in `path`
    if it is new, and the steps taken.
    """
    sizes, _, children = layers
    use, capacity, least_use, most_use, multiplier, spread, node_start, arc_start = rows
    links, spent, slack, latest, keys, heap = labels
    parent, layer, node, choice, sibling = 0, 1, 2, 3, 4  # the columns of `links`
    places = 64
    while places < min(most // 4, len(spent)):
        places *= 2
    for place in range(places):
        latest[place] = -1
    links[0, layer], links[0, node], spent[0] = 0, 1, 0.0
    for r in range(len(capacity)):
        slack[0, r] = capacity[r]
    label, bound, count, waiting, steps, is_diving = 0, -np.inf, 1, 0, 0, True
    while label >= 0 or waiting:
        if label < 0:
            label, bound, waiting = heap[0], keys[0], waiting - 1
            _pop(keys, heap, waiting)
            if bound >= best:
                break
        k = links[label, layer]
        if k == len(sizes):
            best, is_diving = spent[label], False
            for k in range(len(sizes) - 1, -1, -1):
                path[k], label = links[label, choice], links[label, parent]
            label = -1
            continue
        if steps > most or count + sizes[k] > len(spent):
            return min(best, bound, keys[0] if waiting else np.inf), best, steps

        # A label is dominated by one at its node that cost no more and has as much slack.
        place = node_start[k] + links[label, node]
        for r in range(len(capacity)):
            place += spread[r] * slack[label, r]
        place = (place ^ place >> 24) & (places - 1)
        other = latest[place]
        while other >= 0:
            steps += 1
            dominates = spent[other] <= spent[label] and links[other, layer] == k
            dominates &= links[other, node] == links[label, node]
            for r in range(len(capacity)):
                dominates &= slack[other, r] >= slack[label, r]
            if dominates:
                break
            other = links[other, sibling]
        steps += 8
        if other >= 0:
            label = -1
            continue
        links[label, sibling], latest[place] = latest[place], label

        follower, bound = -1, np.inf
        for value in range(limits[k, 0], limits[k, 1] + 1):
            child = children[arc_start[k] + links[label, node] * sizes[k] + value]
            if not child:
                continue
            spent[count] = spent[label] + cost[k] * value
            key = spent[count] + to_go[node_start[k + 1] + child]
            for r in range(len(capacity)):
                # Slack that no completion can use up is worth nothing.
                left = slack[count, r] = min(
                    slack[label, r] - use[k, r] * value, most_use[k + 1, r]
                )
                key = key - multiplier[r] * left if left >= least_use[k + 1, r] else np.inf
            if key >= best - 1e-10:
                continue
            links[count, parent], links[count, layer] = label, k + 1
            links[count, node], links[count, choice] = child, value
            other, count = count, count + 1
            if key < bound and (is_diving or not waiting or key <= keys[0] + 1e-9):
                follower, other, bound, key = other, follower, key, bound
            if other >= 0:
                _push(keys, heap, waiting, key, other)
                waiting += 1
        label = follower
    return best, best, steps


@kernel
def all_paths(
    layers: Any,
    rows: Any,
    cost: Floats,
    limits: Ints,
    to_go: Floats,
    limit: float,
    most: int,
    paths: Ints,
) -> int:
    """List the paths within the resources that cost at most `limit`, depth first.

    Returns their number, or -1 if `paths` is too short or `most` steps too few.
    """
    sizes, _, children = layers
    use, capacity, least_use, most_use, multiplier, _, node_start, arc_start = rows
    depth = len(sizes)
    nodes, values = np.empty(depth + 1, dtype=np.int64), np.empty(depth + 1, dtype=np.int64)
    spent, slack = np.empty(depth + 1), np.empty((depth + 1, len(capacity)), dtype=np.int64)
    for r in range(len(capacity)):
        slack[0, r] = capacity[r]
    nodes[0], values[0], spent[0] = 1, limits[0, 0] - 1, 0.0
    k, count = 0, 0
    for _ in range(most):
        values[k] += 1
        if values[k] > limits[k, 1]:
            if k == 0:
                return count
            k -= 1
            continue
        nodes[k + 1] = children[arc_start[k] + nodes[k] * sizes[k] + values[k]]
        spent[k + 1] = spent[k] + cost[k] * values[k]
        key = spent[k + 1] + to_go[node_start[k + 1] + nodes[k + 1]]
        for r in range(len(capacity)):
            left = slack[k + 1, r] = min(slack[k, r] - use[k, r] * values[k], most_use[k + 1, r])
            key = key - multiplier[r] * left if left >= least_use[k + 1, r] else np.inf
        if key > limit or key == np.inf:
            continue
        if k + 1 < depth:
            k += 1
            values[k] = limits[k, 0] - 1
        elif count == len(paths):
            return -1
        else:
            for d in range(depth):
                paths[count, d] = values[d]
            count += 1
    return -1
