"""Prices all the blocks of a round that are one knapsack row, in a single compiled call."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse import csr_array

from pyomo_dw.clock import Clock
from pyomo_dw.model.problem import Floats, Ints, Problem
from pyomo_dw.pricing.batch import Answers
from pyomo_dw.pricing.pricers.packing.recognition import Packing, recognise
from pyomo_dw.pricing.protocol import Block
from pyomo_dw.structure.region import Layout, Region

if TYPE_CHECKING:
    from pyomo_dw.pricing.pricers.packing.knapsack_core import Items
    from pyomo_dw.pricing.pricers.packing.knapsack_parts import Columns, Parts

_COLUMNS_PER_ROUND = 24  # shared among the parts; each gets at least its best
_CALL_WORK = 1e-4  # the Python around a kernel
_STEPS_PER_POINT = 200  # and per variable: what an enumeration may spend
_MOST_ENTRIES = 50_000_000  # of an enumeration's points
_ROUNDING = 1e-13  # relative: what summing fractional weights may add to them


def single_knapsack(block: Problem) -> Packing | None:
    """The block as a `Packing`, if that has one row and no conflicts."""
    packing = recognise(block)
    return packing if packing is not None and packing.is_knapsack else None


def capacity_of(packing: Packing) -> float:
    """The capacity, with an allowance so that an exact fit survives rounding."""
    capacity = float(packing.capacities[0])
    size = abs(capacity) + float(np.abs(packing.weights[0]).max(initial=0.0))
    return capacity if packing.whole else capacity + _ROUNDING * size


class Knapsacks:
    """Bounded integers under one row with any weights, and perhaps behind a set-up variable."""

    name = "knapsack"

    def __init__(self, blocks: list[Block], layout: Layout, clock: Clock, wanted: Ints) -> None:
        self.covers, self._whole = np.zeros((2, len(blocks)), dtype=bool)
        self._weight, self._capacity = np.zeros(len(layout.compact)), np.zeros(len(blocks))
        self._setup = np.full(len(blocks), -1, dtype=np.int64)
        self._size = 1  # the most items, or variables, that a part can have
        self.work = 0.0  # of all calls so far
        for group in wanted.tolist():
            clock.check()
            problem = blocks[group].problem
            if (packing := single_knapsack(problem)) is not None:
                self.covers[group], self._whole[group] = True, packing.whole
                self._weight[layout.span(group)] = packing.weights[0]
                self._capacity[group] = capacity_of(packing)
                self._setup[group] = -1 if packing.setup is None else packing.setup
                lots = np.maximum(np.frexp(problem.upper - problem.lower)[1], 1)
                self._size = max(self._size, int(lots.sum()))

    def price(self, cost: Floats, region: Region, parts: Ints, clock: Clock) -> Answers:
        from pyomo_dw.pricing.pricers.packing.knapsack_parts import price

        before, most = self.work, max(1, _COLUMNS_PER_ROUND // len(parts))
        bounds, settled = np.full(len(parts), -np.inf), np.zeros(len(parts), dtype=bool)
        described = self._describe(cost, region, parts)
        out = _space((most + 1) * len(parts), most * int(described.size.sum()))
        self._run(clock, price, described, most, bounds, settled, out)
        columns, owners = _written(out, len(cost))
        return Answers(bounds, settled, columns, parts[owners], self.work - before)

    def conditional_optima(
        self, cost: Floats, region: Region, clock: Clock
    ) -> Iterator[tuple[Ints, Floats, Floats]]:
        """Free 0-1 variables, with a bound on their part's optimum at zero and at one."""
        from pyomo_dw.pricing.pricers.packing.knapsack_parts import conditional_optima

        parts = np.flatnonzero(self.covers[region.layout.group] & ~region.is_fixed)
        at_zero, at_one = np.full((2, len(region.lower)), -np.inf)
        self._run(clock, conditional_optima, self._describe(cost, region, parts), at_zero, at_one)
        free = np.flatnonzero((region.lower == 0) & (region.upper == 1) & (at_one > -np.inf))
        yield free, at_zero[free], at_one[free]

    def points_within(
        self, cost: Floats, region: Region, parts: Ints, limits: Floats, most: int, clock: Clock
    ) -> tuple[csr_array, Ints] | None:
        from pyomo_dw.pricing.pricers.packing.knapsack_parts import points_within

        described = self._describe(cost, region, parts)
        out = _space(most, min((most + 1) * self._size, _MOST_ENTRIES))
        steps = _STEPS_PER_POINT * self._size * (most + 25 * len(parts))
        limits = limits + 1e-9 * (1.0 + np.abs(limits))
        if not self._run(clock, points_within, described, limits, int(steps), out):
            return None
        columns, owners = _written(out, len(cost))
        return columns, parts[owners]

    @cached_property
    def _items(self) -> Items:
        from pyomo_dw.pricing.pricers.packing.knapsack_core import allocate

        return allocate(self._size)

    def _describe(self, cost: Floats, region: Region, parts: Ints) -> Parts:
        from pyomo_dw.pricing.pricers.packing.knapsack_parts import Parts

        start, group = region.layout.start.astype(np.int64), region.layout.group[parts]
        lower, upper, cost = (np.array(a, dtype=float) for a in (region.lower, region.upper, cost))
        return Parts(
            first=start[parts],
            compact=start[group],
            size=start[parts + 1] - start[parts],
            setup=self._setup[group],
            capacity=self._capacity[group],
            whole=self._whole[group],
            lower=lower,
            upper=upper,
            cost=cost,
            weight=self._weight,
            base=np.empty(self._size),
            point=np.empty(self._size),
            position=np.empty(self._size, dtype=np.int64),
            step=np.empty(self._size),
        )

    def _run(self, clock: Clock, compiled: Any, parts: Parts, *arguments: Any) -> Any:
        from pyomo_dw.kernels.calls import call, stop_flag
        from pyomo_dw.pricing.pricers.packing.knapsack_core import SECONDS_PER_STEP

        self._items.steps[0] = 0
        result = call(clock, compiled, parts, self._items, *arguments, stop_flag(clock))
        self.work += _CALL_WORK + SECONDS_PER_STEP * int(self._items.steps[0])
        return result


def _space(rows: int, entries: int) -> Columns:
    from pyomo_dw.pricing.pricers.packing.knapsack_parts import Columns

    indptr, owners, count = (np.zeros(size, dtype=np.int64) for size in (rows + 1, rows, 1))
    return Columns(indptr, np.empty(entries, dtype=np.int64), np.empty(entries), owners, count)


def _written(out: Columns, width: int) -> tuple[csr_array, Ints]:
    rows = int(out.written[0])
    entries = slice(out.indptr[rows])
    arrays = out.data[entries].copy(), out.indices[entries].copy(), out.indptr[: rows + 1]
    return csr_array(arrays, shape=(rows, width)), out.owners[:rows]
