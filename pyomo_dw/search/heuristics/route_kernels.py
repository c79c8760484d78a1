"""The inner loops of ruin and recreate. `routes.py` says what the arrays hold."""

import math

import numpy as np

from pyomo_dw.kernels.calls import kernel
from pyomo_dw.model.problem import Floats, Ints
from pyomo_dw.pricing.pricers.routes.network import EARLIEST, FAR, LATEST, STEP, Bundle

# Christiaens and Vanden Berghe's values.
_REMOVED, _LONGEST_STRING = 10.0, 10.0  # customers per iteration on average, and from one route
_BLINK = 0.01  # the chance that a position is passed over
_COOLING = 0.01  # the last temperature over the first
_TRADED = 0.2  # the chance that a ruined route moves to a vehicle of another kind
_OPENED = 0.1  # iterations that give the first absent customer to one vehicle, if that is idle
_FORCED = 0.3  # iterations that insert some optional customers at a loss, so that routes can begin


@kernel
def _uniform(seed: Ints) -> float:
    seed[0] = seed[0] * 6364136223846793005 + 1442695040888963407  # Knuth's MMIX generator
    return ((seed[0] >> 33 & 0x3FFFFFFF) + 0.5) / 0x40000000


@kernel
def _survey(stops: Ints, length: int, cost: Floats, limits: Floats, levels: Floats) -> float:
    """The route's cost, infinite if infeasible. Each stop gets its least and highest level."""
    total = 0.0
    for k in range(length + 1):
        total += cost[stops[k], stops[k + 1]]
    for r in range(limits.shape[2]):
        levels[0, r, 0], levels[length + 1, r, 1] = -FAR, FAR
        for k in range(length + 1):
            i, j = stops[k], stops[k + 1]
            if levels[k, r, 0] > limits[i, j, r, LATEST]:
                return np.inf
            onward = levels[k, r, 0] + limits[i, j, r, STEP]
            levels[k + 1, r, 0] = max(onward, limits[i, j, r, EARLIEST])
        for k in range(length, 0, -1):
            i, j = stops[k], stops[k + 1]
            in_time = levels[k + 1, r, 1] - limits[i, j, r, STEP]
            levels[k, r, 1] = min(in_time, limits[i, j, r, LATEST])
    return total


@kernel
def _copy(source: Ints, target: Ints, vehicle: int) -> None:
    for k in range(source[vehicle, -1] + 2):
        target[vehicle, k] = source[vehicle, k]
    target[vehicle, -1] = source[vehicle, -1]


@kernel
def ruin_and_recreate(data: Bundle, plans: Bundle, options: Bundle, seed: Ints, stop: Ints) -> int:
    """Anneal from the plan in `kept`, and leave the cheapest one in `best`. Returns the steps.

    A plan has a row per vehicle: the depot, its customers, the depot; and last, their number.
    """
    cost, limits, kind, skipping, nearest, orders = data
    plan, kept, best = plans
    iterations, temperature = options
    vehicles, size, resources = len(plan), len(skipping), limits.shape[3]
    levels = np.empty((vehicles, size + 1, resources, 2))
    spent, serving = np.empty(vehicles), np.empty(size, np.int64)
    changed, absent, keys = np.ones(vehicles, np.int64), np.empty(size, np.int64), np.empty(size)
    current, record, steps = np.inf, np.inf, 0
    for iteration in range(iterations):
        if stop[0]:
            break
        used, served = 0, 0
        for customer in range(size):
            serving[customer] = -1
        for v in range(vehicles):
            if changed[v]:
                _copy(kept, plan, v)
                spent[v] = _survey(plan[v], plan[v, -1], cost[kind[v]], limits[kind[v]], levels[v])
            changed[v], used, served = 0, used + (plan[v, -1] > 0), served + plan[v, -1]
            for k in range(1, plan[v, -1] + 1):
                serving[plan[v, k]] = v

        # Take a string of customers out of each of some routes that pass near one another.
        longest = min(_LONGEST_STRING, served / max(used, 1))
        strings = int(1.0 + _uniform(seed) * (4.0 * _REMOVED / (1.0 + longest) - 1.0))
        centre = 1 + int(_uniform(seed) * (size - 1))
        for rank in range(size - 1):
            customer = nearest[centre, rank]
            v = serving[customer]
            if strings == 0 or v < 0 or changed[v]:
                continue
            length, at = plan[v, -1], 1
            while plan[v, at] != customer:
                at += 1
            taken = min(1 + int(_uniform(seed) * min(longest, length)), length)
            spared = int(_uniform(seed) * (length - taken + 1)) if _uniform(seed) < 0.5 else 0
            begin = at - int(_uniform(seed) * (taken + spared))
            begin = max(min(begin, length + 1 - taken - spared), 1)
            gap, left = begin + int(_uniform(seed) * taken), 0
            for k in range(1, length + 2):
                if begin <= k < begin + taken + spared and not gap <= k < gap + spared:
                    serving[plan[v, k]] = -1
                else:
                    left += 1
                    plan[v, left] = plan[v, k]
            plan[v, -1], changed[v], strings = left - 1, 1, strings - 1
            # In a mixed fleet, two vehicles may also trade what is left of their routes.
            u = int(_uniform(seed) * vehicles)
            if kind[u] != kind[v] and _uniform(seed) < _TRADED:
                for k in range(plan.shape[1]):
                    plan[u, k], plan[v, k] = plan[v, k], plan[u, k]
                changed[u] = 1
        for v in range(vehicles):
            while changed[v]:  # an arc across the gap may be missing, or the vehicle too small
                length = plan[v, -1]
                spent[v] = _survey(plan[v], length, cost[kind[v]], limits[kind[v]], levels[v])
                if spent[v] < np.inf or length == 0:
                    break
                serving[plan[v, length]], plan[v, length], plan[v, -1] = -1, 0, length - 1

        # Put the absent customers in order, then each into its cheapest position.
        order, waiting = int(_uniform(seed) * 2 * len(orders)), 0
        for customer in range(1, size):
            if serving[customer] < 0:
                key = orders[order, customer] if order < len(orders) else _uniform(seed)
                k, waiting = waiting, waiting + 1
                while k and keys[k - 1] > key:
                    absent[k], keys[k], k = absent[k - 1], keys[k - 1], k - 1
                absent[k], keys[k] = customer, key
        total, forced = 0.0, _uniform(seed) if _uniform(seed) < _FORCED else 0.0
        opened = int(_uniform(seed) * vehicles)
        opens = plan[opened, -1] == 0 and _uniform(seed) < _OPENED
        for n in range(waiting):
            c, chosen, at, idle_kind = absent[n], -1, 0, -1
            least = np.inf if _uniform(seed) < forced else skipping[c]
            only = opens and n == 0
            for v in range(opened if only else 0, opened + 1 if only else vehicles):
                g = kind[v]
                if plan[v, -1] == 0:
                    if g == idle_kind:
                        continue
                    idle_kind = g
                steps += plan[v, -1] + 1
                for k in range(plan[v, -1] + 1):
                    i, j = plan[v, k], plan[v, k + 1]
                    detour = cost[g, i, c] + cost[g, c, j] - cost[g, i, j]
                    fits, r = detour < least, 0
                    while fits and r < resources:
                        level = levels[v, k, r, 0]
                        fits = level <= limits[g, i, c, r, LATEST]
                        level = max(level + limits[g, i, c, r, STEP], limits[g, i, c, r, EARLIEST])
                        fits &= level <= limits[g, c, j, r, LATEST]
                        level = max(level + limits[g, c, j, r, STEP], limits[g, c, j, r, EARLIEST])
                        fits, r = fits and level <= levels[v, k + 1, r, 1], r + 1
                    if fits and _uniform(seed) > _BLINK:
                        least, chosen, at = detour, v, k
            if chosen < 0:
                total += skipping[c]
                continue
            v = chosen
            for k in range(plan[v, -1] + 1, at, -1):
                plan[v, k + 1] = plan[v, k]
            plan[v, at + 1], plan[v, -1], changed[v] = c, plan[v, -1] + 1, 1
            spent[v] = _survey(plan[v], plan[v, -1], cost[kind[v]], limits[kind[v]], levels[v])
            steps += 4 * resources * plan[v, -1]

        for v in range(vehicles):
            total += spent[v]
        heat = temperature * _COOLING ** (iteration / iterations)
        if total < current - heat * math.log(_uniform(seed)):
            current = total
            for v in range(vehicles):
                if changed[v]:
                    _copy(plan, kept, v)
                if total < record:
                    _copy(plan, best, v)
                changed[v] = 0
            record = min(record, total)
    return steps
