"""The inner loops of the search over sequences of jobs.

A plan has a row per group of identical machines: its jobs in order, and in the last place their
number. Tables have a column per job, and a last one for the way to the sink.
"""

from __future__ import annotations

import numpy as np

from pyomo_dw.kernels.calls import kernel
from pyomo_dw.model.problem import Floats, Ints

_KICKS = 8  # the first moves are taken whatever they cost, to leave the last optimum
_LEAST_IDLE = 1  # moves per pair of jobs without progress, before the search may end
_IDLE_SHARE = 0.1  # of all moves so far, likewise


@kernel
def next_arcs(
    tail: Ints,
    head: Ints,
    job: Ints,
    length: Floats,
    reduced: Floats,
    sink: int,
    choice: Ints,
    after: Ints,
    cost: Floats,
) -> None:
    """A job waits only if that saves more than the time is worth at the master's prices."""
    n_nodes, width = choice.shape
    onward, rating = np.full(n_nodes, np.inf), np.full((n_nodes, width), np.inf)
    onward[sink] = rating[sink, width - 1] = 0.0
    after[sink, width - 1], cost[sink, width - 1] = sink, 0.0
    for a in range(len(tail) - 1, -1, -1):
        u, v = tail[a], head[a]
        onward[u] = min(onward[u], reduced[a] + onward[v])
        if job[a] >= 0:
            if length[a] + onward[v] <= rating[u, job[a]] and onward[v] < np.inf:
                rating[u, job[a]], choice[u, job[a]] = length[a] + onward[v], a
                after[u, job[a]], cost[u, job[a]] = v, length[a]
            continue
        for j in range(width):
            if length[a] + rating[v, j] < rating[u, j]:
                rating[u, j], choice[u, j] = length[a] + rating[v, j], a
                after[u, j], cost[u, j] = after[v, j], length[a] + cost[v, j]


@kernel
def late_acceptance(
    after: Ints,
    cost: Floats,
    skipping: Floats,
    sources: Ints,
    counts: Ints,
    reach: int,
    best: Ints,
    history: Floats,
    seed: Ints,
    stop: np.ndarray,
) -> int:
    """Take a move if it is no worse than the plan of some moves ago (Burke and Bykov, 2017).

    That needs no temperature, so the units of the costs do not matter. Returns the look-ups.
    """
    groups, n = best.shape[0], best.shape[1] - 1
    plan, trial, value = best.copy(), np.empty((2, n + 1), np.int64), np.empty(groups)
    nodes, owner, total = np.empty(reach, np.int64), np.empty(n, np.int64), 0.0
    for g in range(groups):
        value[g] = schedule(
            after[g], cost[g], skipping, sources[g], plan[g], nodes[: counts[g]], owner
        )
        total += value[g]
    least, moves, idle, steps = total, 0, 0, 0
    while (idle < _LEAST_IDLE * n * n or idle < _IDLE_SHARE * moves) and not stop[0]:
        seed[0] = seed[0] * 6364136223846793005 + 1442695040888963407
        dice = (seed[0] >> 14) & ((1 << 49) - 1)
        a, b = (dice & 0xFFF) * groups >> 12, (dice >> 12 & 0xFFF) * groups >> 12
        moves, idle = moves + 1, idle + 1
        _move(plan[a], plan[b], a == b, dice >> 24, reach, trial)
        one = schedule(after[a], cost[a], skipping, sources[a], trial[0], nodes[: counts[a]], owner)
        change, other = one - value[a], one
        if a != b:
            other = schedule(
                after[b], cost[b], skipping, sources[b], trial[1], nodes[: counts[b]], owner
            )
            change += other - value[b]
        steps += 16 + plan[a, n] * counts[a] + plan[b, n] * counts[b] * (a != b)
        slot = moves % len(history)
        if change <= 0 or moves <= _KICKS or total + change < history[slot]:
            for side in range(1 + (a != b)):
                m = b if side else a
                for k in range(trial[side, n]):
                    plan[m, k] = trial[side, k]
                plan[m, n], value[m] = trial[side, n], other if side else one
            total, idle = total + change, 0 if change < -1e-9 * abs(total) else idle
        history[slot] = min(history[slot], total)
        for k in range(len(history) if moves == _KICKS else 0):
            history[k] = total
        if total < least:
            least = total
            for m in range(groups):
                for k in range(n + 1):
                    best[m, k] = plan[m, k]
    return steps


@kernel
def schedule(
    after: Ints, cost: Floats, skipping: Floats, source: int, jobs: Ints, nodes: Ints, owner: Ints
) -> float:
    """The cost of giving each job in turn to the cheapest machine, and of those the first free.

    `nodes` has room for each machine's node. `owner` gets each job's machine, or -1.
    """
    n, total = len(jobs) - 1, 0.0
    for m in range(len(nodes)):
        nodes[m] = source
    for k in range(jobs[n]):
        job, least, chosen, earliest = jobs[k], np.inf, -1, 0
        for m in range(len(nodes)):
            price = cost[nodes[m], job]
            if price < least or (price == least and nodes[m] < earliest):
                least, chosen, earliest = price, m, nodes[m]
        owner[job] = chosen
        if chosen < 0:
            total += skipping[job]
        else:
            total, nodes[chosen] = total + least, after[earliest, job]
    for m in range(len(nodes)):
        total += cost[nodes[m], n] if after[nodes[m], n] >= 0 else skipping[n]
    return total


@kernel
def _move(one: Ints, other: Ints, is_same: bool, dice: int, reach: int, trial: Ints) -> None:
    """Within a group, swap two jobs or shift one. Between two, exchange runs of jobs or ends."""
    n = len(one) - 1
    size, across, sort = one[n], other[n], dice & 7
    i, j = (dice >> 3 & 0x3FF) * size >> 10, (dice >> 13 & 0x3FF) * (across + 1 - is_same) >> 10
    if dice >> 23:  # mostly stay near the same time
        j = min(
            max(i * across // max(size, 1) + (dice >> 13) % (2 * reach + 1) - reach, 0),
            max(across - is_same, 0),
        )
    if is_same:
        for k in range(size):
            shift = int(i <= k < j) - int(j < k <= i) if sort < 4 else (j - i) * int(k == i)
            trial[0, k] = one[i if k == j else k + shift]
        trial[0, n] = size
        return
    given = min(size - i, n if sort == 7 else 2 if sort > 4 else 1)
    taken = min(across - j, n if sort == 7 else 2 if sort == 6 else 0 if sort < 2 else 1)
    trial[0, n], trial[1, n] = size - given + taken, across - taken + given
    for k in range(trial[0, n]):
        trial[0, k] = (
            one[k] if k < i else other[j + k - i] if k < i + taken else one[k - taken + given]
        )
    for k in range(trial[1, n]):
        trial[1, k] = (
            other[k] if k < j else one[i + k - j] if k < j + given else other[k - given + taken]
        )
