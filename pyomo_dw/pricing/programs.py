"""Blocks that one compiled dynamic program solves, straight from and into flat arrays.

Such a program is a `Batch` for the general search. The dense tree calls `run` itself.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, vstack

from pyomo_dw.clock import Clock
from pyomo_dw.model.problem import TOLERANCE, Bools, Floats, Ints
from pyomo_dw.pricing.batch import Answers
from pyomo_dw.pricing.protocol import Block
from pyomo_dw.structure.region import Layout, Region
from pyomo_dw.structure.rows import NOISE

_CALL_WORK = 1e-4  # of the array handling around a kernel

# What `run` is asked for. A relaxed plan may break the rows and bounds that a program leaves out;
# an exact one does so only where the program has no way to heed them.
RELAXED, EXACT, CONDITIONAL = range(3)


class Programs(ABC):
    """The groups that one kind of dynamic program covers. Arrays are over the compact variables."""

    name: str
    has_many_plans = False  # whether the same binaries go with many best plans, as prices vary
    takes_cuts = True  # whether it stays exact when each variable gets a price of its own

    def __init__(self, blocks: list[Block], layout: Layout) -> None:
        self._blocks, self._layout, width = blocks, layout, len(layout.compact)
        self.covers: Bools = np.zeros(len(blocks), dtype=bool)
        self.lower, self.upper = np.full(width, -np.inf), np.full(width, np.inf)
        self.integer = np.zeros(width, dtype=bool)
        self.period = np.full(width, -1)  # of the binaries that decide a plan: set-up, or on
        self.may_exceed = np.zeros(width, dtype=bool)  # whether a plan may break its upper bound
        self._left_out: dict[int, Ints] = {}

    def _cover(self, group: int, bounds: tuple[Floats, Floats], left_out: Ints) -> None:
        span = self._layout.span(group)
        self.covers[group], self._left_out[group] = True, left_out
        self.lower[span], self.upper[span] = bounds
        self.integer[span] = self._blocks[group].problem.integer

    @abstractmethod
    def run(
        self, task: int, jobs: Ints, cost: Floats, table: Floats, optima: Floats, clock: Clock
    ) -> float:
        """Solve each job: a row of group, first entry in `cost`, and first column in `table`.

        `table` has the rows: lower bounds, upper bounds, plan, optimum at zero, optimum at one.
        The bounds lie within the block's own. The last two are written for `CONDITIONAL`, and the
        plan otherwise. `optima` gets a proved bound per job; where that is finite, the plan has
        this cost. Returns the work.
        """

    @cached_property
    def left_out(self) -> tuple[csr_array, Floats, Floats, Ints]:
        """The block rows that a plan may break: matrix, lower sides, upper sides and groups."""
        width, pieces, sides = len(self.lower), [], []
        for group, rows in self._left_out.items():
            problem = self._blocks[group].problem
            if len(rows):
                own = problem.matrix[rows]
                entries = own.data, own.indices + self._layout.start[group], own.indptr
                pieces.append(csr_array(entries, shape=(len(rows), width)))
                sides.append([problem.row_lower[rows], problem.row_upper[rows], 0 * rows + group])
        lower, upper, groups = np.hstack([np.zeros((3, 0)), *sides])
        return vstack([csr_array((0, width)), *pieces], "csr"), lower, upper, groups.astype(int)

    def price(self, cost: Floats, region: Region, parts: Ints, clock: Clock) -> Answers:
        layout = region.layout
        table, optima, work = self._solved(EXACT, cost, region, parts, clock)
        lower, upper, x = table[:3]
        wrong = (x < lower - NOISE) | (x > upper + NOISE)
        wrong |= self.integer[layout.compact] & (x != np.round(x))
        solved = np.zeros(layout.n_parts + 1, dtype=bool)
        solved[parts] = np.isfinite(optima) & (layout.total(wrong)[parts] == 0)
        kept = np.flatnonzero((x != 0) & solved[layout.part])
        owners = np.flatnonzero(solved)
        indptr = np.append(np.searchsorted(kept, layout.start[owners]), len(kept))
        columns = csr_array((x[kept], layout.compact[kept], indptr), shape=(len(owners), len(cost)))
        if not (fits := self._meet_rows(x, layout, owners)).all():
            solved[owners], columns, owners = fits, columns[np.flatnonzero(fits)], owners[fits]
        return Answers(optima, solved[parts] | (optima == np.inf), columns, owners, work)

    def conditional_optima(
        self, cost: Floats, region: Region, clock: Clock
    ) -> Iterator[tuple[Ints, Floats, Floats]]:
        layout = region.layout
        parts = np.flatnonzero(self.covers[layout.group] & ~region.is_fixed)
        table, _, _ = self._solved(CONDITIONAL, cost, region, parts, clock)
        free = np.flatnonzero(self.integer[layout.compact] & (table[0] == 0) & (table[1] == 1))
        yield free, table[3, free], table[4, free]

    def _solved(
        self, task: int, cost: Floats, region: Region, parts: Ints, clock: Clock
    ) -> tuple[Floats, Floats, float]:
        layout = region.layout
        table, optima = np.zeros((5, len(layout.compact))), np.zeros(len(parts))
        table[0] = np.maximum(region.lower, self.lower[layout.compact])
        table[1] = np.minimum(region.upper, self.upper[layout.compact])
        table[3:] = -np.inf
        groups = layout.group[parts]
        jobs = np.column_stack([groups, layout.start[groups], layout.start[parts]]).astype(np.int64)
        work = self.run(task, jobs, np.array(cost, dtype=float), table, optima, clock)
        return table, optima, work + _CALL_WORK

    def _meet_rows(self, x: Floats, layout: Layout, parts: Ints) -> Bools:
        """Per part: whether its plan in `x` meets the rows that the program left out."""
        matrix, lower, upper, groups = self.left_out
        fits = np.ones(layout.n_parts, dtype=bool)
        if not len(groups):
            return fits[parts]

        def failing(plans: Floats) -> Ints:
            activity = matrix @ plans
            return groups[
                (activity < lower - 0.1 * TOLERANCE) | (activity > upper + 0.1 * TOLERANCE)
            ]

        plans = x[: len(self.lower)].copy()
        fits[failing(plans)] = False
        for part in parts[parts >= len(self.covers)].tolist():  # those that branching split off
            plans[layout.span(layout.group[part])] = x[layout.span(part)]
            fits[part] = layout.group[part] not in failing(plans)
        return fits[parts]
