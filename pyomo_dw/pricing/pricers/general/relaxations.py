"""Pricing many small blocks as one LP, since a call to HiGHS costs more than each of them does.

That settles the LP blocks, and those whose relaxation happens to be integral.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import block_diag, csr_array

from pyomo_dw.clock import Clock
from pyomo_dw.highs.solver import Outcome, Solver
from pyomo_dw.model.problem import Floats, Ints, Problem
from pyomo_dw.pricing.batch import Answers, sparse_rows
from pyomo_dw.pricing.pricers.recourse.pricer import first_stage
from pyomo_dw.pricing.protocol import Block
from pyomo_dw.structure.region import Layout, Region, ranges

_SMALL = 600  # nonzeros of a block
_MANY = 10  # blocks


class Relaxations:
    def __init__(self, blocks: list[Block], layout: Layout, clock: Clock, wanted: Ints) -> None:
        groups = [g for g in wanted.tolist() if blocks[g].problem.matrix.nnz <= _SMALL]
        groups = [g for g in groups if first_stage(blocks[g]) is None]  # those have a better pricer
        self.covers = np.isin(np.arange(len(blocks)), groups) & (len(groups) >= _MANY)
        self._rest = self._rested = 0  # calls to sit out after one that settled little
        if not self.covers.any():
            return
        problems, sizes = [blocks[g].problem for g in groups], np.diff(layout.start)[groups]
        self._cols, self._first = ranges(layout.start[groups], sizes), np.cumsum(sizes) - sizes
        self._position = np.cumsum(self.covers) - 1
        cost, *sides, self._integer = (
            np.concatenate([getattr(problem, name) for problem in problems])
            for name in ("cost", "row_lower", "row_upper", "lower", "upper", "integer")
        )
        matrix = csr_array(block_diag([problem.matrix for problem in problems], format="csr"))
        lp = Problem(
            cost, matrix, sides[0], sides[1], sides[2], sides[3], np.zeros(len(cost), dtype=bool)
        )
        self._lp = Solver(lp, presolve="off")

    def price(self, cost: Floats, region: Region, parts: Ints, clock: Clock) -> Answers:
        bounds, settled = np.full(len(parts), -np.inf), np.zeros(len(parts), dtype=bool)
        # The LP has one copy of each block, for the part that was never split off.
        asked = np.flatnonzero(parts < len(self.covers))
        x = self._solve(cost, region, clock) if _MANY * len(asked) >= len(self._first) else None
        if x is None:
            return Answers(bounds, settled, csr_array((0, len(cost))), parts[:0], 0.0)
        position = self._position[parts[asked]]
        bounds[asked] = np.add.reduceat(cost[self._cols] * x, self._first)[position]
        rounded = np.where(self._integer, np.round(x), x)
        settled[asked] = np.maximum.reduceat(np.abs(rounded - x), self._first)[position] <= 1e-12
        self._rest = 0 if settled.mean() > 0.25 else min(2 * self._rest + 1, 63)
        points, owners = np.split(rounded, self._first[1:]), parts[settled]
        chosen = [points[k] for k in self._position[owners]]
        columns = sparse_rows(chosen, region.layout.start[owners], len(cost))
        return Answers(bounds, settled, columns, owners, self._lp.work + 2e-6 * len(points))

    def _solve(self, cost: Floats, region: Region, clock: Clock) -> Floats | None:
        self._rested += 1
        if self._rested <= self._rest:
            return None
        lp, cols, self._rested = self._lp, self._cols, 0
        lp.set_costs(cost[cols])
        lp.set_bounds(np.arange(len(cols)), region.lower[cols], region.upper[cols])
        # One infeasible or unbounded block spoils it for all; each is then asked by itself.
        return lp.values() if lp.run(clock) is Outcome.OPTIMAL else None
