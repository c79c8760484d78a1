"""All the single-item lot-sizing blocks of a round in one compiled call."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_dw.clock import Clock
from pyomo_dw.kernels.bundle import Bundle
from pyomo_dw.model.problem import Floats, Ints
from pyomo_dw.pricing.pricers.lot_sizing.recognition import ABSENT, SETUP, Item, recognise
from pyomo_dw.pricing.programs import Programs
from pyomo_dw.pricing.protocol import Block
from pyomo_dw.structure.region import Layout

_CELL_WORK = 2.2e-9  # per period and level
_MOST_CELLS = 300_000  # periods times whole levels


@dataclass(frozen=True, eq=False)
class Items(Bundle):
    """Per group what the program reads, and then room for it to work on one of them."""

    shapes: Ints  # periods, variables, and whether it may discard
    columns: Ints
    data: Floats  # per period: the units of three roles, the demand, and what a set-up allows
    case: Floats
    levels: Floats
    reached: Floats
    queue: Ints


class LotSizing(Programs):
    name = "lot sizing"

    def __init__(self, blocks: list[Block], layout: Layout, clock: Clock, wanted: Ints) -> None:
        super().__init__(blocks, layout)
        items: dict[int, Item] = {}
        for group in wanted.tolist():
            clock.check()
            if (item := recognise(blocks[group].problem)) is not None:
                items[group] = item
        longest = max((len(item.demand) for item in items.values()), default=0)
        self._shapes = np.zeros((len(blocks), 3), dtype=np.int64)
        self._columns = np.full((len(blocks), 4, longest), ABSENT, dtype=np.int64)
        self._data = np.zeros((len(blocks), 5, longest))
        for group, item in items.items():
            periods, setups = len(item.demand), item.columns[SETUP]
            self._cover(group, item.bounds, item.left_out)
            self.period[layout.start[group] + setups[setups >= 0]] = np.flatnonzero(setups >= 0)
            amounts = item.columns[:SETUP]
            self.may_exceed[layout.start[group] + amounts[amounts >= 0]] = True
            self._shapes[group] = periods, blocks[group].problem.n_cols, item.may_discard
            self._columns[group, :, :periods] = item.columns
            self._data[group, :, :periods] = np.vstack([item.units[:SETUP], item.demand, item.most])

    @cached_property
    def _kernel(self) -> Any:
        from pyomo_dw.kernels.calls import call
        from pyomo_dw.pricing.pricers.lot_sizing.levels import plan_items

        longest = self._columns.shape[2]
        cells = max(_MOST_CELLS, (longest + 2) ** 2)
        room = np.empty((12, longest)), np.empty(cells), np.empty(cells), np.empty(cells, np.int64)
        return call, plan_items, Items(self._shapes, self._columns, self._data, *room)

    def run(
        self, task: int, jobs: Ints, cost: Floats, table: Floats, optima: Floats, clock: Clock
    ) -> float:
        call, plan_items, items = self._kernel
        return _CELL_WORK * float(call(clock, plan_items, items, task, jobs, cost, table, optima))
