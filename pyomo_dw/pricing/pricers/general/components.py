"""Pricing a block that falls apart once a few binaries are fixed, such as a plant's switch.

One tree for independent parts is as large as the product of theirs. Here they are only summed.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from pyomo_dw.clock import Clock
from pyomo_dw.model.problem import Ints, Problem
from pyomo_dw.pricing.protocol import Priced, Pricer, Request

_MOST_SWITCHES = 3  # each doubles the number of calls
_LEAST_INTEGERS = 6  # of a part; smaller components are put together
_LARGEST_SHARE = 0.6  # of the block's integers in one part
_CALL = 5e-5  # seconds of Python for one part


class Parts(NamedTuple):
    switches: Ints
    rows: list[Ints]
    cols: list[Ints]  # the switches come last in each


def fall_apart(block: Problem) -> Parts | None:
    """The parts that are left without the fewest of the binaries that are in the most rows."""
    total = block.integer.sum()
    if total < 2 * _LEAST_INTEGERS:
        return None
    matrix, (m, n) = block.matrix, block.matrix.shape
    binaries = np.flatnonzero(block.integer & (block.lower >= 0) & (block.upper <= 1))
    degree = np.bincount(matrix.indices, minlength=n)[binaries]
    busiest = binaries[np.argsort(-degree, kind="stable")[:_MOST_SWITCHES]]
    owner = np.repeat(np.arange(m), np.diff(matrix.indptr))

    def parts_without(switches: Ints) -> Parts | None:
        is_left = np.bincount(switches, minlength=n) == 0
        edges = is_left[matrix.indices]
        ends = n + owner[edges], matrix.indices[edges]
        graph = csr_array((np.ones(edges.sum()), ends), (n + m, n + m))
        count, label = connected_components(graph, directed=False)
        sizes = np.bincount(label[:n], block.integer & is_left, count)
        part = _gathered(sizes)
        if np.bincount(part, sizes).max() > _LARGEST_SHARE * total:
            return None
        part, numbers = part[label], range(part.max() + 1)
        cols = [np.append(np.flatnonzero((part[:n] == k) & is_left), switches) for k in numbers]
        return Parts(switches, [np.flatnonzero(part[n:] == k) for k in numbers], cols)

    most = parts_without(busiest)
    fewer = (parts_without(busiest[:count]) for count in range(len(busiest)))
    return most and next((p for p in fewer if p and len(p.cols) >= len(most.cols) - 1), most)


def _gathered(sizes: Ints) -> Ints:
    """Per component: its part."""
    part, number, held = np.zeros(len(sizes), dtype=int), 0, 0
    for component in np.argsort(-sizes, kind="stable").tolist():
        if held >= _LEAST_INTEGERS and sizes[component]:
            number, held = number + 1, 0
        part[component], held = number, held + sizes[component]
    return part


class ComponentPricer:
    name = "branch-and-bound by components"

    def __init__(
        self, block: Problem, parts: Parts, make: Callable[[Problem], Pricer], fallback: Pricer
    ) -> None:
        self._block, self._parts, self._make, self._fallback = block, parts, make, fallback
        self._pricers: dict[int, Pricer] = {}

    def price(self, request: Request, clock: Clock) -> Priced:
        if request.together or request.apart or request.relaxed:
            return self._fallback.price(request, clock)
        switches = self._parts.switches
        ranges = zip(request.lower[switches], request.upper[switches], strict=True)
        values = [range(math.ceil(low), math.floor(high) + 1) for low, high in ranges]
        answers = [self._price_at(c, request, clock) for c in itertools.product(*values)]
        work = sum(answer.work for answer in answers)
        if any(answer.rays for answer in answers):
            priced = self._fallback.price(request, clock)
            return replace(priced, work=priced.work + work)
        bound = min((answer.bound for answer in answers), default=math.inf)
        return Priced(bound, [x for answer in answers for x in answer.points], work=work)

    def _price_at(self, choice: tuple[int, ...], request: Request, clock: Clock) -> Priced:
        switches, all_cols = self._parts.switches, self._parts.cols
        cost, lower, upper = request.cost.copy(), request.lower.copy(), request.upper.copy()
        total = Priced(float(cost[switches] @ choice), [np.zeros(len(cost))])
        cost[switches], lower[switches], upper[switches] = 0.0, choice, choice
        known = [x for x in request.known if (x[switches] == choice).all()][:1]
        shared = replace(request, gap=request.gap / len(all_cols))
        for k, cols in enumerate(all_cols):
            starts = [x[cols] for x in known]
            own = replace(
                shared, cost=cost[cols], lower=lower[cols], upper=upper[cols], known=starts
            )
            priced = self._pricer(k).price(own, clock)
            total.work += priced.work + _CALL
            if priced.bound == math.inf:
                return Priced(math.inf, work=total.work)
            total.bound += priced.bound
            total.rays += priced.rays
            if total.points and (points := [*priced.points, *starts]):
                total.points[0][cols] = min(points, key=own.cost.dot)
            else:
                total.points = []
        return total

    def _pricer(self, k: int) -> Pricer:
        if k not in self._pricers:
            part = self._block.restrict(self._parts.rows[k], self._parts.cols[k])
            self._pricers[k] = self._make(part)
        return self._pricers[k]
