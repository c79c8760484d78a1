"""Kernels that move jobs between open blocks, with penalties on overload that adapt.

The moves are shifts, swaps and short ejection chains (Yagiura, Ibaraki and Glover 2004).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pyomo_dw.kernels.calls import bare_kernel
from pyomo_dw.model.problem import Floats, Ints

_RAISE, _LOWER = 1.3, 0.8  # of the penalties at a local optimum: with overload, and without any
_NOISE = 1e-9  # relative to a job's cost: a gain this small is rounding


class Assignment(NamedTuple):
    # Per job:
    first: Ints  # its first option; and one past the last
    choice: Ints  # its option now
    best: Ints  # and in the cheapest assignment without overload
    seen: Ints  # when its moves were last tried
    # Per option:
    block: Ints
    weight: Floats
    cost: Floats
    # Per block:
    excess: Floats  # load less capacity
    penalty: Floats  # per unit of overload
    changed: Ints  # when its load or its penalty last did
    size: Ints
    members: Ints  # a line of jobs


@bare_kernel
def improve(state: Assignment, cost: float, budget: int, chance: Floats) -> float:
    """The least cost without overload that it meets in `budget` steps, starting at this cost."""
    best, steps, now, draws = np.inf, 0, 1, 0
    while steps < budget:
        moved = False
        for job in range(len(state.choice)):
            option, other, other_option, tried = _best_move(state, job)
            steps, state.seen[job] = steps + tried, now
            if option >= 0:
                now, moved = now + 1, True
                cost += _move(state, job, option, now)
                if other >= 0:
                    cost += _move(state, other, other_option, now)
        is_feasible = True
        for block in range(len(state.excess)):
            is_feasible &= state.excess[block] <= 0.0
        if is_feasible and cost < best:
            best = cost
            for job in range(len(state.choice)):
                state.best[job] = state.choice[job]
        now += 1
        for block in range(0 if moved else len(state.excess)):
            if is_feasible or state.excess[block] > 0.0:
                draws += 1
                change = (_LOWER if is_feasible else _RAISE) - 1.0
                state.penalty[block] *= 1.0 + 2.0 * change * chance[draws % len(chance)]
                state.changed[block] = now
    return best


@bare_kernel
def _best_move(state: Assignment, job: int) -> tuple[int, int, int, int]:
    """A better option for the job, or -1; a job that it ejects, or -1, and where to; the steps."""
    first, block, weight, cost = state.first, state.block, state.weight, state.cost
    excess, penalty, held = state.excess, state.penalty, state.choice[job]
    source, seen = block[held], state.seen[job]
    left = excess[source] - weight[held]
    relief = penalty[source] * (max(left, 0.0) - max(excess[source], 0.0)) - cost[held]
    best, found, steps = -_NOISE * (1e-3 + abs(cost[held])), (-1, -1, -1), 5
    for option in range(first[job], first[job + 1]):
        target = block[option]
        if option == held or max(state.changed[source], state.changed[target]) <= seen:
            continue
        filled = excess[target] + weight[option]
        start = relief + cost[option] - penalty[target] * max(excess[target], 0.0)
        if start + penalty[target] * max(filled, 0.0) < best:
            best, found = start + penalty[target] * max(filled, 0.0), (option, -1, -1)
        for member in range(state.size[target] if filled > 0.0 else 0):
            other = state.members[target, member]
            out = state.choice[other]
            partial = start - cost[out] + penalty[target] * max(filled - weight[out], 0.0)
            steps += 2
            for into in range(first[other], first[other + 1]):
                steps += 1
                if partial + cost[into] >= best:
                    break  # a job's options are in order of cost
                third = block[into]
                before = left if third == source else excess[third]
                overload = max(before + weight[into], 0.0) - max(before, 0.0)
                change = partial + cost[into] + penalty[third] * overload
                if change < best and into != out:
                    best, found = change, (option, other, into)
    return found[0], found[1], found[2], steps


@bare_kernel
def _move(state: Assignment, job: int, option: int, now: int) -> float:
    """Returns the change in cost."""
    held, members, size = state.choice[job], state.members, state.size
    source, target = state.block[held], state.block[option]
    size[source] -= 1
    for member in range(size[source]):
        if members[source, member] == job:
            members[source, member] = members[source, size[source]]
    members[target, size[target]], state.choice[job] = job, option
    size[target] += 1
    state.excess[source] -= state.weight[held]
    state.excess[target] += state.weight[option]
    state.changed[source] = state.changed[target] = now
    return state.cost[option] - state.cost[held]
