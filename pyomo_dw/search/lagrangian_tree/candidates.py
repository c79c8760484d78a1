"""Kernels that rank a node's branching candidates by their pseudocosts.

A candidate is a variable, or a cluster of set-ups; clusters are numbered after the variables.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_dw.kernels.calls import bare_kernel
from pyomo_dw.model.problem import Floats, Ints
from pyomo_dw.search.lagrangian_tree.arrays import (
    FREE,
    LEAST,
    LOWER,
    MOST,
    UPPER,
    Model,
    Node,
    Subproblem,
)

# The mean solution is rough. How far from a whole number an item must be, and a set-up:
_FRACTIONAL, _CLEARLY = 0.02, 0.2
_PRIOR = 0.01  # the weight of all candidates' mean gain, in observations


class Ranking(NamedTuple):
    # A line per branch, with an entry per candidate and a last one for all together:
    gains: Floats  # per unit of change, summed
    counts: Floats
    favour: Floats  # per candidate: a factor on its score
    # The best candidates, best first:
    candidate: Ints
    value: Floats  # in the mean solution
    score: Floats
    opened: Floats  # per block: its set-up in the mean solution


@bare_kernel
def rank(
    model: Model, node: Node, sub: Subproblem, ranking: Ranking, first_cluster: int, least: float
) -> int:
    """Returns how many are listed. Set-ups and their clusters come before any item."""
    n, n_items, state = len(node.value), model.start[-1], node.state
    listed, fallback, farthest = 0, 0, -1.0
    for block in range(n - n_items):
        ranking.opened[block] = node.value[n_items + block] == 1
    has_setups = False
    for k in range(sub.counts[2] - 1, -1, -1):
        variable, share = np.int64(sub.variable[k]), min(sub.share[k], 1.0 - 1e-9)
        is_setup, distance = variable >= n_items, min(share, 1.0 - share)
        if (has_setups or model.is_divisible) and not is_setup:
            break
        if node.value[variable] != FREE:
            continue
        if is_setup:
            ranking.opened[variable - n_items] = share
        if distance > farthest:
            fallback, farthest = k, distance
        if distance > (_CLEARLY if is_setup else _FRACTIONAL):
            listed, has_setups = _insert(ranking, listed, variable, share, least), is_setup
    for row in range(first_cluster, len(model.largest) if has_setups else 0):
        total = 0.0
        for e in range(model.row_start[row], model.row_start[row + 1]):
            total += ranking.opened[model.row_variable[e] - n_items]
        below = np.floor(total)
        is_open = state[LOWER, row] <= below < state[UPPER, row]
        is_new = state[MOST, row] - state[LEAST, row] > 1.0
        for k in range(listed):  # a larger cluster with the same count adds only idle blocks
            is_new &= ranking.candidate[k] < n or abs(ranking.value[k] - total) > 1e-9
        if is_open and is_new and _CLEARLY < total - below < 1.0 - _CLEARLY:
            listed = _insert(ranking, listed, n + row - first_cluster, total, least)
    if listed:
        return listed
    share = min(sub.share[fallback], 1.0 - 1e-9)
    return _insert(ranking, listed, np.int64(sub.variable[fallback]), share, least)


@bare_kernel
def _insert(ranking: Ranking, listed: int, candidate: int, value: float, least: float) -> int:
    gains, counts, score = ranking.gains, ranking.counts, ranking.favour[candidate]
    for up in range(2):
        mean = gains[up, -1] / counts[up, -1]
        rate = (gains[up, candidate] + _PRIOR * mean) / (counts[up, candidate] + _PRIOR)
        score *= rate * abs(up - value % 1.0) + least
    at = listed  # the arrays have one spare place
    while at > 0 and ranking.score[at - 1] < score:
        ranking.candidate[at], ranking.value[at] = ranking.candidate[at - 1], ranking.value[at - 1]
        ranking.score[at] = ranking.score[at - 1]
        at -= 1
    ranking.candidate[at], ranking.value[at], ranking.score[at] = candidate, value, score
    return min(listed + 1, len(ranking.score) - 1)
